"""Animate a controlled pendulum, cart-pole or simulator."""

from __future__ import annotations

import logging

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from torch_fbsde.api.control_run import ControlRun
from torch_fbsde.figures.film import Film, film_of
from torch_fbsde.problems.simulation import Simulation
from torch_fbsde.systems import CartPole, GymPendulum, Pendulum

_FRAMES, _PATHS = 50, 8
_SECONDS = 0.06  # for which a frame is shown


def animate(run: ControlRun) -> bytes | None:
    """A GIF of several noisy paths, or None for a system that has no picture."""
    dynamics, times = run.problem.dynamics, run.model.times.cpu().numpy()
    if isinstance(dynamics, Simulation):
        try:
            return film_of(run.model, run.best.states[:, 0]).gif()
        except RuntimeError as error:
            logging.getLogger("torch_fbsde").warning("The run has no film. %s", error)
            return None
    rows = np.linspace(0, len(times) - 1, _FRAMES).astype(int)
    states = run.best.states[rows, :_PATHS, : dynamics.state_dim].cpu().numpy()
    if not isinstance(dynamics, Pendulum | GymPendulum | CartPole) or not np.isfinite(states).all():
        return None
    on_cart = isinstance(dynamics, CartPole)
    length = getattr(dynamics, "length", 1.0)
    angle = states[..., 1 if on_cart else 0]
    base = states[..., 0] if on_cart else np.zeros_like(angle)
    across = np.stack([base, base - length * np.sin(angle)], 1)  # (T, 2, M): both ends of each rod
    up = np.stack([0 * base, length * np.cos(angle)], 1)

    figure = Figure(dpi=64)
    canvas = FigureCanvasAgg(figure)
    axes = figure.add_axes((0, 0, 1, 1))
    seen = base[:, 0]  # Other carts may leave the picture.
    room = 1.25 * length
    axes.set(xlim=(min(seen) - room, max(seen) + room), ylim=(-room, room), aspect="equal")
    axes.set_axis_off()
    axes.axhline(0, color="0.85")
    frames = []
    for t, x, y in zip(times[rows], across, up, strict=True):
        drawn = [
            *axes.plot(x, y, "o-", color="0.75", linewidth=3),
            *axes.plot(x[0, 0], 0, "ks" if on_cart else "ko", markersize=14),
            *axes.plot(x[:, 0], y[:, 0], "o-", color="tab:red", linewidth=3),
        ]
        figure.suptitle(f"t = {t:.2f}")
        canvas.draw()
        frames.append(np.array(canvas.buffer_rgba()))
        for artist in drawn:
            artist.remove()
    return Film(np.stack(frames), _SECONDS).gif()
