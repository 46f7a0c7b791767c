"""Blank value functions that hold near the paths on which they are fitted."""

from __future__ import annotations

import math

import torch
from torch import nn

from torch_fbsde._core.random import sobol
from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.bases.custom import is_quadratic
from torch_fbsde.models.base import Model
from torch_fbsde.models.scales import Scales
from torch_fbsde.models.structure import is_linear_quadratic
from torch_fbsde.values.corrected import CorrectedValue
from torch_fbsde.values.frames import Frames
from torch_fbsde.values.value import SMALL_BASIS, FittedValue

_TRUSTED_REACH = 1.5  # in cloud radii. Only a quadratic can be trusted farther from its samples.
_RANK = 1e-5  # A fit that needs a smaller singular value than this does not count.
_ROUNDING = 1e-6
_HIGHEST_ORDER = 6  # of a default basis. Over a cloud, its curvature errs by under 1%.


def default_basis(model: Model, scales: Scales) -> Chebyshev:
    """A quadratic, unless the control weighs the value's curvature and that varies."""
    if not model.control_makes_noise or is_linear_quadratic(model, scales):
        return Chebyshev(2)
    orders = range(_HIGHEST_ORDER, 2, -1)
    small = (k for k in orders if math.comb(model.state_dim + k, k) <= SMALL_BASIS)
    return Chebyshev(next(small, 2))


def blank_value(model: Model, basis: nn.Module, seed: int) -> FittedValue:
    """A polynomial is fitted at each step, and so is any other basis that has no parameters and
    holds the quadratics.
    """
    if type(basis) is Chebyshev:
        return local_value(model, basis, seed)
    corrected = corrected_value(model, basis, seed)
    if list(corrected.basis.parameters()):
        return corrected
    local = local_value(model, basis, seed)
    return local if _holds_quadratics(local) else corrected


def _holds_quadratics(value: FittedValue) -> bool:
    """Whether its features fit one quadratic with no special structure, up to rounding."""
    size = value.basis.size
    if size < math.comb(value.state_dim + 2, 2):
        return False
    z, mixing = sobol(2 * size + value.state_dim, value.state_dim, 0, "span").split(2 * size)
    targets = (1 + z @ mixing).square().sum(-1, keepdim=True)
    features = value.basis(z).nan_to_num(0, 0, 0)
    fitted = features @ torch.linalg.lstsq(features, targets, _RANK, driver="gelsd").solution
    return bool((fitted - targets).norm() < _ROUNDING * targets.norm())


def local_value(model: Model, basis: nn.Module, seed: int) -> FittedValue:
    """With a frame for each step."""
    reach = None if is_quadratic(basis) else _TRUSTED_REACH
    frames = Frames(model.steps + 1, model.state_dim, False, model.periodic, reach)
    return FittedValue(model.times, frames, basis, seed)


def corrected_value(model: Model, basis: nn.Module, seed: int) -> CorrectedValue:
    """With one frame for all steps, which its first backward pass sets."""
    frames = Frames(1, model.state_dim, True, model.periodic)
    return CorrectedValue(model.times, frames, basis, seed)
