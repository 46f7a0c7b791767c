format_version: 1
seed: 0
output_dir: runs/mujoco
resume: false
overwrite: false
figures: false
solver: {}
system:
  _target_: torch_fbsde.systems.gym_double_pendulum
  horizon: 0.5
  control: 0.01
  noise: 0.0
basis: {}
regressor:
  _target_: torch_fbsde.LeastSquares
  ridge: null
trainer:
  accelerator: cpu
  devices: 1
