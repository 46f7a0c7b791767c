format_version: 2
seed: 0
output_dir: runs/penalty
resume: false
overwrite: false
figures: false
solver: {}
system:
  _target_: tests.data.problems.limited_power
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
