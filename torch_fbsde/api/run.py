"""One solve under way: what `solve`, `solve_many` and the LightningModule all drive."""

from __future__ import annotations

import abc
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._core.group import Group
from torch_fbsde._core.signature import signature
from torch_fbsde._core.warn import ConvergenceWarning, warn
from torch_fbsde.methods.base import Method
from torch_fbsde.methods.options import Options
from torch_fbsde.methods.outer_loop import OuterLoop
from torch_fbsde.regression.base import Regressor


class Run(abc.ABC):
    """An outer loop, with what turns its result into a user's solution."""

    loop: OuterLoop

    def __init__(self, options: Options, group: Group) -> None:
        self.options, self.group = options, group
        # It is taken before any step, since these may change as they run.
        parts = [options.method, options.basis, options.regressor]
        self.own_code = signature(parts, (Method, Regressor))

    @property
    def has_result(self) -> bool:
        return any("value" in record for record in self.loop.history)

    def step(self) -> dict[str, float]:
        """Run one iteration and return its record."""
        return self.loop.step()

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values, from which the run continues exactly."""
        return self.loop.state_dict()

    def restore(self, stored: dict[str, Any]) -> None:
        """Continue from a `state_dict`."""
        self.loop.load_state_dict(stored)

    def finish(self) -> Any:
        """The solution, with a warning if the solve did not converge."""
        solution = self.solution()
        if not solution.converged:
            warn(f"The solve did not converge. {solution.reason}", ConvergenceWarning)
        return solution

    @abc.abstractmethod
    def solution(self) -> Any:
        """The best result so far, checked. Later steps do not change it."""

    def draft(self) -> Any:
        """The same unchecked, as something that has a `save` method."""
        return self.solution()

    @abc.abstractmethod
    def settings(self) -> dict[str, Any]:
        """The options in effect, with those chosen from the problem filled in."""

    @abc.abstractmethod
    def fingerprint(self) -> Tensor:
        """Numbers that change when the problem does, and never with a release."""

    def guess_fingerprint(self) -> Tensor:
        """Numbers that change when `initial_control` does."""
        return torch.zeros(0, dtype=torch.float64)
