"""The damping that the iteration on a coupled FBSDE needs, and whether that contracts."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_fbsde._core.group import Group
from torch_fbsde.backward.recursion import Backup, Recursion, Sample
from torch_fbsde.fbsde.estimates import (
    PathBudget,
)
from torch_fbsde.fbsde.value import EquationValue
from torch_fbsde.problems.equation import Guess
from torch_fbsde.regression.base import Fit
from torch_fbsde.sampling.paths import Cloud

LEAST_STEP = 0.1
FAILURE = (
    "The coupled iteration does not contract, so the equation may have no solution. Shorten "
    "horizon, or weaken how drift and diffusion depend on y and z."
)
_PROBES = 256  # states per sampled step
_PATIENCE = 6  # iterations without a smaller change


class Damped:
    """Regresses a blend of a backup's targets and the `guess` that the paths were sampled under."""

    def __init__(self, backup: Backup, guess: Guess, step_size: float) -> None:
        self._backup = backup
        self._guess = guess
        self._step_size = step_size

    def over(self, cloud: Cloud, fit: Fit) -> Recursion:
        inner = self._backup.over(cloud, fit)

        def targets(row: int) -> Tensor:
            before = self._guess.y(cloud.first + row, cloud.states[row])
            return before.lerp(inner.targets(row), self._step_size)

        return inner._replace(targets=targets) if self._step_size < 1 else inner


@dataclass
class Damping:
    """The step size, and what it takes to adapt that and to see whether the iteration contracts."""

    step_size: float = 1.0
    is_rough: bool = True  # whether the changes are still large enough to see on few paths
    steps: list[int] = field(default_factory=list)
    states: Tensor | None = None  # (S, P, n): probes at those steps, the same in every process
    change: Tensor | None = None  # (S, P): what a whole step would have changed there
    least: float = math.inf  # of the changes so far
    idle: int = 0  # iterations since that

    @property
    def has_failed(self) -> bool:
        return self.idle >= _PATIENCE

    def observe(
        self,
        before: Guess,
        after: EquationValue,
        samples: list[Sample],
        budget: PathBudget,
        group: Group,
    ) -> float:
        """Take note of one fit. Returns its change, over what noise and tolerance account for."""

        def changes() -> Tensor:
            assert self.states is not None
            rows = zip(self.steps, self.states.to(after.times), strict=True)
            return torch.stack([after.y(k, x) - before.y(k, x) for k, x in rows]) / taken

        taken = self.step_size
        if self.change is not None:  # Aitken's rule, which is the secant method along the changes
            turn = changes() - (earlier := self.change.to(after.times))
            best = -taken * float((earlier * turn).sum() / turn.square().sum())
            self.step_size = min(1.0, max(LEAST_STEP, best)) if best > 0 else taken
        count = min(_PROBES, *group.counts(samples[0].states))
        self.states = group.each(torch.stack([sample.states[:count] for sample in samples]))[0]
        self.steps = [sample.step for sample in samples]
        self.change = changes()

        fits = torch.stack([after.y(k, x) for k, x, _ in samples])
        misses = (torch.stack([sample.targets for sample in samples]) - fits) / taken
        size, miss = group.mean(torch.stack([fits, misses]).square().mean(1), 1).sqrt().tolist()
        change = float(self.change.square().mean().sqrt())

        def ratio(paths: int) -> float:
            noise = miss * math.sqrt(2 * after.basis.size / paths)
            return change / max(budget.tolerance * size, 2 * noise, 1e-14)

        is_quiet = ratio(budget.few_paths if self.is_rough else budget.paths) <= 1
        self.idle = 0 if is_quiet or change < 0.9 * self.least else self.idle + 1
        self.least = min(self.least, change)
        self.is_rough = self.is_rough and not is_quiet
        return ratio(budget.paths)
