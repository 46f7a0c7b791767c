"""The backups of a control problem: each step's regression targets, from the next step's fit."""

from __future__ import annotations

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import matvec, quadratic_form
from torch_fbsde._native import Loop, Rows, Steps
from torch_fbsde.backward.recursion import Recursion
from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.models.affine import AffineModel
from torch_fbsde.models.base import Model
from torch_fbsde.models.penalty import Penalty
from torch_fbsde.models.transition import ControlTerms
from torch_fbsde.policies.lookahead import LookaheadPolicy, Search
from torch_fbsde.policies.valued import ValuedPolicy
from torch_fbsde.regression.base import Fit
from torch_fbsde.sampling.paths import Cloud
from torch_fbsde.sampling.simulator import block_size_under
from torch_fbsde.values.frames import CLOUD_RADIUS
from torch_fbsde.values.value import FittedValue, LogValueFunction


class ControlBackup:
    """Fills in `value`, and the copy of it that `policy` acts on.

    Over an infinite horizon, the value at the start of a `continuation` follows the last step.
    """

    continuation: FittedValue | None = None

    def __init__(
        self,
        model: Model,
        value: FittedValue,
        policy: ValuedPolicy,
        penalty: Penalty | None = None,
    ) -> None:
        self.model = model
        self.value = value
        self.policy = policy
        self.penalty = penalty
        self._native = model.compiles()
        self._noisy = value.basis.is_quadratic or model.is_noisy

    def _targets(self, cloud: Cloud, t: Tensor, dt: Tensor) -> Rows:
        """From a row of the cloud to its targets (M,), alone in a sequence."""
        raise NotImplementedError

    def over(self, cloud: Cloud, fit: Fit) -> Recursion:
        model = self.model
        span = cloud.span
        fitted = torch.zeros_like(self.value.coefficients[0])
        finish = self._finishing(span, fitted)
        store = self._storing(cloud, fitted, finish)
        if cloud.first == model.steps:
            return Recursion(lambda row: self._terminal(cloud.states[0]), store)
        backup = self._targets(cloud, model.times[span], model.dt[span])
        if model.ending.stopping is None:
            return Recursion(lambda row: backup(row)[0], store)
        stops, paid = self.stops(cloud)
        return Recursion(lambda row: paid[row].where(stops[row], backup(row)[0]), store)

    def stops(self, cloud: Cloud) -> tuple[Tensor, Tensor]:
        """Whether paths stop (S, M) at the cloud's samples, and what they would pay there."""
        t = self.model.times[cloud.span, None]
        x = cloud.states
        return self.model.has_stopped(t, x), self._with_penalty(self.model.stop_cost(t, x), x)

    def _terminal(self, x: Tensor) -> Tensor:
        if self.continuation is not None:
            return self.model.discounted(self.model.times[-1], self.continuation.at(0, x))
        model = self.model
        cost = self._with_penalty(model.final_cost(x), x)
        if self.penalty is None:
            return cost
        end = model.times[-1]  # The constraints along the path hold at the final time too.
        return cost + model.discounted(end, model.dt[-1]) * self.penalty(end, x, model.rest)

    def _with_penalty(self, cost: Tensor, x: Tensor) -> Tensor:
        if self.penalty is None:
            return cost
        return cost + self.penalty(self.model.times[-1], x, self.model.rest, True)

    def _finishing(self, span: slice, fitted: Tensor) -> Steps | None:
        """For a quadratic: what writes the convex form of `fitted` (K,) to rows of the span."""
        value = self.value
        if not value.basis.is_quadratic:
            return None
        tables = [each.coefficients[span].unsqueeze(1) for each in (value, self.policy.value)]
        loop = _convexifier(value.frames.dim, fitted.device, self._native)
        finish, _ = loop.stepwise((), (), [fitted.expand(len(tables[0]), 1, -1)], tables)
        return finish

    def _storing(
        self, cloud: Cloud, fitted: Tensor, finish: Steps | None
    ) -> Callable[[int, Tensor], None]:
        values, policies = (
            each.coefficients[cloud.span] for each in (self.value, self.policy.value)
        )

        def store(row: int, coefficients: Tensor) -> None:
            if finish is not None:
                fitted.copy_(coefficients)
                finish(row, row)
            else:
                values[row] = policies[row] = coefficients

        return store


@functools.lru_cache(maxsize=32)
def _convexifier(dim: int, device: torch.device, native: bool) -> Loop:
    """Gives the convex coefficients twice: for the value, and for the controller."""
    basis = Chebyshev(2).build(torch.zeros(1, dim, dtype=torch.float64, device=device))
    return Loop(lambda coefficients: (basis.convexify(coefficients, CLOUD_RADIUS**-2),) * 2, native)


class AffineBackup(ControlBackup):
    """The user's functions run once, for all the steps of a cloud together."""

    model: AffineModel
    policy: LookaheadPolicy

    def __init__(self, model: AffineModel, value: FittedValue, policy: LookaheadPolicy) -> None:
        super().__init__(model, value, policy)
        self._describe = Loop(self._step_terms, self._native and value.unrolls, "compact")
        self._backup = Loop(self._target, self._native and value.unrolls)

    def _step_terms(self, t: Tensor, dt: Tensor, x: Tensor) -> tuple[Tensor, ...]:
        """All of a step that does not depend on the recursion."""
        model = self.model
        uncontrolled, slope, weight = model.control_terms(t, x, dt)
        matrices = (slope, model.noise_factor(t, x, dt), weight)
        running = dt * model.state_cost(t, x)
        return running, uncontrolled, *(matrix.expand(*x.shape[:-1], -1, -1) for matrix in matrices)

    def _target(self, step: Tensor, t: Tensor, dt: Tensor, *per_sample: Tensor) -> tuple[Tensor]:
        raise NotImplementedError

    def _per_sample(self, cloud: Cloud) -> list[Tensor]:
        raise NotImplementedError

    def _targets(self, cloud: Cloud, t: Tensor, dt: Tensor) -> Rows:
        shared = [cloud.steps + 1, t, dt]
        own = self._per_sample(cloud)
        return self._backup.by_row(shared, [*self._describe.map([t, dt], [cloud.states]), *own])


class OneStep(AffineBackup):
    """dt (q + ½ uᵀRu) + E v(x + dt (f + G u) + Σ ΔW), which holds at any sample point x."""

    def _per_sample(self, cloud: Cloud) -> list[Tensor]:
        return [cloud.states]

    def _target(self, step: Tensor, t: Tensor, dt: Tensor, *per_sample: Tensor) -> tuple[Tensor]:
        running, uncontrolled, slope, factor, weight, x = per_sample
        terms = ControlTerms(uncontrolled, slope, weight)
        u = self.policy.decide(step, terms)
        mean = self.model.step(t, x, u, dt, terms)
        expected = self.value.expected(step, mean, factor if self._noisy else None)
        return (running + quadratic_form(weight, u) + expected,)


class GeneralOneStep(ControlBackup):
    """The step's cost under the policy, plus the expected value after it. It holds at any point."""

    policy: LookaheadPolicy

    @functools.cached_property
    def _backup(self) -> Loop:
        return Loop(self._target, self._native and self.policy.suits_loops())

    def _target(self, step: Tensor, t: Tensor, dt: Tensor, x: Tensor) -> tuple[Tensor]:
        model = self.model
        u = self.policy(step, x)
        cost = model.cost(t, x, u, dt)
        if self.penalty is not None:
            cost = cost + model.discounted(t, dt) * self.penalty(t, x, u)
        spread = model.spread(t, x, u, dt, self._noisy)
        search = self.policy.minimiser
        assert isinstance(search, Search)
        return (cost + search.expected(self.value, step + 1, model.step(t, x, u, dt), spread),)

    def _targets(self, cloud: Cloud, t: Tensor, dt: Tensor) -> Rows:
        steps = cloud.steps
        rows = self._backup.by_row([steps, t, dt], [cloud.states])
        if self._backup.is_native:
            return rows
        size = block_size_under(self.model, self.policy)

        def in_blocks(row: int) -> list[Tensor]:
            at = steps[row], t[row], dt[row]
            return [torch.cat([self._target(*at, x)[0] for x in cloud.states[row].split(size)])]

        return in_blocks


class Published(AffineBackup):
    """Y + dt (h − ZᵀK) along the sampled paths, where K = Γū for the sampling control ū.

    At the minimising u, h − ZᵀK = q + ½ uᵀRu + ∇vᵀG (u − ū). The term in (u − ū)² is the next of
    its series: exploration noise grows as the step shrinks, so that term does not vanish.
    """

    def _per_sample(self, cloud: Cloud) -> list[Tensor]:
        assert cloud.following is not None and cloud.drive is not None
        return [cloud.following, cloud.drive]

    def _target(self, step: Tensor, t: Tensor, dt: Tensor, *per_sample: Tensor) -> tuple[Tensor]:
        running, uncontrolled, slope, _, weight, following, applied = per_sample
        u = self.policy.decide(step, ControlTerms(uncontrolled, slope, weight))
        shift = matvec(slope, u - applied)
        value, gradient, hessian = self.value.jet(step, following)
        girsanov = (gradient * shift).sum(-1) + quadratic_form(hessian, shift)
        return (value + running + quadratic_form(weight, u) + girsanov,)


def require_noise_in_controls(model: Model, states: Tensor) -> None:
    """Refuse the published target unless G = ΣΓ at `states` (M, n), at several times."""
    if not isinstance(model, AffineModel) or not model.is_exact:
        raise ValueError(
            "target='published' needs drift(t, x) and control_matrix(t, x), where drift(t, x, u) "
            "or step will not do. It also needs integrator='euler', noise that ignores u, the "
            "control cost ½ uᵀRu and no discount. Write the problem so, or use target='one_step'."
        )
    steps = torch.linspace(0, model.steps - 1, 5, device=model.device).long().unsqueeze(1)
    t = model.times[steps]
    dt = model.dt[steps]
    x = states.expand(5, -1, -1)
    slope = model.control_terms(t, x, dt).slope
    factor = model.noise_factor(t, x, dt)
    # Rows are scaled alike, so that the test does not depend on the states' units.
    rows = slope.norm(dim=-1, keepdim=True) + factor.norm(dim=-1, keepdim=True) + 1e-300
    slope = (slope / rows).nan_to_num()
    factor = (factor / rows).nan_to_num()
    missed = slope - factor @ torch.linalg.pinv(factor, rtol=1e-9) @ slope
    if (missed.norm(dim=-2) > 1e-5 * slope.norm(dim=-2)).any():
        raise ValueError(
            "target='published' needs G = ΣΓ, which means noise in every controlled direction, "
            "and this system has a control without any. Use target='one_step', which accepts it."
        )


class Logarithmic:
    """Regresses log(target − base), where base is `headroom` below the step's lowest target."""

    def __init__(self, inner: ControlBackup, value: LogValueFunction, headroom: float) -> None:
        self.inner = inner
        self.value = value
        self.headroom = headroom

    def over(self, cloud: Cloud, fit: Fit) -> Recursion:
        plain, store = self.inner.over(cloud, fit)

        def targets(row: int) -> Tensor:
            costs = plain(row)
            base = float(costs.min()) - self.headroom
            self.value.base[cloud.first + row] = base
            return (costs - base).log_()

        return Recursion(targets, store)
