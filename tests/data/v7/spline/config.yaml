format_version: 2
seed: 0
output_dir: runs/spline
resume: false
overwrite: false
figures: false
solver: {}
system:
  _target_: torch_fbsde.systems.pendulum_noisy
  dt: 0.1
  horizon: 0.5
  noise: 1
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
  x0:
  - 3.141592653589793
  - 0
  max_torque: null
  max_speed: 10.0
basis:
  _target_: torch_fbsde.Spline
  per_axis: 8
  learn: true
regressor:
  _target_: torch_fbsde.LeastSquares
  ridge: null
trainer:
  accelerator: cpu
  devices: 1
