"""Share a solve among the processes of `torch.distributed`."""

from __future__ import annotations

import torch
from torch import Tensor, distributed

from torch_fbsde._core.group import Group
from torch_fbsde.training.shared_memory import CAPACITY, Board

_POSTED = (torch.float64, torch.float32)  # the dtypes that go through a `Board`


def _pieces(tensor: Tensor) -> tuple[Tensor, ...]:
    """Along the last axis, so that each fits a `Board`."""
    return (tensor,) if tensor.shape[-1] <= CAPACITY else tensor.split(CAPACITY, -1)


class DistributedGroup(Group):
    """Counts its traffic: the collective calls, and the bytes that this process puts into them."""

    def __init__(self, device: torch.device) -> None:
        self.rank, self.size, self._device = (
            distributed.get_rank(),
            distributed.get_world_size(),
            device,
        )
        self.calls = self.bytes = 0
        self._board = Board.open(self.rank, self.size) if device.type == "cpu" else None

    def _sent(self, tensor: Tensor) -> Tensor:
        self.calls, self.bytes = self.calls + 1, self.bytes + tensor.nbytes
        return tensor.contiguous()

    def _reduce(self, tensor: Tensor, operation: object) -> Tensor:
        tensor = self._sent(tensor)
        if self._board and tensor.dtype in _POSTED:
            reduce = torch.sum if operation == distributed.ReduceOp.SUM else torch.amin
            for piece in _pieces(tensor.view(-1)):
                reduce(self._board.gather(piece), 0, out=piece)
            return tensor
        distributed.all_reduce(tensor, operation)
        return tensor

    def each(self, tensor: Tensor) -> Tensor:
        own = self._sent(tensor).view(-1)
        found = own.new_empty(self.size, len(own))
        if self._board and own.dtype in _POSTED:
            for piece, into in zip(_pieces(own), _pieces(found), strict=True):
                into.copy_(self._board.gather(piece))
        else:
            distributed.all_gather(list(found), own)
        return found.view(self.size, *tensor.shape)

    def sum(self, tensor: Tensor) -> Tensor:
        return self._reduce(tensor, distributed.ReduceOp.SUM)

    def lowest(self, tensor: Tensor) -> Tensor:
        return self._reduce(tensor, distributed.ReduceOp.MIN)

    def agree(self, value: float) -> float:
        return float(
            self.sum(
                torch.tensor(0.0 if self.rank else value, dtype=torch.float64, device=self._device)
            )
        )
