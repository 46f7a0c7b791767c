"""The method for a general FBSDE."""

from __future__ import annotations

import copy
import math
import statistics
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.jets import gradient_of
from torch_fbsde._core.group import Group
from torch_fbsde._core.limits import require_memory
from torch_fbsde.backward.backups.explicit import Explicit
from torch_fbsde.backward.backups.scheme import DivergenceError
from torch_fbsde.backward.backups.trapezoid import Trapezoid
from torch_fbsde.backward.designs.cloud import CloudDesign
from torch_fbsde.backward.recursion import Report, backward_pass
from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.bases.concat import Concat, Piecewise
from torch_fbsde.bases.terminal import Terminal
from torch_fbsde.methods.base import History, Iteration, Method, Progress, State, stored_tensors
from torch_fbsde.methods.options import Options
from torch_fbsde.problems.fbsde import Equation
from torch_fbsde.regression.learning import TrainingSet
from torch_fbsde.regression.least_squares import LeastSquares
from torch_fbsde.sampling.forward import Forward, Shift
from torch_fbsde.sampling.paths import stored_numbers
from torch_fbsde.values.equation import EquationValue

ITERATIONS = 20  # which leaves room for `_ENOUGH` estimates after a poor beginning
REMEDY = "Try a smaller dt, more paths= or another basis=."
_SCHEMES = {"explicit": Explicit, "trapezoid": Trapezoid}
_TOLERANCE = 1e-3  # of the value, which is below the usual bias of the time step
_PATHS = ((1, 2**15), (20, 2**14), (math.inf, 2**12))  # up to so many dimensions: paths cost more
_START_SPREAD = 0.25  # of the horizon, for which starts diffuse so that early fits have a cloud
_RIDGE = 1e-4  # The targets are noisy, and a weaker ridge lets the fit explode in two dimensions.
_THINNEST = 0.01  # of the final deviation: the least that a frame assumes
_ENOUGH = 8  # estimates that agree. More would only shrink an error that is reported anyway.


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


@dataclass(kw_only=True)
class EquationState(State):
    value: EquationValue
    z_correction: Tensor  # (p,): what the fresh paths add to the fitted Z at the start
    training_set: TrainingSet | None = None
    estimate: float = math.nan  # of the value at the start
    error: float = math.inf  # its standard error
    size: float = math.inf  # of what the terminal function and the driver contribute
    failure: str = ""


class EquationMethod(Method[EquationState]):
    """Fit Y and Z backward on one set of paths, then estimate the start value on a fresh set.

    The next step samples with K = ∂h/∂z, for which the estimate is least sensitive to errors in Z.
    For a control problem's driver, that is sampling under the new controller.
    """

    name = "equation"

    def __init__(self, equation: Equation, options: Options, group: Group) -> None:
        self.equation, self.options, self.group = equation, options, group
        self.basis = default_basis(equation) if options.basis is None else options.basis
        self._value = EquationValue(equation, self.basis, options.seed)
        size, width = self._value.basis.size, equation.state_dim + 2 * equation.noise_dim
        self.paths = options.paths or next(n for dim, n in _PATHS if equation.state_dim <= dim)
        if self.paths < 4 * group.size:
            raise ValueError(f"paths is {self.paths}. Pass at least {4 * group.size}.")
        own = self.paths // group.size
        require_memory(
            2 * stored_numbers(equation.steps, own * width) + 10 * own * (size + width),
            f"Sampling {self.paths:,} paths of {equation.steps:,} steps with {size:,} features",
            "Lower paths, use a smaller basis, or raise dt.",
        )
        self._regressor = options.regressor
        if isinstance(self._regressor, LeastSquares) and self._regressor.ridge is None:
            self._regressor = LeastSquares(_RIDGE)
        self.tolerance = options.tolerance or _TOLERANCE
        self._forward = Forward(equation, options.integrator, options.sampling, group)
        self._scheme = _SCHEMES[options.scheme]

    def init(self, start: None) -> EquationState:
        zeros = self.equation.x0.new_zeros(self.equation.noise_dim)
        return EquationState(value=self._value, z_correction=zeros)

    def restore(self, stored: dict[str, Any]) -> EquationState:
        self._value.load_state_dict(stored["value"])
        rebuilt: dict[str, Any] = {
            "progress": Progress(stored["progress"]),
            "value": self._value,
            "training_set": stored_tensors(stored["training_set"], TrainingSet, self.equation.x0),
        }
        return EquationState(**(stored | rebuilt))

    def result(self, state: EquationState) -> EquationState:
        return state

    def step(self, state: EquationState, history: History) -> Iteration:
        before, key = copy.deepcopy(state.value.state_dict()), (self.options.seed, len(history))
        try:
            try:
                report = self._fit(state, key)
            except DivergenceError:  # The first paths may be poor, and a rough fit improves them.
                if history or self.group.size > 1:
                    raise
                report = self._fit(state, key, cautious=True)
            record, mean_path = self._estimate(state, key)
        except DivergenceError as error:
            state.value.load_state_dict(before)
            state.progress, state.failure = Progress.FAILED, f"{error} {REMEDY}"
            return Iteration({}, None)
        record["fitted"] = float(state.value.at(0, self.equation.x0))
        self._pool(state, [*history, record])
        record |= {"value": state.estimate, "value_stderr": state.error}
        record |= {"residual": report.residual, "condition": report.condition}
        return Iteration(record, mean_path)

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

    def _calibrate(self, value: EquationValue, final: Tensor) -> Tensor:
        """Learn `Terminal`'s summaries from the final states (M, n). Returns the frames' floor."""
        equation, group = self.equation, self.group
        payoff = equation.require_finite(
            "terminal", equation.terminal(final), equation.steps, final
        )
        if value.summarised:
            centre = group.mean(final, 0)
            offset = final - centre
            features = torch.cat([torch.ones_like(payoff[:, None]), offset, offset.square()], -1)
            weights = LeastSquares().prepare(features.unsqueeze(0), group, 0)(0, payoff)
            # A weight that is only rounding error would become a random feature.
            effect = weights.abs() * group.mean(features.square(), 0).sqrt()
            weights = torch.where(effect > 1e-7 * effect.max(), weights, 0.0)
            value.trend.copy_(torch.cat([centre, weights[1:]]).reshape(3, -1))
        points = value.coordinates(final)
        deviation = group.mean((points - group.mean(points, 0)).square(), 0).sqrt()
        return torch.where(deviation > 0, _THINNEST * deviation, 1.0)

    def _fit(self, state: EquationState, key: tuple[int, int], cautious: bool = False) -> Report:
        options, value = self.options, state.value
        shift = self._shift(value.snapshot(), fitted=key[1] > 0)
        spread = _START_SPREAD * options.exploration
        paths = self._forward.sample(self.paths, shift, spread, *key, "fit")
        floor = self._calibrate(value, paths.final)
        design = CloudDesign(value, self._regressor, floor, self.group, options.seed)
        design.learn(state.training_set)
        scheme = self._scheme(value, options.control_variate, cautious)
        clouds = map(design.place, paths.backward())
        report = backward_pass(clouds, design, scheme, self.equation.steps, self.group)
        state.training_set = design.training_set(report.samples)
        return report

    def _estimate(
        self, state: EquationState, key: tuple[int, int]
    ) -> tuple[dict[str, float], Tensor]:
        """Y₀ with its standard error, and the mean path, on paths that the fit has not seen."""
        group, options = self.group, self.options
        paths = self._forward.sample(
            self.paths, self._shift(state.value, True), 0, *key, "estimate"
        )
        scheme, means = self._scheme(state.value, options.control_variate), []
        for cloud in paths.backward():
            means.append(group.mean(cloud.states, 1))
            for row in reversed(range(len(cloud.states))):
                scheme.absorb(cloud, row)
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
        error = math.sqrt(float(group.mean((pairs - mean).square(), 0)) / (self.paths // 2 - 1))
        if not math.isfinite(float(mean) + error):
            raise DivergenceError("The estimate on fresh paths is not finite.")

        # What is still correlated with the first increment is the error of the fitted Z.
        assert cloud.drive is not None
        increment = cloud.drive[0, :, : self.equation.noise_dim]
        leftover = group.mean(totals[1].unsqueeze(1) * increment, 0) / self.equation.dt[0]
        state.z_correction = leftover if options.control_variate else torch.zeros_like(leftover)
        state.size = self._measure(paths.final)
        return {"estimate": float(mean), "estimate_stderr": error}, torch.cat(means[::-1])

    def _measure(self, final: Tensor) -> float:
        """The root mean square of |g| + T |h(T, x, 0, 0)| over the final states (M, n)."""
        equation, z = self.equation, final.new_zeros(len(final), self.equation.noise_dim)
        source = equation.driver(equation.times[-1], final, z[:, 0], z).nan_to_num(0, 0, 0)
        sizes = equation.terminal(final).abs() + equation.dt.sum() * source.abs()
        return float(self.group.mean(sizes.square(), 0).sqrt())

    def _pool(self, state: EquationState, records: History) -> None:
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
        state.estimate, state.error = statistics.fmean(values), math.sqrt(variance / len(pool))
        sure = len(pool) >= _ENOUGH or (len(pool) >= 2 and state.error <= slack + 1e-14)
        state.progress = Progress.AT_REST if sure else Progress.MOVING
