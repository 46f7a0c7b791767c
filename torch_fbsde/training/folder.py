"""A run's folder: what it may hold, and how a new run takes the place of an old one."""

from __future__ import annotations

import contextlib
import os
import shutil
from pathlib import Path
from typing import Any

import yaml

from torch_fbsde._core.files import write_atomically

_RESULTS = ("controller.safetensors", "value.safetensors", "solution.safetensors", "metrics.json")
_OWN_CHECKPOINTS = "checkpoints/iteration-*.ckpt"
_REQUEUE_CHECKPOINTS = "hpc_ckpt_*.ckpt"  # Lightning writes one before it has Slurm requeue a job.
_EVENTS = "tensorboard/events.out.tfevents.*"
_FIGURES = """animation before_and_after constraints cost coupling exercise features passes paths
    trajectories value value_and_policy""".split()  # noqa: SIM905
# In the order in which they move. With the checkpoints last, a broken move can be resumed.
_FILES = (
    *_RESULTS,
    "config.yaml",
    *(f"figures/{name}.{'gif' if name == 'animation' else 'png'}" for name in _FIGURES),
    _EVENTS,
    "tensorboard/hparams.yaml",
    _REQUEUE_CHECKPOINTS,
    _OWN_CHECKPOINTS,
)
_REPLACEMENT = "replacement"
_SOLVE_KEYS = ("system", "method", "basis", "regressor", "solver", "seed")


class RunFolder:
    """`path` is where the results end up, and `work` is where the run writes until it has them.

    They differ while a run replaces another, which so stays whole whatever happens meanwhile.
    Every process decides alike, since only the first changes files, and not before `claim`.
    """

    def __init__(self, path: Path, config: dict[str, Any]) -> None:
        if config["resume"] and config["overwrite"]:
            raise ValueError("resume and overwrite are both true. Choose one.")
        self.path = path
        self._overwrite = config["overwrite"]
        replacement = path / _REPLACEMENT
        continued = [place for place in (replacement, path) if is_requeued_in(place, config)]
        if config["resume"]:
            continued = [place for place in (replacement, path) if _checkpoints(place)]
        self._continues = bool(continued)
        replaces = self._overwrite and _holds_run(path)
        self.work = continued[0] if continued else replacement if replaces else path

    def latest_checkpoint(self) -> Path | None:
        """The one to continue from."""
        if self._continues and (found := _checkpoints(self.work)):
            return found[-1]
        if self._overwrite:  # Lightning would resume from these unasked.
            _remove(self.work, _REQUEUE_CHECKPOINTS)
        return None

    def claim(self) -> None:
        """Make sure that the run can write, and that no earlier run is lost."""
        if not (self._continues or self._overwrite) and _holds_run(self.path):
            raise ValueError(
                f"{self.path} already holds a run. Choose another output_dir, continue it with "
                "resume=true, or replace it with overwrite=true."
            )
        write_atomically(self.work / ".writable", b"")
        _remove(self.work, ".writable", ".*.partial", "checkpoints/.*.partial")
        if self._overwrite and not self._continues:
            _remove(self.path / _REPLACEMENT, *_FILES)

    def publish(self) -> None:
        """Move the finished run from `work` to `path`, and remove what is left of the old one."""
        if self.work == self.path:
            return
        for pattern in _FILES:
            stale = set(self.path.glob(pattern))
            for new in sorted(self.work.glob(pattern)):
                place = self.path / new.relative_to(self.work)
                place.parent.mkdir(exist_ok=True)
                shutil.move(new, os.path.realpath(place))
                stale.discard(place)
            if pattern == _EVENTS and stale:
                # A TensorBoard that is watching is at the latest, and would wait there if it went.
                latest = max(stale)
                latest.write_bytes(b"")
                stale.remove(latest)
            for old in stale:
                old.unlink()
        for folder in [*self.work.iterdir(), self.work]:
            with contextlib.suppress(OSError):  # It holds files of a user's callback or logger.
                folder.rmdir()
        self.work = self.path

    def save_config(self, config: dict[str, Any]) -> None:
        kept = config | {"output_dir": str(self.path), "resume": False, "overwrite": False}
        text = yaml.safe_dump(kept, sort_keys=False, allow_unicode=True)
        write_atomically(self.work / "config.yaml", text.encode())


def is_requeued_in(folder: Path, config: dict[str, Any]) -> bool:
    """Whether Slurm has started this job again, and `folder` holds what it did before."""
    restarted = os.environ.get("SLURM_RESTART_COUNT", "0") != "0"
    if not restarted and not (
        "SLURM_JOB_ID" in os.environ and any(folder.glob(_REQUEUE_CHECKPOINTS))
    ):
        return False
    is_over = folder.name != _REPLACEMENT and (folder / "metrics.json").exists()
    if not (folder / "config.yaml").exists() or (is_over and config["overwrite"]):
        return False
    saved = yaml.safe_load((folder / "config.yaml").read_bytes())
    return all(saved.get(key) == config.get(key) for key in _SOLVE_KEYS)


def _checkpoints(folder: Path) -> list[Path]:
    """The best comes last."""
    requeued = sorted(folder.glob(_REQUEUE_CHECKPOINTS), key=os.path.getmtime)
    return requeued + sorted(folder.glob(_OWN_CHECKPOINTS))


def _holds_run(folder: Path) -> bool:
    return any((folder / name).exists() for name in _RESULTS) or bool(_checkpoints(folder))


def _remove(folder: Path, *patterns: str) -> None:
    for path in [path for pattern in patterns for path in folder.glob(pattern)]:
        path.unlink(missing_ok=True)
