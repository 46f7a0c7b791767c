format_version: 1
seed: 0
output_dir: runs/endless
resume: false
overwrite: false
figures: false
solver: {}
system:
  _target_: torch_fbsde.ControlProblem
  dynamics:
    _target_: torch_fbsde.systems.Lander
    gravity: 0
    noise: 0.5
  cost:
    _target_: torch_fbsde.QuadraticCost
    state: 1
    control: 1
    terminal: null
    target: null
    cross: null
    control_target: null
    fuel: null
  x0:
  - 1
  - 0
  horizon: .inf
  dt: 0.2
  discount: 1
  times: null
  control_limits: null
  periodic: null
  domain: null
  constraints: null
  steps: null
  integrator: euler
  stop: null
  stop_cost: null
  risk_aversion: 0.0
basis: {}
regressor:
  _target_: torch_fbsde.LeastSquares
  ridge: null
trainer:
  accelerator: cpu
  devices: 1
