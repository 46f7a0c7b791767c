format_version: 1
seed: 0
output_dir: runs/initial-control
resume: false
overwrite: false
figures: false
solver:
  warmup: false
  iterations: 2
  exploration: 100
  initial_control:
  - -9.791
  - -6.751
  - -4.128
  - -1.656
  - 0.911
system:
  _target_: torch_fbsde.ControlProblem
  dynamics:
    _target_: torch_fbsde.systems.Pendulum
    noise: 0.01
    mass: 1.0
    length: 1.0
    damping: 0.1
    gravity: 9.81
  cost:
    _target_: torch_fbsde.QuadraticCost
    state: 5
    control: 1
    terminal: 50
    target: null
    cross: null
    control_target: null
    fuel: null
  x0:
  - 0.5
  - 0
  horizon: 0.5
  steps: 5
  integrator: rk4
  discount: 0.01
  dt: null
  times: null
  control_limits: null
  periodic: null
  domain: null
  constraints: null
basis:
  _target_: torch_fbsde.Chebyshev
  order: 1
  tensor: false
  bounded: false
regressor:
  _target_: torch_fbsde.LeastSquares
  ridge: null
trainer:
  accelerator: cpu
  devices: 1
