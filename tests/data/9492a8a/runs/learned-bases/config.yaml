format_version: 1
seed: 0
output_dir: runs/learned-bases
resume: false
overwrite: false
figures: false
solver:
  iterations: 3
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
  - _target_: torch_fbsde.Fourier
    frequencies: 2
    bandwidth: 5.0
    learn: true
  - _target_: torch_fbsde.MLP
    features: 4
    hidden:
    - 4
    learn: true
regressor:
  _target_: torch_fbsde.LeastSquares
  ridge: null
trainer:
  accelerator: cpu
  devices: 1
