"""The solver under Lightning, and the command line. The public names are in `torch_fbsde`."""
