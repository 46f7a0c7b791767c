"""Where paths begin: one state, or a distribution."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    LowRankMultivariateNormal,
    MultivariateNormal,
    Normal,
)

from torch_fbsde._core.arguments import as_tensor, as_vector
from torch_fbsde._core.random import PrivateDraws, derive_seed

_MEASURING = 2**16  # samples


class Start:
    """`mean` (n,) is the start state, or the mean of the start distribution."""

    def __init__(self, x0: Any, size: int, name: str = "x0") -> None:
        self.distribution = x0 if isinstance(x0, Distribution) else None
        if self.distribution is None:
            self.mean = as_vector(name, x0, size, "state")
            return
        samples = as_tensor(f"A sample of {name}", self.sample(1024, "mean"))
        try:
            mean = x0.mean.flatten()
        except NotImplementedError:
            mean = samples.mean(0)
        mean = mean if mean.isfinite().all() else samples.mean(0)
        self.mean = as_vector(f"The mean of {name}", mean, size, "state")

    @property
    def is_gaussian(self) -> bool:
        return isinstance(
            self._unwrapped(), Normal | MultivariateNormal | LowRankMultivariateNormal
        )

    def _unwrapped(self) -> Distribution | None:
        inner = self.distribution
        while isinstance(inner, Independent):
            inner = inner.base_dist
        return inner

    def variance(self) -> Tensor:
        """The variance of the distribution, or no numbers if it states none."""
        try:
            variance = self.distribution.variance if self.distribution else 0 * self.mean
        except NotImplementedError:
            variance = self.mean[:0]
        return variance.detach().flatten()

    def covariance(self) -> Tensor:
        """(n, n). It is measured unless the distribution states it."""
        size = len(self.mean)
        inner = self._unwrapped()
        stated = getattr(inner, "covariance_matrix", None)
        if stated is not None:
            return as_tensor(
                "A covariance", torch.block_diag(*stated.reshape(-1, *stated.shape[-2:]))
            )
        variance = self.variance().to(self.mean)
        if (
            len(variance) == size
            and variance.isfinite().all()
            and not (inner and inner.event_shape)
        ):
            return variance.diag()
        return self.sample(_MEASURING, "covariance").T.cov().reshape(size, size)

    def paired(self, count: int, *key: object) -> Tensor:
        """(count, n) start states. The two paths of a ± pair share theirs."""
        if self.distribution is None:
            return self.mean.repeat(count, 1)
        return self.sample((count + 1) // 2, *key).repeat_interleave(2, 0)[:count]

    def sample(self, count: int, *key: object) -> Tensor:
        """(count, n) start states."""
        if self.distribution is None:
            return self.mean.expand(count, -1)
        with PrivateDraws(derive_seed(*key)):
            samples = self.distribution.sample((count,))
        return samples.reshape(count, -1).to("cpu", torch.float64)
