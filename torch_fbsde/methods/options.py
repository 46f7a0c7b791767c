"""The solver's options, checked once."""

from __future__ import annotations

import difflib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Literal, TypedDict

import torch
from torch import nn

from torch_fbsde._core.arguments import as_count, as_device, as_number
from torch_fbsde._core.limits import MAX_PATHS
from torch_fbsde.bases.custom import as_basis
from torch_fbsde.methods.base import Method
from torch_fbsde.regression.base import Regressor
from torch_fbsde.regression.least_squares import LeastSquares

_CHOICES = {
    "integrator": ("platen", "euler"),
    "scheme": ("trapezoid", "explicit"),
    "sampling": ("auto", "antithetic", "sobol", "plain"),
}


class CommonOptions(TypedDict, total=False):
    """docs/configuration.md describes each. None asks for the default."""

    seed: int | None
    basis: nn.Module | None
    regressor: Regressor | None
    paths: int | None
    iterations: int | None
    tolerance: float | None
    early_stopping: bool | None
    device: torch.device | str | None
    time_limit: float | None


class ControlOptions(CommonOptions, total=False):
    method: Method | None
    initial_control: Any


class EquationOptions(CommonOptions, total=False):
    exploration: float | None
    integrator: Literal["platen", "euler"] | None
    scheme: Literal["trapezoid", "explicit"] | None
    sampling: Literal["auto", "antithetic", "sobol", "plain"] | None
    control_variate: bool | None
    step_bias: bool | None


@dataclass
class Options:
    """See `solve`. None means that the method chooses from the problem."""

    seed: int = 0
    basis: nn.Module | None = None
    regressor: Regressor = field(default_factory=LeastSquares)
    paths: int | None = None
    iterations: int | None = None
    tolerance: float | None = None
    early_stopping: bool = True
    initial_control: Any = None
    exploration: float = 1.0
    integrator: str = "platen"
    scheme: str = "trapezoid"
    sampling: str = "auto"
    control_variate: bool = True
    device: Any = "cpu"
    method: Any = None  # a `Method`
    time_limit: float | None = None
    step_bias: bool | None = None

    FOR_CONTROL: ClassVar = ("method", "initial_control")
    FOR_EQUATIONS: ClassVar = (
        "exploration",
        "integrator",
        "scheme",
        "sampling",
        "control_variate",
        "step_bias",
    )

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Options:
        """From keyword arguments, where None asks for the default."""
        names = [option.name for option in fields(cls)]
        for name in given.keys() - set(names):
            nearest = difflib.get_close_matches(name, names, 1, 0)[0]
            raise TypeError(f"There is no option {name!r}. The nearest is {nearest!r}.")
        return cls(**{name: value for name, value in given.items() if value is not None})

    def refuse(self, names: tuple[str, ...], kind: str) -> None:
        """Options for another kind of problem must not be silently ignored."""
        for name in names:
            value, default = getattr(self, name), getattr(Options, name, None)
            harmless = name == "regressor" and not is_own(self.regressor)
            if value is not None and (default is None or value != default) and not harmless:
                raise ValueError(f"{name} does not apply to {kind}. Leave it out.")

    def __post_init__(self) -> None:
        self.seed = as_count("seed", self.seed, 0)
        if self.basis is not None:
            as_basis(self.basis)
        if not isinstance(self.regressor, Regressor):
            raise ValueError(
                f"regressor is {self.regressor!r}. Pass LeastSquares(), GradientDescent() or "
                "a Regressor of your own."
            )
        if self.paths is not None:
            self.paths = as_count("paths", self.paths, 2, MAX_PATHS)
        if self.iterations is not None:
            self.iterations = as_count("iterations", self.iterations)
        if self.tolerance is not None:
            self.tolerance = as_number("tolerance", self.tolerance, 0, strict=True)
        if self.time_limit is not None:
            self.time_limit = as_number("time_limit", self.time_limit, 0, strict=True)
        if not isinstance(self.method, Method | None):
            raise ValueError(f"method is {self.method!r}. Pass one such as fb.methods.Auto().")
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise ValueError(f"{name} is {getattr(self, name)!r}. Pass one of {choices}.")
        for name in ("early_stopping", "control_variate", "step_bias"):
            if not isinstance(getattr(self, name), bool | None):
                raise ValueError(f"{name} is {getattr(self, name)!r}. Pass true or false.")
        self.exploration = as_number("exploration", self.exploration, 0)
        self.device = as_device(self.device)


def is_own(regressor: Regressor | None) -> bool:
    """Whether it differs from the default."""
    return regressor is not None and repr(regressor) != repr(LeastSquares())
