"""How several processes share a round of learning.

Each simulates every P-th path, and finds the targets along its own. They then pool a draw of those
samples, and all make the same steps of descent. So the networks themselves are never sent.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torch_fbsde._core.group import Group
from torch_fbsde._core.random import stream
from torch_fbsde.methods.actor_critic.critic import Samples

_POOLED = 8  # batches of samples, from all the processes together


class Share:
    """One process's part in the round that `key` names. Alone, it changes nothing.

    Attributes:
        own: Which of the round's paths it simulates. All processes have as many.
    """

    def __init__(
        self, group: Group, batch_size: int, common: torch.Generator, *key: object
    ) -> None:
        self._group = group
        self._count = _POOLED * batch_size // group.size
        self.own = slice(group.rank, None, group.size)
        self.generator = common
        if group.size > 1:
            self.generator = stream(*key, "process", group.rank, device=common.device)

    def of_all_paths(self, table: Tensor) -> Tensor:
        """(M, ...), from that of its own paths."""
        return self._group.each(table).transpose(0, 1).flatten(0, 1)

    def extremes(self, returns: Tensor) -> Tensor:
        """(S, ·): among them the least and the most of all paths, from its own `returns` (S, ·)."""
        return self.of_all_paths(torch.stack(returns.aminmax(dim=1))).T

    def pooled(self, samples: Samples) -> Samples:
        if self._group.size == 1:
            return samples
        steps, states, targets = samples.draw(self._count, self.generator)
        columns = [steps.unsqueeze(-1).to(states), states, targets.reshape(self._count, -1)]
        rows = self.of_all_paths(torch.cat(columns, -1))
        steps, states, others = rows.split([each.shape[1] for each in columns], -1)
        return Samples(steps[:, 0].long(), states, others.reshape(-1, *targets.shape[1:]))
