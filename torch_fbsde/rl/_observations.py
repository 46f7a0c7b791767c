"""Refuse observations that the system cannot have made.

A plant may have other masses, disturbances, noise and starts than its model, and a controller is
there to cope with those. So only geometry is tested, which no such plant can break.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.linalg import norm
from torch import Tensor

from torch_fbsde._core.mode import solver_mode
from torch_fbsde._core.random import sobol
from torch_fbsde.problems.calls import call, times_like
from torch_fbsde.problems.dynamics import Dynamics
from torch_fbsde.problems.sensor import Sensor
from torch_fbsde.systems import MuJoCo

Pairs = list[tuple[int, int]]

_REMEDY = (
    "They may be normalised (VecNormalize, NormalizeObservation), rescaled or reordered. Pass the "
    "environment's own observations, such as VecNormalize's get_original_obs(), or undo the change "
    "in to_state=."
)
_ROUNDING = 1e-4  # of numbers near one, which may have been float32

# Noise may move K points off their circle by (_NOISE + _CHANCE / √K) radii, as a root mean square.
_NOISE = 0.25
_CHANCE = 0.5
_FADING = 0.95  # per call, so that the last 20 or so count

_PROBES = 32  # states at which the dynamics are stepped
_EXACT = 0.01  # An integrator's error is less than this part of a step's motion.
_LAG = 6.0  # the largest θ, for a velocity that is estimated by a low-pass filter
_EVERY = 40  # steps. Fewer cannot tell a smooth miss from noise.
_STEPS = 160  # that are judged at the start of a run
_JUMP = 10.0  # times the median motion: a reset, a push, or an angle that wraps
_MISS = 0.3  # of the motion, which a scale that is wrong by half exceeds
# K successive misses are smooth if their correlation exceeds both of these. That of white noise is
# at most 0, with a deviation of 1 / √K.
_SMOOTH = 0.5
_DEVIATIONS = 4.7


class Circles:
    """The cosine and the sine of an angle lie on a circle. Its radius only has to stay the same.

    Args:
        to_state: From observations (..., size) to states. Its angles are found by trying it.
        size: The length of an observation.
    """

    def __init__(self, to_state: Callable[[Tensor], Tensor], size: int) -> None:
        self._pairs = np.array(_angles(to_state, size), dtype=int).reshape(-1, 2)
        self._sums = np.zeros((3, len(self._pairs)))  # of 1, r and r², which fade

    def forget(self) -> None:
        self._sums[:] = 0

    def check(self, observations: np.ndarray) -> None:
        """Note one call's observations (B, size), and refuse them if they miss a circle."""
        if not len(self._pairs):
            return
        points = observations.take(self._pairs, axis=1)  # (B, pairs, 2)
        radii = np.hypot(points[..., 0], points[..., 1], dtype=float)
        if np.abs(radii - 1).max() < _ROUNDING:
            return
        radii = radii[radii.any(1)]  # A wrapper that delays observations begins with zeros.
        if not len(radii):
            return
        self._sums = _FADING * self._sums + [(radii**power).sum(0) for power in range(3)]
        count = self._sums[0]
        mean, mean_square = self._sums[1:] / count
        is_off = mean_square - mean**2 > (mean * (_NOISE + _CHANCE / np.sqrt(count))) ** 2
        if is_off.any():
            first, second = self._pairs[is_off.argmax()]
            raise ValueError(
                f"The system cannot have made these observations: entries {first} and {second} are "
                f"an angle's cosine and sine, but they do not lie on one circle. {_REMEDY}"
            )


def _angles(to_state: Callable[[Tensor], Tensor], size: int) -> Pairs:
    """The entries (a, b) of which the state holds atan2(a, b), and nothing else."""
    ones = torch.ones(1, size, dtype=torch.float64)
    state = to_state(ones)
    changes = to_state(ones + torch.eye(size, dtype=torch.float64)) - state  # (size, n)
    turn = math.atan2(2, 1) - math.atan2(1, 1)  # if one of the two entries is doubled
    pairs = []
    for is_turned in ((changes.abs() - turn).abs() < _ROUNDING).T:
        if is_turned.sum() != 2:
            continue
        doubled = torch.where(is_turned, 2 * ones, ones)
        if torch.allclose(to_state(doubled), state, atol=_ROUNDING):
            first, second = is_turned.nonzero().flatten().tolist()
            pairs.append((first, second))
    return pairs


class Kinematics:
    """A position q moves by its velocity v: q' − q = dt ((1 − θ) v + θ v'), for some θ.

    The first steps of each run are judged, since a wrapper is there from the start. One
    environment stands for its batch, since all have the same wrappers.

    Args:
        pairs: The entries (q, v) of a state.
        names: Of all entries.
        durations: Of the grid's steps (N,).
    """

    def __init__(self, pairs: Pairs, names: Sequence[str], durations: np.ndarray) -> None:
        self._pairs = pairs
        self._names = names
        self._durations = durations
        self._calls: list[tuple[np.ndarray, int, bool]] = []

    def forget(self) -> None:
        self._calls = []

    def restart(self) -> None:
        """Judge the calls from here on, unless some are waiting to be judged."""
        if len(self._calls) > _STEPS:
            self.forget()

    def check(
        self,
        observation: np.ndarray,
        clock: int,
        is_new: bool,
        to_state: Callable[[Tensor], Tensor],
    ) -> None:
        """Note one call's `observation` (·,), which begins an episode if it `is_new`."""
        if self._calls and self._calls[0][0].shape != observation.shape:
            self.forget()
        if not self._pairs or len(self._calls) > _STEPS:
            return
        self._calls.append((observation.copy(), clock, is_new))
        steps = len(self._calls) - 1
        if steps and not steps % _EVERY:
            self._judge(to_state)

    def _judge(self, to_state: Callable[[Tensor], Tensor]) -> None:
        observations, clocks, is_new = (np.stack(each) for each in zip(*self._calls, strict=True))
        with solver_mode():
            states = to_state(torch.tensor(observations, dtype=torch.float64)).numpy()  # (S + 1, n)
        has_no_clock = not clocks.any()
        follows = ~is_new[1:] & (has_no_clock | (clocks[1:] == clocks[:-1] + 1))
        dt = self._durations.take(clocks[:-1], mode="clip")

        def miss(position: int, velocity: int) -> _Miss:
            moves = np.diff(states[:, position]) / dt
            return _miss(moves, states[:, velocity], follows)

        misses = {pair: miss(*pair) for pair in self._pairs}
        broken = [pair for pair, each in misses.items() if each.size > _MISS and each.is_smooth]
        if not broken and all(each.size > _MISS for each in misses.values()):
            # A velocity in a position's place is as rough as noise, but the two still form a pair.
            others = itertools.permutations(sorted(set(itertools.chain(*self._pairs))), 2)
            if sum(miss(*pair).size < _EXACT for pair in others) >= len(self._pairs):
                broken = self._pairs
        if broken:
            position, velocity = (self._names[entry] for entry in broken[0])
            raise ValueError(
                f"The system cannot have made the last {len(states)} observations: {position} does "
                f"not move by its rate, {velocity}. {_REMEDY} Check also that a step of the "
                f"environment lasts {dt[0]:g}."
            )


class _Miss(NamedTuple):
    size: float  # as a part of the motion, or NaN if there is too little of that to tell
    is_smooth: bool  # too much so for noise


def _miss(moves: np.ndarray, velocities: np.ndarray, follows: np.ndarray) -> _Miss:
    """How `moves` (S,), which are (q' − q) / dt, differ from `velocities` (S + 1,).

    Only the steps that `follows` marks count. A constant difference is a sensor's bias, and passes.
    """
    changes = np.diff(velocities)
    counts = follows & np.isfinite(moves - changes)
    sizes = np.abs(moves[counts & (moves != 0)])
    if not len(sizes):  # It may not be observed.
        return _Miss(math.nan, False)
    counts &= np.abs(moves) <= _JUMP * np.median(sizes)
    neighbours = counts[1:] & counts[:-1]
    if neighbours.sum() < _EVERY / 2:
        return _Miss(math.nan, False)

    def centred(values: np.ndarray) -> np.ndarray:
        return np.where(counts, values - values.mean(where=counts), 0.0)

    # Steady motion leaves only rounding once it is centred.
    rounding = _EXACT * norm(moves[counts])
    moves = centred(moves)
    rates = centred(velocities[:-1])
    changes = centred(changes)
    blend = np.linalg.lstsq(changes[:, None], moves - rates, rcond=None)[0]
    rates = rates + blend.clip(0, _LAG) * changes
    misses = moves - rates
    earlier = misses[:-1][neighbours]
    later = misses[1:][neighbours]
    least = max(_SMOOTH, _DEVIATIONS / math.sqrt(len(later)))
    return _Miss(
        float(norm(misses) / (max(norm(moves), norm(rates)) + rounding)),
        bool(earlier @ later > least * norm(earlier) * norm(later)),
    )


def positions_and_velocities(
    dynamics: Dynamics, sensor: Sensor | None, times: Tensor, centre: Tensor
) -> Pairs:
    """The entries (q, v) of the state, or of the sensor's readings, for which dq/dt = v.

    They are found by one step from states around `centre` (n,).
    """
    if isinstance(dynamics, MuJoCo):
        return [] if sensor else _joints(dynamics)
    x = centre + (1 + centre.abs()) / 2 * sobol(_PROBES, len(centre))
    u = sobol(_PROBES, dynamics.control_dim, "controls")
    t = times_like(times[0], x)
    dt = times_like(times[1] - times[0], x)
    try:
        following = call(dynamics.step, x, t, x, u, dt)
        if sensor:
            x = sensor.means(t, x)
            following = sensor.means(t + dt, following)
    except Exception:  # A file may hold no dynamics, and a user's may refuse such states.
        return []
    moves = ((following - x) / dt[0]).unsqueeze(-1)  # (P, q, 1)
    before = x.unsqueeze(-2)  # (P, 1, v)
    changes = following.unsqueeze(-2) - before
    # θ is 0 for an explicit step, ½ for a trapezoidal one and 1 for a semi-implicit one.
    blends = ((moves - before) / changes).nan_to_num().median(0).values.clamp(0, 1)  # (q, v)
    rates = before + blends * changes
    agrees = (moves - rates).abs() < _EXACT * rates.abs()
    is_rate = agrees.sum(0) > _PROBES / 2  # A wall may stop the others.
    return [(q, v) for q, v in is_rate.nonzero().tolist() if q != v]


def _joints(dynamics: MuJoCo) -> Pairs:
    """A quaternion has four entries in qpos and three in qvel. All others have one in each."""
    attitudes = {first + k for first, k in itertools.product(dynamics.quaternions, range(4))}
    return [
        (q, dynamics.nq + q - sum(first < q for first in dynamics.quaternions))
        for q in range(dynamics.nq)
        if q not in attitudes
    ]
