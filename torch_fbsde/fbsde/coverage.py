"""Where the fit of a general FBSDE can be trusted, from small sets of fresh paths.

The fit holds as far as paths like its own go, which start from a *cloud*, and little further. But
no fresh path from the start may be refused, and a sample of *plain* ones misses their tails. So
*loud* paths get more noise. They go where one plain path in a billion does, whatever the shape of
the tails.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import rows_of
from torch_fbsde._core.conditions import Unbatched
from torch_fbsde._core.grid import ROUNDING, place_at
from torch_fbsde._core.random import stream
from torch_fbsde.fbsde.estimates import girsanov_shift
from torch_fbsde.fbsde.forward import INTEGRATORS, Forward
from torch_fbsde.fbsde.jumping import exploring
from torch_fbsde.fbsde.solver import START_SPREAD
from torch_fbsde.fbsde.value import EquationValue
from torch_fbsde.methods.built_in import Options
from torch_fbsde.problems.calls import show
from torch_fbsde.problems.equation import Equation
from torch_fbsde.values.coverage import Coverage, boxes_around, extent, hull, with_heavy_tails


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
        times = self._value.times
        dt = self._value.equation.dt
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


_PATHS = 2000  # of a set. The furthest of so many Gaussian paths is near 3.4 deviations.
_LATE_PATHS = 200  # once the time limit has passed
_RANK = 5  # The fifth furthest is near 2.9, and varies half as much between seeds.
_INFLATION = 1.9  # times the noise, which takes that fifth path to about 6 deviations
_WIDENING = 1.2  # of a side's distance from the mean, since paths fall short of a hard limit
_HEAVY = 1.55  # A tail is heavy if it grows this many times as much as the noise.
_MOST_WIDENING = 4.0  # for a heavy tail, such as that of a price with a volatility of 1
_FURTHER = 1.8  # Loud paths show a tail if they go this many times as far as plain ones.
_BLUR = 0.5  # of a state's deviation: how far another integrator may put it from the cloud
_PRECISION = 1e-6  # of a state, which may come as a float32
_THIN = 0.25  # An eigenvalue of the states' correlations below this is no accident of sampling.
_MOST_AXES = 16  # A state that is far across a thin cloud is far along some of any 16 thin axes.

Increments = Callable[[int, Tensor], Tensor]
"""ΔW (M, p) at a step and its states (M, n)."""


def survey(
    value: EquationValue, options: Options, nudges: Tensor | None, is_late: bool
) -> EquationCoverage:
    """`nudges` (n,) are distances from x0 within which the value was measured, if it was."""
    equation = value.equation.under(value)
    forward = Forward(equation, options.integrator, "plain")
    paths = _LATE_PATHS if is_late else _PATHS
    noise = forward.noise(paths, options.seed, "survey")
    shape = paths + 2 * equation.state_dim, equation.state_dim  # for a cloud, with any nudges
    all_offsets = 2 * torch.rand(shape, generator=stream(options.seed, "blur")).to(equation.x0) - 1

    stretch = value.summaries.stretch if value.summaries else None
    first_cloud = forward.starts(noise, START_SPREAD * options.exploration, stretch)
    axes = _thin_axes(first_cloud)
    starts = forward.starts(noise)
    shift = girsanov_shift(equation, value)
    trend = math.sqrt(_INFLATION**2 - 1) * noise.draw("trend", 1, equation.noise_dim)[0]
    rises = (value.times - value.times[0]).sqrt().diff()

    def plain(step: int, x: Tensor) -> Tensor:
        return equation.dt[step].sqrt() * noise.draw(step, 1, equation.noise_dim)[0]

    def shifted(step: int, x: Tensor) -> Tensor:
        """With the Girsanov drift of the fit's own paths."""
        return plain(step, x) + (equation.dt[step] * shift(step, x) if shift else 0)

    def scaled(step: int, x: Tensor) -> Tensor:
        """L W, at the loudness L, which finds the tails of states that forget their past."""
        return _INFLATION * plain(step, x)

    def trending(step: int, x: Tensor) -> Tensor:
        """W + √((L² − 1) t) ξ with one normal ξ for each path, for states that compound."""
        return plain(step, x) + rises[step] * trend

    def with_summaries(step: int, *states: Tensor) -> Tensor:
        """(M, n + k): all these states (·, n), and their summaries."""
        x = torch.cat(states)
        return torch.cat([x, summaries_of(value, axes, step, x)], -1)

    def box_of_cloud(step: int, cloud: Tensor, blur: Tensor | float) -> Tensor:
        """(2, n + k). The `blur` (n,) gives a width to states without noise, and to summaries."""
        blur = blur + _PRECISION * cloud.mean(0).abs()
        offsets = all_offsets[: len(cloud)]
        least, mean, greatest = extent(with_summaries(step, cloud + blur * offsets)[None])[0]
        return mean + _WIDENING * (torch.stack([least, greatest]) - mean)

    def steps_from(x: Tensor, increments: Increments) -> Iterator[tuple[Tensor, Tensor]]:
        return itertools.pairwise(_paths(equation, options.integrator, x, increments))

    around_x0 = equation.x0.unsqueeze(0)
    if nudges is not None:
        around_x0 = equation.x0 + torch.cat([nudges.diag(), -nudges.diag()])
    cloud_box = box_of_cloud(0, torch.cat([first_cloud, around_x0]), 0.0)
    at_start = with_summaries(0, starts)
    fresh_box = _box_of_fresh_paths(at_start, at_start)
    boxes = [hull(torch.stack([cloud_box, fresh_box]))]

    steps = zip(
        steps_from(first_cloud, shifted),
        steps_from(starts, plain),
        steps_from(starts, scaled),
        steps_from(starts, trending),
        strict=True,
    )
    largest_move = torch.zeros_like(equation.x0)
    for step, ((cloud, _), (x, following), *inflated) in enumerate(steps):
        # Another integrator may put a state without noise about one step's move away.
        largest_move = largest_move.maximum((following - x).mean(0).abs())
        cloud_box = box_of_cloud(step, cloud, largest_move + _BLUR * following.std(0))
        fresh_box = _box_of_fresh_paths(
            with_summaries(step, x, following), with_summaries(step, *inflated[0], *inflated[1])
        )
        boxes.append(hull(torch.stack([cloud_box, fresh_box])))

    table = torch.stack(boxes)
    size = equation.state_dim
    return EquationCoverage(value, table[..., :size], table[..., size:], axes)


def _paths(
    equation: Equation, integrator: str, starts: Tensor, increments: Increments
) -> Iterator[Tensor]:
    """The states (M, n) at each grid time. A path that has stopped goes on from another's state.

    The survivors' tails are then known however few they are. A path that diverges waits.
    """
    x = starts
    for step in range(equation.steps + 1):
        if equation.stopping is not None:
            is_alive = equation.margin(equation.times[step], x) > 0
            alive_first = is_alive.int().argsort(descending=True, stable=True)
            in_turn = torch.arange(len(x), device=x.device) % is_alive.sum().clamp(min=1)
            stays = is_alive | ~is_alive.any()
            x = x.where(stays.unsqueeze(-1), x[alive_first[in_turn]])
        yield x
        if step < equation.steps:
            moved = INTEGRATORS[integrator](equation, step, x, increments(step, x))
            moved = exploring(equation, step, x, moved, stream(step, "survey", device=x.device))
            x = equation.held(step, x, moved).where(moved.isfinite(), x)


def _box_of_fresh_paths(plain: Tensor, inflated: Tensor) -> Tensor:
    """(2, d), from samples (M, d) of the plain and the loud paths.

    The long steps of loud paths understate a heavy tail, so its side is widened more. More noise
    does not show the tails of a start distribution. Nor does it show those of the radius of a
    shell, which paths fill in many dimensions: it takes no path inwards, and all of them far
    outwards. Such sides come from the plain paths, as those of a control problem do.
    """
    extents = extent(plain.unsqueeze(0))
    mean = extents[0, 1]
    reach = _reach(inflated - mean)
    growth = (reach / _reach(plain - mean)).nan_to_num(0)
    widening = (growth / (_HEAVY * _INFLATION)).square().clamp(_WIDENING, _MOST_WIDENING)
    inflated_box = mean + widening * reach
    plain_box = boxes_around(with_heavy_tails(extents), torch.zeros_like(mean))[0]
    box = inflated_box.where(growth > _FURTHER, hull(torch.stack([plain_box, inflated_box])))
    typical = inflated.nanmedian(0).values
    have_all_left = torch.stack([typical < plain_box[0], typical > plain_box[1]])
    return plain_box.where(have_all_left, box)


def _reach(offsets: Tensor) -> Tensor:
    """(2, d): the fifth least and the fifth greatest of the finite `offsets` (M, d)."""
    offsets = offsets.nan_to_num(0, 0, 0)
    least = offsets.topk(_RANK, 0, largest=False).values[-1]
    greatest = offsets.topk(_RANK, 0).values[-1]
    return torch.stack([least, greatest])


def _thin_axes(cloud: Tensor) -> Tensor:
    """(n, a): directions in which the states (M, n) spread far less than independent ones would."""
    deviations = cloud.std(0)
    is_noisy = deviations > _PRECISION * cloud.mean(0).abs()
    scales = deviations.reciprocal().where(is_noisy, 0.0)
    standard = ((cloud - cloud.mean(0)) * scales).nan_to_num(0, 0, 0)
    correlations = (standard.T @ standard / len(cloud)).fill_diagonal_(1)
    variances, axes = torch.linalg.eigh(correlations)
    return (scales.unsqueeze(-1) * axes[:, variances < _THIN])[:, :_MOST_AXES]
