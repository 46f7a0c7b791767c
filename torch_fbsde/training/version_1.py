"""Bring a checkpoint of format version 1 up to date."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._core.random import sobol
from torch_fbsde.api.control_run import ControlRun
from torch_fbsde.api.run import Run


def fingerprint(run: Run) -> Tensor:
    """As version 1 took it. For a control problem that depends on `models.scales`.

    If a change there fails tests/test_released.py, keep a copy of the old scales for this.
    """
    if not isinstance(run, ControlRun):
        return run.fingerprint()
    model, scales = run.model, run.context.scales
    sizes = [model.state_dim, model.control_dim, model.noise_dim]
    x, u, noise = sobol(8, sum(sizes)).to(model.x0).split(sizes, -1)
    steps = torch.linspace(0, model.steps - 1, 64, device=model.device).long().unsqueeze(1)
    t, dt = model.times[steps], model.dt[steps]
    x, u = (model.x0 + x * scales.state).expand(64, -1, -1), u * scales.control
    parts = [model.sample(t, x, u, dt, noise), model.cost(t, x, u, dt), model.terminal(x[0])]
    parts += [model.times, model.start.sample(4).to(x), x.new_tensor(model.periodic)]
    parts += [box for box in (model.limits, model.domain) if box is not None]
    return torch.cat([part.flatten() for part in parts]).nan_to_num().cpu()


def chain_state(old: dict[str, Any]) -> dict[str, Any]:
    """Version 1 has one flat dictionary, whose keys show the method."""
    state = {
        "progress": "failed" if old["failure"] else "at_rest" if old["converged"] else "moving"
    }
    own: dict[str, Any]
    if "result" in old:
        method, own = (
            "equation",
            dict(zip(("estimate", "error", "z_correction"), old["result"], strict=True)),
        )
        own |= {"value": old["value"], "training_set": old["lesson"]}
        own |= {"size": math.inf, "failure": old["failure"]}
    elif "stalls" in old:
        method, own = "wide", {"patience": {"idle_steps": old["stalls"]}}
    else:
        first, tightenings, fitted = old["counters"]
        method, own = "local", {"step_control": {"first": first, "tightenings": tightenings}}
        own |= {"fitted": fitted, "training_set": old["lesson"]}
        own["plan"] = old["plan"] and [old["plan"], old["history"][0]["value"], True]
    if method != "equation":
        own |= {"best": old["best"], "features": old["basis"], "undefined": ""}
    kept = {name: old[name] for name in ("history", "mean_paths")}
    return kept | {"method": method, "state": state | own}
