format_version: 1
seed: 0
output_dir: runs/barrier
resume: false
overwrite: false
figures: false
solver:
  paths: 2048
  tolerance: 0.01
system:
  _target_: torch_fbsde.systems.down_and_out
  dt: 0.125
  x0: 100.0
  strike: 100.0
  barrier: 90.0
  rate: 0.05
  volatility: 0.2
  horizon: 1.0
basis: {}
regressor:
  _target_: torch_fbsde.LeastSquares
  ridge: null
trainer:
  accelerator: cpu
  devices: 1
