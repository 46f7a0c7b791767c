# @package _global_
# The sizes, basis and regression target of Exarchos and Theodorou.
# The planner runs first: from a zero control the cart-pole stalls in a late swing-up.
defaults:
  - override /system: cartpole
  - override /method: chain
  - override /basis: chebyshev

basis:
  order: 2
method:
  _args_:
    - _target_: torch_fbsde.methods.TrajectoryOptimisation
    - _target_: torch_fbsde.methods.Girsanov
      target: published
solver:
  paths: 5000
  iterations: 35
  early_stopping: false
