"""One set of samples for all steps."""

from __future__ import annotations

from torch import Tensor

from torch_fbsde.regression.base import Fit, Regressor, condition_number
from torch_fbsde.sampling.paths import Cloud
from torch_fbsde.values.value import FittedValue


class SharedDesign:
    """The same `states` (M, n) at every step, so the features are factorised once."""

    def __init__(self, value: FittedValue, regressor: Regressor, states: Tensor, seed: int) -> None:
        self.value = value
        self.regressor = regressor
        self.seed = seed
        self.states = states
        self.period = -1

    def prepare(self, cloud: Cloud) -> Fit:
        def fit(row: int, targets: Tensor) -> Tensor:
            step = cloud.first + row
            period = periods[row]
            if period != self.period:
                self.period, self._features = period, self.value.features(step, self.states)
                self._fit = self.regressor.prepare(self._features.unsqueeze(0), seed=self.seed)
            return self._fit(0, targets)

        periods = self.value.periods(cloud.steps).tolist()
        return fit

    def predict(self, row: int, coefficients: Tensor) -> Tensor:
        return self._features @ coefficients

    def condition(self, row: int) -> float:
        if not hasattr(self, "_condition"):
            self._condition = condition_number(self._features)
        return self._condition
