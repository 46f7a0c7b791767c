format_version: 1
seed: 0
output_dir: runs/simulator
resume: false
overwrite: false
figures: false
solver: {}
system:
  _target_: torch_fbsde.systems.gym_double_pendulum
  horizon: 0.5
  noise: 0.005
  control: 0.01
basis: {}
regressor:
  _target_: torch_fbsde.LeastSquares
  ridge: null
trainer:
  accelerator: cpu
  devices: 1
