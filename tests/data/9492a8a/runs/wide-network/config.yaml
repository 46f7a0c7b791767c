format_version: 1
seed: 0
output_dir: runs/wide-network
resume: false
overwrite: false
figures: false
solver:
  iterations: 4
system:
  _target_: torch_fbsde.systems.pendulum_limited
  dt: 0.2
  mass: 1.0
  length: 1.0
  damping: 0.1
  noise: 1.0
  state:
  - 10
  - 1
  control: 0.1
  terminal:
  - 100
  - 10
  x0:
  - 3.141592653589793
  - 0
  horizon: 4.0
  max_torque: 5.0
  max_speed: 10.0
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
basis: {}
regressor:
  _target_: torch_fbsde.LeastSquares
  ridge: null
trainer:
  accelerator: cpu
  devices: 1
