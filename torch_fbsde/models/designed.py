"""The models that the planner solves in place of one with free numbers, a stop or no horizon."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_fbsde.models.base import Model
from torch_fbsde.models.ending import Ending
from torch_fbsde.models.objective import Objective
from torch_fbsde.models.scales import Scales
from torch_fbsde.models.transition import ControlTerms
from torch_fbsde.models.wrapper import Wrapper
from torch_fbsde.problems.calls import probe_batch
from torch_fbsde.problems.constraints import Constraint, Constraints, WrappedConstraints
from torch_fbsde.problems.feeding import per_path
from torch_fbsde.problems.parameters import HORIZON, Free

Answer = TypeVar("Answer")
_SCALE = 0.5  # of each choice


class Designed(Wrapper):
    """For each `Free` number, one more control chooses it at the first step, and a state keeps it.

    Those hold its offset from the guess. A horizon comes last, and stretches all the times and
    steps of the `inner` model. It is for planning, and has no noise.
    """

    is_noisy = control_makes_noise = has_jacobians = False

    def __init__(self, base: Model, free: Mapping[str, Free]) -> None:
        super().__init__(base)
        self.ending = Ending()
        self.objective = Objective()
        self._free = free
        self._first_end = float(base.times[1]) / 2
        self._added = added = (0, len(free))
        self.state_dim = base.state_dim + len(free)
        self.control_dim = base.control_dim + len(free)
        self.x0 = pad(base.x0, added)
        self.rest = pad(base.rest, added)
        self.fuel = None if base.fuel is None else pad(base.fuel, added)
        unbounded = base.x0.new_tensor([[-math.inf], [math.inf]]).expand(2, base.control_dim)
        bounds = base.x0.new_tensor([each.offsets(name) for name, each in free.items()]).T
        self.limits = torch.cat([unbounded if base.limits is None else base.limits, bounds], 1)
        self.constraints = WrappedConstraints(base.constraints, self._constraints)

    def scales_from(self, base: Scales) -> Scales:
        state, control = (pad(each, self._added, value=_SCALE) for each in base[1:3])
        return base._replace(goal=pad(base.goal, self._added), state=state, control=control)

    def _kept(self, x: Tensor) -> Tensor:
        return x[..., self.inner.state_dim :]

    def _chosen(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        is_first = t.unsqueeze(-1) < self._first_end
        return torch.where(is_first, u[..., self.inner.control_dim :], self._kept(x))

    def _under(self, chosen: Tensor, function: Callable[[Tensor | float], Answer]) -> Answer:
        """A `function` of the factor on all times, with the parameters that are `chosen`."""
        pairs = zip(self._free.items(), chosen.unbind(-1), strict=True)
        own = {
            name: free.guess + free.unit * each for (name, free), each in pairs if name != HORIZON
        }
        with per_path(own):
            return function(chosen[..., -1].exp() if HORIZON in self._free else 1.0)

    def _ask(self, method: Callable[..., Answer], *at: Tensor) -> Answer:
        """One of the base's, of the time, the state, the control and the step."""
        t, x, u, dt = at
        base = self.inner
        own = x[..., : base.state_dim], u[..., : base.control_dim]
        return self._under(self._chosen(t, x, u), lambda k: method(t * k, *own, dt * k))

    def move(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
        following, cost = self._ask(self.inner.move, t, x, u, dt)
        return torch.cat([following, self._chosen(t, x, u)], -1), cost

    def step(
        self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor, terms: ControlTerms | None = None
    ) -> Tensor:
        return torch.cat([self._ask(self.inner.step, t, x, u, dt), self._chosen(t, x, u)], -1)

    def sample(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor, *unused: object) -> Tensor:
        return self.step(t, x, u, dt)

    def noise_factor(self, t: Tensor, x: Tensor, dt: Tensor, u: Tensor | None = None) -> Tensor:
        return x.new_zeros(self.state_dim, self.noise_dim)

    def smooth_cost(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        return self._ask(self.inner.smooth_cost, t, x, u, dt)

    def burnt(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        def repriced(*true: Tensor) -> Tensor:
            dearer = self.discounted(true[0], true[3]) / self.discounted(t, dt)
            return self.inner.burnt(*true) * dearer.unsqueeze(-1)

        return pad(self._ask(repriced, t, x, u, dt), self._added)

    def noise_cost(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> None:
        return None

    def state_cost(self, t: Tensor, x: Tensor) -> Tensor:
        own = x[..., : self.inner.state_dim]
        return self._under(self._kept(x), lambda k: k * self.inner.state_cost(t * k, own))

    def terminal(self, x: Tensor, time: Tensor | None = None) -> Tensor:
        own = x[..., : self.inner.state_dim]
        return self._under(self._kept(x), lambda k: self.inner.terminal(own, self.times[-1] * k))

    def _constraints(self, t: Tensor, x: Tensor, u: Tensor, final: bool = False) -> Tensor:
        return self._ask(lambda *true: self.inner.constraints(*true[:3], final), t, x, u, t)


_CLEARANCE = 1e-3  # of the start's distance from stopping


class Unstopped(Wrapper):
    """The first `steps` of the `base`, through which a path must not stop.

    If it `arrives`, it must stop at the last of them, and pays for that.
    """

    def __init__(self, base: Model, steps: int, arrives: bool = False) -> None:
        super().__init__(base.shortened(steps))
        self.ending = Ending()
        self.native_steps = min(Model.native_steps, base.native_steps)
        self._arrives = arrives
        stopping = base.ending.stopping
        if stopping is None:
            return
        clearance = _CLEARANCE * float(stopping.margin(base.times[0], base.x0))
        if arrives:  # One that takes u does not apply at the final time.
            going = Constraint(lambda t, x, u: clearance - stopping.margin(t, x), name="stop")
            ending = Constraint(lambda t, x: clearance + stopping.margin(t, x), name="stop")
            ending.is_terminal = True
            added = [going, ending]
        else:
            added = [Constraint(lambda t, x: clearance - stopping.margin(t, x), name="stop")]
        x = probe_batch(base.x0, base.control_dim)
        u = base.trial.expand(*x.shape[:-1], -1)
        self.constraints = Constraints([*base.constraints.each, *added], base.times[0], x, u)

    def terminal(self, x: Tensor, time: Tensor | None = None) -> Tensor:
        if self._arrives:
            return self.inner.stop_cost(self.times[-1] if time is None else time, x)
        return self.inner.terminal(x, time)
