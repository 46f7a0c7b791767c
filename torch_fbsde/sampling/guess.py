"""A user's own control, as a first guess or as something to score."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._core.arguments import as_tensor
from torch_fbsde.bases.base import rows_of
from torch_fbsde.planning.shooting import Anchors
from torch_fbsde.policy.controller import Controller
from torch_fbsde.problems.calls import call, probe, probe_batch, times_like
from torch_fbsde.problems.control import Model
from torch_fbsde.sampling.simulator import Simulator, function_law


def checked_control(model: Model, control: Any, name: str = "initial_control") -> Any:
    """A feedback law `control(t, x)` as it is, or open-loop controls as a table (N, m)."""
    size = model.control_dim
    if callable(control):
        x = probe_batch(model.x0, size)
        probe(name, control, {"t": times_like(model.times[0], x), "x": x}, (size,), constant=True)
        return control
    table = as_tensor(name, control).to(model.device)
    table = table.unsqueeze(-1) if size == 1 and table.shape == (model.steps,) else table
    if table.shape not in ((), (size,), (model.steps, size)):
        raise ValueError(
            f"{name} has shape {tuple(table.shape)}. Pass one control per step, of shape "
            f"{(model.steps, size)}, or a function of (t, x)."
        )
    return table.expand(model.steps, size).contiguous()


def guess_simulator(model: Model, control: Any) -> Simulator:
    """For a result of `checked_control`."""
    if callable(control):
        return Simulator(model, function_law(_per_state(control, model.control_dim)), native=False)
    return Simulator(model, lambda step, t, x, *_: rows_of(control, step).expand(len(x), -1))


def _per_state(
    control: Callable[[Tensor, Tensor], Tensor], size: int
) -> Callable[[Tensor, Tensor], Tensor]:
    def law(t: Tensor, x: Tensor) -> Tensor:
        # A path that has diverged scores as such; it is not the law's to refuse.
        time = t if isinstance(control, Controller) else times_like(t, x)
        return call(control, x, time, x.nan_to_num()).expand(len(x), size)

    return law


def plan_cost(model: Model, plan: Anchors) -> float:
    """The cost of one lane, whatever its gaps."""
    x, u = plan.states[:, 0], plan.controls[:, 0]
    running = model.step_cost(model.times[:-1], x[:-1], u, model.dt).sum()
    return float(running + model.cost.terminal(x[-1]))


def plan_of(simulator: Simulator) -> Anchors:
    """The noise-free path of a law, as one lane of anchors."""
    model = simulator.model
    calm = model.x0.new_zeros(model.steps, 1, model.noise_dim)
    cloud, _ = simulator.advance(range(model.steps), model.x0.unsqueeze(0), calm)
    assert cloud.following is not None and cloud.drive is not None
    return Anchors.through(torch.cat([cloud.states[:1], cloud.following]), cloud.drive)
