"""The backward pass for a quadratic in many states, which regresses the slopes of its targets.

A quadratic has n² / 2 features, so the work of regressing values on them grows as n⁴ or faster. Its
gradient is linear, and so needs only n features. With y_i the one-step target of `bellman.py`:

    ∇v_i(x) = p_i + H_i (x − x̄_i)  ←  the linear regression of ∇y_i on the samples X_i.

By Stein's lemma, H_i is the mean curvature of y_i over the cloud. The constant makes the mean error
of the values zero.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from torch_fbsde._algebra.differences import Jet
from torch_fbsde._algebra.linalg import positive_part, wrap_angles
from torch_fbsde._core.clock import look_at_clock
from torch_fbsde._core.random import normal, stream
from torch_fbsde.backward.recursion import Report
from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.parts.bellman import BellmanErrors, Slopes, mean_slopes, terminal_errors
from torch_fbsde.parts.task import Task
from torch_fbsde.policies.lookahead import LookaheadPolicy
from torch_fbsde.sampling.paths import Cloud
from torch_fbsde.values.value import FittedValue

MOST_REGRESSED_STATES = 32  # With more, a quadratic gets this pass.
SAMPLES_PER_STATE = 4


def slope_pass(
    task: Task,
    policy: LookaheadPolicy,
    clouds: Iterable[Cloud],
    jitter: Tensor,
    damping: Tensor,
    seed: int,
) -> Report:
    """Set the quadratic for which the `policy` is greedy.

    Args:
        jitter: (n,): the deviation of the noise that tells repeated samples apart.
        damping: (N + 1, n): what is added to the diagonal of each Hessian.
    """
    model = task.model
    value = policy.value
    generator = stream(seed, "slopes", device=model.device)
    count = SAMPLES_PER_STATE * model.state_dim
    value.frames.whitening[:] = (1 / task.scales.state).diag()
    bellman_errors = BellmanErrors(task, value, policy)
    residuals = []
    for cloud in clouds:
        for step, states in zip(cloud.steps.flip(0), cloud.states.flip(0), strict=True):
            look_at_clock()
            x = states[torch.arange(count) % len(states)]
            x = x + jitter * normal(x.shape, generator)
            if step == model.steps:
                errors = terminal_errors(task, value, x)
            else:
                noise = normal((count, model.noise_dim), generator)
                errors = bellman_errors(step, x, noise)
            targets = Slopes(*map(torch.add, errors.fitted, errors.bellman))
            residuals.append(_fit(task, value, step, x, targets, damping[step]))
    return Report(float(torch.stack(residuals).max()), math.nan, [])


def _fit(
    task: Task, value: FittedValue, step: Tensor, x: Tensor, targets: Slopes, damping: Tensor
) -> Tensor:
    """Fit one step. Returns the residual of the values, relative to their deviation."""
    middle = x.median(0).values
    offsets = wrap_angles(x - middle, task.model.periodic)
    value.frames.centre[step] = middle + offsets.mean(0)
    offsets = offsets - offsets.mean(0)
    slopes = mean_slopes(task, x, targets.gradients).nan_to_num(0, 0, 0)
    hessian = positive_part((slopes + slopes.T) / 2) + damping.diag()
    gradient = targets.gradients.mean(0)
    errors = targets.values - (offsets * (gradient + offsets @ hessian / 2)).sum(-1)
    unit = task.scales.state
    jet = Jet(errors.mean(), unit * gradient, unit.outer(unit) * hessian)
    assert isinstance(value.basis, Chebyshev)
    value.coefficients[step] = value.basis.collapse(jet)
    return errors.std() / targets.values.std().clamp(min=torch.finfo(x.dtype).tiny)
