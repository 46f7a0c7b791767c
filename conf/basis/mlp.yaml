_target_: torch_fbsde.MLP
