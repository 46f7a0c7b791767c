"""Paths for a backward pass, which need not all be in memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._core.arguments import as_count, as_number
from torch_fbsde._core.group import ALONE, Group
from torch_fbsde._core.limits import MAX_PATHS, require_memory
from torch_fbsde._core.mode import solver_mode
from torch_fbsde.parts.simulate import START_SPREAD, control_deviations, simulator_for
from torch_fbsde.parts.task import require_regression
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.sampling.paths import Cloud, ForwardPaths, Noise, chunks, stored_numbers
from torch_fbsde.sampling.simulator import paired_starts


@dataclass(frozen=True)
class SampledPaths:
    """What `sample_paths` returns. `backward` yields this process's clouds, last step first."""

    problem: ControlProblem
    count: int  # over all the processes
    backward: Callable[[], Iterator[Cloud]]
    group: Group = ALONE

    @classmethod
    def of(cls, problem: ControlProblem, states: Tensor, controls: Tensor) -> SampledPaths:
        """From whole `states` (N + 1, M, n) and `controls` (N, M, m)."""

        def backward() -> Iterator[Cloud]:
            yield Cloud(len(controls), states[-1:])
            for run in reversed(_runs(len(controls), *states.shape[1:])):
                span = slice(run.start, run.stop)
                yield Cloud(run.start, states[span], states[1:][span], controls[span])

        return cls(problem, states.shape[1], backward)


def _runs(steps: int, paths: int, size: int) -> list[range]:
    """The steps whose regressions are prepared at once, if they are on a quadratic."""
    return chunks(steps, paths * (size + 1) * (size + 2) // 2)


def sample_paths(
    problem: ControlProblem,
    policy: Any,
    paths: int,
    seed: int = 0,
    exploration: float = 1.0,
    start_spread: float = START_SPREAD,
    shared: bool = False,
) -> SampledPaths:
    """Sample paths for `backward_pass` alone, as `simulate` does, in bounded memory.

    Of very many paths only every √N-th state is kept, and the pass simulates the rest again. So
    the policy must not change until then.

    Args:
        problem: It gives the dynamics and the start.
        policy: A function of (t, x), or open-loop controls (N, m).
        paths: How many.
        seed: Of the noise.
        exploration: Scales the spread of the starts and the white noise on the control.
        start_spread: The deviation of the starts at an exploration of 1, in state scales.
        shared: In a method's `step` under DDP, each process samples a share of them, and the pass
            adds up their sums. That is for a polynomial basis.

    Returns:
        The paths.

    Raises:
        ValueError: If an argument is out of range, or the paths would not fit in memory.

    Examples:
        >>> fb.sample_paths(fb.systems.pendulum(dt=0.1), 0, paths=100).count
        100
    """
    paths = as_count("paths", paths, 1, MAX_PATHS)
    exploration = as_number("exploration", exploration, 0)
    with solver_mode():
        task, simulator = simulator_for(problem, policy, seed)
        require_regression(problem, "sample_paths")
        model = task.model
        group = task.group if shared else ALONE
        if paths < 2 * group.size > 2:
            raise ValueError(
                f"paths is {paths}. Pass at least two for each of the {group.size} processes."
            )
        width = model.state_dim + model.control_dim
        require_memory(
            stored_numbers(model.steps, paths // group.size * width),
            f"Sampling {paths:,} paths of {model.steps:,} steps",
            "Lower paths, or raise dt.",
            model.device,
        )
        noise = Noise(paths, model.device, seed, "paths", group=group)
        deviations = exploration * control_deviations(task)

        def advance(run: range, x: Tensor) -> Cloud:
            pushes = noise.draw(("control", run.start), len(run), model.control_dim)
            draws = noise.draw(run.start, len(run), model.noise_dim)
            return simulator.advance(run, x, draws, deviations[run.start : run.stop] * pushes)[0]

        spread = exploration * start_spread * task.scales.state
        starts = paired_starts(model, paths, seed, "start")[noise.own]
        starts = starts + spread * noise.draw("start", 1, model.state_dim)[0]
        with torch.no_grad():
            sampled = ForwardPaths(advance, starts, _runs(model.steps, paths, model.state_dim))
        return SampledPaths(problem, paths, sampled.backward, group)
