"""The processes that share one solve."""

from __future__ import annotations

import itertools

import torch
from torch import Tensor


class Group:
    """A single process. `training` has the subclass for several."""

    rank = 0
    size = 1

    def sum(self, tensor: Tensor) -> Tensor:
        """The sum over all processes. May overwrite `tensor`."""
        return tensor

    def lowest(self, tensor: Tensor) -> Tensor:
        """The minimum over all processes. May overwrite `tensor`."""
        return tensor

    def each(self, tensor: Tensor) -> Tensor:
        """(size, ...): every process's `tensor`. All must have the same shape."""
        return tensor.unsqueeze(0)

    def agree(self, value: float) -> float:
        """The first process's `value`, so that all take the same decision."""
        return value

    def share(self, count: int) -> slice:
        """This process's part of `count` items."""
        return slice(*self._ends(count)[self.rank : self.rank + 2])

    def _ends(self, count: int) -> list[int]:
        return [count * rank // self.size for rank in range(self.size + 1)]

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

    def join(self, own: Tensor, dim: int, count: int, chosen: Tensor | None = None) -> Tensor:
        """All `count` items along `dim`, of which this process has its `share` as its `own`.

        If rising indices are `chosen`, only those items are held and joined.
        """
        if self.size == 1:
            return own
        ends = self._ends(count)
        if chosen is not None:
            ends = torch.searchsorted(chosen.contiguous(), chosen.new_tensor(ends)).tolist()
        lengths = [end - first for first, end in itertools.pairwise(ends)]
        if lacking := max(lengths) - own.shape[dim]:
            filler = own.new_zeros(*own.shape[:dim], lacking, *own.shape[dim + 1 :])
            own = torch.cat([own, filler], dim)
        parts = zip(self.each(own), lengths, strict=True)
        return torch.cat([part.narrow(dim, 0, length) for part, length in parts], dim)

    def moments(self, points: Tensor, diagonal: bool) -> tuple[Tensor, Tensor]:
        """The mean (..., d) of `points` (..., d, M), and their covariance or its `diagonal`."""
        mean = self.mean(points, -1)
        offsets = points - mean.unsqueeze(-1)
        if diagonal:
            return mean, self.mean(offsets.square_(), -1)
        count = sum(self.counts(points.movedim(-1, 0)))
        return mean, self.sum(offsets @ offsets.mT) / count
