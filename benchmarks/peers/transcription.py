"""IPOPT on the noise-free form of a `Task`."""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from benchmarks.tasks.task import Task, exp

_QUIET = {"print_time": False, "show_eval_warnings": False}
_IPOPT = {"print_level": 0, "sb": "yes", "max_iter": 500}
_TABLEAUS = {"euler": [(0, 1)], "rk4": [(0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1, 1 / 6)]}


class Optimum(NamedTuple):
    cost: float
    found: bool


def _guess(task: Task, detour: int) -> tuple[np.ndarray, np.ndarray]:
    """States (n, N + 1) on a line that arrives at 0.4 T, and controls (m, N). A `detour` swings."""
    steps, start = task.grid[1], np.array(task.start, float)
    way = np.array(task.hint or start) - start
    rng, progress = np.random.default_rng(detour), np.linspace(0, 1, steps + 1)
    progress = np.minimum(1, progress / (rng.uniform(0.4, 1) if detour else 0.4))
    swing = 0.2 * np.abs(way).max() * rng.normal(size=(len(way), 1)) * np.sin(np.pi * progress)
    states = start[:, None] + np.outer(way, progress) + bool(detour) * swing
    return states, np.tile(task.trim or [0.0] * len(task.bounds), (steps, 1)).T


def _step(task: Task, t: Any, dt: Any, x: Any, u: Any) -> list[Any]:
    """The next state, the cost without fuel, and what must be at most zero."""
    us, slope, mean = ca.vertsplit(u), ca.SX.zeros(x.numel() + 1), 0
    for node, weight in _TABLEAUS[task.integrator]:
        s, xs = t + node * dt, ca.vertsplit(x + node * dt * slope[:-1])
        slope = ca.vertcat(*task.motion(s, xs, us), exp(-task.discount * s) * task.rate(s, xs, us))
        mean += weight * slope
    following = x + dt * mean[:-1]
    bounded = [*task.walls(t + dt, ca.vertsplit(following)), *task.caps(t, ca.vertsplit(x), us)]
    return [following, dt * mean[-1], ca.vertcat(*bounded)]


def _end(task: Task, x: Any) -> list[Any]:
    xs = ca.vertsplit(x)
    return [task.end(xs), ca.vertcat(*task.arrival(xs))]


def mapped(task: Task, detour: int = 0) -> Optimum:
    """Built the fastest way: one symbolic step, mapped over the grid."""
    (guess, steps), (states, controls) = task.grid, _guess(task, detour)
    given = [ca.SX.sym("t"), ca.SX.sym("dt")]
    given += [x := ca.SX.sym("x", len(states)), ca.SX.sym("u", len(controls))]
    X, U = ca.MX.sym("X", *states.shape), ca.MX.sym("U", *controls.shape)
    size = ca.MX.sym("size", len(controls) * bool(task.fuel), steps)
    # A free horizon has a copy for each step, which keeps the program banded.
    T = ca.MX.sym("T", bool(task.free) * 1, steps)
    dt = T / steps if task.free else np.full((1, steps), guess / steps)
    step = ca.Function("step", given, [ca.SX(part) for part in _step(task, *given)])
    ends, costs, bounded = step.map(steps)(dt * np.arange(steps)[None], dt, X[:, :-1], U)
    last, misses = ca.Function("end", [x], [ca.SX(part) for part in _end(task, x)])(X[:, -1])
    equal = ca.veccat(X[:, 0] - states[:, 0], ends - X[:, 1:], T[:, 1:] - T[:, :-1], misses)
    cost, below = ca.sum2(costs) + exp(-task.discount * steps * dt[0, 0]) * last, ca.vec(bounded)
    if task.fuel:
        cost += ca.sum2(dt * (ca.DM(task.fuel).T @ size))
        below = ca.veccat(below, U - size, -U - size)
    program = {"x": ca.veccat(X, size, U, T), "f": cost, "g": ca.vertcat(equal, below)}
    solver = ca.nlpsol("plan", "ipopt", program, _QUIET | {"ipopt": _IPOPT})
    free, (lower, upper) = np.full(X.numel() + size.numel(), np.inf), np.tile(task.box(), steps)
    times = np.outer([guess, *(task.free or (0, 0))], np.ones(T.numel()))
    result = solver(
        x0=np.r_[states.T.ravel(), np.zeros(size.numel()), controls.T.ravel(), times[0]],
        lbx=np.r_[-free, lower, times[1]],
        ubx=np.r_[free, upper, times[2]],
        lbg=np.r_[np.zeros(equal.numel()), np.full(below.numel(), -np.inf)],
        ubg=0,
    )
    return Optimum(float(result["f"]), solver.stats()["success"])


def best_of_several(task: Task) -> float:
    optima = (mapped(task, detour) for detour in range(9))
    return min((optimum.cost for optimum in optima if optimum.found), default=np.inf)
