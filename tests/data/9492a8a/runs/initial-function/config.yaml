format_version: 1
seed: 0
output_dir: runs/initial-function
resume: false
overwrite: false
figures: false
solver:
  warmup: false
  iterations: 2
  exploration: 100
  initial_control:
    _partial_: true
    _target_: tests.data.problems.feedback
system:
  _target_: tests.data.problems.balancing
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
