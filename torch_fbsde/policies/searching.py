"""The greedy policy for a value function with ripples."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import matvec, minimise_quadratic, outer
from torch_fbsde._algebra.stencil import stencil, stencil_derivatives
from torch_fbsde.models.transition import ControlTerms
from torch_fbsde.policies.greedy import GreedyPolicy, floor_curvature
from torch_fbsde.storage.archive import Record


class SearchingPolicy(GreedyPolicy):
    """Fits its quadratic to the values at controls `spacings` apart, around the best so far.

    One step of control can cross several features of a fine basis. Derivatives at a point would
    then turn the fit's ripples into chatter, and that into larger ripples.
    """

    spacings: Tensor  # (stages, m)

    def __init__(self, *parts: Any, spacings: Tensor) -> None:
        super().__init__(*parts)
        self.register_buffer("spacings", spacings)

    def decide(self, following: Tensor, terms: ControlTerms) -> Tensor:
        (uncontrolled, slope, weight), frames, limits = terms, self.value.frames, self.limits
        inside = frames.centre[0] + frames.inset(frames(0, uncontrolled)) / frames.whitening[0]
        size, step, u = slope.shape[-1], following.unsqueeze(-1), torch.zeros_like(self.spacings[0])
        for stage, half in enumerate(self.spacings.unbind()):
            if limits is not None:
                room = torch.minimum(half, (limits[1] - limits[0]) / 2)
                u = u.clamp(limits[0] + room, limits[1] - room)
            tried = u.unsqueeze(-2) + half * stencil(size, half)
            values = self.value.at(step, inside.unsqueeze(-2) + tried @ slope.mT)
            _, gradient, curvature = stencil_derivatives(values, size)
            curvature = floor_curvature(curvature) / outer(half, half)
            box = torch.stack([u - half, u + half]) if stage else limits
            u = minimise_quadratic(weight + curvature, gradient / half - matvec(curvature, u), box)
        return self.clip(u)

    def record(self) -> Record:
        return super().record().plus({"spacings": self.spacings})
