"""Batches of steps, by `mujoco.rollout`, and of sensor readings."""

from __future__ import annotations

import contextlib
import copy
import logging
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torch_fbsde._core.extras import require_extra
from torch_fbsde._core.threads import engine_threads

_log = logging.getLogger("torch_fbsde")
_lock = threading.RLock()  # MuJoCo has one handler of warnings, and a pool serves one caller.
_pools: dict[tuple[int, int], Any] = {}  # by process and threads
_CLOCK = 1.0  # When a step fails, MuJoCo resets its clock. From zero, that would not show.
_LARGEST = 1e10  # MuJoCo's own bound on a state or a control
_THREADED = 32  # physics steps that pay for waking the threads
_CHUNK = 50_000  # physics steps per call, which returns the state after each


def require_mujoco() -> Any:
    return require_extra("mujoco", "mujoco")


@contextlib.contextmanager
def _own_warnings() -> Iterator[None]:
    """Without a handler, MuJoCo writes its warnings to a file in the working directory."""
    mujoco = require_mujoco()
    with _lock:
        before = mujoco.get_mju_user_warning()
        mujoco.set_mju_user_warning(lambda message: _log.debug("MuJoCo: %s", message))
        try:
            yield
        finally:
            mujoco.set_mju_user_warning(before)


def read_model(source: Any) -> Any:
    """An `MjModel` of its own, from another or from the path of an XML file."""
    mujoco = require_mujoco()
    if isinstance(source, mujoco.MjModel):
        return copy.copy(source)
    if not isinstance(source, str | os.PathLike) or str(source).lstrip().startswith("<"):
        raise ValueError(
            "model must be a mujoco.MjModel or the path of an XML file. For XML text, pass "
            "mujoco.MjModel.from_xml_string(text)."
        )
    path = Path(source).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Pass the path of a MuJoCo XML file.")
    with path.open("rb") as file:
        if b"\0" in file.read(4):
            raise ValueError(f"{path} is in UTF-16 or UTF-32, or is no text. Save it as UTF-8.")
    try:
        with _own_warnings():
            return mujoco.MjModel.from_xml_path(str(path))
    except ValueError as error:
        raise ValueError(f"MuJoCo cannot read {path}: {str(error).strip()}") from error


class Engine:
    """A `model` that never changes, so copies of a system share it.

    A state is (qpos, qvel, act). Each path starts MuJoCo's constraint solver from zero, so that it
    depends on nothing else.
    """

    def __init__(self, model: Any) -> None:
        mujoco = require_mujoco()
        self.size = model.nq + model.nv + model.na
        if mujoco.mj_stateSize(model, mujoco.mjtState.mjSTATE_FULLPHYSICS) != 1 + self.size:
            raise ValueError(
                "The model has a state beyond qpos, qvel and act, such as a plugin's or a "
                "delay's. Remove what needs it, or model it as an actuator's filter."
            )
        if model.opt.enableflags & int(getattr(mujoco.mjtEnableBit, "mjENBL_SLEEP", 0)):
            raise ValueError(
                "The model lets bodies sleep, and which of them do is a state beyond qpos, qvel "
                'and act. Remove sleep="enable" from its <flag>.'
            )
        flags = mujoco.mjtDisableBit
        kept = model.opt.disableflags & ~int(flags.mjDSBL_AUTORESET) & ~int(flags.mjDSBL_SENSOR)
        self.is_clamped = not kept & int(flags.mjDSBL_CLAMPCTRL)
        self.model, self._sensing = model, copy.copy(model) if model.nsensor else None
        # The caller clamps, before it adds the noise.
        model.opt.disableflags = kept | int(flags.mjDSBL_CLAMPCTRL) | int(flags.mjDSBL_SENSOR)
        if self._sensing is not None:
            self._sensing.opt.disableflags = kept
        self._data: list[Any] = []
        self._sensed: Any = None

    def __deepcopy__(self, memo: object) -> Engine:
        return self

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_data": [], "_sensed": None}

    def paths(self, x: np.ndarray, u: np.ndarray, frames: int) -> np.ndarray:
        """The states (B, S, n) after each of the controls (B, S, m), from `x` (B, n).

        They are NaN from where the simulation is unstable.
        """
        result = np.full((*u.shape[:2], self.size), np.nan)
        sound, due = _sound_rows(x, u), frames * np.arange(1, u.shape[1] + 1)
        chunk = max(1, _CHUNK // due[-1])
        for rows in np.split(sound, range(chunk, len(sound), chunk)) if len(sound) else ():
            states = self._roll(x[rows], u[rows].repeat(frames, 1))[:, due - 1]
            on_time = np.abs((states[..., 0] - _CLOCK) / self.model.opt.timestep - due) < 0.5
            stable = on_time & (np.abs(states) < _LARGEST).all(-1)
            stable = np.logical_and.accumulate(stable, 1)[..., None]
            result[rows] = np.where(stable, states[..., 1:], np.nan)
        return result

    def sense(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """All sensors' values (B, s) at `x` (B, n) under `u` (B, m), by `mj_forward` at time 0."""
        mujoco, model = require_mujoco(), self._sensing
        assert model is not None
        result = np.full((len(x), model.nsensordata), np.nan)
        with _own_warnings():
            data = self._sensed = self._sensed or mujoco.MjData(model)
            for row in _sound_rows(x, u[:, None]):
                mujoco.mj_resetData(model, data)
                mujoco.mj_setState(model, data, x[row], mujoco.mjtState.mjSTATE_PHYSICS)
                data.ctrl[:] = u[row]
                mujoco.mj_forward(model, data)
                result[row] = data.sensordata
        return result

    def _roll(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The time and the state (B, S, 1 + n) after each physics step."""
        mujoco, rollout = require_mujoco(), require_extra("mujoco.rollout", "mujoco")
        model, (batch, frames, _) = self.model, u.shape
        threads = engine_threads() if batch > 1 and batch * frames >= _THREADED else 1
        with _own_warnings():
            if (key := (os.getpid(), threads)) not in _pools:
                _pools[key] = rollout.Rollout(nthread=threads if threads > 1 else 0)
            self._data += [mujoco.MjData(model) for _ in range(len(self._data), threads)]
            return _pools[key].rollout(
                [model] * batch,
                self._data[:threads],
                np.hstack([np.full((batch, 1), _CLOCK), x]),
                u,
                nstep=frames,
                state=np.empty((batch, frames, 1 + self.size)),
                sensordata=np.empty((batch, frames, model.nsensordata)),
                skip_checks=True,
            )[0]


def _sound_rows(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The indices of the states (B, n) and controls (B, S, m) that MuJoCo accepts."""
    return np.flatnonzero((np.abs(x) < _LARGEST).all(1) & (np.abs(u) < _LARGEST).all((1, 2)))
