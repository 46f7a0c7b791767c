_target_: torch_fbsde.Concat
_args_:
  - _target_: torch_fbsde.Chebyshev
  - _target_: torch_fbsde.Radial
