# The same jobs on this machine, to try a sweep before submitting it.
defaults:
  - submitit_local
  - resources
