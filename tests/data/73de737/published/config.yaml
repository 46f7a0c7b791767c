format_version: 1
seed: 0
output_dir: runs/published
resume: false
overwrite: false
figures: false
solver:
  target: published
  paths: 400
  iterations: 10
  early_stopping: false
  warmup: false
system:
  _target_: torch_fbsde.systems.pendulum
  dt: 0.1
  mass: 1.0
  length: 1.0
  damping: 0.1
  noise: 0.31622776601683794
  state:
  - 10
  - 1
  control: 1.0
  terminal:
  - 100
  - 10
  x0:
  - 3.141592653589793
  - 0
  horizon: 2.0
basis:
  _target_: torch_fbsde.Chebyshev
  order: 2
  tensor: false
  bounded: false
regressor:
  _target_: torch_fbsde.LeastSquares
  ridge: null
trainer:
  accelerator: cpu
  devices: 1
