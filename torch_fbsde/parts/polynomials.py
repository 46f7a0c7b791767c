"""The backward pass for a polynomial basis: the paper's, with one regression at every step.

    v_N ← g,        v_i ← the regression of y_i on φ(X_i),  for i = N − 1, ..., 0.

The target y_i is one of those in `backward/backups`. It takes the control that is greedy in the
v_{i+1} just fitted, so one pass solves a linear-quadratic problem under any sampling control.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.linalg import wrap_angles
from torch_fbsde._core.group import ALONE
from torch_fbsde._core.limits import require_memory
from torch_fbsde._core.random import normal, stream
from torch_fbsde.backward.backups import (
    ControlBackup,
    GeneralOneStep,
    OneStep,
    Published,
    require_noise_in_controls,
)
from torch_fbsde.backward.designs import CloudDesign, PatternDesign
from torch_fbsde.backward.recursion import Recursion, Report, regress_backward
from torch_fbsde.bases.base import is_quadratic
from torch_fbsde.models.affine import AffineModel
from torch_fbsde.models.base import Model
from torch_fbsde.models.events import landings
from torch_fbsde.parts.greedy import ValueFunction, greedy_policy
from torch_fbsde.parts.pooling import pool_polynomials, take_first
from torch_fbsde.parts.simulate import SampledPaths
from torch_fbsde.parts.slopes import MOST_REGRESSED_STATES, slope_pass
from torch_fbsde.parts.task import Task
from torch_fbsde.regression.base import Fit, LeastSquares, Regressor
from torch_fbsde.sampling.paths import Cloud, Noise
from torch_fbsde.values.value import FittedValue

PATHS_PER_FEATURE = 12  # With fewer, a pattern of points stands in for a quadratic's cloud.
JITTER = 0.003  # in state scales: the least width of a cloud, where no noise reaches
_THINNEST = 1e-6  # the same for the published target, whose samples cannot be moved
REACH = 30.0  # in state scales: paths further than this from the median are pulled back
_OUTLIER = 4.0  # median absolute deviations, which are 2.7 standard deviations of a Gaussian
_LANDED = 3  # One sample in so many is moved by a jump.
_FEW = 15  # paths, of which that median is taken


class _Damped:
    """Adds `weights` (N + 1, n) × ½ (x − centre of the cloud)² to the targets of a `backup`.

    This is Levenberg and Marquardt's damping. It keeps the new policy's paths near the samples,
    where the fit holds.
    """

    def __init__(self, backup: ControlBackup, weights: Tensor) -> None:
        self._backup = backup
        self._weights = weights

    def over(self, cloud: Cloud, fit: Fit) -> Recursion:
        targets, store = self._backup.over(cloud, fit)
        offsets = cloud.states - self._backup.value.frames.centre[cloud.span, None]
        prices = 0.5 * (self._weights[cloud.span, None] * offsets.square()).sum(-1)
        return Recursion(lambda row: targets(row) + prices[row], store)


def polynomial_pass(
    task: Task,
    value: ValueFunction,
    paths: SampledPaths,
    regressor: Regressor,
    target: str,
    damping: float,
    reach: float,
    seed: int,
) -> Report:
    """Set the frames and the coefficients of the `value`."""
    model = task.model
    scales = task.scales
    fitted = value.fitted
    assert isinstance(fitted, FittedValue)
    shares = (model.dt / model.dt.sum())[[*range(model.steps), -1], None]
    weights = damping * scales.cost * shares / scales.state.square()
    if regresses_slopes(model, fitted.basis, regressor, target):
        # Of so many coordinates one is always far out, so a `reach` would shrink the whole cloud.
        movable = _noting_controls(value, movable_clouds(task, paths, seed))
        policy = greedy_policy(task, value)
        report = slope_pass(task, policy, movable, JITTER * scales.state, weights, seed)
        take_first(value, paths.group)  # This pass reads only a few of the paths.
        return report

    size = fitted.basis.size
    require_memory(
        8 * size * (paths.count + size),
        f"Fitting {size:,} features to {paths.count:,} paths",
        "Lower paths, or use a smaller basis.",
        model.device,
    )
    is_few = paths.count < PATHS_PER_FEATURE * size
    design: CloudDesign
    if target == "one_step" and fitted.basis.is_quadratic and is_few:
        design = PatternDesign(fitted, regressor, JITTER * scales.state, seed)
    else:
        native = model.compiles() and fitted.basis.is_quadratic
        design = CloudDesign(fitted, regressor, _THINNEST * scales.state, ALONE, seed, native)

    backup = _backup(task, value, target)
    damped = _Damped(backup, weights)
    clouds = paths.backward() if target == "published" else movable_clouds(task, paths, seed, reach)
    if target == "one_step" and not fitted.basis.is_quadratic:
        clouds = map(_without_outliers, clouds)
    clouds = with_landings(model, clouds, seed) if model.triggers else clouds
    placed = map(design.place, _noting_controls(value, clouds))
    report = regress_backward(placed, design, damped if damping else backup, model.steps)
    pool_polynomials(value, paths.group)
    return report


def regresses_slopes(model: Model, basis: nn.Module, regressor: Regressor, target: str) -> bool:
    """Whether the pass is that of `slopes.py`."""
    is_plain = is_quadratic(basis) and type(regressor) is LeastSquares and target == "one_step"
    return is_plain and model.state_dim > MOST_REGRESSED_STATES


def _backup(task: Task, value: ValueFunction, target: str) -> ControlBackup:
    model = task.model
    policy = greedy_policy(task, value)
    if target == "published":
        require_published(task)
    if not isinstance(model, AffineModel):
        return GeneralOneStep(model, policy.value, policy)
    return (Published if target == "published" else OneStep)(model, policy.value, policy)


def require_published(task: Task) -> None:
    """Refuse the published target unless the problem meets the paper's assumptions."""
    model = task.model
    offsets = Noise(8, model.device).draw("probe", 1, model.state_dim)[0]
    require_noise_in_controls(model, model.x0 + 0.3 * offsets * task.scales.state)


def movable_clouds(
    task: Task, paths: SampledPaths, seed: int, reach: float = REACH
) -> Iterator[Cloud]:
    """A one-step target holds at any point, so clouds are thickened and strays are pulled in.

    No sample stays further from the median than `reach`, in state scales.
    """
    model = task.model
    noise = Noise(paths.count, model.device, seed, "jitter")
    jitter = JITTER * task.scales.state * noise.draw(0, 1, model.state_dim)[0]
    jitter = jitter if paths.count > 1 else 0 * jitter
    radius = reach * task.scales.state
    for cloud in paths.backward():
        centre = cloud.states[:, :_FEW].nanmedian(1, keepdim=True).values
        offsets = wrap_angles(cloud.states - centre.nan_to_num(0, 0, 0), model.periodic)
        if not (offsets.abs() <= radius).all():
            offsets = offsets.nan_to_num(0, 0, 0)
            offsets /= (offsets.abs() / radius).amax(-1, keepdim=True).clamp(min=1)
        yield cloud._replace(states=centre.nan_to_num(0, 0, 0) + offsets + jitter)


def _without_outliers(cloud: Cloud) -> Cloud:
    """A few far samples would bend a polynomial of a high order, so they are pulled in."""
    first = cloud.states[:, : 2 * _FEW + 1]
    centre = first.median(1, keepdim=True).values
    typical = (first - centre).abs().median(1, keepdim=True).values
    bound = _OUTLIER * typical
    return cloud._replace(states=cloud.states.clamp(centre - bound, centre + bound))


def with_landings(model: Model, clouds: Iterator[Cloud], seed: int) -> Iterator[Cloud]:
    """Some samples are moved by a jump, so that the value is known where even a rare one lands."""
    last = next(clouds)
    before = next(clouds)
    assert before.drive is not None
    generator = stream(seed, "landings", device=model.device)
    for cloud in itertools.chain([last, before], clouds):
        x = cloud.states.clone()
        drive = before.drive[-1:] if cloud.drive is None else cloud.drive
        # An exploring control would land some samples where the value is far out of scale.
        u = drive.nanmedian(1, keepdim=True).values.nan_to_num(0, 0, 0)
        steps = cloud.steps.clamp(max=model.steps - 1).unsqueeze(1)
        t = model.times[steps]
        dt = model.dt[steps]
        moved = x[:, ::_LANDED]
        noise = normal((*moved.shape[:-1], model.noise_dim), generator)
        moves = landings(model, t, moved, u, dt, noise)
        lanes = torch.arange(moved.shape[1], device=x.device)
        moved += moves[:, lanes, lanes % len(model.triggers)]
        yield cloud._replace(states=x)


def _noting_controls(value: ValueFunction, clouds: Iterator[Cloud]) -> Iterator[Cloud]:
    for cloud in clouds:
        note_controls(value, cloud)
        yield cloud


def note_controls(value: ValueFunction, cloud: Cloud) -> None:
    """A policy that searches for its control begins at the median of the sampled ones."""
    if cloud.drive is not None and value.controls is not None:
        rows = value.controls[1:][cloud.span]
        medians = cloud.drive[:, :_FEW].nanmedian(1).values
        rows.copy_(medians.where(medians.isfinite(), rows))
