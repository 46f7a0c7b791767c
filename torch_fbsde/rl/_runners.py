"""One step of a controller or a replanner, on NumPy arrays of one shape."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_fbsde._core.mode import solver_mode
from torch_fbsde._native import Guard, Loop, log_eager
from torch_fbsde.api.replan import Replanner
from torch_fbsde.evaluation.audit import are_close
from torch_fbsde.models.transition import ControlTerms
from torch_fbsde.policies.controller import Controller
from torch_fbsde.policies.lookahead import LookaheadPolicy

Runner = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From inputs (count, ·) and clocks (count,) to controls and the next memory, side by side.

The inputs are an observation, the told parameters and the memory.
"""
ToState = Callable[[Tensor], Tensor]


def controlling(
    controller: Controller, to_state: ToState, own_code: object, shape: tuple[int, ...]
) -> Runner:
    """`own_code` is the user's function within `to_state`."""
    inputs = torch.ones(1, *shape, dtype=torch.float64)
    last = controller.acting.last_step
    steps = torch.zeros(1, shape[0], dtype=torch.long)
    run = _loop(controller, to_state, own_code, inputs, steps)
    input_view = inputs.numpy()
    step_view = steps.numpy()

    def act(batch: np.ndarray, clock: np.ndarray) -> np.ndarray:
        input_view[0] = batch
        step_view[0] = np.minimum(clock, last)
        return run().detach().numpy()

    return act


def _loop(
    controller: Controller, to_state: ToState, own_code: object, inputs: Tensor, steps: Tensor
) -> Callable[[], Tensor]:
    """The outputs (count, ·) for what `inputs` (1, count, ·) and `steps` hold then.

    The user's functions are compiled only for as long as all that they read stays the same.
    """
    policy = controller.acting
    interface = controller.interface

    def whole(o: Tensor, step: Tensor) -> tuple[Tensor]:
        if interface is None:
            return (policy(step, to_state(o)),)
        sizes = [interface.told.size, interface.memory_size]
        y, told, memory = o.split([o.shape[-1] - sum(sizes), *sizes], -1)
        return (torch.cat(interface(policy, step, to_state(y), told, memory)[:2], -1),)

    def eager() -> Tensor:
        with solver_mode():
            return whole(inputs[0], steps[0])[0] if interface else decide(to_state(inputs[0]))

    decide: Callable[[Tensor], Tensor] = functools.partial(policy, steps[0])
    if not policy.suits_loops():
        return eager
    if isinstance(policy, LookaheadPolicy) and policy.is_affine:
        decide = _compiled_decision(policy, steps)
    guard = Guard(*policy.users_code(), own_code, interface and interface.filter)
    if guard.blind:
        log_eager("The policy's own code", guard.blind)
    fused = None if guard.blind else Loop(whole).bind((), (), [inputs, steps], 1)
    outputs = fused.outputs[0][0] if fused else steps
    usual = _usual_outputs(controller)

    def agrees() -> bool:
        assert fused is not None
        fused(0, 0)
        with solver_mode():
            (expected,) = whole(inputs[0], steps[0])
        return are_close(outputs, expected, expected.abs() + usual)

    def run() -> Tensor:
        nonlocal fused
        if fused and (objection := guard.objection(agrees)):
            fused = None
            log_eager("The policy's own code", objection)
        if fused is None:
            return eager()
        fused(0, 0)
        return outputs

    return run


def _usual_outputs(controller: Controller) -> Tensor:
    """(m + ·,): the sizes of the controls, and of the memory."""
    policy = controller.policy
    controls = policy(*policy.probes()).nan_to_num(0, 0, 0).abs().amax(0)
    return pad(controls, (0, controller.memory_size), value=1.0)


def _compiled_decision(policy: LookaheadPolicy, steps: Tensor) -> Callable[[Tensor], Tensor]:
    """`policy` at `steps` (1, count), with all but the user's functions compiled."""
    loop = Loop(lambda step, *terms: (policy.decide(step + 1, ControlTerms(*terms)),))

    def decide(x: Tensor) -> Tensor:
        uncontrolled, *matrices = policy.terms(steps[0], x)
        terms = (uncontrolled, *(matrix.expand(len(x), -1, -1) for matrix in matrices))
        return loop.map([], [steps, *(term.unsqueeze(0) for term in terms)])[0][0]

    return decide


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
