format_version: 1
seed: 0
output_dir: runs/network
resume: false
overwrite: false
figures: false
solver:
  method: learned
  iterations: 14
system:
  _target_: torch_fbsde.systems.cartpole_limited
  dt: 0.15
  cart_mass: 1.0
  pole_mass: 0.1
  length: 0.5
  noise: 1.0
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
