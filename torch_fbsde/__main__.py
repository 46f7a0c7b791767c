"""`python -m torch_fbsde` is the `torch-fbsde` command."""

from torch_fbsde.training.cli import main

if __name__ == "__main__":
    main()
