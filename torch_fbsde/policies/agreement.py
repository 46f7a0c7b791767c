"""The check that an export or a file acts as its controller does, before it is written."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_fbsde.policies.base import in_batches

# What rounding may change in each precision, as a share of a control's largest value. In float64,
# it is that of a policy which chooses among controls whose costs are equal to rounding.
_TOLERANCES = {torch.float64: 1e-6, torch.float32: 5e-4}
_SMALLEST = 1e-3  # An output that stays near zero is measured against this share of the largest.


class Disagreement(NamedTuple):
    share: float  # of the output's largest value
    t: float  # where it is greatest

    def __str__(self) -> str:
        return f"{100 * self.share:.2g}% of the largest at t = {self.t:g}"


def disagreement(
    ours: Callable[..., Any],
    controller: Callable[..., Any],
    inputs: Sequence[Tensor],
    precision: torch.dtype,
) -> Disagreement | None:
    """How far `ours` is from the `controller`, if that is more than rounding in this `precision`.

    Both map the `inputs`, which are times (B,) and then tensors (B, ...), to controls (B, m), or
    to those and a memory. Where the controller has no finite answer, `ours` must have none.
    """
    found = in_batches(ours, *inputs)
    expected = in_batches(controller, *inputs)
    is_sound = expected[0].isfinite().all(-1)
    shares = torch.where(found[0].isfinite().all(-1) == is_sound, 0.0, math.inf)
    for own, right in zip(found, expected, strict=True):
        sizes = right[is_sound].nan_to_num(0, 0, 0).abs().amax(0) if is_sound.any() else right[0]
        sizes = sizes.clamp(min=_SMALLEST * sizes.max())
        errors = ((own - right).abs() / sizes).nan_to_num(math.inf, math.inf)
        is_compared = is_sound.unsqueeze(-1) & right.isfinite() & (own != right)
        shares = shares.maximum(torch.where(is_compared, errors, 0.0).amax(-1))
    worst = shares.argmax()
    if shares[worst] <= _TOLERANCES[precision]:
        return None
    return Disagreement(float(shares[worst]), float(inputs[0][worst]))
