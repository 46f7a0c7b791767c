"""One solve under way: what `solve`, `solve_many` and the LightningModule all drive."""

from __future__ import annotations

import abc
import math
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._core.clock import Clock
from torch_fbsde._core.group import Group
from torch_fbsde._core.mode import solver_mode
from torch_fbsde._core.signature import signature
from torch_fbsde._core.status import (
    ConvergenceWarning,
    History,
    Iteration,
    Progress,
    Status,
    Verdict,
    warn,
)
from torch_fbsde.methods.base import Method
from torch_fbsde.methods.built_in import Options
from torch_fbsde.regression.base import Regressor


class Run(abc.ABC):
    """Iterations up to the limits of a solve, with what turns their result into a solution.

    Attributes:
        mean_paths: (N + 1, n) for each iteration.
        is_late: Whether the time was up after the latest.
        began_at: The iteration at which the solve last began again. Its limit counts from there.
    """

    def __init__(self, options: Options, group: Group) -> None:
        self.options = options
        self.group = group
        self.clock = Clock(options.time_limit, group)
        self.history: History = []
        self.mean_paths: list[Tensor] = []
        self.is_late = False
        self.began_at = 0
        # It is taken before any step, since these may change as they run.
        parts = [options.method, options.basis, options.regressor]
        self.own_code = signature(parts, (Method, Regressor))

    @property
    def has_result(self) -> bool:
        return any("value" in record for record in self.history)

    @property
    def done(self) -> bool:
        return self.is_late or self.iterations_left <= 0 or self._is_over()

    @property
    def iterations_left(self) -> float:
        return self.began_at + (self.options.iterations or math.inf) - len(self.history)

    @solver_mode()
    def step(self) -> dict[str, float]:
        """Run one iteration and return its record."""
        self.clock.used()
        record, mean_path = self._iterate()
        self.is_late = self.clock.is_late()
        self.history.append({"iteration": len(self.history), **record})
        if mean_path is not None:
            self.mean_paths.append(mean_path.cpu())
        return self.history[-1]

    @abc.abstractmethod
    def _iterate(self) -> Iteration:
        """Advance its method."""

    @abc.abstractmethod
    def _is_over(self) -> bool:
        """Whether its method has nothing more to do."""

    def _unfinished(self, progress: Progress) -> Verdict | None:
        """The verdict on a solve whose method had more to do."""
        if progress == Progress.AT_REST or (progress != Progress.MOVING and not self.is_late):
            return None
        if self.is_late:
            reason = f"It was still changing after {self.clock.seconds:g} s. Raise time_limit=."
            return Verdict(Status.TIME_LIMIT, reason)
        reason = f"It was still changing after {len(self.history)} iterations. Raise iterations=."
        return Verdict(Status.ITERATION_LIMIT, reason)

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values, from which the run continues exactly."""
        return {"history": self.history, "mean_paths": self.mean_paths}

    def restore(self, stored: dict[str, Any]) -> None:
        """Continue from a `state_dict`."""
        self.history = list(stored["history"])
        self.mean_paths = list(stored["mean_paths"])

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
