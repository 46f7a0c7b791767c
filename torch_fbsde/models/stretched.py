"""A problem with a free horizon, as one on the grid of its guess."""

from __future__ import annotations

import copy
import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_fbsde.models.base import Model
from torch_fbsde.models.scales import Scales
from torch_fbsde.models.transition import ControlTerms
from torch_fbsde.problems.constraints import Constraints
from torch_fbsde.problems.free import Free

_SCALE = 0.5  # of the horizon's logarithm


class Stretched(Model):
    """One more control chooses s = log(horizon / guess) at the first step, and a state keeps it.

    All times and steps are those of the `base` times eˢ. It is for planning, and has no noise.
    """

    is_noisy = control_makes_noise = has_jacobians = False

    def __init__(self, base: Model, horizon: Free) -> None:
        kept = {name: value for name, value in vars(base).items() if not hasattr(Stretched, name)}
        vars(self).update(kept, is_quadratic=False, domain=None)
        self.base, self._first_end = base, float(base.times[1]) / 2
        self.state_dim, self.control_dim = base.state_dim + 1, base.control_dim + 1
        self.x0, self.rest = pad(base.x0, (0, 1)), pad(base.rest, (0, 1))
        self.fuel = None if base.fuel is None else pad(base.fuel, (0, 1))
        endless = base.x0.new_tensor([[-math.inf], [math.inf]]).expand(2, base.control_dim)
        bounds = (base.x0.new_tensor([[horizon.lower], [horizon.upper]]) / horizon.guess).log()
        self.limits = torch.cat([endless if base.limits is None else base.limits, bounds], 1)
        self.constraints = copy.copy(base.constraints)
        vars(self.constraints)["forward"] = self._constraints

    def scales_from(self, base: Scales) -> Scales:
        state, control = (pad(part, (0, 1), value=_SCALE) for part in (base.state, base.control))
        return Scales(pad(base.goal, (0, 1)), state, control, base.cost)

    def _stretch(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return torch.where(t < self._first_end, u[..., -1], x[..., -1])

    def _true(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> tuple[Tensor, ...]:
        """The same arguments for the base."""
        factor = self._stretch(t, x, u).exp()
        return t * factor, x[..., :-1], u[..., :-1], dt * factor

    def move(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
        following, cost = self.base.move(*self._true(t, x, u, dt))
        return torch.cat([following, self._stretch(t, x, u).unsqueeze(-1)], -1), cost

    def step(
        self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor, terms: ControlTerms | None = None
    ) -> Tensor:
        true_t, *rest = self._true(t, x, u, dt)
        following = self.base.step(true_t, rest[0], rest[1], rest[2])
        return torch.cat([following, self._stretch(t, x, u).unsqueeze(-1)], -1)

    def sample(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor, *unused: object) -> Tensor:
        return self.step(t, x, u, dt)

    def noise_factor(self, t: Tensor, x: Tensor, dt: Tensor, u: Tensor | None = None) -> Tensor:
        return x.new_zeros(self.state_dim, self.noise_dim)

    def smooth_cost(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        return self.base.smooth_cost(*self._true(t, x, u, dt))

    def burnt(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        true = self._true(t, x, u, dt)
        dearer = self.discounted(true[0], true[3]) / self.discounted(t, dt)
        return pad(self.base.burnt(*true) * dearer.unsqueeze(-1), (0, 1))

    def noise_cost(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> None:
        return None

    def state_cost(self, t: Tensor, x: Tensor) -> Tensor:
        factor = x[..., -1].exp()
        return factor * self.base.state_cost(t * factor, x[..., :-1])

    def terminal(self, x: Tensor, time: Tensor | None = None) -> Tensor:
        return self.base.terminal(x[..., :-1], self.times[-1] * x[..., -1].exp())

    def _constraints(self, t: Tensor, x: Tensor, u: Tensor, final: bool = False) -> Tensor:
        constraints: Constraints = self.base.constraints
        return constraints(t * x[..., -1].exp(), x[..., :-1], u[..., :-1], final)
