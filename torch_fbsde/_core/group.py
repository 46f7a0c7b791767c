"""The processes that share one solve."""

from __future__ import annotations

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

    def agree(self, value: float) -> float:
        """The first process's `value`, so that all take the same decision."""
        return value

    def share(self, count: int) -> slice:
        """This process's part of `count` items."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def mean(self, samples: Tensor, dim: int) -> Tensor:
        """The mean along `dim`, over the samples of all processes."""
        if self.size == 1:
            return samples.mean(dim)
        return self.sum(samples.sum(dim)) / self.sum(samples.new_tensor(samples.shape[dim]))
