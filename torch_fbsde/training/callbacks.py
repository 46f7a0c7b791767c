"""What happens around each iteration: figures, an animation and checkpoints."""

from __future__ import annotations

import io
import logging
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins import TorchCheckpointIO
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from tensorboard.compat.proto.summary_pb2 import Summary

from torch_fbsde._core.files import is_url, local_path, write_atomically
from torch_fbsde._core.mode import solver_mode
from torch_fbsde.api.control_run import ControlRun
from torch_fbsde.api.run import Run
from torch_fbsde.figures.paths import Film, film_of
from torch_fbsde.problems.simulation import Simulation
from torch_fbsde.systems import CartPole, GymPendulum, Pendulum

_FRAMES = 50
_PATHS = 8
_SECONDS = 0.06  # for which a frame is shown


def animate(run: ControlRun) -> bytes | None:
    """A GIF of several noisy paths, or None for a system that has no picture."""
    dynamics = run.problem.dynamics
    times = run.model.times.cpu().numpy()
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


class Figures(Callback):
    """Draws the solve's figures into TensorBoard and, if `folder` is given, as PNG files there.

    Args:
        folder: For the files, and for an animation of the systems that have one.
        min_seconds: The least time between drawings, which can take longer than iterations do.
            The final state is always drawn.

    Raises:
        ValueError: If `folder` is a URL.

    Examples:
        >>> callbacks = [fb.Figures("figures", min_seconds=5)]
    """

    def __init__(
        self, folder: str | os.PathLike[str] | None = None, min_seconds: float = 0.0
    ) -> None:
        self.folder = None if folder is None else local_path("folder", folder)
        self.min_seconds = min_seconds
        self._drawn_at = -float("inf")
        self._drawn = 0

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if time.monotonic() - self._drawn_at >= self.min_seconds:
            self._draw(trainer, pl_module.solver_run)

    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        run = pl_module.solver_run
        self._draw(trainer, run)
        if trainer.is_global_zero and self.folder and isinstance(run, ControlRun):
            pass

            content = animate(run)
            if content:
                self._publish(trainer, "animation", "gif", content)

    def _draw(self, trainer: Trainer, run: Run) -> None:
        if not trainer.is_global_zero or self._drawn == len(run.history):
            return
        from torch_fbsde.training.figures import draw

        with solver_mode():
            figures = draw(run)
        self._drawn = len(run.history)
        for name, figure in figures.items():
            content = io.BytesIO()
            figure.savefig(content, format="png", dpi=100)
            self._publish(trainer, name, "png", content.getvalue())
        self._drawn_at = time.monotonic()

    def _publish(self, trainer: Trainer, name: str, suffix: str, content: bytes) -> None:
        """TensorBoard takes a file's bytes as an image, and plays those of a GIF."""
        if self.folder:
            write_atomically(self.folder / f"{name}.{suffix}", content)
        image = {"tag": f"figures/{name}", "image": {"encoded_image_string": content}}
        for logger in trainer.loggers:
            if isinstance(logger, TensorBoardLogger):
                writer = logger.experiment._get_file_writer()  # noqa: SLF001
                writer.add_summary(Summary(value=[image]), self._drawn - 1)
                writer.flush()


class AtomicCheckpoints(TorchCheckpointIO):
    """Writes a checkpoint whole or not at all, and never unpickles code. URLs go to Lightning."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        if is_url(path):
            super().save_checkpoint(checkpoint, path, storage_options)
            return
        content = io.BytesIO()
        torch.save(checkpoint, content)
        write_atomically(path, content.getvalue())

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        if is_url(path):
            return super().load_checkpoint(path, weights_only=True)
        try:
            return torch.load(path, map_location="cpu", weights_only=True)
        except Exception as error:  # torch.load raises many kinds for a damaged file.
            raise ValueError(
                f"The checkpoint {path} is damaged. Delete it to resume from the one before."
            ) from error


class KeepProgress(Callback):
    """After every iteration, writes a checkpoint and keeps the result in `draft`.

    An interrupted iteration may have half-changed the solver, but never this copy.
    """

    def __init__(self, folder: Path, on_start: Callable[[], None]) -> None:
        """`on_start` runs in the first process, once any checkpoint has been accepted."""
        self.folder = folder
        self._on_start = on_start
        self.draft: Any = None

    def checkpoints(self) -> list[Path]:
        """Oldest first."""
        return sorted(self.folder.glob("iteration-*.ckpt"))

    def _keep(self, run: Run) -> None:
        if run.has_result:
            self.draft = run.draft()

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._keep(pl_module.solver_run)
        if trainer.is_global_zero:
            self._on_start()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._keep(pl_module.solver_run)
        latest = self.folder / f"iteration-{len(pl_module.solver_run.history) - 1:06d}.ckpt"
        trainer.save_checkpoint(latest, weights_only=False)
        if trainer.is_global_zero:
            # There are later ones if the solve had to begin again without compiling.
            kept = [path for path in self.checkpoints() if path <= latest][-2:]
            for old in set(self.checkpoints()) - set(kept):
                old.unlink()
