"""A problem whose parameters differ from path to path, as one with more states."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.nn.functional import pad

from torch_fbsde.models.base import Model
from torch_fbsde.models.scales import Scales, measure
from torch_fbsde.models.transition import ControlTerms
from torch_fbsde.problems.feeding import per_path
from torch_fbsde.problems.parameters import Columns, side_by_side
from torch_fbsde.problems.start import Start
from torch_fbsde.problems.stopping import Stopping

Result = TypeVar("Result")
_MEASURED = 4  # members of the family, whose largest scales are its own


class DrawnStart(Start):
    """One whose samples (count, ·) come from `draw(count, *key)`."""

    def __init__(self, mean: Tensor, draw: Callable[..., Tensor], is_random: bool) -> None:
        self.mean, self._draw = mean.cpu(), draw
        self.distribution = Distribution(validate_args=False) if is_random else None

    def sample(self, count: int, *key: object) -> Tensor:
        return self._draw(count, *key).cpu()


class Family(Model):
    """Its state is that of the `base`, then the told parameters, and then the hidden ones.

    The value is a function of all that, and a policy of what is `seen` of it.

    Attributes:
        plant: The same without any sensor.
    """

    native_steps = 0  # Its solves are long, however short the grid.

    def __init__(self, base: Model) -> None:
        vars(self).update(vars(base.afresh()), is_quadratic=False)
        self.base, self.plant, self.plant_dim = base, self, base.state_dim
        self.told, self.hidden = base.parameters.told, base.parameters.hidden
        self.columns, self.hides = Columns(self.told | self.hidden), bool(self.hidden)
        self.x0 = torch.cat([base.x0, self.columns.join(base.parameters.nominal(), base.x0)])
        self.state_dim, self.domain = len(self.x0), None
        is_random = bool(base.parameters.drawn) or base.start.distribution is not None
        self.start = DrawnStart(self.x0, self._draw, is_random)
        vars(self).update(is_noisy=base.is_noisy, control_makes_noise=base.control_makes_noise)
        self.constraints = copy.copy(base.constraints)
        vars(self.constraints)["forward"] = self._constraints
        self.stopping = base.stopping and Stopping(self._margin, None, "stop_cost")

    @property
    def has_jacobians(self) -> bool:
        return False

    def _draw(self, count: int, *key: object) -> Tensor:
        drawn = self.parameters.sample(self.columns, count, *key)
        return torch.cat([self.base.start.sample(count, *key), drawn], -1)

    def parameters_in(self, z: Tensor) -> dict[str, Tensor]:
        """By name, at the states (..., ·)."""
        return self.columns.split(z[..., self.plant_dim :])

    def told_in(self, z: Tensor) -> Tensor:
        """(..., ·): the told ones side by side."""
        return z[..., self.plant_dim : self.plant_dim + self.told.size]

    def readings(self, z: Tensor) -> Tensor:
        """What a user's controller is given beside those."""
        return z[..., : self.plant_dim]

    def seen(self, x: Tensor) -> Tensor:
        return x[..., : self.plant_dim + self.told.size]

    def begun(self, z: Tensor, *key: object) -> Tensor:
        """The first states, from those (M, ·) of the `plant`."""
        return z

    def measured(self) -> Scales:
        """Those of the widest members."""
        base, drawn = self.base, self.parameters.sample(self.columns, 256, "scales").to(self.x0)
        own, found = self.x0[self.plant_dim : self.plant.state_dim], list[Scales]()
        for row in [*drawn[: _MEASURED * bool(self.parameters.drawn)], own]:
            base.values.tell(self.columns.split(row))
            found.append(measure(base.afresh()))
        goals, states, controls, costs, baselines = zip(*found, strict=True)
        spread = (drawn - drawn.mean(0)).square().mean(0).sqrt()
        spread = spread.where(drawn.diff(dim=0).any(0), own.abs().where(own != 0, 1.0))
        state, control = (torch.stack(each).amax(0) for each in (states, controls))
        goal = side_by_side(goals[-1], own)
        return Scales(goal, torch.cat([state, spread]), control, max(costs), baselines[-1])

    @property
    def choosing(self) -> Tensor:
        """(n,): whether each state is a told parameter that differs from path to path."""
        lower, upper = self.parameters.bounds(self.told).to(self.device)
        return pad(lower < upper, (self.plant_dim, self.state_dim - self.plant_dim - len(lower)))

    def known(self) -> Family:
        """The same for a plan, whose parameters do not scatter."""
        other, is_random = copy.copy(self), self.base.start.distribution is not None
        other.start = DrawnStart(self.x0, self._draw_states, is_random)
        return other

    def _draw_states(self, count: int, *key: object) -> Tensor:
        return side_by_side(self.base.start.sample(count, *key), self.start.mean[self.plant_dim :])

    def _with(self, base: Model) -> Family:
        other = copy.copy(self)
        vars(other).update(base=base, times=base.times, dt=base.dt, steps=base.steps)
        return other

    def shortened(self, steps: int) -> Model:
        return self._with(self.base.shortened(steps))

    def later(self, steps: int) -> Model:
        return self._with(self.base.later(steps))

    def refined(self, split: int) -> Model:
        return self._with(self.base.refined(split))

    def _ask(self, method: Callable[..., Result], t: Any, z: Tensor, *others: Any) -> Result:
        """A `method` of the base, under each path's own parameters."""
        with per_path(self.parameters_in(z)):
            return method(t, z[..., : self.plant_dim], *others)

    def _beside(self, x: Tensor, z: Tensor) -> Tensor:
        return side_by_side(x, z[..., self.plant_dim :])

    def step(
        self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor, terms: ControlTerms | None = None
    ) -> Tensor:
        return self._beside(self._ask(self.base.step, t, x, u, dt), x)

    def move(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
        following, cost = self._ask(self.base.move, t, x, u, dt)
        return self._beside(following, x), cost

    def sample(
        self,
        t: Tensor,
        x: Tensor,
        u: Tensor,
        dt: Tensor,
        noise: Tensor,
        terms: ControlTerms | None = None,
    ) -> Tensor:
        return self._beside(self._ask(self.base.sample, t, x, u, dt, noise), x)

    def noise_factor(self, t: Tensor, x: Tensor, dt: Tensor, u: Tensor | None = None) -> Tensor:
        added = 0, self.noise_dim - self.base.noise_dim, 0, self.state_dim - self.plant_dim
        return pad(self._ask(self.base.noise_factor, t, x, dt, u), added)

    def smooth_cost(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        return self._ask(self.base.smooth_cost, t, x, u, dt)

    def noise_cost(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor | None:
        return self._ask(self.base.noise_cost, t, x, u, dt)

    def state_cost(self, t: Tensor, x: Tensor) -> Tensor:
        return self._ask(self.base.state_cost, t, x)

    def terminal(self, x: Tensor, time: Tensor | None = None) -> Tensor:
        return self._ask(lambda time, y: self.base.terminal(y, time), time, x)

    def final_cost(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        return self._ask(lambda u, y: self.base.final_cost(y, u), u, x)

    def stop_cost(self, t: Tensor, x: Tensor) -> Tensor:
        return self._ask(self.base.stop_cost, t, x)

    def _margin(self, t: Tensor, x: Tensor) -> Tensor:
        assert self.base.stopping is not None
        return self._ask(self.base.stopping.margin, t, x)

    def _constraints(self, t: Tensor, x: Tensor, u: Tensor, final: bool = False) -> Tensor:
        return self._ask(self.base.constraints, t, x, u, final)

    def require_deterministic(self, steps: Tensor, x: Tensor, u: Tensor) -> None:
        self._ask(self.base.require_deterministic, steps, x, u)

    def blame(self, step: int, x: Tensor, u: Tensor) -> str:
        return self._ask(self.base.blame, step, x, u)
