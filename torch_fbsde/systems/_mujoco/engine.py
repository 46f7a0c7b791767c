"""Batches of steps, by `mujoco.rollout`, the model at single states, and pictures of a path."""

from __future__ import annotations

import copy
import functools
import os
import warnings
from collections.abc import Generator
from importlib import import_module
from typing import Any

import numpy as np

from torch_fbsde._core.arguments import require_extra
from torch_fbsde._core.mode import engine_threads
from torch_fbsde.systems._mujoco.fields import Field, varied
from torch_fbsde.systems._mujoco.loading import own_warnings, require_mujoco

_pools: dict[tuple[int, int], Any] = {}  # by process and threads
_CLOCK = 1.0  # When a step fails, MuJoCo resets its clock. From zero, that would not show.
_LARGEST = 1e10  # MuJoCo's own bound on a state or a control
_THREADED = 32  # physics steps that pay for waking the threads
_CHUNK = 50_000  # physics steps per call, which returns the state after each
_VARIANT_BYTES, _VARIANTS = 200_000_000, 512  # the most in copies of the model for other values


class Engine:
    """A `model` that never changes, so copies of a system share it.

    A state is (qpos, qvel, act). A control is ctrl, and then the forces on the degrees of freedom
    that have `motors`. `values` (B, ·) have all the entries of the `fields` side by side, or none.
    Each path starts MuJoCo's constraint solver from zero, so that it depends on nothing else.
    """

    motors: tuple[int, ...] = ()
    fields: tuple[Field, ...] = ()

    def __init__(self, model: Any, motors: tuple[int, ...], fields: tuple[Field, ...]) -> None:
        mujoco = require_mujoco()
        self.size = model.nq + model.nv + model.na
        self.motors = motors
        self.fields = fields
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
        # The caller clamps, before it adds the noise or takes differences.
        kept |= int(flags.mjDSBL_CLAMPCTRL)
        self.model = model
        model.opt.disableflags = kept | int(flags.mjDSBL_SENSOR)
        self._sensing = copy.copy(model) if model.nsensor else None
        if self._sensing is not None:
            # A step reads the sensors before it integrates, so its outcome does not matter.
            self._sensing.opt.disableflags = kept | int(flags.mjDSBL_AUTORESET)
        self._data: list[Any] = []
        self._sensed: Any = None

    def __deepcopy__(self, memo: object) -> Engine:
        return self

    def __getstate__(self) -> dict[str, Any]:
        own = {name: value for name, value in vars(self).items() if name != "_variant"}
        return own | {"_data": [], "_sensed": None}

    @property
    def _most_variants(self) -> int:
        return max(1, min(_VARIANTS, _VARIANT_BYTES // self.model.nbuffer))

    @functools.cached_property
    def _variant(self) -> Any:
        """Each path asks for its own at every step, so the latest are kept."""
        return functools.lru_cache(self._most_variants)(self._made)

    def _made(self, model: Any, values: bytes) -> Any:
        return varied(model, self.fields, np.frombuffer(values), self._scratch())

    def _scratch(self) -> Any:
        self._sensed = self._sensed or require_mujoco().MjData(self.model)
        return self._sensed

    def _models(self, model: Any, values: np.ndarray) -> list[Any]:
        if not values.size:
            return [model] * len(values)
        return [self._variant(model, row.tobytes()) for row in values]

    def paths(self, x: np.ndarray, u: np.ndarray, frames: int, values: np.ndarray) -> np.ndarray:
        """The states (B, S, n) after each of the controls (B, S, m), from `x` (B, n).

        They are NaN from where the simulation is unstable.
        """
        result = np.full((*u.shape[:2], self.size), np.nan)
        due = frames * np.arange(1, u.shape[1] + 1)
        for rows in self._batches(x, u, values, due[-1]):
            states, _ = self._roll(self.model, _CLOCK, x[rows], u[rows], frames, values[rows])
            states = states[:, due - 1]
            on_time = np.abs((states[..., 0] - _CLOCK) / self.model.opt.timestep - due) < 0.5
            stable = on_time & (np.abs(states) < _LARGEST).all(-1)
            stable = np.logical_and.accumulate(stable, 1)[..., None]
            result[rows] = np.where(stable, states[..., 1:], np.nan)
        return result

    def sense(self, x: np.ndarray, u: np.ndarray, values: np.ndarray, part: slice) -> np.ndarray:
        """A `part` (B, k) of `sensordata` at time 0, the states (B, n) and the controls (B, m)."""
        result = np.full((len(x), part.stop - part.start), np.nan)
        u = u[:, None]
        for rows in self._batches(x, u, values, 1):
            _, sensed = self._roll(self._sensing, 0.0, x[rows], u[rows], 1, values[rows])
            result[rows] = sensed[:, 0, part]
        return result

    def _batches(
        self, x: np.ndarray, u: np.ndarray, values: np.ndarray, frames: int
    ) -> list[np.ndarray]:
        """The indices of the sound paths, in groups that fit in memory."""
        sound = _sound_rows(x, u, values)
        size = max(1, min(_CHUNK // frames, self._most_variants if values.size else _CHUNK))
        return [sound[first : first + size] for first in range(0, len(sound), size)]

    def visit(self, x: np.ndarray, values: np.ndarray) -> Generator[tuple[int, Any, Any]]:
        """For each sound one of the states (B, n): its row, its model, and data that are set to it.

        Nothing is computed from them yet, and the time is 0.
        """
        mujoco = require_mujoco()
        with own_warnings():
            for row in _sound_rows(x, np.zeros((len(x), 1, 0)), values):
                (model,) = self._models(self.model, values[row, None])
                mujoco.mj_resetData(model, data := self._scratch())
                mujoco.mj_setState(model, data, x[row], mujoco.mjtState.mjSTATE_PHYSICS)
                yield row, model, data

    def _inputs(self, u: np.ndarray, models: list[Any], varies: bool) -> tuple[np.ndarray, int]:
        """What `rollout` takes for the controls (B, S, m), and MuJoCo's flags for its parts."""
        flags = require_mujoco().mjtState
        model = self.model
        parts = [u[..., : model.nu]]
        kinds = int(flags.mjSTATE_CTRL)
        if self.motors:
            parts.append(forces := np.zeros((*u.shape[:2], model.nv)))
            forces[..., list(self.motors)] = u[..., model.nu :]
            kinds |= int(flags.mjSTATE_QFRC_APPLIED)
        if varies and model.nmocap:  # Otherwise all paths would get the first model's.
            moved = np.flatnonzero(model.body_mocapid >= 0)
            poses = np.array([np.append(m.body_pos[moved], m.body_quat[moved]) for m in models])
            parts.append(poses[:, None].repeat(u.shape[1], 1))
            kinds |= int(flags.mjSTATE_MOCAP_POS) | int(flags.mjSTATE_MOCAP_QUAT)
        return np.concatenate(parts, -1), kinds

    def _roll(
        self, model: Any, time: float, x: np.ndarray, u: np.ndarray, skip: int, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The time and the state (B, S × skip, 1 + n) after each physics step, and `sensordata`."""
        mujoco = require_mujoco()
        rollout = require_extra("mujoco.rollout", "mujoco")
        batch = len(u)
        frames = u.shape[1] * skip
        threads = engine_threads() if batch > 1 and batch * frames >= _THREADED else 1
        with own_warnings():
            key = (os.getpid(), threads)
            if key not in _pools:
                _pools[key] = rollout.Rollout(nthread=threads if threads > 1 else 0)
            self._data += [mujoco.MjData(model) for _ in range(len(self._data), threads)]
            inputs, kinds = self._inputs(u, models := self._models(model, values), values.size > 0)
            return _pools[key].rollout(
                models,
                self._data[:threads],
                np.hstack([np.full((batch, 1), time), x]),
                inputs.repeat(skip, 1),
                control_spec=kinds,
                nstep=frames,
                state=np.empty((batch, frames, 1 + self.size)),
                sensordata=np.empty((batch, frames, model.nsensordata)),
                skip_checks=True,
            )


def _sound_rows(x: np.ndarray, u: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The indices of the states (B, n) and controls (B, S, m) that MuJoCo accepts."""
    is_sound = (np.abs(x) < _LARGEST).all(1) & (np.abs(u) < _LARGEST).all((1, 2))
    return np.flatnonzero(is_sound & np.isfinite(values).all(1))


def film(
    engine: Engine, x: np.ndarray, values: np.ndarray, camera: int | None, size: tuple[int, int]
) -> np.ndarray:
    """(T, height, width, 3), of the states (T, n) of one path. Those that diverged are left out."""
    mujoco = require_mujoco()
    width, height = size
    frames = []
    renderer = None
    visits = engine.visit(x, values)
    try:
        for _, model, data in visits:
            if renderer is None:
                shown = copy.copy(model)
                shown.vis.global_.offwidth = width
                shown.vis.global_.offheight = height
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
