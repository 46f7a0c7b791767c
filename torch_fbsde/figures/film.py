"""A film of one path of a simulator."""

from __future__ import annotations

import io
import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch_fbsde.models.base import Model
from torch_fbsde.models.family import Family
from torch_fbsde.problems.simulation import Simulation

SIZE = (480, 360)
_SHORTEST, _MOST_FRAMES = 0.02, 500  # Browsers show a GIF's frame for at least so many seconds.


class Film(NamedTuple):
    frames: np.ndarray  # (T, height, width, 3)
    seconds: float  # of each

    def gif(self) -> bytes:
        from PIL import Image

        first, *others = map(Image.fromarray, self.frames)
        content = io.BytesIO()
        duration = 1e3 * self.seconds
        first.save(content, "GIF", save_all=True, append_images=others, duration=duration, loop=0)
        return content.getvalue()


def film_of(
    model: Model, path: Tensor, camera: str | None = None, size: tuple[int, int] = SIZE
) -> Film:
    """In real time, along a `path` (N + 1, n)."""
    if not isinstance(dynamics := model.transition.dynamics, Simulation):
        raise ValueError("Only a MuJoCo system can be rendered. For any other, use plot().")
    stride = max(math.ceil(_SHORTEST / dynamics.dt - 1e-6), math.ceil(len(path) / _MOST_FRAMES))
    path, nominal = path[::stride], model.parameters.nominal()
    own = {name: each.expand(len(path), *each.shape) for name, each in nominal.items()}
    own |= model.parameters_in(path) if isinstance(model, Family) else {}
    return Film(dynamics.film(path[:, : model.plant_dim], own, camera, size), stride * dynamics.dt)
