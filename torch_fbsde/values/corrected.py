"""A value function on learnable features, with a quadratic under them."""

from __future__ import annotations

from torch import Tensor, nn

from torch_fbsde._algebra.jets import Jet
from torch_fbsde._algebra.linalg import rows_of
from torch_fbsde.bases.base import Row
from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.bases.concat import Piecewise
from torch_fbsde.values.frames import Frames
from torch_fbsde.values.region import Region
from torch_fbsde.values.value import FittedValue


class CorrectedValue(FittedValue):
    """v_i(x) = q_i(x) + φ(z(x)) · α_i.

    The quadratic q_i has a frame for each step, so it is precise in a thin tube of paths. The
    features φ have one frame for all steps, so what they learn at one time serves at the others.

    A policy needs the Hessian only to damp its step. The true one would cost n times as much as
    the gradient, so `jet` gives its mean over the paths of the last fit.
    """

    KIND = "CorrectedValue"
    curvature: Tensor  # (N + 1, n, n): that mean Hessian, without its negative part

    def __init__(self, times: Tensor, frames: Frames, basis: nn.Module, seed: int = 0) -> None:
        super().__init__(times, frames, basis, seed)
        local = Frames(len(times), frames.dim, False, frames.periodic)
        self.quadratic = FittedValue(times, local, Chebyshev(2))
        self.register_buffer("curvature", times.new_zeros(len(times), frames.dim, frames.dim))

    @property
    def region(self) -> Region:
        return Region.PATHS

    @property
    def has_convex_jets(self) -> bool:
        return True

    @property
    def unrolls(self) -> bool:
        return False

    def at(self, step: Tensor | int, x: Tensor) -> Tensor:
        return self.quadratic.at(step, x) + super().at(step, x)

    def in_use(self, table: Tensor) -> Tensor:
        """Coefficients (N + 1, K), without those of features that are for another period."""
        return table * self.basis.active(self.times) if isinstance(self.basis, Piecewise) else table

    def correction(self, step: Tensor | int, x: Tensor, table: Tensor) -> tuple[Tensor, Tensor]:
        """φ · α (...) and its gradient (..., n), for a `table` (N + 1, K) of coefficients."""
        value, gradient = self.basis.slope(self.inputs(step, x), Row(table, step))
        return value, gradient * self.frames.whitening[0]

    def slope(self, step: Tensor | int, x: Tensor) -> tuple[Tensor, Tensor]:
        """The value (...) and its gradient (..., n)."""
        base = self.quadratic.jet(step, x)
        value, gradient = self.correction(step, x, self.coefficients)
        return base.value + value, base.gradient + gradient

    def jet(self, step: Tensor | int, x: Tensor) -> Jet:
        return Jet(*self.slope(step, x), rows_of(self.curvature, step))
