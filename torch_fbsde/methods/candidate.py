"""A controller under construction, with the loops that read it."""

from __future__ import annotations

import copy
import functools
from typing import Any

import torch
from torch import Tensor

from torch_fbsde.backward.backups.control import ControlTarget, OneStep, Published
from torch_fbsde.policy.controller import Controller
from torch_fbsde.problems.control import Model
from torch_fbsde.sampling.simulator import controller_simulator
from torch_fbsde.values.value import ValueFunction


class Candidate:
    """Its tensors are overwritten in place from pass to pass, so its loops are recorded once.

    With `damped`, the controller acts on coefficients of its own beside those of `value`. With
    `tracking`, it takes G at each cloud's centre and not at the state. In a barely controllable
    system G turns with the state enough to flip the sign of the feedback, and this is safer.
    """

    def __init__(
        self, model: Model, value: ValueFunction, target: str, damped: bool, tracking: bool = False
    ) -> None:
        self.model, self._target = model, target
        self.value = policy = value
        if damped:
            policy = copy.copy(value)
            policy._buffers = value._buffers | {"coefficients": value.coefficients.clone()}
        self.tracking = tracking
        gains = (
            model.x0.new_zeros(model.steps + 1, model.state_dim, model.control_dim)
            if tracking
            else None
        )
        self.controller = Controller(
            policy, model.transition, model.cost.control_weight, model.limits, gains
        )
        self.simulator = controller_simulator(model, self.controller)
        self.costs = model.x0.new_full((2,), torch.inf)  # of the scoring paths
        self.states = model.x0.expand(model.steps + 1, 1, -1)  # (N + 1, M, n): some of those paths

    @functools.cached_property
    def target(self) -> ControlTarget:
        kind = Published if self._target == "published" else OneStep
        return kind(self.model, self.value, self.controller)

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
        policy: Tensor = self.controller._value.coefficients
        gains = self.controller._gains
        return {
            "value": self.value.state_dict(),
            "policy": policy,
            "gains": gains,
            "costs": self.costs,
            "states": self.states,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.value.load_state_dict(state["value"])
        self.controller._value.coefficients.copy_(state["policy"])
        if self.controller._gains is not None:
            self.controller._gains.copy_(state["gains"])
        self.note(state["costs"].to(self.costs), state["states"].to(self.costs))
