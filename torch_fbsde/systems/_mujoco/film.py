"""Pictures of a path, by MuJoCo's renderer."""

from __future__ import annotations

import copy
import warnings
from importlib import import_module
from typing import Any

import numpy as np

from torch_fbsde.systems._mujoco.engine import Engine
from torch_fbsde.systems._mujoco.loading import require_mujoco


def film(
    engine: Engine, x: np.ndarray, values: np.ndarray, camera: int | None, size: tuple[int, int]
) -> np.ndarray:
    """(T, height, width, 3), of the states (T, n) of one path. Those that diverged are left out."""
    mujoco, (width, height), frames = require_mujoco(), size, []
    renderer = None
    visits = engine.visit(x, values)
    try:
        for _, model, data in visits:
            if renderer is None:
                shown = copy.copy(model)
                shown.vis.global_.offwidth, shown.vis.global_.offheight = width, height
                renderer = _renderer(shown, size)
            mujoco.mj_forward(model, data)
            renderer.update_scene(data, -1 if camera is None else camera)
            frames.append(renderer.render())
    finally:
        visits.close()
        if renderer is not None:
            renderer.close()
    return np.stack(frames)


def _renderer(model: object, size: tuple[int, int]) -> Any:
    mujoco = require_mujoco()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # GLFW warns of what the error below says.
            # Without a display, a second attempt at a window would end the process.
            if mujoco.GLContext.__module__.endswith("glfw") and not import_module("glfw").init():
                raise OSError("there is no display")
            return mujoco.Renderer(model, size[1], size[0])
    except Exception as error:
        raise RuntimeError(
            f"MuJoCo cannot draw here ({error}). Without a display, set MUJOCO_GL=egl for a GPU, "
            "or MUJOCO_GL=osmesa with the library libosmesa6, before Python starts."
        ) from error
