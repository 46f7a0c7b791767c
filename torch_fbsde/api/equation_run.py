"""The solve of a general FBSDE."""

from __future__ import annotations

import math
from typing import Any

from torch import Tensor

from torch_fbsde._core.group import Group
from torch_fbsde._core.mode import solver_mode
from torch_fbsde._core.status import SUCCESS, Status, Verdict
from torch_fbsde.api.equation_solution import FBSDESolution
from torch_fbsde.api.run import Run
from torch_fbsde.bases.assemble import describe
from torch_fbsde.methods.choose import equation_chain
from torch_fbsde.methods.equation import REMEDY, EquationState
from torch_fbsde.methods.options import Options
from torch_fbsde.problems.fbsde import FBSDE, Equation

_AGREEMENT = 0.25  # of the equation's size. The estimate corrects a fit that is nearer than this.


class EquationRun(Run):
    def __init__(self, problem: FBSDE, options: Options, group: Group) -> None:
        super().__init__(options, group)
        self.equation = Equation(problem, options.device)
        self.chain = equation_chain(self.equation, options, group)

    def solution(self) -> FBSDESolution:
        state: EquationState = self.chain.result()
        if math.isnan(state.estimate):
            raise RuntimeError(f"The solve has no result. {state.failure}")
        with solver_mode():
            value = state.value.snapshot().requires_grad_(False)
            correction = state.estimate - float(value.at(0, self.equation.x0))
        failure = Verdict(Status.FIT_FAILED, state.failure) if state.failure else None
        verdict = failure or self.chain.unfinished() or _mismatch(state, correction) or SUCCESS
        corrections = [correction, *state.z_correction.tolist()]
        history = list(self.chain.history)
        return FBSDESolution(
            value, corrections, state.error, self.options.integrator, *verdict, history
        )

    def settings(self) -> dict[str, Any]:
        method: Any = self.chain.method
        names = ("seed", "integrator", "scheme", "sampling", "control_variate", "exploration")
        return {name: getattr(self.options, name) for name in names} | {
            "basis": describe(method.basis),
            "regressor": repr(self.options.regressor),
            "paths": method.paths,
            "tolerance": method.tolerance,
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
