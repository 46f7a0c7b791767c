"""A frame and features of its own for each step's cloud."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import identity
from torch_fbsde._core.group import Group
from torch_fbsde._core.random import stream
from torch_fbsde._native import Loop
from torch_fbsde.backward.recursion import Sample
from torch_fbsde.regression.base import Fit, Regressor, condition_number
from torch_fbsde.regression.learning import TrainingSet, is_learnable, learn_features
from torch_fbsde.sampling.paths import Cloud
from torch_fbsde.values.frames import CLOUD_RADIUS
from torch_fbsde.values.value import FittedValue

_TRAINING_PATHS = 2048  # per sampled step, on which features are learned
_TRAINING_STEPS = 200  # per iteration. The features go on from where they were.


class CloudDesign:
    """Each step is centred and whitened on its own cloud.

    `floor` (d,) is the least deviation assumed in each coordinate, so a flat cloud has a frame.
    """

    def __init__(
        self,
        value: FittedValue,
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
        return self.regressor.prepare(self._features, self.group, self.seed)

    def _set_frames(self, cloud: Cloud) -> None:
        frames = self.value.frames
        points = self.value.coordinates(cloud.steps.unsqueeze(1), cloud.states).mT
        if frames.dim < 16:  # Sums are much faster along memory than across short rows.
            points = points.contiguous()
        centre, covariance = self.group.moments(points, frames.diagonal)
        if frames.diagonal:
            whitening = (covariance + self.floor.square()).rsqrt()
        else:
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

    def training_set(self, samples: list[Sample]) -> TrainingSet | None:
        """What a learnable basis should fit, from a finished pass."""
        if not is_learnable(self.value.basis):
            return None
        count = min(_TRAINING_PATHS // self.group.size, *self.group.counts(samples[0].states))
        inputs = [self.value.inputs(sample.step, sample.states[:count]) for sample in samples]
        targets = [sample.targets[:count, None] for sample in samples]
        # Every process learns from the samples of all, so that their features stay the same.
        tables = [self.group.each(torch.stack(table)) for table in (inputs, targets)]
        return TrainingSet(*(torch.cat(list(table), 1) for table in tables))

    def learn(self, training_set: TrainingSet | None) -> None:
        if training_set is not None:
            generator = stream(self.seed, "features", device=training_set.inputs.device)
            learn_features(self.value.basis, training_set, generator, _TRAINING_STEPS)
