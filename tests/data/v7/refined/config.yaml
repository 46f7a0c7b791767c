format_version: 2
seed: 0
output_dir: runs/refined
resume: false
overwrite: false
figures: false
solver:
  paths: 256
system:
  _target_: tests.data.problems.balancing
basis: {}
regressor:
  _target_: torch_fbsde.LeastSquares
  ridge: null
trainer:
  accelerator: cpu
  devices: 1
