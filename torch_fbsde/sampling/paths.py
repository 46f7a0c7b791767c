"""Sample paths forward, and hand them back last step first, in bounded memory."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._core.clock import look_at_clock
from torch_fbsde._core.group import ALONE, Group
from torch_fbsde._core.random import normal, stream

CHUNK_NUMBERS = 600_000  # Work is batched over time until a tensor has about this many numbers.
KEPT_NUMBERS = 40_000_000  # Larger sets of paths are recomputed from a few kept states.
_BLOCK = 4096


class Cloud(NamedTuple):
    """Samples for the S steps from `first` on. At the final time there are only states."""

    first: int
    states: Tensor  # (S, M, n)
    following: Tensor | None = None  # (S, M, n): where each path went next
    drive: Tensor | None = None  # (S, M, ·): the controls or increments that took it there
    live: Tensor | None = None  # (S, M), if paths may stop: whether each made that step

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + len(self.states))

    @property
    def steps(self) -> Tensor:
        """(S,)."""
        return torch.arange(self.span.start, self.span.stop, device=self.states.device)


class Noise:
    """Standard normal samples in ± pairs (paths 2k and 2k + 1), unless `paired` is false.

    They are drawn in named blocks, so a path gets the same noise however paths are shared out.
    """

    def __init__(
        self,
        paths: int,
        device: torch.device,
        *key: object,
        group: Group = ALONE,
        paired: bool = True,
    ) -> None:
        pairs = group.share((paths + 1) // 2)
        self.paths = paths
        self.own = slice(2 * pairs.start, min(2 * pairs.stop, paths))
        self.device = device
        self.key = key
        self._paired = paired

    def draw(self, name: object, steps: int, width: int) -> Tensor:
        """(steps, own paths, width)."""
        parts = []
        for start in range(self.own.start // _BLOCK * _BLOCK, self.own.stop, _BLOCK):
            pairs = (min(_BLOCK, self.paths - start) + 1) // 2
            generator = stream(*self.key, name, start, device=self.device)
            block = normal((steps, pairs, 2 - self._paired, width), generator)
            block = (torch.cat([block, -block], 2) if self._paired else block).flatten(1, 2)
            parts.append(block[:, max(0, self.own.start - start) : self.own.stop - start])
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


def chunks(steps: int, numbers_per_step: int) -> list[range]:
    """Split the steps into runs that are worth batching."""
    length = max(1, CHUNK_NUMBERS // numbers_per_step)
    return [range(first, min(first + length, steps)) for first in range(0, steps, length)]


def stored_numbers(steps: int, numbers_per_step: int) -> float:
    """The most that `ForwardPaths` holds at once."""
    total = steps * numbers_per_step
    return total if total <= KEPT_NUMBERS else 2 * math.sqrt(steps) * numbers_per_step


class ForwardPaths:
    """The forward pass. `advance(steps, states)` must give the same cloud each time it is called.

    If the paths are too large to keep, every √N-th state is kept and the rest are simulated
    again on the way back. Memory then grows with √N.
    """

    def __init__(
        self, advance: Callable[[range, Tensor], Cloud], start: Tensor, runs: list[range]
    ) -> None:
        self._advance = advance
        self._steps = runs[-1].stop
        self._kept: list[Cloud] = []
        self._stages: list[tuple[list[range], Tensor]] = []
        keep = 2 * start.numel() * self._steps <= KEPT_NUMBERS
        length = len(runs) if keep else max(1, round(math.sqrt(self._steps) / len(runs[0])))
        states = start
        for first in range(0, len(runs), length):
            self._kept = []
            self._stages.append((runs[first : first + length], states))
            self._kept = self._simulate(*self._stages[-1])
            states = _end_of(self._kept[-1]).clone()
        self.final = states

    def _simulate(self, runs: list[range], states: Tensor) -> list[Cloud]:
        clouds = []
        for run in runs:
            look_at_clock()
            clouds.append(self._advance(run, states))
            states = _end_of(clouds[-1])
        return clouds

    def backward(self) -> Iterator[Cloud]:
        yield Cloud(self._steps, self.final.unsqueeze(0))
        for stage in reversed(self._stages):
            clouds = (
                list(self._kept) if len(self._stages) == 1 else self._kept or self._simulate(*stage)
            )
            while clouds:
                yield clouds.pop()


def _end_of(cloud: Cloud) -> Tensor:
    assert cloud.following is not None
    return cloud.following[-1]


def cloud_from(first: int, start: Tensor, following: Tensor, drive: Tensor) -> Cloud:
    """A cloud from the states (M, n) before a run of steps and those (S, M, n) after each."""
    if len(following) == 1:  # Single steps mean very many paths, whose copy would be costly.
        return Cloud(first, start.unsqueeze(0), following, drive)
    states = torch.cat([start.unsqueeze(0), following])
    return Cloud(first, states[:-1], states[1:], drive)
