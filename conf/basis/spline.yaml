_target_: torch_fbsde.Spline
