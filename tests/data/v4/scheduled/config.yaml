format_version: 1
seed: 0
output_dir: runs/scheduled
resume: false
overwrite: false
figures: false
solver: {}
system:
  _target_: torch_fbsde.systems.reach
  dt: 0.2
  lower:
  - 1
  - 1
  upper:
  - 1.3
  - 1.3
  noise: 0.01
  horizon: 2.0
method:
  _target_: torch_fbsde.methods.TrajectoryOptimisation
  operating_points: 8
  tolerance: 0.001
  passes: 200
  detours: 12
  contenders: 3
  limit_back_off: 4.0
  risk_share: 0.88
  back_off_rounds: 12
  searched_points: 128
  regret: 0.005
basis: {}
regressor:
  _target_: torch_fbsde.LeastSquares
  ridge: null
trainer:
  accelerator: cpu
  devices: 1
