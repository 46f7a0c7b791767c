"""Numbers by which one problem is told from another."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor

from torch_fbsde._core.random import sobol
from torch_fbsde.models.base import Model
from torch_fbsde.problems.free import Free


def fixed_probes(model: Model) -> tuple[Tensor, Tensor, Tensor]:
    """Steps (64, 1), and states (64, 8, n) and controls (8, m) of several magnitudes."""
    points = sobol(8, model.state_dim + model.control_dim).to(model.x0)
    sizes = model.x0.new_tensor([1, 0.1, 1e-2, 1e-4]).repeat(2).unsqueeze(1)
    x, u = (sizes * points).split([model.state_dim, model.control_dim], -1)
    steps = torch.linspace(0, model.steps - 1, 64, device=model.device).long().unsqueeze(1)
    return steps, (model.x0 + x * (1 + model.x0.abs())).expand(64, -1, -1), u


def fingerprint(model: Model, free: Iterable[Free] = ()) -> Tensor:
    """It changes when the problem does, and never with a release."""
    steps, x, u = fixed_probes(model)
    t, dt = model.times[steps], model.dt[steps]
    u = model.clip(model.trial + u)
    parts = [model.step(t, x, u, dt) - x, model.noise_factor(t, x, dt, u), model.times]
    parts += [
        model.cost(t, x, u, dt),
        model.terminal(x[0]),
        model.cost_function.control_weight(t, x),
    ]
    parts += [model.constraints(t, x, u), model.constraints(t[-1], x[0], u, final=True)]
    parts += [x.new_tensor([[each.risk, each.equal] for each in model.constraints.each])]
    parts += [model.start.sample(4).to(x), x.new_tensor(model.periodic)]
    parts += [box for box in (model.limits, model.domain) if box is not None]
    parts += [x.new_tensor([each.lower, each.upper]) for each in free]
    if model.sensor:
        parts += [model.sensor.means(t, x), model.sensor.deviations(t, x)]
    table = model.parameters
    parts += [table.sample(table, 4).to(x)]
    parts += [x.new_tensor([name in table.hidden for name in table])]
    parts += [model.margin(t, x), model.stop_cost(t, x)] if model.ending.stopping else []
    parts += [x.new_tensor(model.objective.aversion)] if model.objective.aversion else []
    return torch.cat([part.flatten() for part in parts]).nan_to_num().cpu()
