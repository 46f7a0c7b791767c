format_version: 1
seed: 0
output_dir: runs/own-basis
resume: false
overwrite: false
figures: false
solver: {}
system:
  _target_: tests.data.problems.balancing
method:
  _target_: torch_fbsde.methods.Girsanov
  paths: null
  basis: null
  regressor: null
  target: null
  exploration: null
  tolerance: null
  iterations: null
  start_spread: 0.03
basis:
  _target_: torch_fbsde.Concat
  _args_:
  - _target_: torch_fbsde.Chebyshev
    order: 2
    tensor: false
    bounded: false
  - _target_: tests.data.problems.Cubes
regressor:
  _target_: torch_fbsde.LeastSquares
  ridge: null
trainer:
  accelerator: cpu
  devices: 1
