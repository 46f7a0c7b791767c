# @package _global_
# The sizes, basis and regression target of Exarchos and Theodorou, from no guess.
defaults:
  - override /system: pendulum
  - override /method: girsanov
  - override /basis: chebyshev

basis:
  order: 2
method:
  target: published
solver:
  paths: 2000
  iterations: 15
  early_stopping: false
