format_version: 1
seed: 0
output_dir: runs/coupled
resume: false
overwrite: false
figures: false
solver:
  paths: 512
  tolerance: 0.01
system:
  _target_: torch_fbsde.systems.coupled_sines
  dim: 2
  dt: 0.125
  noise: 0.4
  rate: 0.1
  horizon: 1.0
basis: {}
regressor:
  _target_: torch_fbsde.LeastSquares
  ridge: null
trainer:
  accelerator: cpu
  devices: 1
