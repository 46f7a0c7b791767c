"""One step of a controller or a replanner, on NumPy arrays of one shape."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torch_fbsde._core.mode import solver_mode
from torch_fbsde._native import Call
from torch_fbsde.api.replan import Replanner
from torch_fbsde.policies.controller import Controller

Runner = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From inputs (count, ·) and clocks (count,) to controls and the next memory, side by side.

The inputs are an observation, the told parameters and the memory.
"""
ToState = Callable[[Tensor], Tensor]


def controlling(
    controller: Controller, to_state: ToState, own_code: object, shape: tuple[int, ...]
) -> Runner:
    """`own_code` is the user's function within `to_state`."""
    policy = controller.acting
    interface = controller.interface
    last = policy.last_step

    def whole(inputs: Tensor, clock: Tensor) -> Tensor:
        step = clock[..., 0].long().clamp(max=last)
        if interface is None:
            return policy(step, to_state(inputs))
        sizes = [interface.told.size, interface.memory_size]
        y, told, memory = inputs.split([inputs.shape[-1] - sum(sizes), *sizes], -1)
        return torch.cat(interface(policy, step, to_state(y), told, memory)[:2], -1)

    def parts() -> list[object]:
        return [*policy.users_code(), own_code, interface and interface.filter]

    call = Call(whole, [shape[1], 1], parts if policy.suits_loops() else None)
    return lambda batch, clock: call(len(batch), batch, clock[:, None])


def replanning(first: Replanner, to_state: ToState, count: int) -> Runner:
    planners = [first] + [
        Replanner(first.problem, first.passes, first.seed, first.samples) for _ in range(1, count)
    ]

    @solver_mode()
    def act(batch: np.ndarray, clock: np.ndarray) -> np.ndarray:
        for other in planners[1:]:
            other.passes = first.passes
            other.seed = first.seed
            other.samples = first.samples
            if other.problem is not first.problem:
                other.problem = first.problem
        start, second = first.problem.times[:2].tolist()
        columns = first.problem.parameter_table.told
        inputs = torch.tensor(batch, dtype=torch.float64)
        observations, told = inputs.split([inputs.shape[-1] - columns.size, columns.size], -1)
        rows = zip(planners, clock.tolist(), to_state(observations), told, strict=True)
        controls = [
            plan(start + (second - start) * step, x, **columns.split(own))
            for plan, step, x, own in rows
        ]
        return torch.stack(controls).numpy()

    return act
