"""The greedy policies that suit a model which is not affine in its control."""

from __future__ import annotations

from torch import Tensor

from torch_fbsde.models.base import Model
from torch_fbsde.models.penalty import Penalty
from torch_fbsde.policies.minimising import MinimisingPolicy, Origin
from torch_fbsde.values.value import FittedValue

_EXACT_SPACING = 0.3  # in control scales, where any stencil is exact and a wide one rounds least
_REACHES = (3.0, 1.0)  # Otherwise, the trust region of each Newton round, in control scales.
_FRACTIONS = (1.0, 0.4, 0.1)  # The step lengths that each round tries.


def local_policy(
    model: Model, value: FittedValue, scale: Tensor, spacing: float | None
) -> MinimisingPolicy:
    """Without a `spacing`, in units of `scale` (m,), the policy's objective is a quadratic in u."""
    if spacing is None:
        return minimising_policy(model, value, spacings=_EXACT_SPACING * scale[None])
    return minimising_policy(
        model,
        value,
        spacings=spacing * scale.repeat(len(_REACHES), 1),
        reaches=scale.new_tensor(_REACHES).unsqueeze(-1) * scale,
        fractions=scale.new_tensor(_FRACTIONS),
    )


def minimising_policy(
    model: Model, value: FittedValue, penalty: Penalty | None = None, **given: Tensor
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
