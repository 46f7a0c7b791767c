"""The regression targets of a control problem."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import matvec, quadratic_form
from torch_fbsde._core.group import Group
from torch_fbsde._native import Family, Loop
from torch_fbsde.backward.recursion import Recursion
from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.policy.controller import Controller
from torch_fbsde.problems.control import Model
from torch_fbsde.regression.base import Fit
from torch_fbsde.sampling.paths import Cloud
from torch_fbsde.sampling.simulator import compiles
from torch_fbsde.values.frames import CLOUD_RADIUS
from torch_fbsde.values.log_value import LogValueFunction
from torch_fbsde.values.value import ValueFunction

_BACKUPS: dict[object, dict[object, object]] = {}


class ControlTarget:
    """Fills in `value` (v) and the function w that `controller` acts on.

    A full step has w = v. A shortened one has w = (1 − step_size) previous + step_size v. Either
    way v is the value of acting on w, because the blend happens inside the pass.
    """

    def __init__(self, model: Model, value: ValueFunction, controller: Controller) -> None:
        self.model, self.value, self.controller = model, value, controller
        self.previous: ValueFunction | None = None
        self.step_size = 1.0
        self._native = compiles(model)
        self._noisy = value.basis._is_quadratic or model.is_noisy
        self._describe = Loop(self._step_terms, self._native, layout="compact")
        family = None
        if not model.transition.has_own_step:  # Then no code of the user's is in the backup.
            structure = (
                type(self),
                controller._structure(),
                controller._value is value,
                self._noisy,
            )
            family = Family(
                _BACKUPS.setdefault(structure, {}), [*controller._tables(), value.coefficients]
            )
        self._backup = Loop(self._target, self._native and value.unrolls, family)

    def _step_terms(self, t: Tensor, dt: Tensor, x: Tensor) -> tuple[Tensor, ...]:
        """All of a step that does not depend on the recursion, so that it is batched over time."""
        model = self.model
        weight = dt[..., None, None] * model.cost.control_weight(t, x)
        coast, gain = model.transition.affine(t, x, dt)
        matrices = (gain, model.transition.spread(t, x, dt), weight)
        return (
            dt * model.running_cost(t, x),
            coast,
            *(m.expand(*x.shape[:-1], -1, -1) for m in matrices),
        )

    def both_ways(self, steps: Tensor, x: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """The terms at `steps` (S,) and states (S, M, n): from the loop, and from PyTorch."""
        t, dt = self.model.times[steps], self.model.dt[steps]
        eager = self._step_terms(t.unsqueeze(1), dt.unsqueeze(1), x)
        return list(self._describe.map([t, dt], [x])), list(eager)

    def _target(self, step: Tensor, t: Tensor, dt: Tensor, *per_sample: Tensor) -> tuple[Tensor]:
        raise NotImplementedError

    def _per_sample(self, cloud: Cloud) -> list[Tensor]:
        raise NotImplementedError

    def over(self, cloud: Cloud, fit: Fit) -> Recursion:
        model, span = self.model, cloud.span
        if cloud.first == model.steps:
            return Recursion(
                lambda row: model.cost.terminal(cloud.states[0]), self._storing(cloud, fit)
            )
        t, dt = model.times[span], model.dt[span]
        if (gains := self.controller._gains) is not None:
            gains[1:][span] = model.transition.affine(t, self.value.frames.centre[span], dt)[1]
        terms = self._describe.map([t, dt], [cloud.states])
        backup = self._backup.by_row([cloud.steps + 1, t, dt], [*terms, *self._per_sample(cloud)])
        return Recursion(lambda row: backup(row)[0], self._storing(cloud, fit))

    def _storing(self, cloud: Cloud, fit: Fit) -> Callable[[int, Tensor], None]:
        value, policy = self.value, self.controller._value
        values, policies = value.coefficients[cloud.span], policy.coefficients[cloud.span]
        finish, rows = None, values.unbind()
        if value.basis._is_quadratic:
            loop = _convexifier(value.frames.dim, values.device, self._native)
            finish = loop.by_row_into(
                [values.unsqueeze(1)], [values.unsqueeze(1), policies.unsqueeze(1)]
            )
        if self.step_size < 1:
            assert self.previous is not None
            before = self.previous.at(cloud.steps.unsqueeze(1), cloud.states)

        def store(row: int, coefficients: Tensor) -> None:
            rows[row].copy_(coefficients)
            if finish is not None:
                finish(row)
            elif policy is not value:
                policies[row] = coefficients
            if self.step_size < 1:
                policies[row].lerp_(fit(row, before[row]), 1 - self.step_size)

        return store


@functools.lru_cache(maxsize=32)
def _convexifier(dim: int, device: torch.device, native: bool) -> Loop:
    """Gives the convex coefficients twice: for the value, and for the controller."""
    basis = Chebyshev(2).build(torch.zeros(1, dim, dtype=torch.float64, device=device))
    return Loop(
        lambda coefficients: (basis._convexify(coefficients, CLOUD_RADIUS**-2),) * 2, native
    )


class OneStep(ControlTarget):
    """dt (q + ½ uᵀRu) + E v(x + dt (f + G u) + Σ ΔW), which holds at any sample point x."""

    def _per_sample(self, cloud: Cloud) -> list[Tensor]:
        return [cloud.states]

    def _target(self, step: Tensor, t: Tensor, dt: Tensor, *per_sample: Tensor) -> tuple[Tensor]:
        running, coast, gain, spread, weight, x = per_sample
        u = self.controller._decide(step, coast, gain, weight)
        mean = self.model.transition.advance(t, x, u, dt, (coast, gain))
        if self.value.basis._is_quadratic:
            value, _, hessian = self.value.jet(step, mean)
            expected = value + 0.5 * ((hessian @ spread) * spread).sum((-2, -1))
        elif self._noisy:
            # A ± pair along each noise channel has the right mean and covariance.
            channels = spread.shape[-1]
            offsets = math.sqrt(channels) * spread.mT
            points = mean.unsqueeze(-2) + torch.cat([offsets, -offsets], -2)
            expected = self.value.at(step, points).sum(-1) / (2 * channels)
        else:
            expected = self.value.at(step, mean)
        return (running + quadratic_form(weight, u) + expected,)


class Published(ControlTarget):
    """Y + dt (h − ZᵀK) along the sampled paths, where K = Γū for the sampling control ū.

    At the minimising u, h − ZᵀK = q + ½ uᵀRu + ∇vᵀG (u − ū). The term in (u − ū)² is the next of
    its series: exploration noise grows as the step shrinks, so that term does not vanish.
    """

    def _per_sample(self, cloud: Cloud) -> list[Tensor]:
        assert cloud.following is not None and cloud.drive is not None
        return [cloud.following, cloud.drive]

    def _target(self, step: Tensor, t: Tensor, dt: Tensor, *per_sample: Tensor) -> tuple[Tensor]:
        running, coast, gain, _, weight, following, applied = per_sample
        u = self.controller._decide(step, coast, gain, weight)
        shift = matvec(gain, u - applied)
        value, gradient, hessian = self.value.jet(step, following)
        girsanov = (gradient * shift).sum(-1) + quadratic_form(hessian, shift)
        return (value + running + quadratic_form(weight, u) + girsanov,)


class Logarithmic:
    """Regresses log(target − base), where base is `headroom` below the step's lowest target.

    No value can exceed the cost of idling for a step plus the highest value after it. Capping
    targets there stops a fit's overshoot from compounding.
    """

    def __init__(
        self, inner: ControlTarget, value: LogValueFunction, headroom: float, group: Group
    ) -> None:
        self.inner, self.value, self.headroom, self.group = inner, value, headroom, group
        self._highest = math.inf
        # Where the fit continues beyond its samples, so may the values after a step.
        self._leeway = 0.0 if value.frames.reach == 1 else 0.25

    def over(self, cloud: Cloud, fit: Fit) -> Recursion:
        plain, store = self.inner.over(cloud, fit)
        model, idle = self.inner.model, [0.0]
        if cloud.first < model.steps:
            rest = model.clip(model.x0.new_zeros(model.control_dim))
            costs = model.step_cost(
                model.times[cloud.span, None], cloud.states, rest, model.dt[cloud.span, None]
            )
            idle = (-self.group.lowest(-costs.amax(1))).tolist()

        def targets(row: int) -> Tensor:
            costs = plain(row).clamp(max=self._highest + idle[row])
            lowest, highest = self.group.lowest(torch.stack([costs.min(), -costs.max()])).tolist()
            self.value.base[cloud.first + row] = base = lowest - self.headroom
            self._highest = -highest + self._leeway * (-highest - lowest)
            return (costs - base).log_()

        return Recursion(targets, store)


def require_noise_in_controls(model: Model, states: Tensor) -> None:
    """Refuse the published target unless G = ΣΓ at `states` (M, n), at several times."""
    if model.transition.has_own_step:
        raise ValueError(
            "target='published' needs drift and control_matrix, not a step method. Use "
            "target='one_step'."
        )
    steps = torch.linspace(0, model.steps - 1, 5, device=model.device).long().unsqueeze(1)
    t, dt, x = model.times[steps], model.dt[steps], states.expand(5, -1, -1)
    gain, spread = model.transition.affine(t, x, dt)[1], model.transition.spread(t, x, dt)
    # Rows are scaled alike, so that the test does not depend on the states' units.
    rows = gain.norm(dim=-1, keepdim=True) + spread.norm(dim=-1, keepdim=True) + 1e-300
    gain, spread = (gain / rows).nan_to_num(), (spread / rows).nan_to_num()
    missed = gain - spread @ torch.linalg.pinv(spread, rtol=1e-9) @ gain
    if (missed.norm(dim=-2) > 1e-5 * gain.norm(dim=-2)).any():
        raise ValueError(
            "target='published' needs G = ΣΓ, which means noise in every controlled direction, "
            "and this system has a control without any. Use target='one_step', which accepts it."
        )
