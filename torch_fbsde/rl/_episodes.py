"""A batch of episodes of one problem, whose whole step is one `Call`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import rows_of, wrap_angles
from torch_fbsde._core.arguments import as_tensor, as_vector
from torch_fbsde._core.mode import solver_mode
from torch_fbsde._native import Call
from torch_fbsde.models.choose import as_users_see, model_of, scales_of
from torch_fbsde.models.family import Family
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.problems.parameters import refuse_unknown

_ACTION_RANGE = 4.0  # in control scales, which is more than optimal controllers use
_ESCAPE = 1e6  # in state scales. Well beyond this, rewards overflow a learner's float32.

# The first columns of a step's results. The flags are 0 or 1.
REWARD, TERMINATED, TRUNCATED, STOPPED, DIVERGED, UNDEFINED, TIME = range(7)


class ResultColumns(NamedTuple):
    """Where the other results of a step lie."""

    carried: slice  # the next step's index, and the state
    observation: slice
    violations: slice


class Plant:
    """The problem as environments see it.

    An episode is *carried* as a row (1 + n,) of its step's index and its state. Its *anchor*
    (2 n,) is its start, and then how far from that a state counts as having run away.
    """

    def __init__(self, problem: ControlProblem) -> None:
        problem.require_fixed_horizon("make_env")
        with solver_mode():
            is_plain = not (problem.parameters or problem.sensor)
            self.model = model = (model_of if is_plain else as_users_see)(problem)
            self._scales = scales_of(model)
            self.observation_dim = len(self._observed(model.x0))
        n = model.state_dim
        widths = [1 + n, 2 * n, model.control_dim, model.noise_dim]
        self._call = Call(self._step, widths, None if model.eager_because else self._parts)
        first = TIME + 2 + n
        last = first + self.observation_dim
        self.columns = ResultColumns(slice(TIME + 1, first), slice(first, last), slice(last, None))
        self.has_constraints = bool(model.constraints.size)
        self.has_stops = bool(model.ending.stopping)
        self.shows_truth = isinstance(model, Family)
        self.start_time = float(model.times[0])
        self.control_dim = model.control_dim
        self.noise_dim = model.noise_dim

    def _parts(self) -> list[object]:
        model = self.model.nominal
        return [
            model.transition,
            model.cost_function,
            model.constraints,
            model.ending,
            model.sensor,
        ]

    @solver_mode()
    def action_bounds(self, max_action: Any) -> np.ndarray:
        """(2, m): the limits, and finite stand-ins where there are none."""
        size = _ACTION_RANGE * self._scales.control
        if max_action is not None:
            given = as_tensor("max_action", max_action)
            if given.dim():
                given = as_vector("max_action", given, len(size), "control")
            size = given.expand_as(size)
            if (size <= 0).any():
                raise ValueError(f"max_action is {max_action!r}. Pass numbers greater than 0.")
        limits = self.model.limits
        bounds = torch.stack([self.model.rest - size, self.model.rest + size])
        return (
            (bounds if limits is None else limits.where(limits.isfinite(), bounds)).float().numpy()
        )

    @solver_mode()
    def begin(self, count: int, key: int, options: Mapping[str, Any]) -> list[np.ndarray]:
        """What `count` new episodes carry, their anchors and their observations."""
        model = self.model
        x = (model.plant if isinstance(model, Family) else model).start.sample(count, key).clone()
        if "x0" in options:
            x[:, : model.plant_dim] = as_vector("x0", options["x0"], model.plant_dim, "state")
        own = model.parameters_in(x)
        given = options.get("parameters", {})
        refuse_unknown(given, own)
        for name, value in given.items():
            entries = as_vector(
                name, as_tensor(name, value).flatten(), own[name][0].numel(), "entry"
            )
            own[name][:] = entries.view_as(own[name][0])
        x = model.begun(x, key) if isinstance(model, Family) else x
        reach = _ESCAPE * self._scales.state.maximum((x - model.x0).abs())
        tables = torch.cat([0 * x[:, :1], x], -1), torch.cat([x, reach], -1), self._observed(x)
        return [each.numpy() for each in tables]

    def _observed(self, x: Tensor) -> Tensor:
        model = self.model
        x = wrap_angles(x, model.periodic)
        if not isinstance(model, Family):
            return x
        return torch.cat([model.readings(x), model.told_in(x)], -1)

    def truth(self, carried: np.ndarray) -> dict[str, Any]:
        """The state and the parameters of episodes (..., 1 + n)."""
        z = carried[..., 1:]
        parameters = self.model.parameters_in(torch.from_numpy(z))
        return {
            "state": z[..., : self.model.plant_dim].copy(),
            "parameters": {name: each.numpy().copy() for name, each in parameters.items()},
        }

    def step(
        self, carried: np.ndarray, anchors: np.ndarray, actions: np.ndarray, noise: np.ndarray
    ) -> np.ndarray:
        """The results (B, ·) of B episodes."""
        results = self._call(len(carried), carried, anchors, actions, noise)
        is_undefined = results[:, UNDEFINED]
        if is_undefined[0] if len(results) == 1 else is_undefined.any():
            for row in is_undefined.nonzero()[0]:
                self._blame(carried[row], actions.reshape(len(results), -1)[row])
        return results

    @solver_mode()
    def _blame(self, carried: np.ndarray, action: np.ndarray) -> None:
        u = as_vector("action", action, self.control_dim, "control")
        cause = self.model.blame(int(carried[0]), torch.tensor(carried[1:]), u)
        if cause:
            raise FloatingPointError(f"{cause} Define it for every state that actions can reach.")

    def _step(self, carried: Tensor, anchors: Tensor, action: Tensor, noise: Tensor) -> Tensor:
        model = self.model
        step = carried[..., 0].long()
        x = carried[..., 1:]
        start, reach = anchors.chunk(2, -1)
        t = rows_of(model.times, step)
        dt = rows_of(model.dt, step)
        u = model.clip(action)
        following = model.sample(t, x, u, dt, noise)
        cost = model.cost(t, x, u, dt)
        is_undefined = ~((cost + following.sum(-1) + action.sum(-1)).abs() < torch.inf)

        # The rest of such an episode is charged, so that running away never pays.
        diverged = ~((following - start).abs() < reach).all(-1)
        cost = torch.where(diverged, cost * (model.times[-1] - t) / dt, cost)
        following = torch.where(diverged.unsqueeze(-1), x, following)
        later = torch.where(diverged, model.steps, step + 1)
        now = rows_of(model.times, later)

        stopped = ~diverged & model.has_stopped(now, following)
        is_over = stopped | (later == model.steps)
        truncated = is_over & ~(stopped | diverged) & model.ending.is_endless
        terminated = is_over & ~truncated
        paid = model.terminal(following)
        if self.has_stops:
            paid = torch.where(stopped, model.stop_cost(now, following), paid)
        cost = torch.where(terminated, cost + paid, cost)

        flags = [
            each.to(cost.dtype) for each in (terminated, truncated, stopped, diverged, is_undefined)
        ]
        first = torch.stack([-cost, *flags, now, later.to(cost.dtype)], -1)
        violations = self._violations(t, x, u, now, following, is_over & ~diverged)
        return torch.cat([first, following, self._observed(following), *violations], -1)

    def _violations(
        self, t: Tensor, x: Tensor, u: Tensor, now: Tensor, following: Tensor, is_last: Tensor
    ) -> list[Tensor]:
        """(B, 1) for each constraint: of the control `u` at `x`, and of the state after it."""
        constraints = self.model.constraints
        if not self.has_constraints:
            return []
        during = constraints(t, x, u)
        after = constraints(now, following, u, True)
        found = []
        for each, span in zip(constraints.each, constraints.spans, strict=True):
            entries = (during if each.reads_control else after)[..., span]
            worst = (entries.abs() if each.equal else entries).amax(-1).clamp(min=0)
            found.append(torch.where(is_last, worst, 0.0) if each.is_terminal else worst)
        return [each.unsqueeze(-1) for each in found]
