"""Candidates that suit a problem, for a method to fill in.

The `write_` functions fill one in from the linear-quadratic problem around a plan (x̄, ū). Riccati's
recursion on that problem gives the value's gradient p and Hessian P, and the gains K:

    v_i(x) = (the plan's cost-to-go) + (what the noise adds) + p_iᵀ δx + ½ δxᵀ P_i δx,
    u_i(x) = ū_i + K_i δx,                                        where δx = x − x̄_i.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._algebra.differences import Jet
from torch_fbsde._algebra.linalg import matvec, to_go
from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.evaluation.candidate import Candidate
from torch_fbsde.methods.checkpoint import storable
from torch_fbsde.models.base import Model
from torch_fbsde.models.family import Family
from torch_fbsde.parts.greedy import lookahead_policy
from torch_fbsde.parts.task import Task
from torch_fbsde.planning.interior import Planner
from torch_fbsde.planning.lq_approximation import Feedback, LQApproximation
from torch_fbsde.planning.plan import Plan
from torch_fbsde.planning.riccati import Quadratics
from torch_fbsde.policies.linear import LinearPolicy
from torch_fbsde.policies.lookahead import ClosedForm, LookaheadPolicy, Search
from torch_fbsde.policies.restore import linear_on
from torch_fbsde.problems.start import Start
from torch_fbsde.sampling.simulator import Simulator, nominal_path
from torch_fbsde.values.local import local_value
from torch_fbsde.values.scheduled import ScheduledValue
from torch_fbsde.values.value import FittedValue


@storable
class Points(NamedTuple):
    """The plans of P operating points, with R grid times and the d states of the known plant."""

    states: Tensor  # (P, R, d)
    controls: Tensor  # (P, R − 1, m)
    gains: Tensor  # (P, R − 1, m, d)
    coefficients: Tensor  # (P, R, ·): of the value

    @classmethod
    def joined(cls, parts: list[Points]) -> Points:
        return cls(*map(torch.cat, zip(*parts, strict=True)))

    @classmethod
    def resting(cls, plant: Model) -> Points:
        """One point, which applies the cheapest control."""
        rows = plant.policy_steps + 1
        width = plant.state_dim
        states = plant.x0.repeat(1, rows, 1)
        controls = plant.rest.repeat(1, rows - 1, 1)
        gains = controls.new_zeros(*controls.shape, width)
        return cls(states, controls, gains, states.new_zeros(1, rows, math.comb(width + 2, 2)))


def quadratic(model: Model) -> FittedValue:
    return local_value(model, Chebyshev(2), 0)


def linear(model: Model) -> Candidate:
    """Linear feedback that applies the cheapest control, with a quadratic value of zero."""
    tables = {
        "grid": model.times.clone(),
        "states": model.x0.new_zeros(model.steps, model.state_dim),
        "controls": model.rest.repeat(model.steps, 1),
        "gains": model.x0.new_zeros(model.steps, model.control_dim, model.state_dim),
    }
    return Candidate(model, quadratic(model), linear_on(model, tables))


def greedy(task: Task) -> Candidate:
    value = quadratic(task.model)
    return Candidate(task.model, value, lookahead_policy(task, value))


def tracking(model: Model) -> Candidate:
    """It acts on a value of its own, and takes the control's effect along a plan."""
    value = quadratic(model)
    slopes = model.x0.new_zeros(model.steps + 1, model.state_dim, model.control_dim)
    policy = LookaheadPolicy.on(model, value.twin(), minimiser=ClosedForm(slopes))
    return Candidate(model, value, policy)


def scheduled(task: Task, points: Points) -> Candidate:
    """For a problem with drawn parameters or a sensor."""
    model = task.model
    assert isinstance(model, Family)
    states, controls, gains, coefficients = points
    units = task.scales.state[: states.shape[-1]]
    weights = model.plant.choosing / units
    seen = slice(min(len(units), len(model.seen(model.x0))))
    tables = {
        "grid": model.times[: states.shape[1]].clone(),
        "states": states[:, :-1, seen].flatten(0, 1).contiguous(),
        "controls": controls.flatten(0, 1).clone(),
        "gains": gains[..., seen].flatten(0, 1).contiguous(),
        "points": states[:, 0, seen].clone(),
        "weights": weights[seen].clone(),
    }
    parts = states, coefficients, units, weights, model.periodic, model.state_dim
    return Candidate(model, ScheduledValue(model.times, *parts), linear_on(model, tables))


def resting(task: Task) -> Candidate:
    """Linear feedback that applies the cheapest control, for any kind of problem."""
    if isinstance(task.model, Family):
        return scheduled(task, Points.resting(task.model.plant))
    return linear(task.model)


def write_greedy(approximation: LQApproximation, candidate: Candidate) -> None:
    """The policy minimises the cost-to-go of the plan, in which saturated controls stay so."""
    plan = approximation.plan
    policy = candidate.policy
    assert isinstance(policy, LookaheadPolicy)
    values = approximation.values(plan.stiffness, convex=policy.is_affine)
    noise = 0.5 * (values.later_hessians[:, 0] * approximation.noise[1:]).sum((-2, -1))
    _write_value(approximation, candidate, values, to_go(torch.cat([noise, 0 * noise[:1]])))
    if isinstance(policy.minimiser, Search):
        policy.minimiser.starts[1:] = plan.controls


def write_tracker(approximation: LQApproximation, feedback: Feedback, candidate: Candidate) -> None:
    """The policy applies the plan's own controls, with linear feedback, within the limits."""
    plan = approximation.plan
    policy = candidate.policy
    values = feedback.values
    scales = approximation.program.scales
    jet = _write_tracking_value(approximation, feedback, candidate)
    if isinstance(policy, LinearPolicy):
        policy.states[:] = plan.states[:-1]
        policy.controls[:] = plan.controls
        policy.gains[:] = values.gains[:, 0, :, :-1] * scales.control.unsqueeze(-1) / scales.state
        return
    assert isinstance(policy, LookaheadPolicy) and isinstance(policy.value.basis, Chebyshev)
    n = len(scales.state)
    slope = approximation.slopes[:, 0, :, n:]
    price = scales.cost * approximation.cost_slopes[:-1, n:]
    policy.minimiser.get_buffer("slopes")[1:] = slope * scales.state.unsqueeze(-1) / scales.control
    # The least gradient for which the plan's control is greedy.
    least = -matvec(torch.linalg.pinv(slope.mT.nan_to_num(0, 0, 0)), price)
    jet = jet._replace(gradient=torch.cat([jet.gradient[:1], least]))
    policy.value.coefficients[:] = policy.value.basis.collapse(jet)


def write_averse(approximation: LQApproximation, candidate: Candidate) -> bool:
    """The linear policy that is best under an aversion to risk. False if that risk is infinite."""
    found = approximation.averse()
    if found is None:
        return False
    plan = approximation.plan
    policy = candidate.policy
    scales = approximation.program.scales
    assert isinstance(policy, LinearPolicy)
    _write_value(approximation, candidate, *found)
    gains = found[0].gains[:, 0] * scales.control.unsqueeze(-1)
    policy.states[:] = plan.states[:-1]
    policy.controls[:] = plan.controls + gains[..., -1]
    policy.gains[:] = gains[..., :-1] / scales.state
    return True


def is_finite_from(start: Start, candidate: Candidate) -> bool:
    """Whether E exp(θ v(x₀)) is finite, for a quadratic value v with the Hessian H.

    For a Gaussian start with the covariance C, all eigenvalues of θ C H must be below 1. Any other
    start is left to the final check.
    """
    if not start.is_gaussian:
        return True
    model = candidate.model
    n = len(start.mean)
    hessian = fitted_of(candidate).jet(0, model.x0).hessian[:n, :n]
    product = model.objective.aversion * start.covariance().to(hessian) @ hessian
    return bool(torch.linalg.eigvals(product.nan_to_num(0, 0, 0)).real.max() < 1)


def value_around(planner: Planner, simulator: Simulator, blank: Candidate) -> None:
    """Give a `blank` the quadratic around the noise-free path of a policy that has no value."""
    states, controls, nominal = (part.nan_to_num(0, 0, 0) for part in nominal_path(simulator))
    path = Plan.through(planner.program, states[:, 0], controls[:, 0], float(nominal))
    approximation = LQApproximation(planner, path)
    _write_tracking_value(approximation, approximation.feedback(), blank)


def match_value(task: Task, candidate: Candidate, cost: float) -> None:
    """Fill in the blank value of a policy that has none, so that it begins at the `cost`."""
    if isinstance(candidate.value, FittedValue):
        value_around(task.planner, candidate.simulator, candidate)
    raise_value(candidate, cost - float(candidate.value.at(0, task.model.x0)))


def raise_value(candidate: Candidate, excess: float) -> None:
    """Add the `excess` to its value at the start, and a share of that at each later time."""
    value = candidate.value
    constants = (
        value.shift
        if isinstance(value, ScheduledValue)
        else fitted_of(candidate).coefficients[:, 0]
    )
    if math.isfinite(excess):
        constants += excess * time_left(candidate.model)


def fitted_of(candidate: Candidate) -> FittedValue:
    assert isinstance(candidate.value, FittedValue)
    return candidate.value


def time_left(model: Model) -> Tensor:
    """(N + 1,): the share of the grid that is left."""
    return (model.times[-1] - model.times) / (model.times[-1] - model.times[0])


def _write_tracking_value(
    approximation: LQApproximation, feedback: Feedback, candidate: Candidate
) -> Jet:
    held = 0.5 * (feedback.values.hessians[:, 0] * feedback.covariances).sum((-2, -1))
    return _write_value(approximation, candidate, feedback.values, to_go(feedback.excess) - held)


def _write_value(
    approximation: LQApproximation, candidate: Candidate, values: Quadratics, noise: Tensor
) -> Jet:
    """`noise` (N + 1,) is what that adds to the cost-to-go, in cost scales."""
    model = candidate.model
    scales = approximation.program.scales
    value = fitted_of(candidate)
    x, u = approximation.plan[:2]
    costs = torch.cat([model.cost(model.times[:-1], x[:-1], u, model.dt), model.terminal(x[-1:])])
    derivatives = (scales.cost * table[:, 0] for table in (values.gradients, values.hessians))
    jet = Jet(to_go(costs) + scales.cost * noise, *derivatives)
    assert isinstance(value.basis, Chebyshev)
    value.frames.centre[:] = x
    value.frames.whitening[:] = (1 / scales.state).diag()
    value.coefficients[:] = value.basis.collapse(jet)
    return jet
