format_version: 1
seed: 0
output_dir: runs/rk4
resume: false
overwrite: false
figures: false
solver: {}
system:
  _target_: tests.data.problems.balancing
  integrator: rk4
basis: {}
regressor:
  _target_: torch_fbsde.LeastSquares
  ridge: null
trainer:
  accelerator: cpu
  devices: 1
