"""Wrappers whose state also holds drawn parameters, a sensor's readings or a filter's belief."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.nn.functional import pad

from torch_fbsde._core.random import normal, stream
from torch_fbsde.models.base import Model
from torch_fbsde.models.budget import block_size
from torch_fbsde.models.filter import Filter, filter_numbers, packed
from torch_fbsde.models.scales import Scales, measure
from torch_fbsde.models.structure import are_polynomials, probes
from torch_fbsde.models.transition import ControlTerms, Spread
from torch_fbsde.models.wrapper import Wrapper
from torch_fbsde.problems.constraints import WrappedConstraints
from torch_fbsde.problems.feeding import per_path
from torch_fbsde.problems.parameters import Columns, side_by_side
from torch_fbsde.problems.sensor import Sensor, split_missing
from torch_fbsde.problems.start import Start

Answer = TypeVar("Answer")
_MEASURED = 4  # members of the family, whose largest scales are its own


class DrawnStart(Start):
    """One whose samples (count, ·) come from `draw(count, *key)`."""

    def __init__(self, mean: Tensor, draw: Callable[..., Tensor], is_random: bool) -> None:
        self.mean = mean.cpu()
        self._draw = draw
        self.distribution = Distribution(validate_args=False) if is_random else None

    def sample(self, count: int, *key: object) -> Tensor:
        return self._draw(count, *key).cpu()


class Family(Wrapper):
    """Its state is that of the `inner` model, then the told parameters, and then the hidden ones.

    The value is a function of all that, and a policy of what is `seen` of it.

    Attributes:
        plant: The same without any sensor.
    """

    native_steps = 0  # Its solves are long, however short the grid.

    def __init__(self, base: Model) -> None:
        super().__init__(base)
        self.plant = self
        self.told = base.parameters.told
        self.hidden = base.parameters.hidden
        self.columns = Columns(self.told | self.hidden)
        self.hides = bool(self.hidden)
        self.x0 = torch.cat([base.x0, self.columns.join(base.parameters.nominal(), base.x0)])
        self.state_dim = len(self.x0)
        is_random = bool(base.parameters.drawn) or base.start.distribution is not None
        self.start = DrawnStart(self.x0, self._draw, is_random)
        self.is_noisy = base.is_noisy
        self.control_makes_noise = base.control_makes_noise
        self.constraints = WrappedConstraints(base.constraints, self._constraints)

    @property
    def has_jacobians(self) -> bool:
        return False

    def _draw(self, count: int, *key: object) -> Tensor:
        drawn = self.parameters.sample(self.columns, count, *key)
        return torch.cat([self.inner.start.sample(count, *key), drawn], -1)

    def told_in(self, z: Tensor) -> Tensor:
        """(..., ·): the told ones side by side."""
        return z[..., self.plant_dim : self.plant_dim + self.told.size]

    def seen(self, x: Tensor) -> Tensor:
        return x[..., : self.plant_dim + self.told.size]

    def begun(self, z: Tensor, *key: object) -> Tensor:
        """The first states, from those (M, ·) of the `plant`."""
        return z

    def measured(self) -> Scales:
        """The scales of the widest members."""
        base = self.inner
        drawn = self.parameters.sample(self.columns, 256, "scales").to(self.x0)
        own = self.x0[self.plant_dim : self.plant.state_dim]
        found = list[Scales]()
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
    def scheduled(self) -> Columns:
        """The parameters for whose values plans are made.

        Without a horizon, a filter comes to know the hidden ones, and any error in their effect
        would be a steady offset.
        """
        return self.columns if self.sensor and self.ending.is_endless else self.told

    @property
    def choosing(self) -> Tensor:
        """(n,): whether each state is one of the `scheduled`, and differs from path to path."""
        lower, upper = self.parameters.bounds(self.scheduled).to(self.device)
        return pad(lower < upper, (self.plant_dim, self.state_dim - self.plant_dim - len(lower)))

    @property
    def nominal(self) -> Model:
        return self.inner

    def known(self) -> Family:
        """Its parameters do not scatter."""
        plant = self.plant
        other = copy.copy(plant)
        is_random = self.inner.start.distribution is not None
        other.start = DrawnStart(plant.x0, self._draw_states, is_random)
        return other

    def _draw_states(self, count: int, *key: object) -> Tensor:
        return side_by_side(
            self.inner.start.sample(count, *key), self.plant.start.mean[self.plant_dim :]
        )

    def on_grid(self, times: Tensor) -> Model:
        other = copy.copy(self)
        other.inner = self.inner.on_grid(times)
        return other

    def _ask(self, method: Callable[..., Answer], t: Any, z: Tensor, *others: Any) -> Answer:
        """A `method` of the base, under each path's own parameters."""
        with per_path(self.parameters_in(z)):
            return method(t, z[..., : self.plant_dim], *others)

    def _beside(self, x: Tensor, z: Tensor) -> Tensor:
        return side_by_side(x, z[..., self.plant_dim :])

    def step(
        self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor, terms: ControlTerms | None = None
    ) -> Tensor:
        return self._beside(self._ask(self.inner.step, t, x, u, dt), x)

    def move(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
        following, cost = self._ask(self.inner.move, t, x, u, dt)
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
        return self._beside(self._ask(self.inner.sample, t, x, u, dt, noise), x)

    def noise_factor(self, t: Tensor, x: Tensor, dt: Tensor, u: Tensor | None = None) -> Tensor:
        added = 0, self.noise_dim - self.inner.noise_dim, 0, self.state_dim - self.plant_dim
        return pad(self._ask(self.inner.noise_factor, t, x, dt, u), added)

    def spread(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor, is_diffusive: bool) -> Spread:
        own = self._ask(self.inner.spread, t, x, u, dt, is_diffusive)
        return own.padded(self.state_dim - self.plant_dim)

    def chances(self, t: Tensor, x: Tensor, dt: Tensor) -> Tensor:
        return self._ask(self.inner.chances, t, x, dt)

    def smooth_cost(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        return self._ask(self.inner.smooth_cost, t, x, u, dt)

    def noise_cost(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor | None:
        return self._ask(self.inner.noise_cost, t, x, u, dt)

    def state_cost(self, t: Tensor, x: Tensor) -> Tensor:
        return self._ask(self.inner.state_cost, t, x)

    def terminal(self, x: Tensor, time: Tensor | None = None) -> Tensor:
        return self._ask(lambda time, y: self.inner.terminal(y, time), time, x)

    def final_cost(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        return self._ask(lambda u, y: self.inner.final_cost(y, u), u, x)

    def stop_cost(self, t: Tensor, x: Tensor) -> Tensor:
        return self._ask(self.inner.stop_cost, t, x)

    def margin(self, t: Tensor, x: Tensor) -> Tensor:
        return self._ask(self.inner.margin, t, x)

    def _constraints(self, t: Tensor, x: Tensor, u: Tensor, final: bool = False) -> Tensor:
        return self._ask(self.inner.constraints, t, x, u, final)

    def require_deterministic(self, steps: Tensor, x: Tensor, u: Tensor) -> None:
        self._ask(self.inner.require_deterministic, steps, x, u)

    def blame(self, step: int, x: Tensor, u: Tensor) -> str:
        return self._ask(self.inner.blame, step, x, u)


class Sensed(Family):
    """The plant's state is followed by the latest readings, for a controller of the user's own.

    A state holds no NaN, so the k readings come with k flags, which are 1 where one is missing.
    The last k channels of the noise are the sensor's.
    """

    sensor: Sensor

    def __init__(self, base: Model) -> None:
        super().__init__(base)
        self.plant = Family(base)
        self.hides = True
        self._width = self.state_dim
        self.noise_dim = base.noise_dim + self.sensor.size
        self.x0 = self._first(self.x0, self.x0.new_zeros(self.sensor.size))
        self.state_dim = len(self.x0)
        self.start = DrawnStart(self.x0, self._draw, True)
        self.is_noisy = True

    def _draw(self, count: int, *key: object) -> Tensor:
        return self.begun(super()._draw(count, *key), *key)

    def begun(self, z: Tensor, *key: object) -> Tensor:
        noise = normal((len(z), self.sensor.size), stream(*key, "first readings"))
        size = block_size(self.step_numbers)
        blocks = zip(z.to(self.device).split(size), noise.to(self.device).split(size), strict=True)
        return torch.cat([self._first(*block) for block in blocks])

    def _first(self, z: Tensor, noise: Tensor) -> Tensor:
        return torch.cat([z, self._read(self.times[0], z, noise)], -1)

    def _read(self, t: Tensor, z: Tensor, noise: Tensor) -> Tensor:
        """(..., 2 k): the readings and their flags."""
        deviations, is_missing = split_missing(self._ask(self.sensor.deviations, t, z))
        values = self._ask(self.sensor.means, t, z) + noise * deviations
        return side_by_side(torch.where(is_missing, 0.0, values), is_missing.to(values.dtype))

    def readings(self, z: Tensor) -> Tensor:
        """(..., k), of which those that are NaN are missing."""
        first = self._width
        size = self.sensor.size
        return torch.where(z[..., first + size :] > 0, math.nan, z[..., first : first + size])

    def measured(self) -> Scales:
        goal, state, *others = self.plant.measured()
        added = self._added_scales(state)
        return Scales(pad(goal, (0, len(added))), torch.cat([state, added]), *others)  # type: ignore[arg-type]

    def sensor_is_linear(self, scales: Scales) -> bool:
        """Whether readings are affine in what is unknown, with noise that does not depend on it."""
        t, z, *_ = probes(self, scales)
        ends = z[0].flip(0)
        self.told_in(ends)[:] = self.told_in(z[0])
        z = torch.lerp(z[0], ends, torch.arange(4).to(z)[:, None, None] / 3)
        means = self._ask(self.sensor.means, t, z)
        deviations, is_missing = split_missing(self._ask(self.sensor.deviations, t, z))
        return are_polynomials((means, 2), (deviations, 1), (is_missing.to(z.dtype), 1))

    def _added_scales(self, state: Tensor) -> Tensor:
        """Readings never count as running away."""
        return state.new_full((2 * self.sensor.size,), math.inf)

    def step(
        self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor, terms: ControlTerms | None = None
    ) -> Tensor:
        return self.sample(t, x, u, dt, x.new_zeros(self.noise_dim))

    def sample(
        self,
        t: Tensor,
        x: Tensor,
        u: Tensor,
        dt: Tensor,
        noise: Tensor,
        terms: ControlTerms | None = None,
    ) -> Tensor:
        own, sensors = noise.split([self.inner.noise_dim, self.sensor.size], -1)
        z = super().sample(t, x[..., : self._width], u, dt, own)
        return torch.cat([z, self._read(t + dt, z, sensors)], -1)


class Filtered(Sensed):
    """The plant's state is followed by the filter's belief, whose mean is held as its error.

    So the value sees how wrong the filter is, and a jump of the state takes the estimate along.
    """

    def __init__(self, base: Model) -> None:
        assert base.sensor is not None
        parameters = base.parameters
        n = base.state_dim
        parts = [base.start, *(parameters[name].draws for name in parameters.hidden)]
        mean = torch.cat([each.mean for each in parts if each])
        covariance = torch.block_diag(*(each.covariance() for each in parts if each))
        bounds = pad(parameters.bounds(parameters.hidden), (n, 0), value=math.inf)
        bounds[0, :n] = -math.inf
        columns = (parameters.told, parameters.hidden)
        prior = packed(mean, covariance)
        self.filter = Filter(base.transition, base.sensor, columns, prior, bounds).to(base.device)
        super().__init__(base)

    @property
    def step_numbers(self) -> int:
        return super().step_numbers + filter_numbers(self.filter.size, self.sensor.size)

    def truth(self, z: Tensor) -> Tensor:
        """(..., e): what the filter estimates."""
        n = self.plant_dim
        return torch.cat([z[..., :n], z[..., n + self.told.size : self._width]], -1)

    def errors(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """(..., e) each: that of the estimate, and the deviation that the filter gives it."""
        first = self._width
        size = self.filter.size
        return z[..., first : first + size], z[..., first + size : first + 2 * size]

    def _belief(self, z: Tensor) -> Tensor:
        rest = z[..., self._width + self.filter.size :]
        return torch.cat([self.truth(z) + self.errors(z)[0], rest], -1)

    def _joined(self, z: Tensor, belief: Tensor) -> Tensor:
        size = self.filter.size
        return side_by_side(z, belief[..., :size] - self.truth(z), belief[..., size:])

    def _first(self, z: Tensor, noise: Tensor) -> Tensor:
        t = self.times[0]
        prior = self.filter.prior.expand(*z.shape[:-1], -1)
        readings = self.readings(super()._first(z, noise))
        return self._joined(z, self.filter.update(prior, t, readings, self.told_in(z)))

    def seen(self, x: Tensor) -> Tensor:
        return self.filter.shown(self._belief(x), self.told_in(x))

    def _added_scales(self, state: Tensor) -> Tensor:
        sizes = self.truth(state)
        return packed(sizes, sizes.unsqueeze(-1) * sizes)

    def sample(
        self,
        t: Tensor,
        x: Tensor,
        u: Tensor,
        dt: Tensor,
        noise: Tensor,
        terms: ControlTerms | None = None,
    ) -> Tensor:
        sensed = super().sample(t, x, u, dt, noise)
        z = sensed[..., : self._width]
        readings = self.readings(sensed)
        belief = self.filter.predict(self._belief(x), t, u, dt, told := self.told_in(x))
        return self._joined(z, self.filter.update(belief, t + dt, readings, told))

    def pushed(
        self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        following = self.sample(t, x, u, dt, noise)
        return following, (following - self.sample(t, x, u, dt, -noise)) / 2
