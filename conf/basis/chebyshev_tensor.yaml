_target_: torch_fbsde.Chebyshev
tensor: true
