# The paper's iteration from no guess, and then the default.
_target_: torch_fbsde.methods.Chain
_args_:
  - _target_: torch_fbsde.methods.Girsanov
  - _target_: torch_fbsde.methods.Auto
