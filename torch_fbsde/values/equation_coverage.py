"""Where the fit of a general FBSDE can be trusted."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import rows_of
from torch_fbsde._core.grid import ROUNDING, place_at
from torch_fbsde._core.unbatched import Unbatched
from torch_fbsde.problems.calls import show
from torch_fbsde.values.coverage import Coverage
from torch_fbsde.values.equation import EquationValue


def summaries_of(value: EquationValue, axes: Tensor, step: Tensor | int, x: Tensor) -> Tensor:
    """(..., k): the states (..., n) along the `axes` (n, a), and all else that the fit reads."""
    coordinates = value.coordinates(step, x)
    if value.summaries:
        own = coordinates[..., : len(value.summaries.names)]
    else:
        own = coordinates[..., value.state_dim :]
    return torch.cat([x @ axes, own], -1)


class EquationCoverage:
    """Boxes for the states, and for their summaries, which say more in many dimensions.

    The first box is for the first grid time alone. Then there is one for each step.

    Args:
        value: The fit.
        state_boxes: (N + 1, 2, n), the lower and upper sides.
        summary_boxes: (N + 1, 2, k), for `summaries_of` the states.
        axes: (n, a), directions in which correlated states hardly spread.
    """

    def __init__(
        self, value: EquationValue, state_boxes: Tensor, summary_boxes: Tensor, axes: Tensor
    ) -> None:
        first, second = value.times[:2]
        just_after = first.lerp(second, ROUNDING)
        times = torch.cat([torch.stack([first, just_after]), value.times[1:]])
        self._value = value
        self._states = Coverage(times, state_boxes)
        self._summary_boxes = summary_boxes
        self._axes = axes

    def tensors(self) -> dict[str, Tensor]:
        """The arguments that rebuild it."""
        return {
            "state_boxes": self._states.boxes,
            "summary_boxes": self._summary_boxes,
            "axes": self._axes,
        }

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        """(...): whether the states `x` (..., n) are covered at the times `t` (...)."""
        t = self._rounded(t)
        return self._is_exact(t, x) | (self._states(t, x) & self._has_usual_summaries(t, x))

    def require(self, t: Tensor, x: Tensor, is_exact: Tensor | bool = False) -> None:
        """Refuse states (..., n) that are not covered, unless the answer there `is_exact` (...)."""
        t = self._rounded(t.detach())
        x = x.detach()
        is_exact = (self._is_exact(t, x) | is_exact).expand(x.shape[:-1])
        is_usual = self._has_usual_summaries(t, x)
        Unbatched.apply(self._refuse, t.expand_as(is_exact), x, is_exact, is_usual)

    def _refuse(self, t: Tensor, x: Tensor, is_exact: Tensor, is_usual: Tensor) -> None:
        self._states.require(t, x, is_exact)
        is_far = ~(is_usual | is_exact) & x.isfinite().all(-1)
        if is_far.any():
            raise ValueError(
                f"No path of the solve came near {show(x[is_far][0])} at t = "
                f"{float(t[is_far][0]):g}, so the value may be far off there. Paths reached each "
                "of these coordinates, but not all at once. Solve from a start that takes in this "
                "state, or pass extrapolate=True."
            )

    def _rounded(self, t: Tensor) -> Tensor:
        """The times (...), with the first or the last grid time for any that means it."""
        times, dt = self._value.times, self._value.equation.dt
        for end in (0, -1):
            t = torch.where((t - times[end]).abs() <= ROUNDING * dt[end], times[end], t)
        return t

    def _is_exact(self, t: Tensor, x: Tensor) -> Tensor:
        """(...): at the final time and beyond a stop, the equation itself gives the value."""
        equation = self._value.equation
        is_final = t == equation.times[-1]
        if equation.stopping is None:
            return is_final
        is_on_grid = (t >= equation.times[0]) & (t <= equation.times[-1])
        return is_final | (is_on_grid & (equation.margin(t, x) <= 0))

    def _has_usual_summaries(self, t: Tensor, x: Tensor) -> Tensor:
        """(...)."""
        times = self._value.times
        step, _ = place_at(times, t)
        row = torch.where(t == times[0], 0, step + 1)
        lower, upper = rows_of(self._summary_boxes, row).unbind(-2)
        summaries = summaries_of(self._value, self._axes, step, x)
        return ((summaries >= lower) & (summaries <= upper)).all(-1)
