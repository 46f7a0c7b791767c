format_version: 2
seed: 0
output_dir: runs/governed
resume: false
overwrite: false
figures: false
solver: {}
method:
  _target_: torch_fbsde.methods.Auto
  learn: false
  grid_states: 2
  light_noise: 0.002
  shortfall: 0.1
  episode_shortfall: 0.02
  residual_loss: 0.02
  noise_share: 0.25
  heavy_noise: 0.15
  basis: null
  regressor: null
  paths: null
  tolerance: null
system:
  _target_: tests.data.problems.walled
basis: {}
regressor:
  _target_: torch_fbsde.LeastSquares
  ridge: null
trainer:
  accelerator: cpu
  devices: 1
