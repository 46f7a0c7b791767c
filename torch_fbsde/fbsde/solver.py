"""The iteration that solves a general FBSDE, with the damping that a coupled one needs."""

from __future__ import annotations

import copy
import dataclasses
import math
from dataclasses import dataclass, field, fields
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._core.clock import Clock
from torch_fbsde._core.conditions import Checks
from torch_fbsde._core.group import ALONE, Group
from torch_fbsde._core.limits import require_memory
from torch_fbsde._core.status import History, Iteration, Progress, Status
from torch_fbsde.backward.designs import CloudDesign
from torch_fbsde.backward.recursion import Backup, Recursion, Report, Sample, regress_backward
from torch_fbsde.fbsde.estimates import (
    HURRIED_PATHS,
    SCHEMES,
    PathBudget,
    Walk,
    best_blend,
    estimate_of,
    girsanov_shift,
    mean_and_variance,
    walk_back,
)
from torch_fbsde.fbsde.features import Sketch, Smoothing, better_summaries, fixed_basis
from torch_fbsde.fbsde.forward import Forward, independent_run
from torch_fbsde.fbsde.schemes import DivergenceError, Scheme, Survivors
from torch_fbsde.fbsde.value import EquationValue, Summaries, roughness
from torch_fbsde.methods.built_in import Options
from torch_fbsde.models.objective import Estimate
from torch_fbsde.problems.equation import Equation, Guess, TerminalGuess, UndefinedEquationError
from torch_fbsde.regression.base import Fit, LeastSquares, Regressor
from torch_fbsde.regression.learning import TrainingSet, is_learnable
from torch_fbsde.sampling.paths import Cloud, ForwardPaths, stored_numbers

LEAST_STEP = 0.1
FAILURE = (
    "The coupled iteration does not contract, so the equation may have no solution. Shorten "
    "horizon, or weaken how drift and diffusion depend on y and z."
)
_PROBES = 256  # states per sampled step
_PATIENCE = 6  # iterations without a smaller change


class Damped:
    """Regresses a blend of a backup's targets and the `guess` that the paths were sampled under."""

    def __init__(self, backup: Backup, guess: Guess, step_size: float) -> None:
        self._backup = backup
        self._guess = guess
        self._step_size = step_size

    def over(self, cloud: Cloud, fit: Fit) -> Recursion:
        inner = self._backup.over(cloud, fit)

        def targets(row: int) -> Tensor:
            before = self._guess.y(cloud.first + row, cloud.states[row])
            return before.lerp(inner.targets(row), self._step_size)

        return inner._replace(targets=targets) if self._step_size < 1 else inner


@dataclass
class Damping:
    """The step size, and what it takes to adapt that and to see whether the iteration contracts."""

    step_size: float = 1.0
    is_rough: bool = True  # whether the changes are still large enough to see on few paths
    steps: list[int] = field(default_factory=list)
    states: Tensor | None = None  # (S, P, n): probes at those steps, the same in every process
    change: Tensor | None = None  # (S, P): what a whole step would have changed there
    least: float = math.inf  # of the changes so far
    idle: int = 0  # iterations since that

    @property
    def has_failed(self) -> bool:
        return self.idle >= _PATIENCE

    def observe(
        self,
        before: Guess,
        after: EquationValue,
        samples: list[Sample],
        budget: PathBudget,
        group: Group,
    ) -> float:
        """Take note of one fit. Returns its change, over what noise and tolerance account for."""

        def changes() -> Tensor:
            assert self.states is not None
            rows = zip(self.steps, self.states.to(after.times), strict=True)
            return torch.stack([after.y(k, x) - before.y(k, x) for k, x in rows]) / taken

        taken = self.step_size
        if self.change is not None:  # Aitken's rule, which is the secant method along the changes
            turn = changes() - (earlier := self.change.to(after.times))
            best = -taken * float((earlier * turn).sum() / turn.square().sum())
            self.step_size = min(1.0, max(LEAST_STEP, best)) if best > 0 else taken
        count = min(_PROBES, *group.counts(samples[0].states))
        self.states = group.each(torch.stack([sample.states[:count] for sample in samples]))[0]
        self.steps = [sample.step for sample in samples]
        self.change = changes()

        fits = torch.stack([after.y(k, x) for k, x, _ in samples])
        misses = (torch.stack([sample.targets for sample in samples]) - fits) / taken
        size, miss = group.mean(torch.stack([fits, misses]).square().mean(1), 1).sqrt().tolist()
        change = float(self.change.square().mean().sqrt())

        def ratio(paths: int) -> float:
            noise = miss * math.sqrt(2 * after.basis.size / paths)
            return change / max(budget.tolerance * size, 2 * noise, 1e-14)

        is_quiet = ratio(budget.few_paths if self.is_rough else budget.paths) <= 1
        self.idle = 0 if is_quiet or change < 0.9 * self.least else self.idle + 1
        self.least = min(self.least, change)
        self.is_rough = self.is_rough and not is_quiet
        return ratio(budget.paths)


ITERATIONS = 40  # which leaves room for enough estimates after a poor beginning
REMEDY = "Try a smaller dt, more paths= or another basis=."
START_SPREAD = 0.25  # of the horizon, for which starts diffuse so that early fits have a cloud
_RIDGE = 1e-4  # The targets are noisy, and a weaker ridge lets the fit explode in two dimensions.
_LEAST_PATHS_PER_FEATURE = 4  # of a hurried fit
_ROUNDING = 1e-12  # of a coordinate: a deviation below this is none
_THINNEST = 0.01  # of the final deviation: the least that a frame assumes


@dataclass(kw_only=True)
class EquationState:
    """All that changes from one iteration to the next, and so the checkpoint."""

    progress: Progress = Progress.MOVING
    value: EquationValue
    z_correction: Tensor  # (p,): what the fresh paths add to the fitted Z at the start
    training_set: TrainingSet | None = None
    estimate: float = math.nan  # of the value at the start
    error: float = math.inf  # its standard error
    size: float = math.inf  # of what the terminal function and the driver contribute
    estimates: int = 1  # with the latest fit
    agreeing: int = 0  # the latest estimates, which it is the mean of
    failure: str = ""
    status: Status = Status.FIT_FAILED  # of that failure
    summaries: dict[str, Any] | None = None  # the layout of the value's, if it has any
    damping: Damping = field(default_factory=Damping)

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values. `EquationSolver.restore` has the way back."""
        return {each.name: getattr(self, each.name) for each in fields(self)} | {
            "progress": self.progress.value,
            "status": self.status.value,
            "value": self.value.state_dict(),
            "training_set": self.training_set and list(self.training_set),
            "damping": dataclasses.asdict(self.damping),
        }


def _failed(state: EquationState, status: Status, reason: str) -> Iteration:
    state.progress = Progress.FAILED
    state.status = status
    state.failure = reason
    return Iteration({}, None)


def _value_of(record: dict[str, float]) -> dict[str, float]:
    """Without the figures by which later iterations would pool its estimate."""
    return {name: record[name] for name in ("value", "value_stderr") if name in record}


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

    def _scheme(self, state: EquationState, group: Group, cautious: bool = False) -> Scheme:
        options = self.options
        return SCHEMES[options.scheme](state.value, options.control_variate, group, cautious)

    def _fits_again(self, state: EquationState) -> bool:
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
        value = self._value
        layout = stored["summaries"]
        if layout:
            value = EquationValue.on_summaries(Summaries(self.equation, **layout))
        value.load_state_dict(stored["value"])
        tables = stored["training_set"]
        rebuilt: dict[str, Any] = {
            "progress": Progress(stored["progress"]),
            "status": Status(stored["status"]),
            "damping": Damping(**stored["damping"]),
            "value": value,
            "training_set": tables
            and TrainingSet(*(each.to(self.equation.device) for each in tables)),
        }
        return EquationState(**(stored | rebuilt))

    def step(self, state: EquationState, history: History) -> tuple[EquationState, Iteration]:
        """The next state. If the time runs out on the way, the latest fit stands."""
        finished = [record for record in history if "estimate" in record]
        before = dataclasses.replace(state, value=state.value.snapshot())
        iteration = self._clock.in_time(lambda: self._iterate(state, before.value, finished))
        if iteration:
            kinds = list(Progress)
            state.progress = kinds[int(self.group.agree(kinds.index(state.progress)))]
            return state, iteration
        if not history:
            return self._hurried(before)
        return before, Iteration(_value_of(history[-1]), None)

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

    def _hurried(self, state: EquationState) -> tuple[EquationState, Iteration]:
        """A first result from few paths and fixed features. A resumed solve begins again."""
        least = max(HURRIED_PATHS, _LEAST_PATHS_PER_FEATURE * state.value.basis.size)
        paths = min(least, self.budget.paths)
        options = dataclasses.replace(self.options, paths=paths, basis=self.basis)
        solver = EquationSolver(self.equation, options, self.group, Clock(None, self.group))
        state, (record, mean_path) = solver.step(state, [])
        state.damping = Damping()
        return state, Iteration(_value_of(record), mean_path)

    def _iterate(self, state: EquationState, before: EquationValue, history: History) -> Iteration:
        """`before` is a copy of the latest fit, and `history` has the finished iterations."""
        damping = state.damping
        while True:
            try:
                record, mean_path, stiffness = self._attempt(state, before, history)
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
        summaries = state.value.summaries
        state.summaries = summaries.layout() if summaries else None
        state.estimate, state.error, state.agreeing, sure = self.budget.pool([*history, record])
        state.progress = Progress.AT_REST if sure else Progress.MOVING
        start = state.value.reflect(
            0, self.equation.x0, self.equation.x0.new_tensor(state.estimate)
        )
        record |= {"value": float(start), "value_stderr": state.error}
        if stiffness:
            _failed(state, Status.STEP_TOO_LARGE, f"The {stiffness}")
        elif state.damping.has_failed:
            _failed(state, Status.NOT_CONTRACTING, FAILURE)
        return Iteration(record, mean_path)

    def _attempt(
        self, state: EquationState, before: EquationValue, history: History
    ) -> tuple[dict[str, float], Tensor, str]:
        """A fit and an estimate: their figures, the mean path, and why dt is too long for h."""
        equation = self.equation
        group = self.group
        key = (self.options.seed, len(history))
        budget = self.budget
        guess: Guess = before if history else TerminalGuess(equation)
        if not history and self.options.basis is None and equation.state_dim > 1:
            state.value = self._choose_features(state.value)
        if history and not self._fits_again(state):
            state.estimates += 1
            record = {name: history[-1][name] for name in ("residual", "condition")}
        else:
            count = (
                budget.few_paths if equation.is_coupled and state.damping.is_rough else budget.paths
            )
            paths = self._sample(guess, count, group, (*key, "fit"), state.value)
            report = self._fit(state, paths, guess, group)
            state.estimates = 1
            record = {"residual": report.residual, "condition": report.condition}
            if equation.is_coupled:
                state.damping = damping = copy.copy(state.damping)
                record["step_size"] = damping.step_size
                record["change"] = damping.observe(
                    guess, state.value, report.samples, budget, group
                )
        # Until the fit has settled, the estimate is only for show.
        count = budget.few_paths if record.get("change", 0) > 1 else budget.paths
        paths = self._sample(state.value, count, group, (*key, "estimate"))
        scheme = self._scheme(state, group)
        walk = walk_back(scheme, paths)
        record |= self._estimate(state, walk, independent_run(budget.sampling, count))
        state.size = self._measure(paths.final)
        missed = float(group.mean(walk.errors[1].square(), 0).sqrt())
        record["bellman_residual"] = missed / state.size if state.size else 0.0
        stiffness = scheme.stiffness()
        is_stiff = group.agree(bool(stiffness))
        return record, walk.mean_path, (stiffness or "driver is too stiff.") if is_stiff else ""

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
        scheme = self._scheme(state, group, cautious)
        backup = Damped(scheme, guess, state.damping.step_size)
        clouds = (design.place(Survivors.of(self.equation, each)) for each in paths.backward())
        with scheme.checks:
            report = regress_backward(clouds, design, backup, self.equation.steps, group)
        state.training_set = design.training_set(report.samples)
        return report

    def _z_error(self, walk: Walk, run: int) -> Tensor:
        """(p,): what is still correlated with the first increment is the error of the fitted Z."""
        hedged = walk.errors[1] - self.group.mean(walk.errors[1], 0)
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
