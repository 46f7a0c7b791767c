"""The solve of a general FBSDE."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

from torch import Tensor

from torch_fbsde._core.group import Group
from torch_fbsde._core.mode import solver_mode
from torch_fbsde._core.status import SUCCESS, Iteration, Status, Verdict
from torch_fbsde.api.run import Run
from torch_fbsde.bases.assemble import describe
from torch_fbsde.fbsde.coverage import survey
from torch_fbsde.fbsde.errors import StepBias, dual_estimate
from torch_fbsde.fbsde.estimates import HURRIED_PATHS, PathBudget
from torch_fbsde.fbsde.greeks import Sensitivity, Shape, measured, smoothed
from torch_fbsde.fbsde.schemes import DivergenceError
from torch_fbsde.fbsde.solution import Bounds, FBSDESolution
from torch_fbsde.fbsde.solver import REMEDY, EquationSolver
from torch_fbsde.fbsde.state import EquationState
from torch_fbsde.fbsde.value import EquationValue
from torch_fbsde.methods.built_in import Options
from torch_fbsde.models.objective import Estimate
from torch_fbsde.problems.equation import Equation, UndefinedEquationError
from torch_fbsde.problems.fbsde import FBSDE

_AGREEMENT = 0.25  # of the equation's size. The estimate corrects a fit that is nearer than this.
_LARGE_BIAS = 0.02  # of the value
_WIDE_BOUNDS = 0.1  # of the value
_LARGE_RESIDUAL = 0.5  # as for a control problem
_UNMEASURED = Verdict(
    Status.TIME_LIMIT,
    "The time was up before the time step's bias or the Greeks had been measured. Raise "
    "time_limit=.",
)


class EquationRun(Run):
    def __init__(
        self,
        problem: FBSDE,
        options: Options,
        group: Group,
        differentiable: bool = False,
        keep_graph: bool = False,
    ) -> None:
        super().__init__(options, group)
        self.equation = Equation(problem, options.device)
        self._problem = problem
        self._is_differentiable = differentiable
        self._keeps_graph = differentiable and keep_graph
        if differentiable and self.equation.is_coupled:
            raise ValueError(
                "differentiable=True cannot differentiate a coupled FBSDE, whose paths move with "
                "its solution. Take differences of solves with one seed, or leave it out."
            )
        if options.step_bias and self.equation.process:
            raise ValueError(
                "step_bias=True compares time grids, and at most one jump a step gives each grid "
                "its own law. Leave it out, and solve again with a smaller dt to compare."
            )
        self._solver = EquationSolver(self.equation, options, group, self.clock)
        self._state = self._solver.init()
        self._solution: tuple[dict[str, float], FBSDESolution] | None = None

    def _iterate(self) -> Iteration:
        self._state, iteration = self._solver.step(self._state, self.history)
        return iteration

    def _is_over(self) -> bool:
        return self._solver.is_over(self._state, len(self.history))

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"state": self._state.state_dict()}

    @solver_mode()
    def restore(self, stored: dict[str, Any]) -> None:
        super().restore(stored)
        self._state = self._solver.restore(stored["state"])

    def draft(self) -> FBSDESolution:
        return self._conclude(checked=False)

    def solution(self) -> FBSDESolution:
        if self._solution is None or self._solution[0] is not self.history[-1]:
            self._solution = self.history[-1], self._conclude(checked=True)
        return self._solution[1]

    def _conclude(self, checked: bool) -> FBSDESolution:
        state = self._state
        if math.isnan(state.estimate):
            raise RuntimeError(f"The solve has no result. {state.failure}")
        scale = state.scale
        with solver_mode():
            value = state.value.snapshot().requires_grad_(False)
            correction = state.estimate - float(value.y(0, self.equation.x0))
            failure = Verdict(state.status, state.failure) if state.failure else None
            verdict = failure or self._unfinished(state.progress) or _mismatch(state, correction)
            checked &= not failure
            bounds = self._bounds(state) if checked and self.equation.has_obstacle else None
            bias = shape = None
            if checked:
                bias, shape, verdict = self._measurements(state, value, scale, verdict)
            sensitivity = self._sensitivity(value, shape) if shape and self._keeps_graph else None
            z_correction = self._z_correction(value, shape, state.z_correction.to(value.times))
            nudges = shape.deviations if shape and self._is_differentiable else None
            coverage = survey(value, self.options, nudges, self.clock.left() <= 0)
        verdict = verdict or _too_wide(bounds, scale) or _biased(bias, scale)
        verdict = verdict or _unsolved(state) or SUCCESS
        corrections = [correction, *z_correction.tolist()]
        facts = state.error, self.options.integrator, *verdict, list(self.history)
        return FBSDESolution(value, corrections, *facts, bounds, bias, shape, sensitivity, coverage)

    def _measurements(
        self, state: EquationState, value: EquationValue, scale: float, verdict: Verdict | None
    ) -> tuple[Estimate | None, Shape | None, Verdict | None]:
        """The step's bias and the value's shape, with the verdict if they are cut short."""

        def measure() -> tuple[Estimate | None, Shape | None, Verdict | None]:
            bias = self._step_bias(state, scale, asked_only=bool(verdict))
            return bias, self._shape(value, self.options), verdict

        found = self.clock.in_time(measure)
        if found:
            return found
        unknown = Estimate(0.0, math.inf) if self.options.step_bias else None
        hurried = dataclasses.replace(self.options, paths=HURRIED_PATHS)
        return unknown, self._shape(value, hurried), verdict or _UNMEASURED

    def _shape(self, value: EquationValue, options: Options) -> Shape | None:
        shape = smoothed(value, options, self._is_differentiable)
        return measured(shape, value, options) if shape and self._is_differentiable else shape

    def _z_correction(self, value: EquationValue, shape: Shape | None, of_fit: Tensor) -> Tensor:
        """(p,): what is added at the start to the Z that follows from the solution's value."""
        if shape is None or self._is_differentiable:
            return of_fit * (shape is None)
        y, z = value.pair(0, x0 := self.equation.x0[None])
        return (of_fit + z - self.equation.z_of(0, x0, y, shape.gradient[None]))[0]

    def _sensitivity(self, value: EquationValue, shape: Shape) -> Sensitivity | None:
        sensitivity = Sensitivity(self._problem, value, self.options)
        if not sensitivity.sources:
            return None
        sensitivity.require_continuity(shape.gradient, shape.deviations)
        return sensitivity

    def _bounds(self, state: EquationState) -> Bounds:
        options = self.options
        x0 = self.equation.x0
        lower, gap = dual_estimate(state.value, options.integrator, options.scheme, options.seed)
        if self.equation.start is None:  # The solve's own estimate is then of the same start.
            lower = Estimate(state.estimate, state.error)
        low, high = (
            float(state.value.reflect(0, x0, x0.new_tensor(going_on)))
            for going_on in (lower.mean, lower.mean + gap.mean)
        )
        return Bounds(low, high, lower.error, math.hypot(lower.error, gap.error))

    def _step_bias(self, state: EquationState, scale: float, asked_only: bool) -> Estimate | None:
        """If it is asked for, or if a glance cannot rule out that it is large."""
        options = self.options
        # Whoever picks a first-order scheme expects a bias.
        asked_only |= (options.integrator, options.scheme) != (Options.integrator, Options.scheme)
        if options.step_bias is False or (asked_only and not options.step_bias):
            return None
        if self.equation.process:
            return None
        bias = StepBias(state.value, self._refit, options.integrator, options.scheme, options.seed)
        try:
            if not options.step_bias and bias.is_surely_below(_LARGE_BIAS * scale):
                return None
            return bias.measure(self.settings()["paths"], max(state.error, 1e-3 * scale))
        except (
            DivergenceError,
            UndefinedEquationError,
        ):  # A longer step may be too long to follow.
            return Estimate(0.0, math.inf) if options.step_bias else None

    def _refit(self, equation: Equation) -> EquationValue:
        """A quick fit of the equation on another grid."""
        paths = PathBudget(equation, self.options).few_paths
        options = dataclasses.replace(self.options, paths=paths)
        try:
            state = EquationSolver(equation, options).solved()
        except ValueError as error:  # The driver is too stiff for that grid.
            raise DivergenceError from error
        if state.failure:
            raise DivergenceError
        return state.value

    def settings(self) -> dict[str, Any]:
        method = self._solver
        names = ("seed", "integrator", "scheme", "control_variate", "exploration")
        return {name: getattr(self.options, name) for name in names} | {
            "basis": describe(method.basis),
            "regressor": repr(self.options.regressor),
            "sampling": method.budget.sampling,
            "paths": method.budget.paths,
            "tolerance": method.budget.tolerance,
        }

    def fingerprint(self) -> Tensor:
        return self.equation.fingerprint()


def _mismatch(state: EquationState, correction: float) -> Verdict | None:
    """Whether the fit at the start is too far from the estimate for either to be trusted."""
    if abs(correction) + state.error <= _AGREEMENT * (abs(state.estimate) + state.size) + 1e-14:
        return None
    return Verdict(
        Status.VALUE_MISMATCH,
        f"The value on fresh paths is {state.estimate:.4g} ± {state.error:.2g}, but the fitted one "
        f"is {state.estimate - correction:.4g}. {REMEDY}",
    )


def _unsolved(state: EquationState) -> Verdict | None:
    """Whether the residual on fresh paths is too large for the fit, or for the estimate."""
    if state.misfit is None:
        return None
    residual, _, bias = state.misfit
    if residual <= _LARGE_RESIDUAL and bias <= _LARGE_BIAS * state.scale + 1e-14:
        return None
    effect = f", which may move the value by {bias:.2g}" if bias else ""
    return Verdict(
        Status.VALUE_MISMATCH,
        f"The fitted Y and Z leave a residual of {residual:.2g} on fresh paths{effect}. {REMEDY}",
    )


def _too_wide(bounds: Bounds | None, scale: float) -> Verdict | None:
    if bounds is None or bounds.upper - bounds.lower <= _WIDE_BOUNDS * scale + 1e-14:
        return None
    return Verdict(
        Status.VALUE_MISMATCH,
        f"The stopping rule earns {bounds.lower:.4g}, but the best one may earn up to "
        f"{bounds.upper:.4g}. Try more paths= or another basis=.",
    )


def _biased(bias: Estimate | None, scale: float) -> Verdict | None:
    if bias is None or abs(bias.mean) - 2 * bias.error <= _LARGE_BIAS * scale + 1e-14:
        return None
    return Verdict(
        Status.STEP_TOO_LARGE,
        f"The time step's bias is large: about {bias.mean:+.3g} ± {bias.error:.2g}, by the value "
        "on other grids. Lower dt.",
    )
