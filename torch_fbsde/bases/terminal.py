"""Features made from an FBSDE's terminal function."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_fbsde.bases.base import Basis
from torch_fbsde.bases.chebyshev import Chebyshev

SUMMARIES = 3


class Terminal(Basis):
    """Polynomials in three summaries of the state, for an FBSDE in any dimension.

    The summaries are the terminal function g(x), and the linear function and the weighted sum of
    squares that together predict g best. The number of features does not depend on the dimension.

    Args:
        order: The total degree of the polynomials.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> basis = fb.Concat(fb.Chebyshev(1), fb.Terminal(order=4))
    """

    def __init__(self, order: int = 4) -> None:
        super().__init__()
        self.polynomials = Chebyshev(order, bounded=True)

    def arguments(self) -> dict[str, Any]:
        return {"order": self.polynomials.order}

    def setup(self, points: Tensor, generator: torch.Generator) -> None:
        self.size = SUMMARIES + self.polynomials.build(points, generator).size

    def forward(self, z: Tensor) -> Tensor:
        # The polynomials level off in the tails, where the plain terms take over.
        return torch.cat([self.polynomials(z), z], -1)


class OnColumns(Basis):
    """Gives `inner` some of the coordinates."""

    def __init__(self, inner: Basis, columns: slice) -> None:
        super().__init__()
        self.inner, self.columns = inner, columns

    def setup(self, points: Tensor, generator: torch.Generator) -> None:
        self.size = self.inner.build(points[..., self.columns], generator).size

    def forward(self, z: Tensor) -> Tensor:
        return self.inner(z[..., self.columns])
