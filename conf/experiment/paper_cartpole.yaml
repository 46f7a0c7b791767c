# @package _global_
# The sizes, basis and regression target of Exarchos and Theodorou.
# The planner runs first: from a zero control the cart-pole stalls in a late swing-up.
defaults:
  - override /system: cartpole
  - override /preset: null
  - override /basis: chebyshev

basis:
  order: 2
solver:
  target: published
  paths: 5000
  iterations: 35
  early_stopping: false
