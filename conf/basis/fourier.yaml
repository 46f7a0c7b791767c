_target_: torch_fbsde.Fourier
