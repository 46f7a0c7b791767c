"""The paths that a learned policy first imitates. Learning seldom leaves their manoeuvre."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torch_fbsde._algebra.linalg import rows_of, wrap_angles
from torch_fbsde._core.random import normal, stream
from torch_fbsde.evaluation.candidate import Candidate
from torch_fbsde.evaluation.rollout import rollout, stop_times
from torch_fbsde.methods.actor_critic.normalisation import GOOD, good_paths, training_model
from torch_fbsde.methods.result import Result
from torch_fbsde.methods.trajectory.episodes import find_guides
from torch_fbsde.methods.trajectory.feedback import PlanFeedback
from torch_fbsde.methods.trajectory.method import TrajectoryOptimisation
from torch_fbsde.models.base import Model
from torch_fbsde.models.scales import cost_unit
from torch_fbsde.parts.task import Task
from torch_fbsde.sampling.simulator import Rollouts, Simulator, paired_starts, policy_simulator

_TRIES = 300
_PATHS = 64
_KNOTS = 6  # between which a probing signal is linear in time
_SIZES = (0.1, 5.0)  # in control scales: of a change to the signal, uniform in their logarithm
_WORTH = 0.1  # of the cost: a smaller gain is left to learning


def probing(task: Task, plain: Simulator) -> tuple[Simulator, float] | None:
    """The rule of `plain` with the best signal added that a random search finds, and its cost.

    Gradients do not find such a signal, because readings seldom improve until the state has gone
    far. Each try runs with the filter in the loop, on the same noise.
    """
    model = plain.model
    scales = task.scales
    seed = task.seed
    signal = model.x0.new_zeros(model.steps, model.control_dim)
    generator = stream(seed, "probing")

    def rule(step: Tensor, t: Tensor, x: Tensor, dt: Tensor) -> tuple[Tensor, None]:
        return plain.rule(step, t, x, dt)[0] + rows_of(signal, step), None

    simulator = Simulator(model, rule)

    def cost_with(added: Tensor, starts: Tensor, key: str) -> float:
        signal.copy_(added)
        costs = rollout(simulator, starts, (seed, key), scales).costs
        return model.objective.estimate(costs).mean

    starts = paired_starts(model, _PATHS, seed, "probing")
    none = torch.zeros_like(signal)
    best = none
    lowest = cost_with(none, starts, "probing")
    sizes = torch.empty(_TRIES).uniform_(*map(math.log, _SIZES), generator=generator).exp()
    for number in task.clock.rounds(_TRIES):
        knots = normal((1, model.control_dim, _KNOTS), generator).to(signal)
        change = interpolate(knots, model.steps, mode="linear", align_corners=True)[0].T
        tried = best + float(sizes[number]) * scales.control * change
        cost = cost_with(tried, starts, "probing")
        if cost < lowest:
            best = tried
            lowest = cost
    before, after = (cost_with(each, task.starts(), "score") for each in (none, best))
    return (simulator, after) if after < before - _WORTH * cost_unit(after, scales) else None


_RIVALS = 2
_APART = 0.8  # in state scales: mean paths that are nowhere further apart are one manoeuvre


def demonstrations(task: Task, start: Result) -> list[tuple[Rollouts, float]]:
    """Results of `good_paths`: for the `start`, and then for any other manoeuvres."""
    model = training_model(task.model)
    best = start.best
    shown = (_of_episodes if model.ending.is_episodic else _of_plans)(task, start)
    if model.sensor and (found := probing(task, policy_simulator(model, best.policy))):
        simulator, usual = found
        shown.append(good_paths(simulator, task.scales, usual, task.seed, best.value))
    return shown


def _of_plans(task: Task, start: Result) -> list[tuple[Rollouts, float]]:
    """The paths of the result, and the plans that lie apart from it.

    The Girsanov iteration prefers a slow manoeuvre to a quick one that linear feedback often fails
    at, though a network may master that. So the planner's controllers are ranked by their better
    paths.
    """
    model = task.model
    scales = task.scales
    local = start.best

    def demonstration(expert: Candidate) -> tuple[Rollouts, float]:
        # Only a plan predicts what its policy costs when it works.
        usual = expert.predicted if start.plan else float(expert.costs.median())
        return good_paths(expert.simulator, scales, usual, task.seed, expert.value)

    if start.plan is None:
        return [demonstration(local)]
    feedback = PlanFeedback(task, TrajectoryOptimisation().tuning)
    planned = feedback.best()
    if model.constraints.size:  # Margins that were sought on failing paths spoil a plan.
        return [demonstration(planned.best)]
    best = sorted((tried for tried, _ in feedback.trials), key=_cost_when_it_works)[:_RIVALS]
    first, *others = map(demonstration, [local, *best])
    ways = (paths.states.mean(1) - first[0].states.mean(1) for paths, _ in others)
    apart = [float((wrap_angles(way, model.periodic) / scales.state).abs().max()) for way in ways]
    return [first, *(each for each, gap in zip(others, apart, strict=True) if gap > _APART)]


def _of_episodes(task: Task, start: Result) -> list[tuple[Rollouts, float]]:
    """The best way to go on, and the best way to stop, among that result and the plans.

    The plans have clocks, and so show manoeuvres that no linear policy without one could make.
    """
    model = training_model(task.model)
    seed = task.seed
    simulators = [policy_simulator(model, start.best.policy)]
    if start.forecast is not None and not start.is_exact:  # A resumed solve finds its plans again.
        effort = TrajectoryOptimisation().tuning.effort(task.model)
        guides = task.findings.once("guides", None, lambda: find_guides(task.nominal, effort))
        simulators += [_following(model, guide.tracker) for guide in guides]
    best: dict[bool, tuple[float, Simulator]] = {}
    for simulator in simulators:
        paths = rollout(simulator, task.starts(), (seed, "score"), task.scales)
        usual = float(paths.costs.quantile(GOOD, interpolation="lower"))
        stops = bool(stop_times(model, paths).isfinite().double().mean() > GOOD)
        if stops not in best or usual < best[stops][0]:
            best[stops] = usual, simulator
    ways = sorted(best.values(), key=lambda way: way[0])
    return [
        good_paths(simulator, task.scales, usual, seed, start.best.value)
        for usual, simulator in ways
    ]


def _following(model: Model, tracker: Candidate) -> Simulator:
    last = tracker.model.steps - 1

    def rule(step: Tensor, t: Tensor, x: Tensor, dt: Tensor) -> tuple[Tensor, None]:
        return tracker.policy(step.clamp(max=last), model.seen(x)[..., : model.plant_dim]), None

    return Simulator(model, rule)


def _cost_when_it_works(candidate: Candidate) -> float:
    return float(candidate.costs.nan_to_num(math.inf).quantile(GOOD, interpolation="lower"))
