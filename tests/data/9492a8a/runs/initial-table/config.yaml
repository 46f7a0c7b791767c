format_version: 1
seed: 0
output_dir: runs/initial-table
resume: false
overwrite: false
figures: false
solver:
  warmup: false
  iterations: 2
  exploration: 100
  initial_control:
  - -9.791
  - -6.751
  - -4.128
  - -1.656
  - 0.911
system:
  _target_: torch_fbsde.systems.pendulum
  dt: 0.1
  x0:
  - 0.5
  - 0
  noise: 0.01
  horizon: 0.5
  mass: 1.0
  length: 1.0
  damping: 0.1
  state:
  - 10
  - 1
  control: 1.0
  terminal:
  - 100
  - 10
basis:
  _target_: torch_fbsde.Chebyshev
  order: 1
  tensor: false
  bounded: false
regressor:
  _target_: torch_fbsde.LeastSquares
  ridge: null
trainer:
  accelerator: cpu
  devices: 1
