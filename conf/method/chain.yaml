# Plan, and then learn from the plan. List other methods in a file of your own like this one.
_target_: torch_fbsde.methods.Chain
_args_:
  - _target_: torch_fbsde.methods.TrajectoryOptimisation
  - _target_: torch_fbsde.methods.ActorCritic
