"""What the default steps give on the continuous plant, and what choosing them costs."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torch_fbsde as fb
from benchmarks.measure import one_thread, table
from benchmarks.tasks import TASKS
from benchmarks.tasks.literature import LITERATURE
from benchmarks.tasks.noisy import NOISY, pendulum_by_angle
from torch_fbsde import systems

_SPLIT = 4  # Runge–Kutta steps of the trial to each of the controller's, each with its own noise
_PATHS = 2000
_SEEDS = 3
_BUILT_IN = "pendulum", "cartpole", "quadrotor", "acrobot", "unicycle", "pendulum_limited", "reach"
_WITH_EVENTS = "soft_landing", "pendulum_forever", "unknown_motor", "light_and_dark"
_UNSOLVED = {"Penicillin"}


class _Held:
    """A controller that acts at its own times only."""

    def __init__(self, controller: fb.Controller) -> None:
        self._controller = controller

    def start(self) -> Callable[..., Tensor]:
        act = self._controller.start()
        calls = 0
        control = torch.zeros(())

        def held(t: Tensor, x: Tensor, **parameters: Any) -> Tensor:
            nonlocal calls, control
            if calls % _SPLIT == 0:
                control = act(t.flatten()[0], x, **parameters)
            calls += 1
            return control

        return held


def _trial(solution: fb.Solution) -> tuple[float, float]:
    """The cost on a finer grid, and the worst of the constraints at the controller's times.

    That is a risk over the allowed one. Without noise it is the largest value of a constraint.
    """
    problem = solution.problem
    if problem.sensor or problem.stop or problem.is_endless:
        # Readings and stops belong to the grid, so only the steps within it can be finer.
        fine = problem.replace(integrator="rk4", substeps=2 * _SPLIT)
        return fb.evaluate(fine, solution.controller, seed=100)[0], 0.0
    shares = torch.arange(_SPLIT) / _SPLIT
    times = (problem.times[:-1, None] + problem.times.diff()[:, None] * shares).flatten()
    fine = problem.replace(times=torch.cat([times, problem.times[-1:]]), integrator="rk4")
    count = _PATHS if solution.cost_stderr else 1
    states, controls, costs = fb.simulate(fine, _Held(solution.controller), count, seed=100)
    constraints = problem.checked_functions("cpu").constraints
    worst = [0.0]
    if constraints.size:
        values = constraints.along(problem.times[:, None], states[::_SPLIT], controls[::_SPLIT])
        values = values.where(constraints.applies(len(values) - 1, values).unsqueeze(1), 0.0)
        for each, span in zip(constraints.each, constraints.spans, strict=True):
            if count == 1:
                worst.append(float((values.abs() if each.equal else values)[..., span].max()))
            elif not each.equal:
                worst.append(
                    float((values[..., span].amax((0, 2)) > 0).double().mean()) / each.risk
                )
    return float(costs.mean()), max(worst)


def _timed(problem: fb.ControlProblem, seed: int) -> tuple[fb.Solution, float]:
    began = time.process_time()
    solution = fb.solve(problem, seed=seed, progress=False)
    return solution, time.process_time() - began


class _Result(NamedTuple):
    """One problem, on all seeds."""

    integrator: str
    is_noisy: bool
    errors: list[float]  # of the reported cost, for each converged solve
    worst: list[float]  # of their constraints
    slowdown: float  # over a solve that is given the same steps


def _makers() -> dict[str, Callable[[], fb.ControlProblem]]:
    makers = {name: getattr(systems, name) for name in _BUILT_IN}
    return makers | {name: task.problem for name, task in TASKS.items() if name not in _UNSOLVED}


def _learned_makers() -> dict[str, Callable[[], fb.ControlProblem]]:
    """Those with heavy noise, a stop, no horizon or a sensor."""
    makers = {name: getattr(systems, name) for name in _WITH_EVENTS}
    makers["pendulum_by_angle"] = pendulum_by_angle
    return makers | {name: make for name, (make, _) in (NOISY | LITERATURE).items()}


def _measured(make: Callable[[], fb.ControlProblem]) -> _Result:
    problem = make().replace(integrator=None)
    solutions, seconds = zip(*(_timed(problem, seed) for seed in range(_SEEDS)), strict=True)
    last = solutions[-1].problem
    given = problem.replace(integrator=last.integrator, substeps=last.substeps)
    slowdown = seconds[-1] / _timed(given, _SEEDS - 1)[1]
    trials = [(each.cost, *_trial(each)) for each in solutions if each.converged]
    errors = [abs(true / reported - 1) for reported, true, _ in trials]
    is_noisy = solutions[-1].cost_stderr > 0
    return _Result(last.integrator, is_noisy, errors, [worst for *_, worst in trials], slowdown)


def _show(results: list[_Result]) -> None:
    row = table(
        "Chosen steps",
        "Noise",
        "Problems",
        "Converged solves",
        "Largest error of the cost",
        "Worst constraint",
        "Slowdown: median",
        "Largest",
    )
    for kind in sorted({each[:2] for each in results}):
        group = [each for each in results if each[:2] == kind]
        errors = [error for each in group for error in each.errors]
        slowdowns = [each.slowdown for each in group]
        row(
            kind[0],
            "yes" if kind[1] else "no",
            len(group),
            f"{len(errors)} of {_SEEDS * len(group)}",
            f"{max(errors):.1%}",
            f"{max(worst for each in group for worst in each.worst):.2g}",
            f"{statistics.median(slowdowns):.2f}",
            f"{max(slowdowns):.2f}",
        )


@one_thread()
def true_plants() -> None:
    """Problems with no `integrator`, and their controllers on a finer grid."""
    for makers in (_makers(), _learned_makers()):
        _show([_measured(make) for make in makers.values()])
