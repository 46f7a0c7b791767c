"""One step of the Bellman equation, for any dependence on the control."""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from torch_fbsde._native import Loop, Rows
from torch_fbsde.backward.backups.control import ControlBackup
from torch_fbsde.policies.lookahead import LookaheadPolicy
from torch_fbsde.policies.search import Search
from torch_fbsde.sampling.paths import Cloud
from torch_fbsde.sampling.simulator import block_size_under


class GeneralOneStep(ControlBackup):
    """The step's cost under the policy, plus the expected value after it. It holds at any point."""

    policy: LookaheadPolicy

    @functools.cached_property
    def _backup(self) -> Loop:
        return Loop(self._target, self._native and self.policy.suits_loops())

    def _target(self, step: Tensor, t: Tensor, dt: Tensor, x: Tensor) -> tuple[Tensor]:
        model, u = self.model, self.policy(step, x)
        cost = model.cost(t, x, u, dt)
        if self.penalty is not None:
            cost = cost + model.discounted(t, dt) * self.penalty(t, x, u)
        factor = model.noise_factor(t, x, dt, u) if self._noisy else None
        search = self.policy.minimiser
        assert isinstance(search, Search)
        return (cost + search.expected(self.value, step + 1, model.step(t, x, u, dt), factor),)

    def _targets(self, cloud: Cloud, t: Tensor, dt: Tensor) -> Rows:
        steps = cloud.steps
        rows = self._backup.by_row([steps, t, dt], [cloud.states])
        if self._backup.is_native:
            return rows
        size = block_size_under(self.model, self.policy)

        def in_blocks(row: int) -> list[Tensor]:
            at = steps[row], t[row], dt[row]
            return [torch.cat([self._target(*at, x)[0] for x in cloud.states[row].split(size)])]

        return in_blocks
