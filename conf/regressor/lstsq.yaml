_target_: torch_fbsde.LeastSquares
