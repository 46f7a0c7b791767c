format_version: 1
seed: 0
output_dir: runs/planned
resume: false
overwrite: false
figures: false
solver: {}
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
basis: {}
regressor:
  _target_: torch_fbsde.LeastSquares
  ridge: null
trainer:
  accelerator: cpu
  devices: 1
