format_version: 1
seed: 0
output_dir: runs/own-sensor
resume: false
overwrite: false
figures: false
solver:
  method: local
system:
  _target_: torch_fbsde.systems.light_and_dark
  dt: 0.5
  noise: 0.02
  horizon: 4.0
basis: {}
regressor:
  _target_: torch_fbsde.LeastSquares
  ridge: null
trainer:
  accelerator: cpu
  devices: 1
