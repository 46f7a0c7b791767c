format_version: 2
seed: 0
output_dir: runs/network
resume: false
overwrite: false
figures: false
solver:
  iterations: 4
method:
  _target_: torch_fbsde.methods.ActorCritic
  width: 8
  paths: 256
  basis: null
  regressor: null
  tolerance: null
  iterations: null
  batch_size: 1024
  actor_rate: 0.012
  critic_rate: 0.012
  td_horizon: 0.15
  costate_horizon: 0.5
  cloning_steps: 250
system:
  _target_: tests.data.problems.balancing
basis: {}
regressor:
  _target_: torch_fbsde.LeastSquares
  ridge: null
trainer:
  accelerator: cpu
  devices: 1
