format_version: 2
seed: 0
output_dir: runs/minimising
resume: false
overwrite: false
figures: false
solver: {}
system:
  _target_: tests.data.problems.thrifty
basis: {}
regressor:
  _target_: torch_fbsde.LeastSquares
  ridge: null
trainer:
  accelerator: cpu
  devices: 1
