_target_: torch_fbsde.GradientDescent
