format_version: 1
seed: 0
output_dir: runs/exercise
resume: false
overwrite: false
figures: false
solver:
  paths: 1024
  tolerance: 0.02
system:
  _target_: torch_fbsde.systems.max_call
  dim: 3
  dates: 4
  spot: 100.0
  strike: 100.0
  rate: 0.05
  dividend: 0.1
  volatility: 0.2
  horizon: 3.0
  steps_per_date: 1
basis: {}
regressor:
  _target_: torch_fbsde.LeastSquares
  ridge: null
trainer:
  accelerator: cpu
  devices: 1
