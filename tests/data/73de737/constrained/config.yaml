format_version: 1
seed: 0
output_dir: runs/constrained
resume: false
overwrite: false
figures: false
solver: {}
system:
  _target_: torch_fbsde.ControlProblem
  dynamics:
    _target_: torch_fbsde.systems.Pendulum
    noise: 0.2
    mass: 1.0
    length: 1.0
    damping: 0.1
    gravity: 9.81
  cost:
    _target_: torch_fbsde.QuadraticCost
    state:
    - 10
    - 1
    control: 0.1
    terminal: null
    target: null
    cross: null
    control_target: null
    fuel: null
  x0:
  - 0.5
  - 0
  horizon: 1.0
  dt: 0.1
  constraints:
  - _target_: torch_fbsde.StateLimits
    lower:
    - null
    - -0.5
    risk: 0.05
    name: speed
    upper: null
  times: null
  control_limits: null
  periodic: null
  domain: null
  discount: 0.0
basis: {}
regressor:
  _target_: torch_fbsde.LeastSquares
  ridge: null
trainer:
  accelerator: cpu
  devices: 1
