"""Which steps follow a plant, judged by its modes.

A mode is an eigenvalue λ of ∂f/∂x, and z = λ dt. One that lasts for L = min(N, 1 / |Re z|) steps
gathers the relative error

    L |z|⁵ / (120 k⁴)     in k Runge–Kutta steps to each dt,
    L |z|³ / (100 k²)     in k implicit ones.

One that is gone within a step needs only to be damped. Implicit steps always do that, and
Runge–Kutta steps do if k > |z| / 1.5.
"""

from __future__ import annotations

import copy
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._algebra import differences
from torch_fbsde.problems.calls import times_like
from torch_fbsde.problems.control import MOST_SUBSTEPS, ControlProblem
from torch_fbsde.problems.dynamics import Dynamics, velocity

_ERROR = 0.02  # that a mode may gather
_GONE = -3.0  # Below this Re z, a step leaves less than 5% of a mode.
_DAMPED = 1.5  # the largest |z| of one Runge–Kutta step on such a mode
_MOST_EXPLICIT = 8  # steps to each dt for damping alone. Implicit ones are then cheaper.
_MOST_FINER = 8  # times the present substeps, since the modes may be those of paths gone astray
_SLOW_MODE = 0.1  # Below this |z|, the growth under Euler's steps may do no harm.
_WIDTH = 1e-5  # of differences, times 1 + |x|
_KINK = 0.1  # A slope that changes by this part with the width is that of a jump or a kink.


class StepScheme(NamedTuple):
    """The `integrator` and the `substeps` of a `ControlProblem`."""

    integrator: str
    substeps: int = 1


EULER = StepScheme("euler")
RUNGE_KUTTA = StepScheme("rk4")


def on_scheme(problem: ControlProblem, scheme: StepScheme) -> ControlProblem:
    """As `problem.replace`, but without trying its functions again."""
    other = copy.copy(problem)
    other.integrator, other.substeps = scheme
    return other


def modes_of(dynamics: Dynamics, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
    """The eigenvalues (..., n) of ∂f/∂x, at times (...), states (..., n) and controls (..., m)."""
    size = 1 + x.abs()

    def drift(offsets: Tensor) -> Tensor:
        states = x.unsqueeze(-2) + size.unsqueeze(-2) * offsets
        controls = u.unsqueeze(-2).expand(*states.shape[:-1], -1)
        return velocity(dynamics, times_like(t[..., None], states), states, controls)

    origin = x.new_zeros(x.shape[-1])
    narrow = differences.jacobian(drift, origin, origin + _WIDTH)
    wide = differences.jacobian(drift, origin, origin + 2 * _WIDTH)
    jacobian = narrow.where((narrow - wide).abs() <= _KINK * narrow.abs(), 0.0) / size.unsqueeze(-2)
    return torch.linalg.eigvals(jacobian.nan_to_num(0, 0, 0).cpu())


def accurate_scheme(modes: Tensor, dt: float, steps: int) -> StepScheme:
    """The cheapest above Euler's for these `modes`. It may have more substeps than are allowed."""
    z = modes * dt
    lifetimes = (1 / z.real.abs()).clamp(1, steps)
    lasting = z.abs().where(z.real > _GONE, 0.0)
    for_accuracy = float((lifetimes * lasting**5 / (120 * _ERROR)).max()) ** (1 / 4)
    for_damping = float(z.abs().max()) / _DAMPED
    if for_damping <= max(_MOST_EXPLICIT, for_accuracy):
        needed = max(for_accuracy, for_damping)
        return RUNGE_KUTTA if needed <= 1 else StepScheme("rk4", 2 * math.ceil(needed / 2))
    implicit = float((lifetimes * lasting**3 / (100 * _ERROR)).max()) ** (1 / 2)
    return StepScheme("implicit", math.ceil(max(1, implicit)))


def followable_scheme(modes: Tensor, durations: Tensor) -> StepScheme:
    """The `accurate_scheme` for steps of these `durations` (N,). Too many substeps are refused."""
    dt = float(durations.max())
    scheme = accurate_scheme(modes, dt, len(durations))
    if scheme.substeps <= MOST_SUBSTEPS:
        return scheme
    rate = float(modes.abs().where(modes.real * dt > _GONE, 0.0).max())
    longest = dt * MOST_SUBSTEPS / scheme.substeps
    raise ValueError(
        f"No step can follow this plant within {MOST_SUBSTEPS} substeps of dt = {dt:.3g}. Its "
        f"fastest mode that does not die out has the rate {rate:.3g}, and needs steps of "
        f"{longest / MOST_SUBSTEPS:.2g}. Pass a dt below {longest:.2g} or as many more steps, or "
        "leave that mode out of the model. If the plant is discrete, pass integrator='euler'."
    )


def first_scheme(modes: Tensor, durations: Tensor) -> StepScheme:
    """Euler's, unless they make a mode grow that is too fast for one Runge–Kutta step."""
    scheme = followable_scheme(modes, durations)
    z = modes * float(durations.max())
    is_unstable = ((1 + z).abs() > 1) & (z.abs() > _SLOW_MODE)
    return scheme if scheme != RUNGE_KUTTA and is_unstable.any() else EULER


def finer_scheme(present: StepScheme, accurate: StepScheme) -> StepScheme:
    """One that shows the error of the `present` scheme."""
    if present == EULER:  # Where these steps are unstable, Euler's are too.
        return RUNGE_KUTTA
    integrator = "implicit" if present.integrator == "implicit" else accurate.integrator
    substeps = min(accurate.substeps, _MOST_FINER * present.substeps, MOST_SUBSTEPS)
    if present.integrator == integrator:
        substeps = max(substeps, 2 * present.substeps)
    return StepScheme(integrator, substeps)
