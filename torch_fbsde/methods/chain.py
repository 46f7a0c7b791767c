"""The object that `solve` and the LightningModule both drive."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._core.group import Group
from torch_fbsde._core.status import Status, Verdict
from torch_fbsde._core.warn import ConvergenceWarning, warn
from torch_fbsde.methods.options import Options


@contextlib.contextmanager
def solver_mode() -> Iterator[None]:
    """The same autograd state inside the solver, whatever the caller's is."""
    # Once glibc has freed one large block, it reuses memory for smaller tensors and no longer maps
    # fresh pages for each, which costs more than the arithmetic on them. The block is never
    # touched.
    torch.empty(31 * 2**20, dtype=torch.uint8)
    with torch.inference_mode(False), torch.no_grad():
        yield


class Iteration:
    """Each `step` is one forward and backward pass.

    All randomness is named by seed and iteration number, so `state_dict` need hold none.
    """

    default_iterations: int

    def __init__(self, options: Options, group: Group) -> None:
        self.options, self.group = options, group
        self.history: list[dict[str, float]] = []
        self.mean_paths: list[Tensor] = []  # (N + 1, n) for each iteration
        self.at_rest = False  # whether the last step changed too little to go on
        self.failure: Verdict | None = None  # why iterating further is pointless

    @property
    def limit(self) -> int:
        return self.options.iterations or self.default_iterations

    @property
    def done(self) -> bool:
        stop = self.at_rest and self.options.early_stopping
        return stop or bool(self.failure) or len(self.history) >= self.limit

    @property
    def has_result(self) -> bool:
        return any("value" in record for record in self.history)

    @property
    def unrest(self) -> Verdict | None:
        """Why the method has not come to rest."""
        if self.at_rest or self.failure:
            return self.failure
        reason = f"It was still changing after {len(self.history)} iterations. Raise iterations=."
        return Verdict(Status.ITERATION_LIMIT, reason)

    def step(self) -> dict[str, float]:
        """Run one iteration and return its record."""
        with solver_mode():
            record = self._step()
        self.history.append({"iteration": len(self.history), **record})
        self.at_rest &= not self.failure
        return self.history[-1]

    def finish(self) -> Any:
        """The solution, with a warning if the solve did not converge."""
        solution = self.solution()
        if not solution.converged:
            warn(f"The solve did not converge. {solution.reason}", ConvergenceWarning)
        return solution

    def solution(self) -> Any:
        """The best result so far, checked. Later steps do not change it."""
        raise NotImplementedError

    def draft(self) -> Any:
        """The same unchecked, as something that has a `save` method."""
        return self.solution()

    def settings(self) -> dict[str, Any]:
        """The options in effect, with those chosen from the problem filled in."""
        raise NotImplementedError

    def fingerprint(self) -> Tensor:
        """Numbers that change when the problem does."""
        raise NotImplementedError

    def guess_fingerprint(self) -> Tensor:
        """Numbers that change when `initial_control` does."""
        return torch.zeros(0, dtype=torch.float64)

    def _step(self) -> dict[str, float]:
        raise NotImplementedError

    def _key(self, name: str) -> tuple[object, ...]:
        return self.options.seed, len(self.history), name

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values, from which the run continues exactly."""
        return {
            "history": self.history,
            "mean_paths": self.mean_paths,
            "at_rest": self.at_rest,
            "failure": self.failure and [str(self.failure.status), self.failure.reason],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.history, self.mean_paths = list(state["history"]), list(state["mean_paths"])
        self.at_rest, failure = state["at_rest"], state["failure"]
        self.failure = Verdict(Status(failure[0]), failure[1]) if failure else None
