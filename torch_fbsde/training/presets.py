"""When a system's preset method stands, and when it is passed over."""

from __future__ import annotations

from typing import Any

from torch_fbsde._core.mode import solver_mode
from torch_fbsde.models.affine import AffineModel
from torch_fbsde.models.choose import model_of
from torch_fbsde.problems.control import ControlProblem

# Options that the iterations before `Auto` would use up or ignore, with the values that do no harm.
_OPTIONS = {
    "iterations": None,
    "time_limit": None,
    "early_stopping": True,
    "warmup": True,
    "initial_control": None,
}


def objection(problem: Any, solver: dict[str, Any]) -> str:
    """Why the paper's method does not suit this problem and these options, or ""."""
    for name, default in _OPTIONS.items():
        if solver.get(name) is not None and solver[name] is not default:
            return f"solver.{name} is set, and is meant for the solve that follows it"
    if not isinstance(problem, ControlProblem):
        return "the system is no control problem"
    if problem.constraints:
        return "its regression cannot hold constraints"
    if problem.is_endless or problem.stop is not None:
        return "it needs a finite horizon and no stop"
    if problem.is_family:
        return "it takes neither a sensor nor parameters that are drawn"
    if problem.domain is not None:
        return "its policy works only near its own paths, and the problem has a domain"
    with solver_mode():
        model = model_of(problem)
        if not model.is_noisy:
            return "Girsanov's change of drift needs noise, and the system has none"
    if model.limits is not None:
        return "it assumes that the controls have no limits"
    return "it assumes a cost ½ uᵀRu and dynamics that are affine in u" * (
        not isinstance(model, AffineModel)
    )
