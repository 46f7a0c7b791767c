format_version: 2
seed: 0
output_dir: runs/features
resume: false
overwrite: false
figures: false
solver: {}
method:
  _target_: torch_fbsde.methods.Girsanov
  paths: null
  basis: null
  regressor: null
  target: one_step
  exploration: 1.0
  tolerance: null
  iterations: null
  start_spread: 0.03
  first_samples: 8
  learning_steps: null
  learning_rate: 0.02
system:
  _target_: tests.data.problems.balancing
basis:
  _target_: torch_fbsde.MLP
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
