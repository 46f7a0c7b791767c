"""Share a solve among the processes of `torch.distributed`."""

from __future__ import annotations

import torch
from torch import Tensor, distributed

from torch_fbsde._core.group import Group


class DistributedGroup(Group):
    """Counts its traffic: the collective calls, and the bytes that this process puts into them."""

    def __init__(self, device: torch.device) -> None:
        self.rank, self.size = distributed.get_rank(), distributed.get_world_size()
        self._device, self.calls, self.bytes = device, 0, 0

    def _sent(self, tensor: Tensor) -> Tensor:
        self.calls, self.bytes = self.calls + 1, self.bytes + tensor.nbytes
        return tensor.contiguous()

    def each(self, tensor: Tensor) -> Tensor:
        found = tensor.new_empty(self.size, *tensor.shape)
        distributed.all_gather(list(found), self._sent(tensor))
        return found

    def sum(self, tensor: Tensor) -> Tensor:
        distributed.all_reduce(tensor := self._sent(tensor), distributed.ReduceOp.SUM)
        return tensor

    def lowest(self, tensor: Tensor) -> Tensor:
        distributed.all_reduce(tensor := self._sent(tensor), distributed.ReduceOp.MIN)
        return tensor

    def agree(self, value: float) -> float:
        shared = self._sent(torch.tensor(value, dtype=torch.float64, device=self._device))
        distributed.broadcast(shared, 0)
        return float(shared)
