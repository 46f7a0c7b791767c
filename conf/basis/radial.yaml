_target_: torch_fbsde.Radial
