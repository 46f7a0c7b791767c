"""From a solved policy to the controller that a user calls."""

from __future__ import annotations

from torch import Tensor

from torch_fbsde.methods.trajectory.method import TrajectoryOptimisation
from torch_fbsde.methods.trajectory.points import PointMaker
from torch_fbsde.models.base import Model
from torch_fbsde.models.family import Family
from torch_fbsde.models.scales import measure
from torch_fbsde.parts.task import Task
from torch_fbsde.policies.base import FeedbackPolicy
from torch_fbsde.policies.controller import Controller
from torch_fbsde.policies.hold import Hold
from torch_fbsde.policies.interface import interface_of
from torch_fbsde.policies.linear import LinearPolicy
from torch_fbsde.problems.parameters import side_by_side
from torch_fbsde.sampling.guess import nominal_path
from torch_fbsde.sampling.simulator import policy_simulator
from torch_fbsde.values.coverage import Coverage

_LINEAR_WIDTH = 1e-3  # of differences, in state scales: wide enough for dynamics in float32


def controller_of(
    policy: FeedbackPolicy, model: Model, hold: Hold | None, coverage: Coverage | None = None
) -> Controller:
    """It shares the policy, and the model's filter."""
    if isinstance(model, Family):
        return Controller(policy, hold, interface_of(model), coverage)
    if not model.parameters.told:
        return fixed_controller(policy, model, hold, coverage)
    return Controller(policy, hold, interface_of(model, _slopes(policy, model)), coverage)


def fixed_controller(
    policy: FeedbackPolicy, model: Model, hold: Hold | None, coverage: Coverage | None = None
) -> Controller:
    """For a policy that does not follow any change of the parameters."""
    return Controller(policy, hold, interface_of(model) if model.parameters else None, coverage)


def linearised(policy: FeedbackPolicy, model: Model) -> LinearPolicy:
    """The policy as u = ū + K (x − x̄) around its noise-free path."""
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


def _slopes(policy: FeedbackPolicy, model: Model) -> Tensor:
    """(N, m, d): how the best controls along its path change with the plain parameters."""
    plant, n = Family(model), model.state_dim
    maker = PointMaker(Task.on(plant), TrajectoryOptimisation().tuning)
    states, controls, cost = nominal_path(policy_simulator(model, policy))
    states, controls, found = side_by_side(states[:, 0], plant.x0[n:]), controls[:, 0], None
    if cost.isfinite() and not model.ending.stopping:
        steady = model.ending.is_endless
        found = (
            maker.steady(states[-1], controls[-1]) if steady else maker.around(states, controls)[0]
        )
    if found is None:
        return states.new_zeros(len(policy.times) - 1, model.control_dim, plant.told.size)
    return found.gains[0, ..., n:].contiguous()
