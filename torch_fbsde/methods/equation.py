"""The iteration for a general FBSDE."""

from __future__ import annotations

import copy
import math
import statistics
from typing import Any

import torch
from torch import Tensor, nn

from torch_fbsde._core.group import Group
from torch_fbsde._core.limits import require_memory
from torch_fbsde._core.status import SUCCESS, Status, Verdict
from torch_fbsde.api.equation_solution import FBSDESolution
from torch_fbsde.backward.backups.scheme import SCHEMES, DivergenceError
from torch_fbsde.backward.designs.cloud import CloudDesign
from torch_fbsde.backward.recursion import Report, backward_pass
from torch_fbsde.bases.assemble import describe
from torch_fbsde.bases.base import gradient_of
from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.bases.concat import Concat, Piecewise
from torch_fbsde.bases.terminal import Terminal
from torch_fbsde.methods.chain import Iteration, solver_mode
from torch_fbsde.methods.options import Options
from torch_fbsde.problems.fbsde import FBSDE, Equation
from torch_fbsde.regression.learning import Lesson
from torch_fbsde.regression.least_squares import LeastSquares
from torch_fbsde.sampling.forward import Forward, Shift
from torch_fbsde.sampling.paths import stored_numbers
from torch_fbsde.values.equation import EquationValue

_START_SPREAD = 0.25  # of the horizon
_RIDGE = 1e-4
_AGREEMENT = 0.25  # of the equation's size. The estimate corrects a fit that is nearer than this.
_REMEDY = "Try a smaller dt, more paths= or another basis=."


def default_basis(equation: Equation) -> nn.Module:
    """Features of the terminal function, and polynomials whose order falls with the dimension."""
    dim = equation.state_dim
    if dim == 1:  # A kink needs a high order only near the end. Earlier, that would fit noise.
        late = float(torch.lerp(equation.times[0], equation.times[-1], 0.7))
        return Piecewise(
            *(Concat(Chebyshev(k, bounded=True), Chebyshev(2)) for k in (7, 14)),
            switch_times=[late],
        )
    order = {2: 7, 3: 4, 4: 3, 5: 3}.get(dim, 2 if dim <= 10 else 0)
    polynomials = [Chebyshev(order, bounded=True)] if order else []
    return Concat(*polynomials, Chebyshev(2 if dim <= 3 else 1), Terminal())


class EquationIteration(Iteration):
    """Fit Y and Z backward on one set of paths, then estimate the start value on a fresh set.

    The next iteration samples with K = ∂h/∂z, for which the estimate is least sensitive to errors
    in Z. For a control problem's driver, that is sampling under the new controller.
    """

    default_iterations = 20

    def __init__(self, problem: FBSDE, options: Options, group: Group) -> None:
        super().__init__(options, group)
        self.equation = equation = Equation(problem, options.device)
        self.basis = default_basis(equation) if options.basis is None else options.basis
        self.value = EquationValue(equation, self.basis, options.seed)
        size, width = self.value.basis.size, equation.state_dim + 2 * equation.noise_dim
        self.paths = options.paths or (
            2**15 if equation.state_dim == 1 else 2**14 if equation.state_dim <= 20 else 2**12
        )
        if self.paths < 4 * group.size:
            raise ValueError(f"paths is {self.paths}. Pass at least {4 * group.size}.")
        own = self.paths // group.size
        require_memory(
            2 * stored_numbers(equation.steps, own * width) + 10 * own * (size + width),
            f"Sampling {self.paths:,} paths of {equation.steps:,} steps with {size:,} features",
            "Lower paths, use a smaller basis, or raise dt.",
        )
        self.regressor = options.regressor
        if isinstance(self.regressor, LeastSquares) and self.regressor.ridge is None:
            self.regressor = LeastSquares(_RIDGE)
        self.tolerance = options.tolerance or 1e-3
        self.forward = Forward(equation, options.integrator, options.sampling, group)
        self._floor = equation.x0.new_zeros(self.value.frames.dim)
        self._lesson: Lesson | None = None
        self.estimate, self.error = math.nan, math.inf
        self._size = math.inf  # of what the terminal function and the driver contribute
        self._z_correction = equation.x0.new_zeros(equation.noise_dim)

    def _shift(self, value: EquationValue, fitted: bool) -> Shift | None:
        """K. Until there is a fit, the terminal function stands in for v."""
        equation = self.equation
        if equation.has_girsanov_drift:
            return lambda step, x: equation.girsanov_drift(equation.times[step], x)

        def sensitivity(step: int, x: Tensor) -> Tensor:
            y, z = value.pair(step, x, as_terminal=not fitted)
            with torch.enable_grad():
                h = equation.driver(equation.times[step], x, y, z.requires_grad_())
                push = gradient_of(h, z, keep_graph=False).nan_to_num_(0, 0, 0)
            # A poor fit in the tails must not throw paths further than the noise does in a step.
            return push.clamp_(-(limit := float(equation.dt[step]) ** -0.5), limit)

        return sensitivity if self._driver_reads_z() else None

    def _driver_reads_z(self) -> bool:
        equation = self.equation
        x = equation.x0.expand(2, -1)
        with torch.enable_grad():
            z = x.new_ones(2, equation.noise_dim, requires_grad=True)
            h = equation.driver(equation.times[0], x, equation.terminal(x), z)
            return (
                h.requires_grad
                and torch.autograd.grad(h.sum(), z, allow_unused=True)[0] is not None
            )

    def _calibrate(self, final: Tensor) -> None:
        """Learn `Terminal`'s summaries and the frames' floor from the final states."""
        equation, group, value = self.equation, self.group, self.value
        payoff = equation.require_finite(
            "terminal", equation.terminal(final), equation.steps, final
        )
        if value._summarised:
            centre = group.mean(final, 0)
            offset = final - centre
            features = torch.cat([torch.ones_like(payoff[:, None]), offset, offset.square()], -1)
            weights = LeastSquares()._prepare(features.unsqueeze(0), group, 0)(0, payoff)
            # A weight that is only rounding error would become a random feature.
            effect = weights.abs() * group.mean(features.square(), 0).sqrt()
            weights = torch.where(effect > 1e-7 * effect.max(), weights, 0.0)
            value.trend.copy_(torch.cat([centre, weights[1:]]).reshape(3, -1))
        points = value.coordinates(final)
        deviation = group.mean((points - group.mean(points, 0)).square(), 0).sqrt()
        self._floor = torch.where(deviation > 0, 0.01 * deviation, 1.0)

    def _fit(self, cautious: bool = False) -> Report:
        options, value = self.options, self.value
        shift = self._shift(self._snapshot(), bool(self.history))
        paths = self.forward.sample(
            self.paths, shift, _START_SPREAD * options.exploration, *self._key("fit")
        )
        self._calibrate(paths.final)
        design = CloudDesign(value, self.regressor, self._floor, self.group, options.seed)
        design.learn(self._lesson)
        scheme = SCHEMES[options.scheme](value, options.control_variate, cautious)
        report = backward_pass(
            map(design.place, paths.backward()), design, scheme, self.equation.steps, self.group
        )
        self._lesson = design.lesson(report.samples)
        return report

    def _estimate(self) -> tuple[float, float]:
        """Y₀ and its standard error, on paths from x0 that the fit has not seen."""
        group, options = self.group, self.options
        paths = self.forward.sample(
            self.paths, self._shift(self.value, True), 0, *self._key("estimate")
        )
        scheme, means = SCHEMES[options.scheme](self.value, options.control_variate), []
        for cloud in paths.backward():
            means.append(group.mean(cloud.states, 1))
            for row in reversed(range(len(cloud.states))):
                scheme.absorb(cloud, row)
        self._size = self._measure(paths.final)
        self.mean_paths.append(torch.cat(means[::-1]).cpu())
        totals = scheme.totals - group.mean(scheme.totals, 1).unsqueeze(1)
        # Where the fit is poor the control variate adds noise, so only its useful part is taken.
        hedge = totals[0] - totals[1]
        useful = (
            (group.mean(hedge * totals[0], 0) / group.mean(hedge * hedge, 0))
            .nan_to_num(0)
            .clamp(0, 1)
        )
        samples = torch.lerp(scheme.totals[0], scheme.totals[1], useful * options.control_variate)
        pairs = samples[: len(samples) // 2 * 2].reshape(-1, 2).mean(-1)
        mean = group.mean(pairs, 0)

        # What is still correlated with the first increment is the error of the fitted Z.
        assert cloud.drive is not None
        increment = cloud.drive[0, :, : self.equation.noise_dim]
        leftover = group.mean(totals[1].unsqueeze(1) * increment, 0) / self.equation.dt[0]
        self._z_correction = leftover if options.control_variate else torch.zeros_like(leftover)
        return float(mean), math.sqrt(
            float(group.mean((pairs - mean).square(), 0)) / (self.paths // 2 - 1)
        )

    def _measure(self, final: Tensor) -> float:
        """The root mean square of |g| + T |h(T, x, 0, 0)| over the final states (M, n)."""
        equation, z = self.equation, final.new_zeros(len(final), self.equation.noise_dim)
        source = equation.driver(equation.times[-1], final, z[:, 0], z).nan_to_num(0, 0, 0)
        sizes = equation.terminal(final).abs() + equation.dt.sum() * source.abs()
        return float(self.group.mean(sizes.square(), 0).sqrt())

    def _step(self) -> dict[str, float]:
        before = copy.deepcopy(self.value.state_dict())
        try:
            try:
                report = self._fit()
            except DivergenceError:  # The first paths may be poor, and a rough fit improves them.
                if self.history or self.group.size > 1:
                    raise
                report = self._fit(cautious=True)
            value, stderr = self._estimate()
            if not math.isfinite(value + stderr):
                raise DivergenceError("The estimate on fresh paths is not finite.")
        except DivergenceError as error:
            self.value.load_state_dict(before)
            self.failure = Verdict(Status.FIT_FAILED, f"{error} {_REMEDY}")
            return {}
        fitted = float(self.value.at(0, self.equation.x0))
        record = {"estimate": value, "estimate_stderr": stderr, "fitted": fitted}
        self._pool([*self.history, record])
        return record | {
            "value": self.estimate,
            "value_stderr": self.error,
            "residual": report.residual,
            "condition": report.condition,
        }

    def _pool(self, records: list[dict[str, float]]) -> None:
        """Average the latest estimates that agree with one another, and decide whether to stop."""
        value, stderr = records[-1]["estimate"], records[-1]["estimate_stderr"]
        slack = self.tolerance * abs(value)
        pool = [records[-1]]
        for record in reversed(records[:-1]):
            noisier = record["estimate_stderr"] > 2 * stderr + slack
            if noisier or abs(record["estimate"] - value) > slack + 4 * stderr:
                break
            pool.append(record)
        values = [record["estimate"] for record in pool]
        variance = statistics.fmean(record["estimate_stderr"] ** 2 for record in pool)
        variance = max(variance, statistics.variance(values)) if len(pool) > 1 else variance
        self.estimate, self.error = statistics.fmean(values), math.sqrt(variance / len(pool))
        self.at_rest = len(pool) >= 8 or (len(pool) >= 2 and self.error <= slack + 1e-14)

    def _snapshot(self) -> EquationValue:
        return copy.deepcopy(self.value, {id(self.equation): self.equation})

    def solution(self) -> FBSDESolution:
        if math.isnan(self.estimate):
            reason = self.failure.reason if self.failure else "Run an iteration first."
            raise RuntimeError(f"The solve has no result. {reason}")
        with solver_mode():
            value = self._snapshot().requires_grad_(False)
            correction = self.estimate - float(value.at(0, self.equation.x0))
        verdict = self.unrest or self._mismatch(correction) or SUCCESS
        return FBSDESolution(
            value,
            [correction, *self._z_correction.tolist()],
            self.error,
            self.options.integrator,
            verdict.status,
            verdict.reason,
            list(self.history),
        )

    def _mismatch(self, correction: float) -> Verdict | None:
        """Whether the fit at the start is too far from the estimate for either to be trusted."""
        if abs(correction) + self.error <= _AGREEMENT * (abs(self.estimate) + self._size) + 1e-14:
            return None
        return Verdict(
            Status.VALUE_MISMATCH,
            f"The value on fresh paths is {self.estimate:.4g} ± {self.error:.2g}, but the fitted "
            f"one is {self.estimate - correction:.4g}. {_REMEDY}",
        )

    def settings(self) -> dict[str, Any]:
        names = ("seed", "integrator", "scheme", "sampling", "control_variate", "exploration")
        chosen = {
            "basis": describe(self.basis),
            "regressor": repr(self.options.regressor),
            "paths": self.paths,
            "tolerance": self.tolerance,
        }
        return {name: getattr(self.options, name) for name in names} | chosen

    def fingerprint(self) -> Tensor:
        return self.equation.fingerprint()

    def state_dict(self) -> dict[str, Any]:
        own = {
            "value": self.value.state_dict(),
            "lesson": self._lesson and list(self._lesson),
            "size": self._size,
        }
        return (
            super().state_dict() | own | {"result": [self.estimate, self.error, self._z_correction]}
        )

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.value.load_state_dict(state["value"])
        self._lesson = state["lesson"] and Lesson(
            *(t.to(self.equation.device) for t in state["lesson"])
        )
        self.estimate, self.error, self._z_correction = state["result"]
        self._size = state["size"]
