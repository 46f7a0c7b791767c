"""The processes that share one solve."""

from __future__ import annotations

import torch
from torch import Tensor


class Group:
    """A single process. `training` has the subclass for several."""

    rank = 0
    size = 1

    def sum(self, tensor: Tensor) -> Tensor:
        """The sum over all processes. May overwrite `tensor`."""
        return tensor

    def average(self, tensor: Tensor) -> Tensor:
        """The mean over all processes. May overwrite `tensor`."""
        return self.sum(tensor) / self.size

    def lowest(self, tensor: Tensor) -> Tensor:
        """The minimum over all processes. May overwrite `tensor`."""
        return tensor

    def each(self, tensor: Tensor) -> Tensor:
        """(size, ...): every process's `tensor`. All must have the same shape."""
        return tensor.unsqueeze(0)

    def first(self, tensor: Tensor) -> Tensor:
        """The first process's `tensor`. May overwrite `tensor`."""
        return tensor

    def agree(self, value: float) -> float:
        """The first process's `value`, so that all take the same decision."""
        return value

    def share(self, count: int) -> slice:
        """This process's part of `count` items."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def counts(self, samples: Tensor) -> list[int]:
        """How many `samples` (M, ...) each process has."""
        if self.size == 1:
            return [len(samples)]
        return self.each(samples.new_tensor([len(samples)])).flatten().long().tolist()

    def mean(self, samples: Tensor, dim: int) -> Tensor:
        """The mean along `dim`, over the samples of all processes."""
        if self.size == 1:
            return samples.mean(dim)
        total = samples.sum(dim)
        both = self.sum(torch.cat([total.flatten(), total.new_tensor([samples.shape[dim]])]))
        return (both[:-1] / both[-1]).reshape(total.shape)

    def moments(self, points: Tensor, diagonal: bool) -> tuple[Tensor, Tensor]:
        """The mean (..., d) of `points` (..., d, M), and their covariance or its `diagonal`."""
        mean = self.mean(points, -1)
        offsets = points - mean.unsqueeze(-1)
        if diagonal:
            return mean, self.mean(offsets.square_(), -1)
        count = sum(self.counts(points.movedim(-1, 0)))
        return mean, self.sum(offsets @ offsets.mT) / count


ALONE = Group()
