"""Fitted functions of time and state, and where they can be trusted."""

from __future__ import annotations

import abc
import copy
import enum
import math
from typing import Any

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.differences import Jet
from torch_fbsde._algebra.linalg import outer, rows_of, unexpanded
from torch_fbsde._core.grid import place_at
from torch_fbsde._core.limits import require_memory
from torch_fbsde._core.random import sobol, stream
from torch_fbsde._native import log_eager
from torch_fbsde.bases.assemble import assemble, describe
from torch_fbsde.bases.base import Basis, Row, is_quadratic
from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.bases.concat import Piecewise
from torch_fbsde.values.frames import Frames


class Region(enum.Enum):
    """Near the paths from the start, or all over a domain.

    Attributes:
        resolution: The fraction of the cost scale below which a fit does not resolve costs.
        remedy: What a user can do if the value is wrong.
    """

    PATHS = (
        0.0,
        "Paths may leave the region where the fit holds. Try Auto(learn=True), a domain, an "
        "initial_control or another seed.",
    )
    DOMAIN = 0.03, "Fit domain to the paths, or use a basis with more features."

    def __init__(self, resolution: float, remedy: str) -> None:
        self.resolution = resolution
        self.remedy = remedy


SMALL_BASIS = 30  # features
_MOST_UNROLLED_STATES = 16  # A compiled loop forms a quadratic's Hessian again for each path.


class Value(nn.Module, abc.ABC):
    """A cost-to-go at the grid times i = 0 … N.

    `step` is an int, or a tensor of indices that broadcasts against `x[..., 0]`.
    """

    times: Tensor  # (N + 1,)
    state_dim: int
    basis: Basis

    @property
    @abc.abstractmethod
    def region(self) -> Region:
        """Where it holds."""

    @abc.abstractmethod
    def at(self, step: Tensor | int, x: Tensor) -> Tensor:
        """(...) at the states (..., n)."""

    def forward(self, t: Tensor | float, x: Any) -> Tensor:
        """(...) at any time: linear between grid times, and constant outside them."""
        t, states, dtype = query(t, x, self.times, self.state_dim)
        step, fraction = place_at(self.times, t)
        return torch.lerp(self.at(step, states), self.at(step + 1, states), fraction).to(dtype)


class FittedValue(Value):
    """v_i(x) = φ(z_i(x)) · α_i."""

    KIND = "ValueFunction"  # its name in a file
    coefficients: Tensor  # (N + 1, K)

    def __init__(self, times: Tensor, frames: Frames, basis: nn.Module, seed: int = 0) -> None:
        super().__init__()
        self.frames = frames
        self.description = describe(basis)
        self.state_dim = frames.dim
        # One frame for all steps means a domain, over which the features have to be periodic.
        periodic = frames.periodic if frames.count == 1 else ()
        quadratic = is_quadratic(basis)  # Such a basis needs no points to be built on.
        points = (
            torch.zeros(1, frames.dim, dtype=torch.float64)
            if quadratic
            else sobol(8192, frames.dim, seed, "basis")
        )
        self.basis = assemble(basis, points, stream(seed, "basis"), periodic)
        require_memory(
            4 * len(times) * self.basis.size,
            f"A basis of {self.basis.size:,} features over {len(times):,} grid times",
            "Use a smaller basis or a larger dt.",
            times.device,
        )
        self.register_buffer("times", times.clone())
        self.register_buffer("coefficients", times.new_zeros(len(times), self.basis.size))
        if not times.is_cpu:
            self.to(times.device)

    @property
    def has_convex_jets(self) -> bool:
        """The solver keeps quadratics convex."""
        return self.basis.is_quadratic

    @property
    def unrolls(self) -> bool:
        """Whether a native loop evaluates this function faster than batched PyTorch does."""
        is_small = self.basis.is_quadratic and self.state_dim <= _MOST_UNROLLED_STATES
        unrolls = is_small or self.basis.is_sparse
        if not unrolls:
            log_eager("The value function", "PyTorch's matrix products suit a dense basis better")
        return unrolls

    @property
    def unrolls_values(self) -> bool:
        """The same where no derivatives are needed, which small polynomials also allow."""
        return (type(self.basis) is Chebyshev and self.basis.size <= SMALL_BASIS) or self.unrolls

    @property
    def region(self) -> Region:
        """One frame for all steps covers a domain."""
        return Region.DOMAIN if self.frames.count == 1 else Region.PATHS

    def twin(self) -> FittedValue:
        """A function that shares the frames and the features of this one, but no coefficients."""
        return copy.deepcopy(self, {id(part): part for part in self.children()})

    def layout(self) -> dict[str, Any]:
        """What a file needs, beside the tensors, to rebuild this function."""
        return {
            "frames": self.frames.options(),
            "basis": self.description,
            "kind": self.KIND,
        }

    def coordinates(self, step: Tensor | int, x: Tensor) -> Tensor:
        """What the frames standardise: here the states themselves."""
        return x

    def periods(self, step: Tensor) -> Tensor:
        """A number for each step that changes whenever the features in use do."""
        if isinstance(self.basis, Piecewise):
            return self.basis.period(self.times[step])
        return torch.zeros_like(step)

    def inputs(self, step: Tensor | int, x: Tensor) -> Tensor:
        """What the basis sees of the states (..., n)."""
        return self.frames(step, self.coordinates(step, x))

    def features(self, step: Tensor | int, x: Tensor) -> Tensor:
        """(..., K)."""
        features = self.basis(self.inputs(step, x))
        if isinstance(self.basis, Piecewise):
            return features * self.basis.active(self.times[step])
        return features

    def at(self, step: Tensor | int, x: Tensor) -> Tensor:
        """(...)."""
        return self.basis.combine(self.inputs(step, x), Row(self.coefficients, step))

    def expected(self, step: Tensor, mean: Tensor, factor: Tensor | None) -> Tensor:
        """(...): E v(mean + factor ε), for `mean` (..., n) and a `factor` (..., n, p) or none."""
        if factor is None:
            return self.at(step, mean)
        if self.basis.is_quadratic:
            value, _, hessian = self.jet(step, mean)
            factor = unexpanded(factor)
            return value + 0.5 * ((hessian @ factor) * factor).sum((-2, -1))
        # A ± pair along each noise channel has the right mean and covariance.
        channels = factor.shape[-1]
        offsets = math.sqrt(channels) * factor.mT
        points = mean.unsqueeze(-2) + torch.cat([offsets, -offsets], -2)
        return self.at(step.unsqueeze(-1) if step.dim() else step, points).sum(-1) / (2 * channels)

    def slope(self, step: Tensor | int, x: Tensor) -> tuple[Tensor, Tensor]:
        """The value (...) and its gradient (..., n)."""
        return self.jet(step, x)[:2]

    def jet(self, step: Tensor | int, x: Tensor) -> Jet:
        """The value and its first two derivatives in x."""
        jet = self.basis.jet(self.frames.inset(self.inputs(step, x)), Row(self.coefficients, step))
        return self.frames.pull_back(step, jet)


def query(
    t: Tensor | float, x: Any, like: Tensor, size: int, name: str = "x"
) -> tuple[Tensor, Tensor, torch.dtype]:
    """A caller's time and states (..., size) in the dtype of `like`, and the dtype to answer in."""
    if not isinstance(x, Tensor):
        x = torch.as_tensor(
            x, dtype=None if hasattr(x, "dtype") else like.dtype, device=like.device
        )
    if x.shape[-1:] != (size,):
        what = "states" if name == "x" else name
        raise ValueError(f"{name} has shape {tuple(x.shape)}. Pass {what} of shape (..., {size}).")
    t = t.to(like) if isinstance(t, Tensor) else like.new_tensor(t)
    dtype = x.dtype if x.is_floating_point() else like.dtype
    if t.dim():
        x = torch.broadcast_tensors(x, t.unsqueeze(-1))[0]
    return t, x.to(like), dtype


_LARGEST_EXPONENT = 200.0


class LogValueFunction(FittedValue):
    """v_i(x) = base_i + exp(φ(z(x)) · α_i).

    Over a domain, the value has cliffs many times higher than the valleys in which the controller
    lives. A plain fit rings beside them, and the minimisation chases its troughs. On this scale
    errors are relative, and the fit cannot sink below `base`.
    """

    KIND = "LogValueFunction"
    base: Tensor  # (N + 1,)

    def __init__(self, times: Tensor, frames: Frames, basis: nn.Module, seed: int = 0) -> None:
        super().__init__(times, frames, basis, seed)
        self.register_buffer("base", torch.full_like(times, -1.0))

    def at(self, step: Tensor | int, x: Tensor) -> Tensor:
        return rows_of(self.base, step) + super().at(step, x).clamp(max=_LARGEST_EXPONENT).exp()

    def jet(self, step: Tensor | int, x: Tensor) -> Jet:
        exponent, gradient, hessian = super().jet(step, x)
        height = exponent.clamp(max=_LARGEST_EXPONENT).exp()
        hessian = height[..., None, None] * (hessian + outer(gradient, gradient))
        return Jet(rows_of(self.base, step) + height, height.unsqueeze(-1) * gradient, hessian)
