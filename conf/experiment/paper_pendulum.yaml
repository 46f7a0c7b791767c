# @package _global_
# The sizes, basis and regression target of Exarchos and Theodorou, from a zero control.
defaults:
  - override /system: pendulum
  - override /preset: null
  - override /basis: chebyshev

basis:
  order: 2
solver:
  target: published
  paths: 2000
  iterations: 15
  early_stopping: false
  warmup: false
