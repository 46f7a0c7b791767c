"""How samples become features: cloud by cloud, or one set for all steps."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import identity
from torch_fbsde._algebra.stencil import stencil
from torch_fbsde._core.group import Group
from torch_fbsde._core.random import normal, stream
from torch_fbsde._native import Loop
from torch_fbsde.backward.recursion import Sample
from torch_fbsde.regression.base import Fit, Regressor, condition_number
from torch_fbsde.regression.learning import Lesson, is_learnable, learn_features
from torch_fbsde.sampling.paths import Cloud
from torch_fbsde.values.frames import CLOUD_RADIUS
from torch_fbsde.values.value import ValueFunction

_LESSON_PATHS = 2048
_LESSON_STEPS = 60
_SCATTERED_PAIRS = 10


class CloudDesign:
    """Each step is centred and whitened on its own cloud.

    `floor` (d,) is the least deviation assumed in each coordinate, so a flat cloud has a frame.
    """

    def __init__(
        self,
        value: ValueFunction,
        regressor: Regressor,
        floor: Tensor,
        group: Group,
        seed: int,
        native: bool = False,
    ) -> None:
        self.value, self.regressor, self.floor, self.group, self.seed = (
            value,
            regressor,
            floor,
            group,
            seed,
        )
        self._featurise = Loop(lambda step, x: (value.features(step, x),), native, layout="planar")

    def place(self, cloud: Cloud) -> Cloud:
        """Set the cloud's frames, and return the samples to regress on."""
        self._set_frames(cloud)
        return cloud

    def prepare(self, cloud: Cloud) -> Fit:
        (self._features,) = self._featurise.map([cloud.steps], [cloud.states])
        return self.regressor._prepare(self._features, self.group, self.seed)

    def _set_frames(self, cloud: Cloud) -> None:
        frames, points = self.value.frames, self.value.coordinates(cloud.states).mT
        if frames.dim < 16:  # Sums are much faster along memory than across short rows.
            points = points.contiguous()
        centre = self.group.mean(points, -1)
        offsets = points - centre.unsqueeze(-1)
        if frames.diagonal:
            whitening = (self.group.mean(offsets.square_(), -1) + self.floor.square()).rsqrt()
        else:
            covariance = self.group.sum(offsets @ offsets.mT) / self.group.sum(
                points.new_tensor(points.shape[-1])
            )
            covariance.diagonal(dim1=-2, dim2=-1).mul_(1 + 1e-12).add_(self.floor.square())
            self._factor = factor = torch.linalg.cholesky_ex(covariance).L
            whitening = torch.linalg.solve_triangular(
                factor, identity(frames.dim, factor), upper=False
            )
        frames.centre[cloud.span], frames.whitening[cloud.span] = centre, whitening / CLOUD_RADIUS

    def predict(self, row: int, coefficients: Tensor) -> Tensor:
        return self._features[row] @ coefficients

    def condition(self, row: int) -> float:
        return condition_number(self._features[row], self.group)

    def lesson(self, samples: list[Sample]) -> Lesson | None:
        """What a learnable basis should fit, from a finished pass."""
        if not is_learnable(self.value.basis):
            return None
        count = _LESSON_PATHS // self.group.size
        inputs = [self.value.inputs(sample.step, sample.states[:count]) for sample in samples]
        targets = [sample.targets[:count, None] for sample in samples]
        return Lesson(torch.stack(inputs), torch.stack(targets))

    def learn(self, lesson: Lesson | None) -> None:
        if lesson is not None:
            learn_features(self.value.basis, lesson, self.regressor, self.group, _LESSON_STEPS)


class PatternDesign(CloudDesign):
    """Replaces each cloud by one symmetric pattern of points with about its mean and covariance.

    In whitened coordinates all steps then share their features, which are factorised once.
    """

    def __init__(
        self, value: ValueFunction, regressor: Regressor, floor: Tensor, group: Group, seed: int
    ) -> None:
        super().__init__(value, regressor, floor, group, seed)
        scattered = normal((_SCATTERED_PAIRS, len(floor)), stream(seed, "pattern")).to(floor)
        pattern = torch.cat([3**0.5 * stencil(len(floor), floor), scattered, -scattered])
        self._pattern = pattern[group.share(len(pattern))]
        self._shared = value.basis(self._pattern / CLOUD_RADIUS)
        self._condition = condition_number(self._shared, group)

    def place(self, cloud: Cloud) -> Cloud:
        self._set_frames(cloud)
        return Cloud(
            cloud.first,
            self.value.frames.centre[cloud.span, None] + self._pattern @ self._factor.mT,
        )

    def prepare(self, cloud: Cloud) -> Fit:
        if cloud.span.stop == len(self.value.times):  # A pass begins.
            self._fit = self.regressor._prepare(self._shared.unsqueeze(0), self.group, self.seed)
        fit = self._fit
        return lambda row, targets: fit(0, targets)

    def predict(self, row: int, coefficients: Tensor) -> Tensor:
        return self._shared @ coefficients

    def condition(self, row: int) -> float:
        return self._condition


class SharedDesign:
    """The same `states` (M, n) at every step, so the features are factorised once."""

    def __init__(
        self, value: ValueFunction, regressor: Regressor, states: Tensor, group: Group, seed: int
    ) -> None:
        self.value, self.regressor, self.group, self.seed = value, regressor, group, seed
        self.states = states[group.share(len(states))]
        self._period = -1

    def prepare(self, cloud: Cloud) -> Fit:
        def fit(row: int, targets: Tensor) -> Tensor:
            step = cloud.first + row
            period = periods[row]
            if period != self._period:
                self._period, self._features = period, self.value.features(step, self.states)
                self._fit = self.regressor._prepare(
                    self._features.unsqueeze(0), self.group, self.seed
                )
            return self._fit(0, targets)

        periods = self.value.periods(cloud.steps).tolist()
        return fit

    def predict(self, row: int, coefficients: Tensor) -> Tensor:
        return self._features @ coefficients

    def condition(self, row: int) -> float:
        if not hasattr(self, "_condition"):
            self._condition = condition_number(self._features, self.group)
        return self._condition
