"""A problem with a sensor, as one whose state also holds the readings or a filter's belief."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_fbsde._core.random import normal, stream
from torch_fbsde.models.base import Model
from torch_fbsde.models.budget import block_size
from torch_fbsde.models.family import DrawnStart, Family
from torch_fbsde.models.filter import Filter, filter_numbers, packed
from torch_fbsde.models.scales import Scales
from torch_fbsde.models.structure import are_polynomials, probes
from torch_fbsde.models.transition import ControlTerms
from torch_fbsde.problems.parameters import side_by_side
from torch_fbsde.problems.sensor import Sensor, split_missing


class Sensed(Family):
    """The plant's state is followed by the latest readings, for a controller of the user's own.

    A state holds no NaN, so the k readings come with k flags, which are 1 where one is missing.
    The last k channels of the noise are the sensor's.
    """

    sensor: Sensor

    def __init__(self, base: Model) -> None:
        super().__init__(base)
        self.plant, self.hides = Family(base), True
        self._width, self.noise_dim = self.state_dim, base.noise_dim + self.sensor.size
        self.x0 = self._first(self.x0, self.x0.new_zeros(self.sensor.size))
        self.state_dim, self.start = len(self.x0), DrawnStart(self.x0, self._draw, True)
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
        first, size = self._width, self.sensor.size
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
        parameters, n = base.parameters, base.state_dim
        parts = [base.start, *(parameters[name].draws for name in parameters.hidden)]
        mean = torch.cat([each.mean for each in parts if each])
        covariance = torch.block_diag(*(each.covariance() for each in parts if each))
        bounds = pad(parameters.bounds(parameters.hidden), (n, 0), value=math.inf)
        bounds[0, :n] = -math.inf
        columns, prior = (parameters.told, parameters.hidden), packed(mean, covariance)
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
        first, size = self._width, self.filter.size
        return z[..., first : first + size], z[..., first + size : first + 2 * size]

    def _belief(self, z: Tensor) -> Tensor:
        rest = z[..., self._width + self.filter.size :]
        return torch.cat([self.truth(z) + self.errors(z)[0], rest], -1)

    def _joined(self, z: Tensor, belief: Tensor) -> Tensor:
        size = self.filter.size
        return side_by_side(z, belief[..., :size] - self.truth(z), belief[..., size:])

    def _first(self, z: Tensor, noise: Tensor) -> Tensor:
        t, prior = self.times[0], self.filter.prior.expand(*z.shape[:-1], -1)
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
        z, readings = sensed[..., : self._width], self.readings(sensed)
        belief = self.filter.predict(self._belief(x), t, u, dt, told := self.told_in(x))
        return self._joined(z, self.filter.update(belief, t + dt, readings, told))

    def pushed(
        self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        following = self.sample(t, x, u, dt, noise)
        return following, (following - self.sample(t, x, u, dt, -noise)) / 2
