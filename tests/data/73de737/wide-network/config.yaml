format_version: 1
seed: 0
output_dir: runs/wide-network
resume: false
overwrite: false
figures: false
solver:
  method: learned
  iterations: 11
system:
  _target_: torch_fbsde.systems.pendulum_limited
  dt: 0.2
  mass: 1.0
  length: 1.0
  damping: 0.1
  noise: 1.0
  state:
  - 10
  - 1
  control: 0.1
  terminal:
  - 100
  - 10
  x0:
  - 3.141592653589793
  - 0
  horizon: 4.0
  max_torque: 5.0
  max_speed: 10.0
basis: {}
regressor:
  _target_: torch_fbsde.LeastSquares
  ridge: null
trainer:
  accelerator: cpu
  devices: 1
