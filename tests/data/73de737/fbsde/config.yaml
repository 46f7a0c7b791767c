format_version: 1
seed: 0
output_dir: runs/fbsde
resume: false
overwrite: false
figures: false
solver:
  paths: 512
  iterations: 3
system:
  _target_: torch_fbsde.systems.two_rates
  dt: 0.05
  x0: 100.0
  growth: 0.05
  volatility: 0.2
  lending: 0.01
  borrowing: 0.06
  low_strike: 95.0
  high_strike: 105.0
  horizon: 0.25
basis: {}
regressor:
  _target_: torch_fbsde.LeastSquares
  ridge: null
trainer:
  accelerator: cpu
  devices: 1
