format_version: 1
seed: 0
output_dir: runs/preset
resume: false
overwrite: false
figures: false
solver: {}
system:
  _target_: torch_fbsde.systems.pendulum
  dt: 0.1
  mass: 1.0
  length: 1.0
  damping: 0.1
  noise: 0.31622776601683794
  state:
  - 10
  - 1
  control: 1.0
  terminal:
  - 100
  - 10
  x0:
  - 3.141592653589793
  - 0
  horizon: 2.0
basis: {}
regressor:
  _target_: torch_fbsde.LeastSquares
  ridge: null
trainer:
  accelerator: cpu
  devices: 1
method:
  _target_: torch_fbsde.methods.Chain
  _args_:
  - _target_: torch_fbsde.methods.Girsanov
    paths: null
    basis: null
    regressor: null
    target: null
    exploration: null
    tolerance: null
    iterations: null
    start_spread: 0.03
  - _target_: torch_fbsde.methods.Auto
    grid_states: 2
    light_noise: 0.002
    shortfall: 0.1
    episode_shortfall: 0.02
