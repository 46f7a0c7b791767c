#!/usr/bin/env python
"""Train a controller: `python scripts/train.py system=pendulum`. See `--help`."""

from torch_fbsde.training.cli import main

if __name__ == "__main__":
    main()
