format_version: 1
seed: 0
output_dir: runs/stopping-planned
resume: false
overwrite: false
figures: false
solver:
  method: local
system:
  _target_: torch_fbsde.systems.soft_landing
  dt: 0.5
  gravity: 1.62
  noise: 0.5
  max_thrust: 4.0
  terminal:
  - 40
  - 10
  x0:
  - 10
  - -2
  horizon: 8.0
  risk_aversion: 0.0
basis: {}
regressor:
  _target_: torch_fbsde.LeastSquares
  ridge: null
trainer:
  accelerator: cpu
  devices: 1
