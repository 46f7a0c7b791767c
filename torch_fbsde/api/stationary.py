"""Other forms of a solved policy: a linear one, and one for a task without end."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_fbsde._algebra.quaternions import offset_from
from torch_fbsde._core.group import Group
from torch_fbsde.methods.auto import local_loop
from torch_fbsde.methods.context import Context
from torch_fbsde.methods.options import Options
from torch_fbsde.methods.stage import Progress
from torch_fbsde.models.base import Model, points_within
from torch_fbsde.models.choose import model_of
from torch_fbsde.models.goal import search_goal
from torch_fbsde.models.scales import Scales, measure
from torch_fbsde.policies.base import FeedbackPolicy
from torch_fbsde.policies.greedy import GreedyPolicy
from torch_fbsde.policies.learned import LearnedPolicy
from torch_fbsde.policies.linear import LinearPolicy
from torch_fbsde.policies.valued import ValuedPolicy
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.sampling.guess import nominal_path
from torch_fbsde.sampling.paths import Noise
from torch_fbsde.sampling.simulator import paired_starts, policy_simulator
from torch_fbsde.values.region import Region

_LINEAR_WIDTH = 1e-3  # in state scales: wide enough for dynamics in float32
_STILL = 1e-6  # in state scales
# A learned policy's clock is stopped at so many steps in turn, and each is tried on so many paths
# over so many horizons.
_HOLDS, _TRIAL_PATHS, _TRIAL_HORIZONS = 10, 256, 3


def linearised(policy: FeedbackPolicy, model: Model) -> LinearPolicy:
    """Around its noise-free path."""
    if isinstance(policy, LinearPolicy):
        tables = (
            table.clone() for table in (policy.grid, policy.states, policy.controls, policy.gains)
        )
        limits = None if policy.limits is None else policy.limits.clone()
        linear = LinearPolicy(*tables, limits=limits, periodic=policy.periodic)
    else:
        states = nominal_path(policy_simulator(model, policy)).states[:-1, 0]
        linear = LinearPolicy.around(
            policy, states, _LINEAR_WIDTH * measure(model).state, model.periodic
        )
    linear.quaternions = model.quaternions
    return linear


def stationary_policy(
    policy: FeedbackPolicy, problem: ControlProblem, model: Model, seed: int
) -> FeedbackPolicy:
    """A policy's last step holds for ever, so end `policy` on a step that was made far from the
    end.

    A local policy follows its plan to the closest approach to the goal, and then acts as for a
    start at the goal. A learned policy stops its clocks.
    """
    if isinstance(policy, ValuedPolicy) and policy.value.region is Region.DOMAIN:
        policy.truncate(1)
        return policy
    if isinstance(policy, LearnedPolicy) and (
        policy.region is Region.DOMAIN or not model.constraints.size
    ):
        policy.hold(_steadiest_step(policy, model, seed))
        return policy
    if model.constraints.size:
        raise ValueError(
            "A local controller keeps its constraints only on its own paths, so it has no "
            "stationary form. Use a Replanner, or solve with a domain."
        )
    if isinstance(policy, GreedyPolicy) and not policy.value.basis.is_quadratic:
        raise ValueError(
            "stationary() needs a domain, or the default quadratic basis. Solve with one of them."
        )
    scales = measure(model)
    is_costly = not model.budget.allows_stencils  # A search for the goal would take too many steps.
    if isinstance(policy, LinearPolicy) and is_costly and not model.is_quadratic:
        scales = scales._replace(
            goal=_goal_of(policy, problem, model, scales).expand_as(scales.goal)
        )
    there = model_of(problem.replace(x0=scales.goal[-1], domain=None), model.device)
    sizes = scales._replace(goal=scales.goal[-1].expand_as(scales.goal)) if is_costly else None
    holding = local_loop(Context(there, Options(seed, device=model.device), Group(), sizes)).run()
    if holding.progress in (Progress.MOVING, Progress.FAILED):
        raise RuntimeError(
            "No controller that holds the goal was found. Solve the problem from a start at the "
            "goal to see why."
        )
    held = holding.best().result.best.policy
    if not isinstance(policy, ValuedPolicy) or not _are_alike(policy, held):
        policy, held = linearised(policy, model), linearised(held, there)
        policy.system = model.transition.dynamics
    assert isinstance(held, ValuedPolicy | LinearPolicy)
    path = policy.states if isinstance(policy, LinearPolicy) else policy.value.frames.centre
    offsets = offset_from(path, scales.goal[-1], model.periodic, model.quaternions)
    policy.truncate(max(1, int((offsets / scales.state).norm(dim=-1).argmin())))
    ours, theirs, first = policy.rows(), held.rows(), int(isinstance(policy, ValuedPolicy))
    if "slopes" in ours.keys() - theirs.keys():
        slope = model.transition.affine(model.times[0], there.x0, model.dt[0])[1]
        theirs["slopes"] = slope.expand(2, -1, -1)
    for name in ours.keys() - {"value.times"}:
        ours[name][-1] = theirs[name][first]
    return policy


def _goal_of(policy: LinearPolicy, problem: ControlProblem, model: Model, scales: Scales) -> Tensor:
    """(n,): the one near the plan's end. States that it never moves, such as a target's, stay."""
    moves = (policy.states - policy.states[0]).abs().amax(0) > _STILL * scales.state
    end = model_of(problem.replace(x0=policy.states[-1]), model.device)
    return search_goal(end, scales.state.where(moves, _STILL * scales.state))


def _steadiest_step(policy: LearnedPolicy, model: Model, seed: int) -> int:
    """The step at which to stop the policy's clocks, by trial over several horizons."""
    holds = (torch.arange(_HOLDS, device=model.device) * model.steps // _HOLDS).unsqueeze(1)
    x = paired_starts(model, _TRIAL_PATHS, seed, "hold")
    if model.domain is not None:
        x = torch.cat([x, points_within(model.domain, _TRIAL_PATHS, seed, "hold")])
    noise = Noise(len(x), Group(), model.device, seed, "hold")
    x, costs = x.expand(_HOLDS, -1, -1), x.new_zeros(_HOLDS, len(x))
    for step in range(_TRIAL_HORIZONS * model.steps):
        row = min(step, model.steps - 1)
        u = policy(holds if policy.region is Region.DOMAIN else holds.clamp(max=step), x)
        at = model.times[row], x, u, model.dt[row]
        costs += model.cost(*at)
        x = model.sample(*at, noise.draw(step, 1, model.noise_dim)[0])
    costs = costs.nan_to_num(math.inf, math.inf, math.inf)
    return int(holds[costs.clamp(max=1e300 / len(costs[0])).mean(1).argmin()])


def _are_alike(policy: ValuedPolicy, other: FeedbackPolicy) -> bool:
    """Whether one's rows can stand in the other."""
    return isinstance(other, ValuedPolicy) and policy.value.description == other.value.description
