"""A controller under construction, with the loops that read it."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_fbsde.backward.backups.control import ControlBackup
from torch_fbsde.backward.backups.general import GeneralOneStep
from torch_fbsde.backward.backups.one_step import OneStep
from torch_fbsde.backward.backups.published import Published
from torch_fbsde.models.affine import AffineModel
from torch_fbsde.models.base import Model
from torch_fbsde.models.penalty import Penalty
from torch_fbsde.planning.plan import Plan
from torch_fbsde.policies.base import Law
from torch_fbsde.policies.greedy import GreedyLaw
from torch_fbsde.policies.learned import LearnedLaw
from torch_fbsde.policies.minimising import MinimisingLaw
from torch_fbsde.policies.tracking import TrackingLaw
from torch_fbsde.policies.valued import ValuedLaw
from torch_fbsde.sampling.simulator import law_simulator
from torch_fbsde.values.learned import LearnedValue
from torch_fbsde.values.value import Value, ValueFunction

BACKUPS = {"one_step": OneStep, "published": Published}  # of affine problems, by option `target`


class Scored:
    """A law, the `value` that predicts its cost, and what it did on the scoring paths."""

    penalty: Penalty | None = None

    def __init__(self, model: Model, value: Value, law: Law) -> None:
        self.model, self.value, self.law = model, value, law
        self.simulator = law_simulator(model, law)
        self.costs = model.x0.new_full((2,), torch.inf)  # of the scoring paths
        self.premium = 0.0  # for mishaps that those are too few to show
        self.states = model.x0.expand(model.steps + 1, 1, -1)  # (N + 1, M, n): some of those paths

    @property
    def cost(self) -> float:
        mean = float(self.costs.mean())
        return (mean if math.isfinite(mean) else math.inf) + self.premium

    @functools.cached_property
    def predicted(self) -> float:
        """The mean value at the starts of `states`."""
        return float(self.value.at(0, self.states[0]).mean())

    def note(self, costs: Tensor, states: Tensor) -> None:
        """Keep the result of scoring the present coefficients."""
        self.costs, self.states, self.premium = costs, states, 0.0
        vars(self).pop("predicted", None)

    def state_dict(self) -> dict[str, Any]:
        own = {"costs": self.costs, "states": self.states, "premium": self.premium}
        return own | {"value": self.value.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.value.load_state_dict(state["value"])
        self.note(state["costs"].to(self.costs), state["states"].to(self.costs))
        self.premium = state["premium"]


class LearnedCandidate(Scored):
    value: LearnedValue
    law: LearnedLaw

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"network": self.law.network.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.law.network.load_state_dict(state["network"])


class Candidate(Scored):
    """Its tensors are overwritten in place from pass to pass, so its loops are recorded once.

    After a shortened step, the law acts on another function than `value`.
    """

    value: ValueFunction

    def __init__(
        self,
        model: Model,
        value: ValueFunction,
        law: Law,
        target: str = "one_step",
        penalty: Penalty | None = None,
    ) -> None:
        super().__init__(model, value, law)
        self.penalty, self._target = penalty, target

    @functools.cached_property
    def backup(self) -> ControlBackup:
        model, law = self.model, self.law
        if isinstance(law, GreedyLaw) and isinstance(model, AffineModel):
            return BACKUPS[self._target](model, self.value, law)
        assert isinstance(law, MinimisingLaw)
        return GeneralOneStep(model, self.value, law, self.penalty)

    @property
    def form(self) -> str:
        """ "greedy" or "tracking" on a value function, or "linear" around a plan."""
        if not isinstance(self.law, ValuedLaw):
            return "linear"
        return "tracking" if isinstance(self.law, TrackingLaw) else "greedy"

    @staticmethod
    def form_of(state: dict[str, Any]) -> str:
        """That of the candidate whose `state_dict` this is."""
        if state["policy"] is None:
            return "linear"
        return "greedy" if state["gains"] is None else "tracking"

    @property
    def acted_on(self) -> ValueFunction:
        return self.law.value if isinstance(self.law, ValuedLaw) else self.value

    def _tables(self) -> dict[str, Tensor]:
        """What methods write beside the value functions and a tracker's slopes."""
        law = self.law
        if isinstance(law, MinimisingLaw):
            own = {} if self.penalty is None else {"margins": self.penalty.margins}
            return own | {"starts": law.starts}
        return {} if isinstance(law, ValuedLaw) else dict(law.named_buffers(recurse=False))

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "policy": None if self.form == "linear" else self.acted_on.coefficients,
            "gains": self.law.slopes if isinstance(self.law, TrackingLaw) else None,
            "tables": self._tables(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        if state["policy"] is not None:
            self.acted_on.coefficients.copy_(state["policy"])
        if isinstance(self.law, TrackingLaw):
            self.law.slopes.copy_(state["gains"])
        for name, table in self._tables().items():
            table.copy_(state["tables"][name])


class Result(NamedTuple):
    """What a control method hands on."""

    best: Any  # a `Candidate`, or from the learned method any `Scored`
    plan: Plan | None = None  # that it grew from
    promise: float = 0.0  # what the controller of that plan was to cost
    fitted: bool = False  # whether a regression gave `best`
    undefined: str = ""  # which function was not finite on the samples of a fit
    caveat: str = ""  # what the user should be warned of
    is_sound: bool = False  # whether it is as a settled plan predicts, and free of the limits
    is_fragile: bool = False  # whether louder noise has caused mishaps
    is_final: bool = False  # whether a regression cannot improve it
    ideal: tuple[float, float] | None = None  # see `need.noise_matters`
    before: Tensor | None = None  # (N + 1, M, n): paths of the controller that learning replaced
