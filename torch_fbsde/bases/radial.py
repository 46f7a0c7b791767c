"""Gaussian bumps."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.differences import Jet
from torch_fbsde._algebra.linalg import diagonal_matrix
from torch_fbsde._core.arguments import as_count, as_positive
from torch_fbsde._core.limits import MAX_FEATURES
from torch_fbsde.bases.base import Basis, Row


class Radial(Basis):
    """A constant and bumps exp(−½ Σ ((z − centre) / width)²), with a width per bump and axis.

    Args:
        features: The number of bumps. Their centres start spread evenly over the samples.
        width: The starting width, as a multiple of the distance between neighbouring centres.
        learn: Whether the solver trains centres and widths.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> basis = fb.Radial(features=4).build(torch.linspace(-1, 1, 50).double()[:, None])
        >>> basis.size
        5
    """

    def __init__(self, features: int = 128, width: float = 1.2, learn: bool = True) -> None:
        super().__init__()
        self.features = as_count("features", features, 1, MAX_FEATURES)
        self.width = as_positive("width", width)
        self.learn = bool(learn)
        self.size = self.features + 1

    def arguments(self) -> dict[str, Any]:
        return {"features": self.features, "width": self.width, "learn": self.learn}

    def setup(self, points: Tensor, generator: torch.Generator) -> None:
        # Each new centre is the point farthest from those before it.
        chosen = []
        distance = torch.full_like(points[:, 0], torch.inf)
        for _ in range(self.features):
            chosen.append(points[distance.argmax()])
            distance = torch.minimum(distance, (points - chosen[-1]).norm(dim=-1))
        centres = torch.stack(chosen)
        spacing = 1.3 * distance.max().clamp(min=0.01)
        self.centres = nn.Parameter(centres, self.learn)
        self.log_widths = nn.Parameter(
            (self.width * spacing).log().expand_as(centres).clone(), self.learn
        )

    def _bumps(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Bumps (..., features), with each one's precision p and p × centre (features, d)."""
        precision = (-2 * self.log_widths).exp()
        pull = precision * self.centres
        weights = torch.cat(
            [-0.5 * precision, pull, -0.5 * (pull * self.centres).sum(-1, True)], -1
        )
        powers = torch.cat([z * z, z, torch.ones_like(z[..., :1])], -1)
        # The floor avoids denormal numbers, which are very slow.
        return (powers @ weights.T).clamp(min=-80).exp(), precision, pull

    def forward(self, z: Tensor) -> Tensor:
        return torch.cat([torch.ones_like(z[..., :1]), self._bumps(z)[0]], -1)

    def slope(self, z: Tensor, row: Row) -> tuple[Tensor, Tensor]:
        coefficients = row.dense(self.size)
        bumps, precision, pull = self._bumps(z)
        terms = bumps * coefficients[..., 1:]
        return coefficients[..., 0] + terms.sum(-1), terms @ pull - (terms @ precision) * z

    def jet(self, z: Tensor, row: Row) -> Jet:
        """With g = p (centre − z), a bump b has ∇b = b g and ∇²b = b (g gᵀ − diag p)."""
        coefficients = row.dense(self.size)
        bumps, precision, pull = self._bumps(z)
        terms = bumps * coefficients[..., 1:]
        g = pull.T.contiguous() - precision.T.contiguous() * z.unsqueeze(-1)  # (..., d, features)
        gradients = terms.unsqueeze(-2) * g
        hessian = gradients @ g.mT - diagonal_matrix(terms @ precision)
        return Jet(coefficients[..., 0] + terms.sum(-1), gradients.sum(-1), hessian)
