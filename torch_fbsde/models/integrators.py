"""The one place that picks how a system steps."""

from __future__ import annotations

from torch_fbsde.models.runge_kutta import RungeKuttaTransition
from torch_fbsde.models.transition import (
    EulerTransition,
    OwnTransition,
    SimulatedTransition,
    Transition,
)
from torch_fbsde.problems.dynamics import Dynamics, has_control_matrix
from torch_fbsde.problems.simulation import Simulation


def transition_of(
    dynamics: Dynamics, periodic: tuple[int, ...], integrator: str = "euler", discount: float = 0.0
) -> Transition:
    if isinstance(dynamics, Simulation):
        return SimulatedTransition(dynamics, periodic)
    if integrator == "rk4":
        return RungeKuttaTransition(dynamics, periodic, discount)
    return (EulerTransition if has_control_matrix(dynamics) else OwnTransition)(dynamics, periodic)
