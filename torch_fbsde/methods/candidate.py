"""A controller under construction, with the loops that read it."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_fbsde.backward.backups.control import ControlBackup
from torch_fbsde.backward.backups.one_step import OneStep
from torch_fbsde.backward.backups.published import Published
from torch_fbsde.bases.custom import is_quadratic
from torch_fbsde.models.base import Model
from torch_fbsde.planning.search import Plan
from torch_fbsde.policy.laws.greedy import GreedyLaw
from torch_fbsde.policy.laws.tracking import TrackingLaw
from torch_fbsde.sampling.simulator import law_simulator
from torch_fbsde.values.frames import Frames
from torch_fbsde.values.value import ValueFunction

BACKUPS = {"one_step": OneStep, "published": Published}  # by the option `target`
_TRUSTED_REACH = 1.5  # in cloud radii. Only a quadratic can be trusted farther from its samples.


class Candidate:
    """Its tensors are overwritten in place from pass to pass, so its loops are recorded once.

    `value` predicts the cost of `law`. After a shortened step, the law acts on another function.
    """

    def __init__(self, model: Model, value: ValueFunction, law: GreedyLaw, backup: str) -> None:
        self.model, self.value, self.law, self._backup = model, value, law, BACKUPS[backup]
        self.simulator = law_simulator(model, law)
        self.costs = model.x0.new_full((2,), torch.inf)  # of the scoring paths
        self.states = model.x0.expand(model.steps + 1, 1, -1)  # (N + 1, M, n): some of those paths

    @classmethod
    def local(
        cls, model: Model, basis: nn.Module, seed: int, backup: str, tracking: bool
    ) -> Candidate:
        """A blank one with a frame per step."""
        n, reach = model.state_dim, None if is_quadratic(basis) else _TRUSTED_REACH
        frames = Frames(model.steps + 1, n, False, model.periodic, reach)
        value = ValueFunction(model.times, frames, basis, seed)
        parts = (value.twin(), model.transition, model.objective.control_weight, model.limits)
        if not tracking:
            return cls(model, value, GreedyLaw(*parts), backup)
        slopes = model.x0.new_zeros(model.steps + 1, n, model.control_dim)
        return cls(model, value, TrackingLaw(*parts, slopes=slopes), backup)

    @functools.cached_property
    def backup(self) -> ControlBackup:
        return self._backup(self.model, self.value, self.law)

    @property
    def is_tracking(self) -> bool:
        return isinstance(self.law, TrackingLaw)

    @property
    def cost(self) -> float:
        return float(self.costs.mean().nan_to_num(torch.inf, torch.inf, torch.inf))

    @functools.cached_property
    def predicted(self) -> float:
        """The mean value at the starts of `states`."""
        return float(self.value.at(0, self.states[0]).mean())

    def note(self, costs: Tensor, states: Tensor) -> None:
        """Keep the result of scoring the present coefficients."""
        self.costs, self.states = costs, states
        vars(self).pop("predicted", None)

    def state_dict(self) -> dict[str, Any]:
        return {
            "value": self.value.state_dict(),
            "policy": self.law.value.coefficients,
            "gains": self.law.slopes if isinstance(self.law, TrackingLaw) else None,
            "costs": self.costs,
            "states": self.states,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.value.load_state_dict(state["value"])
        self.law.value.coefficients.copy_(state["policy"])
        if isinstance(self.law, TrackingLaw):
            self.law.slopes.copy_(state["gains"])
        self.note(state["costs"].to(self.costs), state["states"].to(self.costs))


class Result(NamedTuple):
    """What a control method hands on."""

    best: Candidate
    plan: Plan | None = None  # that it grew from, at the cost that its controller was to have
    fitted: bool = False  # whether a regression gave `best`
    undefined: str = ""  # which function was not finite on the samples of a fit
    caveat: str = ""  # what the user should be warned of
