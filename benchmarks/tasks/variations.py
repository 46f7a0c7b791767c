"""Random variations of the pendulum and the cart-pole."""

from __future__ import annotations

from typing import Any

import numpy as np

import torch_fbsde as fb
from torch_fbsde import systems


def variation(name: str, seed: int) -> fb.ControlProblem:
    """Masses, lengths and weights from half to double, with another start, horizon and step."""
    rng = np.random.default_rng(seed)

    def vary(value: Any) -> Any:
        return (value * 2 ** rng.uniform(-1, 1, np.shape(value))).tolist()

    grid = {"dt": rng.choice([0.002, 0.004, 0.005, 0.01])}
    angle = rng.choice([-1, 1]) * rng.uniform(2, 3.6)
    if name == "pendulum":
        varied = {"mass": 1, "length": 1, "state": [10, 1], "control": 1, "terminal": [100, 10]}
        grid |= {"x0": [angle, rng.uniform(-1, 1)], "horizon": rng.uniform(1.5, 3)}
    else:
        varied = {
            "cart_mass": 1,
            "pole_mass": 0.1,
            "length": 0.5,
            "state": [1, 10, 0.1, 0.1],
            "control": 0.1,
            "terminal": [10, 100, 10, 10],
        }
        grid |= {
            "x0": [rng.uniform(-1, 1), angle, *rng.uniform(-0.5, 0.5, 2)],
            "horizon": rng.uniform(2, 4),
        }
    grid["horizon"] = round(grid["horizon"], 1)
    return getattr(systems, name)(
        **{key: vary(np.array(value)) for key, value in varied.items()}, **grid
    )
