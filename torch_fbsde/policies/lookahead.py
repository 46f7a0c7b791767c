"""The policy that minimises one step's cost plus the value after it:

    u = argmin_u [ Δt ℓ(t, x, u) + E v(t + Δt, x′) ],  within the limits.

Its `Minimiser` says how. The two here are for a step that is affine in the control and costs a
quadratic. `search.py` has the one for any other.
"""

from __future__ import annotations

import abc
from typing import Any

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.linalg import (
    floor_curvature,
    matvec,
    minimise_quadratic,
    outer,
    rows_of,
    unexpanded,
)
from torch_fbsde._algebra.stencil import stencil, stencil_derivatives
from torch_fbsde.models.transition import ControlTerms
from torch_fbsde.policies.valued import ValuedPolicy
from torch_fbsde.storage.archive import Record
from torch_fbsde.values.value import FittedValue


class Minimiser(nn.Module, abc.ABC):
    """How a `LookaheadPolicy` finds its control."""

    tries_stencil = False  # whether it evaluates the value at a stencil of controls

    @abc.abstractmethod
    def forward(self, policy: LookaheadPolicy, step: Tensor, x: Tensor) -> Tensor:
        """The controls (..., m) at the steps (...) and the states (..., n)."""

    @abc.abstractmethod
    def recorded(self, policy: LookaheadPolicy, record: Record) -> Record:
        """The policy's `record`, with what a file holds of the minimiser."""

    def users_code(self) -> list[object]:
        return []

    def suits_loops(self, value: FittedValue) -> bool:
        return value.unrolls


class LookaheadPolicy(ValuedPolicy):
    """It acts on `value` as that is now, so a backward pass may change that in place."""

    def __init__(self, *parts: Any, minimiser: Minimiser, **options: Any) -> None:
        super().__init__(*parts, **options)
        self.minimiser = minimiser

    def forward(self, step: Tensor, x: Tensor) -> Tensor:
        return self.minimiser(self, step, x)

    @property
    def is_affine(self) -> bool:
        """Whether `terms` and `decide` apply."""
        return isinstance(self.minimiser, ClosedForm)

    def terms(self, step: Tensor, x: Tensor) -> ControlTerms:
        """All of `forward` that runs the user's functions."""
        t = rows_of(self.times, step)
        dt = rows_of(self.times, step + 1) - t
        weight = dt[..., None, None] * self.weight(t, x)
        return ControlTerms(*self.transition.affine(t, x, dt), weight)

    def decide(self, following: Tensor, terms: ControlTerms) -> Tensor:
        """The rest of it: the control (..., m) for the step into the grid time `following`."""
        assert isinstance(self.minimiser, ClosedForm)
        return self.minimiser.decide(self, following, terms)

    def users_code(self) -> list[object]:
        return [*super().users_code(), *self.minimiser.users_code()]

    def suits_loops(self) -> bool:
        return self.minimiser.suits_loops(self.value)

    def record(self) -> Record:
        return self.minimiser.recorded(self, super().record())


class ClosedForm(Minimiser):
    """For x′ = a + B u at the price ½ uᵀRu, with v replaced by its quadratic at a:

        u = −(R + Bᵀ ∇²v B)⁻¹ Bᵀ ∇v.

    Args:
        slopes: (N + 1, n, m): B along one plan, for the step into each grid time. If given, they
            stand in for B at the state. In a barely controllable system that turns with the state
            enough to flip the sign of the feedback.
    """

    slopes: Tensor | None

    def __init__(self, slopes: Tensor | None = None) -> None:
        super().__init__()
        self.register_buffer("slopes", slopes)

    def forward(self, policy: LookaheadPolicy, step: Tensor, x: Tensor) -> Tensor:
        return self.decide(policy, step + 1, policy.terms(step, x))

    def decide(self, policy: LookaheadPolicy, following: Tensor, terms: ControlTerms) -> Tensor:
        slope = unexpanded(terms.slope if self.slopes is None else rows_of(self.slopes, following))
        _, gradient, hessian = policy.value.jet(following, terms.uncontrolled)
        curvature = slope.mT @ hessian @ slope
        if not policy.value.has_convex_jets:
            curvature = floor_curvature(curvature)
        weight = unexpanded(terms.weight)
        return minimise_quadratic(weight + curvature, matvec(slope.mT, gradient), policy.limits)

    def recorded(self, policy: LookaheadPolicy, record: Record) -> Record:
        return record if self.slopes is None else record.plus({"gains": self.slopes})


class SecantForm(ClosedForm):
    """The same, with the quadratic through v at controls `spacings` apart, around the best so far.

    One step of control can cross several features of a fine basis. Derivatives at a point would
    then turn the fit's ripples into chatter, and that into larger ripples.
    """

    tries_stencil = True
    spacings: Tensor  # (stages, m)

    def __init__(self, spacings: Tensor) -> None:
        super().__init__()
        self.register_buffer("spacings", spacings)

    def decide(self, policy: LookaheadPolicy, following: Tensor, terms: ControlTerms) -> Tensor:
        uncontrolled, slope, weight = terms
        frames = policy.value.frames
        limits = policy.limits
        inside = frames.centre[0] + frames.inset(frames(0, uncontrolled)) / frames.whitening[0]
        size = slope.shape[-1]
        u = torch.zeros_like(self.spacings[0])
        for stage, half in enumerate(self.spacings.unbind()):
            if limits is not None:
                room = torch.minimum(half, (limits[1] - limits[0]) / 2)
                u = u.clamp(limits[0] + room, limits[1] - room)
            tried = u.unsqueeze(-2) + half * stencil(size, half)
            points = inside.unsqueeze(-2) + tried @ slope.mT
            values = policy.value.at(following.unsqueeze(-1), points)
            _, gradient, curvature = stencil_derivatives(values, size)
            curvature = floor_curvature(curvature) / outer(half, half)
            box = torch.stack([u - half, u + half]) if stage else limits
            u = minimise_quadratic(weight + curvature, gradient / half - matvec(curvature, u), box)
        return policy.clip(u)

    def recorded(self, policy: LookaheadPolicy, record: Record) -> Record:
        return record.plus({"spacings": self.spacings})
