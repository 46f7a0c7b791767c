"""Animate a controlled pendulum, cart-pole or simulator."""

from __future__ import annotations

import logging

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from torch_fbsde.api.control_run import ControlRun
from torch_fbsde.figures.film import as_gif, film_of
from torch_fbsde.problems.simulation import Simulation
from torch_fbsde.systems import CartPole, GymPendulum, Pendulum

_FRAMES, _PATHS = 50, 8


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
    on_cart, length = isinstance(dynamics, CartPole), getattr(dynamics, "length", 1.0)
    angle = states[..., int(on_cart)]
    base = states[..., 0] * on_cart
    across, up = base - length * np.sin(angle), length * np.cos(angle)

    figure = Figure((4.8, 3.0), dpi=80)
    canvas, axes = FigureCanvasAgg(figure), figure.add_axes((0, 0, 1, 1))
    seen = [*np.quantile(base, [0.05, 0.95]), *base[:, 0]]  # A runaway cart leaves the picture.
    axes.set(
        xlim=(min(seen) - 1.3 * length, max(seen) + 1.3 * length),
        ylim=(-1.2 * length, 1.2 * length),
        aspect="equal",
    )
    axes.set_axis_off()
    axes.axhline(0, color="0.85", zorder=0)
    rods = [
        axes.plot(
            [], [], "o-", color="0.75" if k else "tab:red", linewidth=3, zorder=1 if k else 3
        )[0]
        for k in range(angle.shape[1])
    ]
    (cart,) = axes.plot(
        [], [], "s" if on_cart else "o", color="0.2", markersize=16 if on_cart else 8, zorder=2
    )
    clock, frames = figure.text(0.03, 0.92, ""), []
    for frame, row in enumerate(rows):
        for k, rod in enumerate(rods):
            rod.set_data([base[frame, k], across[frame, k]], [0, up[frame, k]])
        cart.set_data([base[frame, 0]], [0])
        clock.set_text(f"t = {times[row]:.2f}")
        canvas.draw()
        frames.append(
            Image.fromarray(np.array(canvas.buffer_rgba()))
            .convert("RGB")
            .quantize(32, Image.Quantize.FASTOCTREE)
        )
    return as_gif(frames, float(np.clip((times[-1] - times[0]) / _FRAMES, 0.03, 0.2)))
