"""The costate of a path where it stops."""

from __future__ import annotations

from torch import Tensor

from torch_fbsde._algebra import differences
from torch_fbsde.models.base import Model


def costates_at_stops(
    model: Model, t: Tensor, x: Tensor, fitted: Tensor, widths: Tensor, spread: Tensor
) -> Tensor:
    """(P, n), for paths that stop at the times (P,) and states (P, n).

    Along the boundary the value is the cost of stopping, which gives those slopes. Across it they
    depend on what would have followed, so they are the critic's, `fitted` (P, n) just before.
    """
    assert model.ending.stopping is not None
    along, normal = (
        differences.gradient(lambda y, f=function: f(t.unsqueeze(-1), y), x, widths)[1]  # type: ignore[misc]
        for function in (model.stop_cost, model.margin)
    )
    across = normal * spread.square()
    excess = ((fitted - along) * across).sum(-1, True) / (normal * across).sum(-1, True)
    return (along + excess.nan_to_num(0, 0, 0) * normal).nan_to_num(0, 0, 0)
