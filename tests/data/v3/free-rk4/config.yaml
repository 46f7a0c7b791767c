format_version: 1
seed: 0
output_dir: runs/free
resume: false
overwrite: false
figures: false
solver: {}
system:
  _target_: torch_fbsde.ControlProblem
  dynamics:
    _target_: torch_fbsde.systems.Pendulum
    noise: 0.3
    mass: 1.0
    length: 1.0
    damping: 0.1
    gravity: 9.81
  cost:
    _target_: torch_fbsde.QuadraticCost
    state: 5
    control: 1
    terminal: 50
    target:
    - 2.5
    - 0
    cross: null
    control_target: null
    fuel: null
  x0:
  - 3.14
  - 0
  horizon:
    _target_: torch_fbsde.Free
    guess: 0.8
    lower: 0.2
    upper: 9
  steps: 10
  integrator: rk4
  discount: 0.01
  dt: null
  times: null
  control_limits: null
  periodic: null
  domain: null
  constraints: null
basis: {}
regressor:
  _target_: torch_fbsde.LeastSquares
  ridge: null
trainer:
  accelerator: cpu
  devices: 1
