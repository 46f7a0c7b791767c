"""All that changes from one iteration on a general FBSDE to the next, and so its checkpoint."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

from torch import Tensor

from torch_fbsde._core.status import Progress, Status
from torch_fbsde.fbsde.damping import Damping
from torch_fbsde.fbsde.network import NetworkValue, value_from
from torch_fbsde.fbsde.value import EquationValue
from torch_fbsde.regression.learning import TrainingSet

_LEAST_VALUE = 0.2  # of the equation's size: the scale of a value that is nearer to zero


class Misfit(NamedTuple):
    """How far a fit is from solving the equation, on fresh paths."""

    residual: float  # see `FBSDESolution`
    z_error: float  # relative to Z, in the mean square along the paths
    bias: float  # about how far that error moves the estimate


@dataclass(kw_only=True)
class EquationState:
    progress: Progress = Progress.MOVING
    value: EquationValue
    z_correction: Tensor  # (p,): what the fresh paths add to the fitted Z at the start
    training_set: TrainingSet | None = None
    estimate: float = math.nan  # of the value at the start
    error: float = math.inf  # its standard error
    size: float = math.inf  # of what the terminal function and the driver contribute
    misfit: Misfit | None = None  # It is measured once the fit is final.
    estimates: int = 1  # with the latest fit
    agreeing: int = 0  # the latest estimates, which it is the mean of
    retired: int = 0  # the first estimates, which were on other features
    failure: str = ""
    status: Status = Status.FIT_FAILED  # of that failure
    damping: Damping = field(default_factory=Damping)
    network: NetworkValue | None = None  # while it learns beside the `value`
    lessons: int | None = None  # how many it has had, once it has been called for

    @property
    def scale(self) -> float:
        """What a relative error of the estimate refers to."""
        return max(abs(self.estimate), _LEAST_VALUE * self.size)

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values."""
        summaries = self.value.summaries
        return {each.name: getattr(self, each.name) for each in fields(self)} | {
            "progress": self.progress.value,
            "status": self.status.value,
            "kind": self.value.KIND,
            "summaries": summaries.layout() if summaries else None,
            "value": self.value.state_dict(),
            "training_set": self.training_set and list(self.training_set),
            "misfit": self.misfit and list(self.misfit),
            "damping": dataclasses.asdict(self.damping),
            "network": self.network and self.network.state_dict(),
        }

    @classmethod
    def restored(cls, stored: dict[str, Any], on_basis: EquationValue) -> EquationState:
        """From a `state_dict`. `on_basis` is a blank value on the solve's fixed features."""
        equation = on_basis.equation
        value = value_from(equation, stored, lambda: on_basis)
        value.load_state_dict(stored["value"])
        network = None
        if stored.get("network"):
            network = NetworkValue(equation)
            network.load_state_dict(stored["network"])
        tables = stored["training_set"]
        rebuilt: dict[str, Any] = {
            "progress": Progress(stored["progress"]),
            "status": Status(stored["status"]),
            "value": value,
            "training_set": tables and TrainingSet(*(each.to(equation.device) for each in tables)),
            "misfit": Misfit(*stored["misfit"]) if stored.get("misfit") else None,
            "damping": Damping(**stored["damping"]),
            "network": network,
        }
        plain = {name: each for name, each in stored.items() if name not in ("kind", "summaries")}
        return cls(**(plain | rebuilt))
