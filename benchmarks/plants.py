"""Told and hidden parameters, and sensors, beside what a user would build by hand."""

from __future__ import annotations

import functools

import torch
from torch import Tensor

import torch_fbsde as fb
from benchmarks.measure import in_turn, one_thread, over_seeds, span, table
from benchmarks.peers.ekf import CertaintyEquivalent
from benchmarks.tasks.noisy import pendulum_by_angle

_SEEDS, _GOALS = 3, 200


def _solved(problem: fb.ControlProblem) -> tuple[object, list[fb.Controller]]:
    timing, solutions = over_seeds(functools.partial(fb.solve, problem, progress=False), _SEEDS)
    assert all(each.converged for each in solutions)
    return timing, [each.controller for each in solutions]


def _pendulum_by_angle() -> tuple[fb.ControlProblem, CertaintyEquivalent]:
    problem = pendulum_by_angle()

    def rate(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return problem.dynamics.drift(t, x) + u * x.new_tensor([0, 1])

    return problem, CertaintyEquivalent(problem, rate, torch.zeros(2, 2).double())


def _partly_known() -> None:
    row = table("Problem", "Ours", "Time", "Peer", "Its cost")
    motor, dark = fb.systems.unknown_motor(), fb.systems.light_and_dark()
    nominal = fb.solve(motor.at(gain=1.0)).controller
    spread = 1.6**2 / 12 * torch.eye(2).double()
    filtered = "extended Kalman filter, certainty equivalence"
    for name, problem, peer, kind in (
        ("`unknown_motor`", motor, lambda t, x: nominal(t, x), "design for the nominal gain"),
        ("`pendulum`, σ = 1, angle read to 0.1", *_pendulum_by_angle(), filtered),
        (
            "`light_and_dark`",
            dark,
            CertaintyEquivalent(dark, dark.dynamics.drift, spread),
            filtered,
        ),
    ):
        timing, controllers = _solved(problem)
        costs = [fb.evaluate(problem, each, seed=9)[0] for each in controllers]
        row(name, span(costs), timing, kind, f"{fb.evaluate(problem, peer, seed=9)[0]:.2f}")


def _reaching() -> None:
    row = table("`reach`", "Mean cost", "Largest miss", "Time")
    problem = fb.systems.reach()
    goals = fb.simulate(problem, 0, _GOALS, seed=9).parameters["goal"]
    members = [fb.systems.reach(noise=0).at(goal=goal) for goal in goals]

    def show(name: str, timing: object, *laws: list) -> None:
        runs = [[fb.simulate(*pair) for pair in zip(members, each, strict=True)] for each in laws]
        costs = [float(sum(path.costs for path in run)) / _GOALS for run in runs]
        ends = (torch.cat([path.states[-1] for path in run]) for run in runs)
        misses = [float((fb.systems.TwoLinkArm.hand(x) - goals).norm(dim=-1).max()) for x in ends]
        row(name, span(costs, 3), span(misses, 3), timing)

    timing, controllers = _solved(problem)
    show("one controller for all goals", timing, *([each] * _GOALS for each in controllers))
    (again,) = in_turn(lambda: fb.solve_many(problem, parameters={"goal": goals}), warm=False)
    show("solving again for each", again, [each.controller for each in again.result])
    (once,) = in_turn(lambda: fb.solve(problem.at(goal=[0.0, 0.0])).controller, warm=False)
    show("design for the nominal goal", once, [lambda t, x: once.result(t, x)] * _GOALS)


@one_thread()
def plants() -> None:
    """Goals, hidden parameters and sensors, on one core."""
    _partly_known()
    _reaching()
