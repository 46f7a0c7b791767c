"""What simulated paths do to a problem's constraints."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde.models.base import Model
from torch_fbsde.models.objective import mean_and_error
from torch_fbsde.sampling.paths import Cloud

ROUNDING = 1e-5  # in a constraint's own scale: a smaller excess does not break it
_SURE = 3.0  # A risk is too high if it exceeds the allowed one by so many standard errors.


class Violation(NamedTuple):
    """How one constraint fares on fresh paths."""

    name: str
    risk: float
    """The share of paths that ever break it. For an equality, 1 if it is not met and 0 if it is."""
    allowed: float
    """The risk that was asked for, or 0 where it is hard."""
    worst: float
    """Its largest value, or 0 if that is below zero. For an equality, the largest mean miss."""
    time: float
    """When that value occurs."""
    met: bool
    """Whether it holds, within the error of sampling."""


def describe(violation: Violation) -> str:
    """In one line."""
    risk = f"risk {violation.risk:.2%} of {violation.allowed:.2%}, " if violation.allowed else ""
    verdict = "met" if violation.met else "not met"
    return f"{violation.name}: {verdict}, {risk}worst {violation.worst:.3g}"


class Tally:
    """Takes in the clouds of M paths in their order. `units` (K,) are the constraints' scales.

    Attributes:
        excess: (M, C), each path's worst of each constraint, in those scales or in `deviations`.
        last: (M, K), the entries at the final time.
    """

    def __init__(self, model: Model, units: Tensor, deviations: Tensor | None = None) -> None:
        """`deviations` are (N + 1, K)."""
        self.model, self.units, self._deviations = model, units, deviations
        self._applies = model.constraints.applies(model.steps, units)
        self._highest = units.new_zeros(model.steps + 1, len(units))
        self.excess = self.last = units.new_full((1, len(model.constraints.each)), -math.inf)

    def add(self, cloud: Cloud) -> None:
        model, span = self.model, cloud.span
        assert cloud.following is not None and cloud.drive is not None
        values = model.constraints(model.times[span, None], cloud.states, cloud.drive)
        if cloud.live is not None:  # Only the terminal ones apply where a path has stopped.
            values = values.where(cloud.live.unsqueeze(-1), -math.inf)
        self._note(span, values)
        if span.stop == model.steps:
            self.last = model.constraints(model.times[-1], cloud.following[-1], model.rest, True)
            values = self.last
            if cloud.live is not None:
                live = cloud.live[-1] & ~model.has_stopped(model.times[-1], cloud.following[-1])
                values = values.where(live.unsqueeze(-1) | ~self._applies[0], -math.inf)
            self._note(slice(model.steps, None), values.unsqueeze(0))

    def _note(self, span: slice, values: Tensor) -> None:
        """`values` (S, M, K). A path that has diverged breaks everything."""
        values = values.nan_to_num(math.inf, math.inf, -math.inf)
        self._highest[span] = values.amax(1)
        scale = self.units if self._deviations is None else self._deviations[span, None]
        shift = torch.where(self._applies[span, None], ROUNDING * self.units, math.inf)
        worst = ((values - shift) / scale).amax(0)
        each = [worst[:, entries].amax(-1) for entries in self.model.constraints.spans]
        self.excess = torch.maximum(self.excess, torch.stack(each, -1))

    def violations(self) -> tuple[Violation, ...]:
        model, paths, found = self.model, len(self.excess), []
        highest = self._highest.where(self._applies, -math.inf)
        for k, (each, span) in enumerate(
            zip(model.constraints.each, model.constraints.spans, strict=True)
        ):
            if each.equal:
                found.append(self._of_equality(str(each.name), span))
                continue
            worst, step = highest[:, span].amax(-1).max(0)
            risk, allowed = float((self.excess[:, k] > 0).double().mean()), each.risk * (paths > 1)
            met = risk <= allowed + _SURE * math.sqrt(allowed * (1 - allowed) / paths)
            figures = (risk, allowed, max(0.0, float(worst)), float(model.times[step]))
            found.append(Violation(str(each.name), *figures, met))
        return tuple(found)

    def _of_equality(self, name: str, span: slice) -> Violation:
        """Its mean is taken as met within the sampling error, or a small part of its spread."""
        values, worst, met = self.last[:, span], 0.0, True
        for entry, unit in zip(values.T, self.units[span].tolist(), strict=True):
            mean, error = mean_and_error(entry)
            slack = 0.0 if len(entry) == 1 else _SURE * error + 0.05 * float(entry.std())
            met &= abs(mean) <= slack + ROUNDING * unit
            worst = max(worst, abs(mean) if mean == mean else math.inf)
        return Violation(name, float(not met), 0.0, worst, float(self.model.times[-1]), met)


def figures_of(violations: tuple[Violation, ...]) -> dict[str, float]:
    """For an iteration's record."""
    pairs = ((("risk", each.risk), ("violation", each.worst)) for each in violations)
    return {f"{label}_{k}": figure for k, both in enumerate(pairs) for label, figure in both}
