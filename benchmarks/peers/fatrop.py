"""Fatrop, as CasADi ships it: the noise-free plan alone, with no feedback."""

from __future__ import annotations

import casadi as ca
import numpy as np

import torch_fbsde as fb
from benchmarks.peers.symbolic import costs, rate

_ARRIVAL = 0.4  # of the horizon, at which the guess reaches the goal


class Fatrop:
    """For a problem without limits. The start is a parameter of its program."""

    def __init__(self, problem: fb.ControlProblem) -> None:
        n, m, steps = (
            problem.dynamics.state_dim,
            problem.dynamics.control_dim,
            len(problem.times) - 1,
        )
        dt, self._x0 = float(problem.times[1]), problem.x0.numpy()
        x, u, start = ca.SX.sym("x", n), ca.SX.sym("u", m), ca.SX.sym("start", n)
        running, terminal, goal, trim = costs(problem, x, u)
        stage = ca.Function("stage", [x, u], [x + dt * rate(problem, x, u), dt * running])

        # Fatrop finds the stages from the order of the variables and the constraints.
        stages, last = ca.SX.sym("z", n + m, steps), ca.SX.sym("last", n)
        ends, paid = stage.map(steps)(stages[:n, :], stages[n:, :])
        gaps = ca.horzcat(stages[:n, 1:], last) - ends
        program = {
            "x": ca.veccat(stages, last),
            "p": start,
            "f": ca.sum2(paid) + ca.Function("g", [x], [terminal])(last),
            "g": ca.veccat(gaps[:, 0], stages[:n, 0] - start, gaps[:, 1:]),
        }
        options = {
            "structure_detection": "auto",
            "equality": [True] * n * (steps + 1),
            "print_time": False,
            "fatrop": {"print_level": 0, "tol": 1e-3},
        }
        self._solver, self._first = ca.nlpsol("plan", "fatrop", program, options), slice(n, n + m)
        parts = np.minimum(1, np.linspace(0, 1, steps + 1) / _ARRIVAL)[:, None]
        line = self._x0 + parts * (goal - self._x0)
        self._line = self._plan = ca.DM(
            np.hstack([line, np.tile(trim, (steps + 1, 1))]).ravel()[:-m]
        )

    def solve(self) -> float:
        """The cost of the plan from the problem's own start, with a straight line as the guess."""
        return float(self._solver(x0=self._line, p=self._x0, lbg=0, ubg=0)["f"])

    def replan(self, t: float, x: np.ndarray) -> np.ndarray:
        """The first control from the state `x`. After time 0, its last plan is the guess."""
        self._plan = self._solver(x0=self._plan if t else self._line, p=x, lbg=0, ubg=0)["x"]
        return self._plan.full()[self._first, 0]
