format_version: 1
seed: 0
output_dir: runs/endless-wide
resume: false
overwrite: false
figures: false
solver: {}
system:
  _target_: tests.data.problems.bounded_regulator
basis:
  _target_: torch_fbsde.Spline
  per_axis: 16
  learn: true
regressor:
  _target_: torch_fbsde.LeastSquares
  ridge: null
trainer:
  accelerator: cpu
  devices: 1
