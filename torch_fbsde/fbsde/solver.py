"""The iteration that solves a general FBSDE."""

from __future__ import annotations

import copy
import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._core.clock import Clock
from torch_fbsde._core.conditions import Checks
from torch_fbsde._core.group import ALONE, Group
from torch_fbsde._core.limits import require_memory
from torch_fbsde._core.random import stream
from torch_fbsde._core.status import History, Iteration, Progress, Status
from torch_fbsde.backward.designs import CloudDesign
from torch_fbsde.backward.recursion import Report, regress_backward
from torch_fbsde.evaluation.residual import root_mean_square
from torch_fbsde.fbsde.curvature import curvature_of
from torch_fbsde.fbsde.damping import FAILURE, LEAST_STEP, Damped, Damping
from torch_fbsde.fbsde.estimates import (
    HURRIED_PATHS,
    SCHEMES,
    PathBudget,
    Walk,
    best_blend,
    estimate_of,
    estimator,
    girsanov_shift,
    mean_and_variance,
    walk_back,
)
from torch_fbsde.fbsde.features import Sketch, Smoothing, better_summaries, fixed_basis
from torch_fbsde.fbsde.forward import Forward, independent_run
from torch_fbsde.fbsde.learner import LESSONS, first_value, learn
from torch_fbsde.fbsde.network import NetworkValue
from torch_fbsde.fbsde.residual import residuals
from torch_fbsde.fbsde.schemes import DivergenceError, Survivors
from torch_fbsde.fbsde.state import EquationState, Misfit
from torch_fbsde.fbsde.value import EquationValue, roughness
from torch_fbsde.methods.built_in import Options
from torch_fbsde.models.objective import Estimate
from torch_fbsde.problems.equation import Equation, Guess, TerminalGuess, UndefinedEquationError
from torch_fbsde.regression.base import LeastSquares, Regressor
from torch_fbsde.regression.learning import is_learnable
from torch_fbsde.sampling.paths import ForwardPaths, stored_numbers

ITERATIONS = 40  # which leaves room for enough estimates after a poor beginning
REMEDY = "Try a smaller dt, more paths= or another basis=."
START_SPREAD = 0.25  # of the horizon, for which starts diffuse so that early fits have a cloud
_RIDGE = 1e-4  # The targets are noisy, and a weaker ridge lets the fit explode in two dimensions.
_LEAST_PATHS_PER_FEATURE = 4  # of a hurried fit
_ROUNDING = 1e-12  # of a coordinate: a deviation below this is none
_RESIDUAL_PATHS = 512
# A network is tried if a `Misfit` is above both of the first two, or above the third.
_LARGE_RESIDUAL = 0.05
_LARGE_Z_ERROR = 0.2
_LARGE_BIAS = 0.02  # of the value
_NETWORK_PRICE = 2  # A network's estimates have so many times fewer paths, to take about as long.
_THINNEST = 0.01  # of the final deviation: the least that a frame assumes


def _failed(state: EquationState, status: Status, reason: str) -> Iteration:
    state.progress = Progress.FAILED
    state.status = status
    state.failure = reason
    return Iteration({}, None)


def _value_of(history: History) -> dict[str, float]:
    """The latest record, without the figures by which later iterations would pool its estimate."""
    record = history[-1] if history else {}
    names = "value", "value_stderr", "bellman_residual"
    return {name: record[name] for name in names if name in record}


class EquationSolver:
    """Fit Y and Z backward on one set of paths, then estimate the start value on a fresh set.

    The next step samples with K = ∂h/∂z, for which the estimate is least sensitive to errors in Z.
    For a control problem's driver, that is sampling under the new controller. A coupled
    forward process reads the latest fit too. If the paths depend on no fit, another would be no
    better than the first, and later steps only estimate.
    """

    def __init__(
        self, equation: Equation, options: Options, group: Group = ALONE, clock: Clock | None = None
    ) -> None:
        self._clock = clock or Clock()
        self.equation = equation
        self.options = options
        self.group = group
        self.basis = fixed_basis(equation) if options.basis is None else options.basis
        self._value = EquationValue(equation, self.basis, options.seed)
        size = self._value.basis.size
        width = equation.state_dim + 2 * equation.noise_dim
        self.budget = PathBudget(equation, options)
        paths = self.budget.paths
        own = self.budget.paths // group.size
        if own < 4:
            raise ValueError(f"paths is {paths}. Pass at least {4 * group.size}.")
        require_memory(
            2 * stored_numbers(equation.steps, own * width) + 10 * own * (size + width),
            f"Sampling {paths:,} paths of {equation.steps:,} steps with {size:,} features",
            "Lower paths, use a smaller basis, or raise dt.",
            equation.device,
        )

    def _fits_again(self, state: EquationState) -> bool:
        if isinstance(state.value, NetworkValue):
            return False
        if self.equation.is_coupled or is_learnable(state.value.basis):
            return True
        return self.equation.driver_reads_z and state.agreeing < self.budget.enough_fits

    def _regressor(self, value: EquationValue) -> Regressor:
        given = self.options.regressor
        if not isinstance(given, LeastSquares) or given.ridge is not None:
            return given
        return Smoothing(roughness(value.basis)) if value.summaries else LeastSquares(_RIDGE)

    def init(self) -> EquationState:
        zeros = self.equation.x0.new_zeros(self.equation.noise_dim)
        return EquationState(value=self._value, z_correction=zeros)

    def restore(self, stored: dict[str, Any]) -> EquationState:
        return EquationState.restored(stored, self._value)

    def step(self, state: EquationState, history: History) -> tuple[EquationState, Iteration]:
        """The next state. If the time runs out on the way, the latest fit stands."""
        finished = [record for record in history if "estimate" in record]
        before = dataclasses.replace(state, value=state.value.snapshot())

        def advance() -> tuple[EquationState, Iteration]:
            if state.lessons is not None and state.lessons < LESSONS:
                return self._lesson(state, finished)
            iteration = self._iterate(state, before.value, finished)
            if self.group.agree(self._calls_for_a_network(state, len(history))):
                state.lessons = 0
                state.progress = Progress.MOVING
            return state, iteration

        advanced = self._clock.in_time(advance)
        if advanced:
            state, iteration = advanced
            kinds = list(Progress)
            state.progress = kinds[int(self.group.agree(kinds.index(state.progress)))]
            return state, iteration
        if not history:
            return self._hurried(before)
        return before, Iteration(_value_of(history), None)

    def is_over(self, state: EquationState, iterations: int) -> bool:
        """After so many `iterations`."""
        if state.progress == Progress.FAILED or iterations >= (
            self.options.iterations or ITERATIONS
        ):
            return True
        return state.progress != Progress.MOVING and self.options.early_stopping

    def solved(self) -> EquationState:
        """The last state of a whole solve."""
        state = self.init()
        history: History = []
        while not self.is_over(state, len(history)):
            state, iteration = self.step(state, history)
            history.append(iteration.record)
        return state

    def _calls_for_a_network(self, state: EquationState, iterations: int) -> bool:
        """Whether the default features have failed, or leave a large residual."""
        options = self.options
        equation = self.equation
        is_open = options.basis is None and options.paths is None and state.lessons is None
        is_open &= type(options.regressor) is LeastSquares and options.scheme == "trapezoid"
        has_room = iterations + LESSONS + 2 < (options.iterations or ITERATIONS)
        if not (is_open and has_room) or equation.has_obstacle or equation.has_girsanov_drift:
            return False
        if state.failure or state.misfit is None:
            return bool(state.failure) and state.status == Status.FIT_FAILED
        residual, z_error, bias = state.misfit
        is_rough = residual > _LARGE_RESIDUAL and z_error > _LARGE_Z_ERROR
        return is_rough or bias > _LARGE_BIAS * state.scale

    def _lesson(self, state: EquationState, history: History) -> tuple[EquationState, Iteration]:
        """After the last one, the network replaces the value if its residual is smaller."""
        assert state.lessons is not None
        settings = self.options.integrator, self.options.seed
        try:
            network = (
                state.network.snapshot() if state.network else first_value(self.equation, *settings)
            )
            residual = learn(network, state.lessons, *settings)
            state = dataclasses.replace(state, network=network, lessons=state.lessons + 1)
            if state.lessons != LESSONS:
                record = {
                    "residual": residual,
                    "trial_value": float(network.y(0, self.equation.x0)),
                }
                return state, Iteration(_value_of(history) | record, None)
            trial = dataclasses.replace(self.init(), value=network, estimates=0, lessons=LESSONS)
            trial.retired = len(history)
            iteration = self._iterate(trial, network, history)
            to_beat = state.misfit.residual if state.misfit and not state.failure else math.inf
            if self.group.agree(bool(trial.misfit and trial.misfit.residual < to_beat)):
                return trial, iteration
        except UndefinedEquationError:  # The network's paths explore further than the others.
            pass
        progress = Progress.FAILED if state.failure else Progress.MOVING
        state = dataclasses.replace(state, network=None, lessons=LESSONS, progress=progress)
        return state, Iteration(_value_of(history), None)

    def _hurried(self, state: EquationState) -> tuple[EquationState, Iteration]:
        """A first result from few paths and fixed features. A resumed solve begins again."""
        least = max(HURRIED_PATHS, _LEAST_PATHS_PER_FEATURE * state.value.basis.size)
        paths = min(least, self.budget.paths)
        options = dataclasses.replace(self.options, paths=paths, basis=self.basis)
        solver = EquationSolver(self.equation, options, self.group, Clock(None, self.group))
        state, (record, mean_path) = solver.step(state, [])
        state.damping = Damping()
        return state, Iteration(_value_of([record]), mean_path)

    def _iterate(self, state: EquationState, before: EquationValue, history: History) -> Iteration:
        """`before` is a copy of the latest fit, and `history` has the finished iterations."""
        damping = state.damping
        while True:
            try:
                record, walk, stiffness = self._attempt(state, before, history)
                break
            except (DivergenceError, UndefinedEquationError) as error:
                state.value = before.snapshot()
                state.damping = damping
                if not self.equation.is_coupled:
                    if isinstance(error, UndefinedEquationError):
                        raise
                    return _failed(state, Status.FIT_FAILED, f"{error} {REMEDY}")
                if damping.step_size <= LEAST_STEP:
                    reason = f"{FAILURE} It ended when this happened: {error}"
                    return _failed(state, Status.NOT_CONTRACTING, reason)
                damping.step_size = damping.step_size / 3
                damping.change = None
        records = [*history[state.retired :], record]
        state.estimate, state.error, state.agreeing, sure = self.budget.pool(records)
        state.progress = Progress.AT_REST if sure else Progress.MOVING
        start = state.value.reflect(
            0, self.equation.x0, self.equation.x0.new_tensor(state.estimate)
        )
        record |= {"value": float(start), "value_stderr": state.error}
        if stiffness:
            _failed(state, Status.STEP_TOO_LARGE, f"The {stiffness}")
        elif state.damping.has_failed:
            _failed(state, Status.NOT_CONTRACTING, FAILURE)
        is_final = self.is_over(state, len(history) + 1) or not self._fits_again(state)
        if state.misfit is None and (is_final or sure) and not state.failure:
            state.misfit = self._misfit(state, walk)
        if state.misfit:
            record["bellman_residual"] = state.misfit.residual
        return Iteration(record, walk.mean_path)

    def _attempt(
        self, state: EquationState, before: EquationValue, history: History
    ) -> tuple[dict[str, float], Walk, str]:
        """A fit and an estimate: their figures, the fresh paths, and why dt is too long for h."""
        equation = self.equation
        group = self.group
        key = (self.options.seed, len(history))
        budget = self.budget
        guess: Guess = before if history else TerminalGuess(equation)
        has_learned = isinstance(state.value, NetworkValue)
        if not (history or has_learned) and self.options.basis is None and equation.state_dim > 1:
            state.value = self._choose_features(state.value)
        if has_learned:
            state.estimates += 1
            record = {}
        elif history and not self._fits_again(state):
            state.estimates += 1
            record = {name: history[-1][name] for name in ("residual", "condition")}
        else:
            count = (
                budget.few_paths if equation.is_coupled and state.damping.is_rough else budget.paths
            )
            paths = self._sample(guess, count, group, (*key, "fit"), state.value)
            report = self._fit(state, paths, guess, group)
            state.estimates = 1
            state.misfit = None
            record = {"residual": report.residual, "condition": report.condition}
            if equation.is_coupled:
                state.damping = damping = copy.copy(state.damping)
                record["step_size"] = damping.step_size
                record["change"] = damping.observe(
                    guess, state.value, report.samples, budget, group
                )
        # Until the fit has settled, the estimate is only for show.
        count = budget.few_paths if record.get("change", 0) > 1 else budget.paths
        if has_learned:
            count = max(budget.few_paths, count // _NETWORK_PRICE)
        paths = self._sample(state.value, count, group, (*key, "estimate"))
        scheme = estimator(self.options.scheme, state.value, self.options.control_variate, group)
        walk = walk_back(scheme, paths)
        record |= self._estimate(state, walk, independent_run(budget.sampling, count))
        state.size = self._measure(paths.final)
        if equation.process:
            equation.process.require_rates(equation.times[-2], paths.final, equation.dt[-1])
        stiffness = scheme.stiffness()
        is_stiff = group.agree(bool(stiffness))
        return record, walk, (stiffness or "driver is too stiff.") if is_stiff else ""

    def _misfit(self, state: EquationState, walk: Walk) -> Misfit:
        """On few fresh paths, which all processes make alike. `walk` is the latest estimate."""
        value = state.value
        key = self.options.seed, "residual"
        paths = self._sample(value, min(_RESIDUAL_PATHS, self.budget.paths), ALONE, key)
        generator = stream(*key, device=self.equation.device)
        sums = residuals(value, self.options.integrator, paths, generator)
        deviation = root_mean_square(sums - sums.mean())
        totals = walk.misses[0] - self.group.mean(walk.misses[0], 0)
        whole = math.sqrt(self.group.mean(totals.square(), 0))
        leans_on_z = walk.errors is walk.misses and self.equation.driver_reads_z
        curvature = curvature_of(value, paths.final) if leans_on_z else 0.0
        return Misfit(
            residual=root_mean_square(sums) / state.size if state.size else 0.0,
            z_error=deviation / whole if whole else 0.0,
            bias=curvature * deviation**2 / 2,
        )

    def _estimate(self, state: EquationState, walk: Walk, run: int) -> dict[str, float]:
        """Y at `x0`. What the fresh paths show also corrects the fit at the start."""
        value = state.value
        group = self.group
        x0 = self.equation.x0
        errors = best_blend(walk.errors, group) if self.options.control_variate else walk.errors[0]
        fitted = float(value.y(0, x0))
        error = estimate_of(errors, group, run)
        if not math.isfinite(sum(error)):
            raise DivergenceError("The estimate on fresh paths is not finite.")
        if self.equation.start is not None:
            features = value.features(0, walk.starts)
            fit = self._regressor(value).prepare(features.unsqueeze(0), group, self.options.seed)
            change = fit(0, errors)
            left = estimate_of(errors - features @ change, group).error
            error = Estimate(float(value.features(0, x0) @ change), left * len(change) ** 0.5)
            value.coefficients[0] += change / state.estimates
        z_error = self._z_error(walk, run)
        state.z_correction = state.z_correction.to(x0).lerp(z_error, 1 / state.estimates)
        return {"estimate": fitted + error.mean, "estimate_stderr": error.error, "fitted": fitted}

    def _sample(
        self,
        guess: Guess,
        count: int,
        group: Group,
        key: tuple[object, ...],
        to_fit: EquationValue | None = None,
    ) -> ForwardPaths:
        """Paths for a fit start from a cloud, and those for an estimate from `x0`."""
        options = self.options
        equation = self.equation.under(guess)
        spread = START_SPREAD * options.exploration if to_fit else 0
        stretch = to_fit.summaries.stretch if to_fit and to_fit.summaries else None
        forward = Forward(equation, options.integrator, self.budget.sampling, group)
        return forward.sample(count, girsanov_shift(equation, guess), spread, *key, stretch=stretch)

    def _choose_features(self, fixed: EquationValue) -> EquationValue:
        """By small passes, which every process makes alike.

        Better features make the targets less noisy, so a change is followed by a second look.
        """
        guess = TerminalGuess(self.equation)
        alone = ALONE
        chosen = fixed
        count = self.budget.few_paths
        pilot = self.init()
        sketch = Sketch(self.equation)
        for look in range(2):
            pilot.value = chosen.snapshot()
            paths = self._sample(guess, count, alone, (self.options.seed, "pilot", look), chosen)
            samples = self._fit(pilot, paths, guess, alone, cautious=True).samples
            if not look:
                sketch.draw(paths, pilot.value.trend)
            summaries = better_summaries(pilot.value, sketch.summaries, samples)
            if not summaries:
                break
            summaries.aim(paths.final)
            chosen = EquationValue.on_summaries(summaries)
        return chosen

    def _calibrate(self, value: EquationValue, final: Tensor, group: Group) -> Tensor:
        """Learn `Terminal`'s summaries from the final states (M, n). Returns the frames' floor."""
        equation = self.equation
        with Checks() as checks:
            payoff = equation.terminal(final)
            equation.require_finite("terminal", payoff, equation.steps, final, checks)
        equation.require_room(final)
        if value.summarised:
            centre = group.mean(final, 0)
            offset = final - centre
            features = torch.cat([torch.ones_like(payoff[:, None]), offset, offset.square()], -1)
            weights = LeastSquares().prepare(features.unsqueeze(0), group, 0)(0, payoff)
            # A weight that is only rounding error would become a random feature.
            effect = weights.abs() * group.mean(features.square(), 0).sqrt()
            weights = torch.where(effect > 1e-7 * effect.max(), weights, 0.0)
            value.trend.copy_(torch.cat([centre, weights[1:]]).reshape(3, -1))
        points = value.coordinates(equation.steps, final)
        mean = group.mean(points, 0)
        deviation = group.mean((points - mean).square(), 0).sqrt()
        return torch.where(deviation > _ROUNDING * mean.abs(), _THINNEST * deviation, 1.0)

    def _fit(
        self,
        state: EquationState,
        paths: ForwardPaths,
        guess: Guess,
        group: Group,
        cautious: bool = False,
    ) -> Report:
        options = self.options
        value = state.value
        floor = self._calibrate(value, paths.final, group)
        if isinstance(guess, TerminalGuess):
            self.equation.require_mild(paths.final)
        design = CloudDesign(value, self._regressor(value), floor, group, options.seed)
        design.learn(state.training_set)
        lag = guess if self.equation.drift_reads_z else None  # The drift has had that Z.
        kind = SCHEMES[options.scheme]
        scheme = kind(value, options.control_variate, group, cautious, lag=lag)
        backup = Damped(scheme, guess, state.damping.step_size)
        clouds = (design.place(Survivors.of(self.equation, each)) for each in paths.backward())
        with scheme.checks:
            report = regress_backward(clouds, design, backup, self.equation.steps, group)
        state.training_set = design.training_set(report.samples)
        return report

    def _z_error(self, walk: Walk, run: int) -> Tensor:
        """(p,): what is still correlated with the first increment is the error of the fitted Z."""
        hedged = walk.misses[1] - self.group.mean(walk.misses[1], 0)
        samples = hedged.unsqueeze(1) * walk.increment / self.equation.dt[0]
        error, noise = mean_and_variance(samples * self.options.control_variate, self.group, run)
        if len(error) < 3:
            return error
        # With many channels its own noise may be the larger part, so it is shrunk (James–Stein).
        return error * (1 - noise.sum() / error.square().sum()).nan_to_num(0).clamp(min=0)

    def _measure(self, final: Tensor) -> float:
        """The root mean square of |g| + T |h(T, x, 0, 0)| over the final states (M, n)."""
        equation = self.equation
        z = final.new_zeros(len(final), self.equation.noise_dim)
        source = equation.driver(equation.times[-1], final, z[:, 0], z).nan_to_num(0, 0, 0)
        sizes = equation.terminal(final).abs() + equation.dt.sum() * source.abs()
        return float(self.group.mean(sizes.square(), 0).sqrt())
