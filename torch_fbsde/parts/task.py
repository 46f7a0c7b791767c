"""A problem as the parts need it, and how they share that within a solve."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from contextvars import ContextVar

import torch

from torch_fbsde._core.group import Group
from torch_fbsde.models.base import Model
from torch_fbsde.models.choose import model_of
from torch_fbsde.models.scales import Scales, measure
from torch_fbsde.models.structure import is_linear_quadratic, is_parabolic
from torch_fbsde.policies.base import FeedbackPolicy
from torch_fbsde.problems.control import ControlProblem

_solving: ContextVar[Task | None] = ContextVar("solving", default=None)


class Task:
    """A problem with its model, its scales, and the processes that share its paths."""

    def __init__(
        self,
        problem: ControlProblem,
        model: Model,
        scales: Scales | None = None,
        group: Group | None = None,
    ) -> None:
        self.problem = problem
        self.model = model
        self.group = group or Group()
        self.start: FeedbackPolicy | None = None  # that of the controller which a method was given
        self._scales = scales

    @functools.cached_property
    def scales(self) -> Scales:
        return self._scales or measure(self.model)

    @functools.cached_property
    def is_parabolic(self) -> bool:
        return is_parabolic(self.model, self.scales)

    @functools.cached_property
    def is_linear_quadratic(self) -> bool:
        return is_linear_quadratic(self.model, self.scales)

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """Meanwhile, each part that is given this task's problem works on this task."""
        token = _solving.set(self)
        try:
            yield
        finally:
            _solving.reset(token)


def active_task(problem: ControlProblem) -> Task | None:
    """That of the solve whose method is at work, if the `problem` is that solve's."""
    task = _solving.get()
    return task if task is not None and task.problem is problem else None


def task_of(problem: ControlProblem, device: torch.device | str = "cpu") -> Task:
    """The active one, or else a new one, which reads the user's modules as they are now."""
    if not isinstance(problem, ControlProblem):
        raise ValueError(f"problem is {problem!r}. Pass a ControlProblem.")
    return active_task(problem) or Task(problem, model_of(problem, device))


def require_regression(problem: ControlProblem, name: str) -> None:
    """Refuse a problem that the backward pass cannot take."""
    if reason := objection_to_regression(problem):
        raise ValueError(f"{name} {reason} Change the problem, or use fb.solve.")


def objection_to_regression(problem: ControlProblem) -> str:
    """Why the backward pass cannot take the problem, as the predicate of a sentence. Or ""."""
    if problem.is_family:
        return "takes neither a sensor nor parameters that are drawn."
    if problem.is_endless or problem.stop is not None:
        return "fits a value to each step's cloud, which needs a horizon and no stop."
    return ""
