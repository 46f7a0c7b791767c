format_version: 1
seed: 0
output_dir: runs/adaptive
resume: false
overwrite: false
figures: false
solver:
  method: local
system:
  _target_: tests.data.problems.adaptive
basis: {}
regressor:
  _target_: torch_fbsde.LeastSquares
  ridge: null
trainer:
  accelerator: cpu
  devices: 1
