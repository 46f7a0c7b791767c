"""The solver's options, checked once."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import nn

from torch_fbsde._limits import MAX_PATHS
from torch_fbsde.bases.custom import as_basis
from torch_fbsde.problems.checks import as_count, as_number
from torch_fbsde.regression.base import Regressor
from torch_fbsde.regression.least_squares import LeastSquares

TARGETS = ("one_step", "published")


@dataclass
class Options:
    """See `solve`. None means that the iteration chooses from the problem."""

    seed: int = 0
    basis: nn.Module | None = None
    regressor: Regressor = field(default_factory=LeastSquares)
    paths: int | None = None
    iterations: int | None = None
    tolerance: float | None = None
    early_stopping: bool = True
    target: str | None = None
    warmup: bool = True
    initial_control: Any = None
    exploration: float = 1.0
    device: Any = "cpu"

    def __post_init__(self) -> None:
        self.seed = as_count("seed", self.seed, 0)
        if self.basis is not None:
            as_basis(self.basis)
        if self.regressor is None:
            self.regressor = LeastSquares()
        if not isinstance(self.regressor, Regressor):
            raise ValueError(f"regressor is {self.regressor!r}. Pass LeastSquares() or GradientDescent().")
        if self.paths is not None:
            self.paths = as_count("paths", self.paths, 2, MAX_PATHS)
        if self.iterations is not None:
            self.iterations = as_count("iterations", self.iterations)
        if self.tolerance is not None:
            self.tolerance = as_number("tolerance", self.tolerance, 0, strict=True)
        if self.target not in (None, *TARGETS):
            raise ValueError(f"target is {self.target!r}. Pass 'one_step' or 'published'.")
        for name in ("warmup", "early_stopping"):
            if not isinstance(getattr(self, name), bool):
                raise ValueError(f"{name} is {getattr(self, name)!r}. Pass true or false.")
        self.exploration = as_number("exploration", self.exploration, 0)
        try:
            self.device = torch.zeros((), dtype=torch.float64, device=self.device or "cpu").device
        except (RuntimeError, AssertionError, TypeError) as error:
            raise ValueError(f"device {self.device!r} cannot hold float64 tensors here ({error}). Pass 'cpu'.") from error
