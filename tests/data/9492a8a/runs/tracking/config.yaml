format_version: 1
seed: 0
output_dir: runs/tracking
resume: false
overwrite: false
figures: false
solver: {}
system:
  _target_: torch_fbsde.systems.cartpole_limited
  dt: 0.05
  noise: 0.1
  cart_mass: 1.0
  pole_mass: 0.1
  length: 0.5
  state:
  - 1
  - 10
  - 0.1
  - 0.1
  control: 0.1
  terminal:
  - 10
  - 100
  - 10
  - 10
  x0:
  - 0
  - 3.141592653589793
  - 0
  - 0
  horizon: 3.0
  max_force: 10.0
  domain: null
basis: {}
regressor:
  _target_: torch_fbsde.LeastSquares
  ridge: null
trainer:
  accelerator: cpu
  devices: 1
