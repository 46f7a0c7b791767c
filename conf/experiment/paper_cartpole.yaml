# @package _global_
# The sizes, basis and regression target of Exarchos and Theodorou, from no guess.
defaults:
  - override /system: cartpole
  - override /method: girsanov
  - override /basis: chebyshev

basis:
  order: 2
method:
  target: published
solver:
  paths: 5000
  iterations: 35
  early_stopping: false
