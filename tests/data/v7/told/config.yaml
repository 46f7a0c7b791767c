format_version: 2
seed: 0
output_dir: runs/told
resume: false
overwrite: false
figures: false
solver: {}
method:
  _target_: torch_fbsde.methods.TrajectoryOptimisation
  operating_points: 4
  tolerance: 0.001
  passes: 200
  detours: 12
  contenders: 3
  limit_back_off: 4.0
  risk_share: 0.88
  back_off_rounds: 12
  rollouts: 8000
  searched_points: 128
  regret: 0.005
system:
  _target_: tests.data.problems.told
basis: {}
regressor:
  _target_: torch_fbsde.LeastSquares
  ridge: null
trainer:
  accelerator: cpu
  devices: 1
