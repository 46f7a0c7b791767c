"""What the methods of one solve share, if its problem is a family."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_fbsde._core.clock import Clock
from torch_fbsde._core.group import Group
from torch_fbsde.methods.candidate import Result, Scored
from torch_fbsde.methods.context import Context, Shared
from torch_fbsde.methods.options import Options
from torch_fbsde.models.base import Model
from torch_fbsde.models.family import Family
from torch_fbsde.models.scales import Scales
from torch_fbsde.models.sensed import Filtered
from torch_fbsde.policies.scheduled import ScheduledPolicy
from torch_fbsde.values.scheduled import ScheduledValue


class Points(NamedTuple):
    """The plans of P operating points, with R grid times and the d states of the plant."""

    states: Tensor  # (P, R, d)
    controls: Tensor  # (P, R − 1, m)
    gains: Tensor  # (P, R − 1, m, d)
    coefficients: Tensor  # (P, R, ·): of the value

    @classmethod
    def joined(cls, parts: list[Points]) -> Points:
        return cls(*map(torch.cat, zip(*parts, strict=True)))


class Scheduled(Scored):
    value: ScheduledValue

    def __init__(self, context: FamilyContext, points: Points) -> None:
        model, (states, controls, gains, coefficients) = context.model, points
        units, rows = context.shared.scales.state, states.shape[1]
        weights = model.plant.choosing / units
        seen = slice(min(len(units), len(model.seen(model.x0))))
        tables = (
            each.flatten(0, 1).contiguous()
            for each in (states[:, :-1, seen], controls, gains[..., seen])
        )
        policy = ScheduledPolicy(
            model.times[:rows].clone(), *tables, limits=model.limits, periodic=model.periodic
        ).schedule(states[:, 0, seen].contiguous(), weights[seen].clone())
        policy.system, policy.quaternions = model.transition.dynamics, model.quaternions
        parts = states, coefficients, units, weights, model.periodic, model.state_dim
        super().__init__(model, ScheduledValue(model.times, *parts), policy)
        self.points = points

    def state_dict(self) -> dict[str, Any]:
        own = {"costs": self.costs, "states": self.states, "shift": self.value.shift}
        return own | {"points": list(self.points)}


class FamilyContext(Context):
    """Its planner knows the parameters and the state. Its policies are scored as they run."""

    model: Family

    def __init__(
        self, model: Family, options: Options, group: Group, clock: Clock | None = None
    ) -> None:
        if options.initial_control is not None:
            raise ValueError(
                "initial_control does not combine with a sensor, or with parameters that are "
                "drawn. Leave it out, and compare with it by fb.evaluate."
            )
        self.model, self.group, self.clock = model, group, clock or Clock(options.time_limit, group)
        self._scales, self.control, width = model.measured(), None, model.plant.state_dim
        whole = self._scales
        known = whole._replace(goal=whole.goal[:, :width], state=whole.state[:width])
        self.shared = Shared(model.plant.known(), known, self.clock)
        self._adopt(options)
        self._nominal = Context(model.base, Options(options.seed), Group(), None, self.clock)

    @property
    def scales(self) -> Scales:
        return self._scales

    @property
    def nominal(self) -> Context:
        return self._nominal

    @functools.cached_property
    def has_closed_form(self) -> bool:
        """Whether each member is a linear-quadratic regulator, or that behind Kalman's filter."""
        model = self.model
        if model.stopping or (model.hides and model.aversion):
            return False
        if not (self.shared if model.hidden else self.nominal.shared).is_regulator:
            return False
        return (
            model.sensor_is_linear(self.scales) if isinstance(model, Filtered) else not model.hidden
        )

    def local_candidate(self, basis: nn.Module | None = None, form: str = "greedy") -> Any:
        """One that applies the cheapest control."""
        model, plant = self.model, self.model.plant
        rows, width = 2 if model.is_endless else model.steps + 1, plant.state_dim
        states, controls = plant.x0.repeat(1, rows, 1), model.rest.repeat(1, rows - 1, 1)
        gains = controls.new_zeros(*controls.shape, width)
        coefficients = states.new_zeros(1, rows, (width + 1) * (width + 2) // 2)
        return Scheduled(self, Points(states, controls, gains, coefficients))

    def restored(self, stored: dict[str, Any], fitted: bool) -> Any:
        like = self.model.x0
        candidate = Scheduled(self, Points(*(each.to(like) for each in stored["points"])))
        candidate.value.shift.copy_(stored["shift"])
        candidate.note(stored["costs"].to(like), stored["states"].to(like))
        return candidate

    def adopted(self, start: Result | None) -> Any:
        is_ours = start and isinstance(start.best, Scheduled)
        return self.restored(start.best.state_dict(), False) if start and is_ours else None


def context_of(
    model: Model, options: Options, group: Group, scales: Scales | None, clock: Clock
) -> Context:
    """The one that suits the model. A family's scales are always measured."""
    if isinstance(model, Family):
        return FamilyContext(model, options, group, clock)
    return Context(model, options, group, scales, clock)
