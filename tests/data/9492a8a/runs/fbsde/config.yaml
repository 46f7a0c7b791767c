format_version: 1
seed: 0
output_dir: runs/fbsde
resume: false
overwrite: false
figures: false
solver:
  paths: 512
  tolerance: 0.01
system:
  _target_: torch_fbsde.systems.hjb100
  dim: 4
  dt: 0.25
  strength: 1.0
  horizon: 1.0
basis: {}
regressor:
  _target_: torch_fbsde.LeastSquares
  ridge: null
trainer:
  accelerator: cpu
  devices: 1
