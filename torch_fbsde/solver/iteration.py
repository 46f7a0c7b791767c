"""The object that `solve` and the LightningModule both drive."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._group import Group
from torch_fbsde.solver.options import Options


class ConvergenceWarning(UserWarning):
    """A solve ended without converging. The solution holds the best result that it found."""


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
        self.converged = False
        self.failure = ""  # why iterating further is pointless

    @property
    def limit(self) -> int:
        return self.options.iterations or self.default_iterations

    @property
    def done(self) -> bool:
        stop = self.converged and self.options.early_stopping
        return stop or bool(self.failure) or len(self.history) >= self.limit

    @property
    def reason(self) -> str:
        """Why the solve has not converged, or "" if it has."""
        if self.converged or self.failure:
            return self.failure
        return f"It was still changing after {len(self.history)} iterations. Raise iterations=."

    def step(self) -> dict[str, float]:
        """Run one iteration and return its record."""
        with solver_mode():
            record = self._step()
        self.history.append({"iteration": len(self.history), **record})
        self.converged &= not self.failure
        return self.history[-1]

    def finish(self) -> Any:
        """The solution, with a warning if the solve did not converge."""
        if not self.converged:
            warnings.warn(
                f"The solve did not converge. {self.reason}", ConvergenceWarning, stacklevel=3
            )
        return self.solution()

    def solution(self) -> Any:
        """The best result so far. Later steps do not change it."""
        raise NotImplementedError

    def settings(self) -> dict[str, Any]:
        """The options in effect, with those chosen from the problem filled in."""
        raise NotImplementedError

    def fingerprint(self) -> Tensor:
        """Numbers that change when the problem does."""
        raise NotImplementedError

    def _step(self) -> dict[str, float]:
        raise NotImplementedError

    def _key(self, name: str) -> tuple[object, ...]:
        return self.options.seed, len(self.history), name

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values, from which the run continues exactly."""
        names = ("history", "mean_paths", "converged", "failure")
        return {name: getattr(self, name) for name in names}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.history, self.mean_paths = list(state["history"]), list(state["mean_paths"])
        self.converged, self.failure = state["converged"], state["failure"]
