"""Candidates that suit a problem, before anything is fitted."""

from __future__ import annotations

from torch import Tensor, nn

from torch_fbsde.bases.custom import is_quadratic
from torch_fbsde.methods.candidate import Candidate
from torch_fbsde.models.affine import AffineModel
from torch_fbsde.models.base import Model
from torch_fbsde.models.penalty import Penalty
from torch_fbsde.policies.greedy import GreedyPolicy
from torch_fbsde.policies.linear import LinearPolicy
from torch_fbsde.policies.minimising import MinimisingPolicy, Origin
from torch_fbsde.policies.tracking import TrackingPolicy
from torch_fbsde.values.frames import Frames
from torch_fbsde.values.value import ValueFunction

_TRUSTED_REACH = 1.5  # in cloud radii. Only a quadratic can be trusted farther from its samples.
_EXACT_SPACING = 0.3  # in control scales, where any stencil is exact and a wide one rounds least
_REACHES = (3.0, 1.0)  # Otherwise, the trust region of each Newton round, in control scales.
_FRACTIONS = (1.0, 0.4, 0.1)  # The step lengths that each round tries.


def local_value(model: Model, basis: nn.Module, seed: int) -> ValueFunction:
    """With a frame per step."""
    reach = None if is_quadratic(basis) else _TRUSTED_REACH
    frames = Frames(model.steps + 1, model.state_dim, False, model.periodic, reach)
    return ValueFunction(model.times, frames, basis, seed)


def linear(model: Model, value: ValueFunction) -> Candidate:
    n, m, limits = model.state_dim, model.control_dim, model.limits
    tables = (model.x0.new_zeros(model.steps, *shape) for shape in ((n,), (m,), (m, n)))
    policy = LinearPolicy(model.times.clone(), *tables, limits=limits, periodic=model.periodic)
    policy.system, policy.quaternions = model.transition.dynamics, model.quaternions
    return Candidate(model, value, policy)


def affine(model: AffineModel, value: ValueFunction, tracking: bool) -> Candidate:
    parts = (value.twin(), model.transition, model.objective.control_weight, model.limits)
    if not tracking:
        return Candidate(model, value, GreedyPolicy(*parts))
    slopes = model.x0.new_zeros(model.steps + 1, model.state_dim, model.control_dim)
    return Candidate(model, value, TrackingPolicy(*parts, slopes=slopes))


def general(model: Model, value: ValueFunction, scale: Tensor, spacing: float | None) -> Candidate:
    """Without a `spacing`, in units of `scale` (m,), the policy's objective is a quadratic in u."""
    if spacing is None:
        policy = minimising_policy(model, value.twin(), spacings=_EXACT_SPACING * scale[None])
    else:
        policy = minimising_policy(
            model,
            value.twin(),
            spacings=spacing * scale.repeat(len(_REACHES), 1),
            reaches=scale.new_tensor(_REACHES).unsqueeze(-1) * scale,
            fractions=scale.new_tensor(_FRACTIONS),
        )
    return Candidate(model, value, policy)


def minimising_policy(
    model: Model, value: ValueFunction, penalty: Penalty | None = None, **given: Tensor
) -> MinimisingPolicy:
    """The tables that are not `given` ask for the least work."""
    rest, durations = model.rest, model.discounted(model.times[:-1], model.dt)
    tables = {name: rest.new_zeros(0, len(rest)) for name in ("scan", "reaches")} | {
        "starts": rest.repeat(model.steps + 1, 1),
        "durations": durations[[0, *range(model.steps)]],
        "fractions": rest.new_zeros(0),
    }
    parts = (model.transition, model.objective, model.limits)
    origin = Origin(model.times.clone(), model.x0.clone(), model.trial.clone())
    return MinimisingPolicy(value, *parts, origin, tables | given, penalty, model.aversion)
