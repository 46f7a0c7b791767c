"""`backward_pass`."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable

import torch
from torch import Tensor

from torch_fbsde._core.arguments import as_number, as_positive
from torch_fbsde._core.limits import require_memory
from torch_fbsde._core.mode import solver_mode
from torch_fbsde._core.status import ConvergenceWarning, warn
from torch_fbsde.models.base import Model
from torch_fbsde.models.choose import fingerprint, model_of
from torch_fbsde.models.scales import Scales, has_escaped
from torch_fbsde.parts.fit import BackwardFit, relative_error
from torch_fbsde.parts.greedy import ValueFunction, greedy_policy, task_for
from torch_fbsde.parts.knots import knot_pass, visited_steps
from torch_fbsde.parts.polynomials import REACH, movable_clouds, note_controls, polynomial_pass
from torch_fbsde.parts.pooling import pool_features, take_first
from torch_fbsde.parts.simulate import SampledPaths, whole_states
from torch_fbsde.parts.task import Task, active_task
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.regression.base import LeastSquares, Regressor
from torch_fbsde.sampling.paths import Cloud
from torch_fbsde.sampling.simulator import Episodes
from torch_fbsde.storage.archive import nearly_equal
from torch_fbsde.values.frames import CLOUD_RADIUS
from torch_fbsde.values.local import CorrectedValue
from torch_fbsde.values.value import Region

TARGETS = ("one_step", "published")
DIVERGES = (
    "The regression diverges. Try more paths=, less exploration, a smaller dt or another basis=."
)
_FEWEST_PATHS = 16  # for a basis that is no polynomial


def backward_pass(
    problem: ControlProblem,
    paths: Episodes | SampledPaths,
    value: ValueFunction,
    regressor: Regressor | None = None,
    *,
    target: str = "one_step",
    damping: float = 0.0,
    reach: float = REACH,
    seed: int = 0,
) -> BackwardFit:
    """Regress the cost-to-go backward along the `paths`, and set the coefficients of the `value`.

    The paths may follow any control. A polynomial gets the paper's pass, which fits each step to
    the one after it, and so does any basis without parameters that holds all quadratics. Any other
    basis improves on the value as it is, by TD(λ). It so takes ten or twenty passes to look ahead
    over the whole horizon.

    A pass that diverges leaves the value as it was, and warns.

    Args:
        problem: The one that the paths are of.
        paths: From `simulate` or `sample_paths`. They need some `exploration`.
        value: It is changed in place.
        regressor: By default `LeastSquares()`.
        target: For a polynomial. "one_step" is a step of the Bellman equation. "published" is the
            paper's backward equation, which needs G = ΣΓ and thousands of paths.
        damping: For a polynomial, a price on the distance from the paths, which shortens the step
            of the policy. At 1, keeping one state scale away costs half the problem's cost scale.
        reach: Samples further than this from their median, in state scales, are pulled back to
            that distance. The published target leaves them where they are, as does a quadratic in
            over 32 states.
        seed: Of the pass's own random numbers.

    Returns:
        The fit, whose `loss` has gradients in `value.basis`.

    Raises:
        ValueError: If the paths or the value are of another problem, or the basis gives NaN.

    Examples:
        >>> problem = fb.systems.pendulum(dt=0.1)
        >>> value = fb.ValueFunction(problem)
        >>> paths = fb.simulate(problem, fb.Greedy(problem, value), paths=200, exploration=1.0)
        >>> fit = fb.backward_pass(problem, paths, value, fb.LeastSquares())
        >>> value(0.0, problem.x0).item() > 0
        True
    """
    regressor = LeastSquares() if regressor is None else regressor
    if not isinstance(regressor, Regressor):
        raise ValueError(f"regressor is {regressor!r}. Pass one such as LeastSquares().")
    if target not in TARGETS:
        raise ValueError(f"target is {target!r}. Pass 'one_step' or 'published'.")
    damping = as_number("damping", damping, 0)
    reach = as_positive("reach", reach)
    with solver_mode():
        task = task_for(problem, value, "backward_pass")
        if value.fitted.region is Region.DOMAIN:
            raise ValueError("This value is for a domain. Pass a new fb.ValueFunction.")
        sampled = _checked_paths(task, paths)
        dtype = value.times.dtype
        before = copy.deepcopy(value.state_dict())
        fit = None
        try:
            value.double()
            if value.is_stepwise:
                report = polynomial_pass(
                    task, value, sampled, regressor, target, damping, reach, seed
                )
                fit = BackwardFit(value, report.residual, report.condition)
            elif target == "published" or damping:
                raise ValueError("target and damping are for a Chebyshev basis. Leave them out.")
            else:
                fit = _feature_pass(task, value, sampled, regressor, reach, seed)
            fit.residual = float(sampled.group.average(value.times.new_tensor(fit.residual)))
            if not (math.isfinite(fit.residual) and value.coefficients.isfinite().all()):
                fit = BackwardFit(
                    value, math.nan, failure=divergence(task.model, task.scales, sampled.backward())
                )
        finally:
            value.to(dtype)
            if fit is None or fit.failure:
                value.load_state_dict(before)
    if fit.failure and not active_task(problem):
        warn(f"{fit.failure} The value stays as it was.", ConvergenceWarning)
    return fit


def _checked_paths(task: Task, paths: object) -> SampledPaths:
    if not isinstance(paths, Episodes | SampledPaths):
        raise ValueError(f"paths is {type(paths).__name__}. Pass what fb.simulate returns.")
    if paths.problem is not task.problem:
        theirs = model_of(paths.problem, task.model.device).nominal
        if not nearly_equal(fingerprint(theirs), fingerprint(task.model.nominal)):
            raise ValueError(
                "The paths are of another problem. Pass those of fb.simulate(problem, ...) for the "
                "same dynamics, cost, start and time grid."
            )
    if isinstance(paths, SampledPaths):
        return paths
    states = whole_states(task.model, paths)
    return SampledPaths.of(task.problem, states, paths.controls.detach().to(states))


def _feature_pass(
    task: Task,
    value: ValueFunction,
    paths: SampledPaths,
    regressor: Regressor,
    reach: float,
    seed: int,
) -> BackwardFit:
    model = task.model
    fitted = value.fitted
    assert isinstance(fitted, CorrectedValue)
    if paths.count < _FEWEST_PATHS:
        raise ValueError(f"There are {paths.count} paths. Pass at least {_FEWEST_PATHS}.")
    steps = visited_steps(model.steps)
    size = fitted.basis.size
    n = model.state_dim
    require_memory(
        paths.count * (12 * len(steps) * (n + 1) + 40 * size + 12 * n * n) + 8 * size * size,
        f"Fitting {size:,} features to {paths.count:,} paths",
        "Lower paths, or use a smaller basis.",
        model.device,
    )
    states = {}
    for cloud in movable_clouds(task, paths, seed, reach):
        note_controls(value, cloud)
        for step in range(cloud.span.start, cloud.span.stop):
            if step in steps:
                states[step] = cloud.states[step - cloud.first].clone()
    everywhere = torch.cat(list(states.values()))
    if not fitted.frames.whitening.any():
        _standardise(task, fitted, everywhere)
    take_first(value, paths.group)
    _require_finite(fitted, everywhere)
    samples = knot_pass(task, fitted, greedy_policy(task, value), regressor, states, seed)
    pool_features(fitted, paths.group)
    if samples is None:
        return BackwardFit(value, math.nan)
    residual = math.sqrt(relative_error(value, samples[0]))
    return BackwardFit(value, residual, samples=samples, group=paths.group)


def _standardise(task: Task, value: CorrectedValue, x: Tensor) -> None:
    """Map to [−1, 1] a box around the first states (P, n), and the goal to which they will go."""
    reach = CLOUD_RADIUS * x.std(0)
    goal = task.scales.goal[-1]
    lower = torch.minimum(x.mean(0) - reach, goal - task.scales.state / 2)
    upper = torch.maximum(x.mean(0) + reach, goal + task.scales.state / 2)
    value.frames.cover(torch.stack([lower, upper]))


def _require_finite(value: CorrectedValue, x: Tensor) -> None:
    z = value.inputs(0, x[:: 1 + len(x) // 1000])
    is_finite = value.basis(z).isfinite().all(-1)
    if not is_finite.all():
        raise ValueError(
            f"The basis gives NaN or infinity at z = {z[~is_finite][0].tolist()}. It gets "
            "standardised states of either sign, mostly within [-1, 1]. Make it finite everywhere."
        )


def divergence(model: Model, scales: Scales, clouds: Iterable[Cloud]) -> str:
    """What to say of a fit that is not finite. It names any function that is undefined there."""
    for cloud in clouds:
        x = cloud.states
        if cloud.first == model.steps:
            total = model.terminal(x)
        else:
            at = (model.times[cloud.span, None], x, model.rest, model.dt[cloud.span, None])
            total = model.cost(*at) + model.sample(*at, x.new_ones(model.noise_dim)).sum(-1)
        faulty = ~total.isfinite() & ~has_escaped(model, scales, x)
        if faulty.any():
            row, lane = faulty.nonzero()[-1].tolist()
            blame = model.blame(cloud.first + row, x[row, lane], model.rest)
            return f"The regression diverges. {blame} Define it around the paths too."
    return DIVERGES
