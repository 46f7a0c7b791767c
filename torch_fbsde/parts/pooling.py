"""How several processes share a backward pass.

Each makes the whole pass on its own paths, and the value is the mean of their P fits:

    v_i(x) = (1 / P) Σ_p v_i⁽ᵖ⁾(x).

To first order that has the variance of one fit to all the paths (Zhang, Duchi and Wainwright,
2012). It takes a few exchanges for each pass, where one regression would take them at every step.
"""

from __future__ import annotations

import copy

import torch
from torch import nn

from torch_fbsde._core.group import Group
from torch_fbsde._core.random import normal, stream
from torch_fbsde.parts.greedy import ValueFunction
from torch_fbsde.regression.base import LeastSquares
from torch_fbsde.values.frames import CLOUD_RADIUS
from torch_fbsde.values.local import CorrectedValue
from torch_fbsde.values.value import FittedValue

_POINTS_PER_FEATURE = 8  # on which a fit is carried into another frame


def take_first(module: nn.Module, group: Group) -> None:
    """Give every process the tensors that the first has in its `module`."""
    if group.size > 1:
        for table in module.state_dict().values():
            table.copy_(group.first(table))


def pool_features(value: CorrectedValue, group: Group) -> None:
    """For fits that share their features and frames, so that the mean is that of their tables."""
    if group.size > 1:
        for table in (value.coefficients, value.quadratic.coefficients, value.curvature):
            table.copy_(group.average(table))


def pool_polynomials(value: ValueFunction, group: Group) -> None:
    """Each process has frames of its own, so each fit is first written in the first's frames.

    That is a regression on a few points, which lie as the samples do. It is exact for a polynomial,
    since the frames are so alike that none clamps those points.
    """
    if group.size == 1:
        return
    fitted = value.fitted
    assert isinstance(fitted, FittedValue)
    own = copy.deepcopy(fitted)
    take_first(value, group)

    shape = (_POINTS_PER_FEATURE * fitted.basis.size, fitted.state_dim)
    z = (normal(shape, stream("pooling")) / CLOUD_RADIUS).clamp(-1, 1).to(fitted.times)
    for step in range(len(fitted.times)):
        centre, whitening = fitted.frames.at(step)
        x = centre + torch.linalg.solve_ex(whitening, z.T).result.T
        fitted.coefficients[step] = LeastSquares().fit(fitted.features(step, x), own.at(step, x))
    fitted.coefficients.copy_(group.average(fitted.coefficients.detach()))
