"""Bring a checkpoint of format version 1 up to date."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._core.mode import solver_mode
from torch_fbsde._core.random import sobol
from torch_fbsde._core.warn import warn
from torch_fbsde.api.control_run import ControlRun
from torch_fbsde.api.run import Run
from torch_fbsde.models.affine import AffineModel
from torch_fbsde.models.scales import first_scales


def fingerprint(run: Run) -> Tensor:
    """As version 1 took it. For a control problem that depends on `first_scales`.

    If a change there fails tests/test_released.py, keep a copy of the old scales for this.
    """
    if not isinstance(run, ControlRun):
        return run.fingerprint()
    model = AffineModel(run.problem, run.model.device)  # Version 1 knew no other.
    scales = first_scales(model, steering=False)
    sizes = [model.state_dim, model.control_dim, model.noise_dim]
    x, u, noise = sobol(8, sum(sizes)).to(model.x0).split(sizes, -1)
    steps = torch.linspace(0, model.steps - 1, 64, device=model.device).long().unsqueeze(1)
    t, dt = model.times[steps], model.dt[steps]
    x, u = (model.x0 + x * scales.state).expand(64, -1, -1), u * scales.control
    parts = [model.sample(t, x, u, dt, noise), model.cost(t, x, u, dt), model.terminal(x[0])]
    parts += [model.times, model.start.sample(4).to(x), x.new_tensor(model.periodic)]
    parts += [box for box in (model.limits, model.domain) if box is not None]
    return torch.cat([part.flatten() for part in parts]).nan_to_num().cpu()


def keep_affine(run: Run) -> None:
    """Version 1 took every problem for affine, and a run that it began goes on so."""
    if isinstance(run, ControlRun) and not isinstance(run.model, AffineModel):
        warn(
            "This run was begun by an earlier release, whose controllers suit this problem less "
            "well. It continues with them. A new run may find a cheaper controller."
        )
        with solver_mode():
            is_wide = run.loop.entries[0].name == "wide"
            run.begin(AffineModel(run.problem, run.model.device), "wide" if is_wide else None)


def _plan(anchors: list[Tensor], cost: float) -> list[Any]:
    """The fields of a settled `Plan`. After the planner, those of its optimum are not read."""
    states, controls = anchors[:2]
    return [states[:, 0], controls[:, 0], *[states[:0]] * 3, cost, 1.0, True, 0.0]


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
        own |= {"margins": torch.zeros(0), "holds": True, "plan": None}
    else:
        first, shrinks, fitted = old["counters"]
        method, own = "local", {"step_control": {"first": first, "tightenings": shrinks}}
        own |= {"fitted": fitted, "training_set": old["lesson"]}
        promise = old["history"][0]["value"]
        own |= {"promise": promise, "is_fragile": False, "is_sound": False}
        own |= {"plan": old["plan"] and _plan(old["plan"], promise)}
    if method != "equation":
        own |= {
            "best": old["best"] | {"tables": {}, "premium": 0.0},
            "features": old["basis"],
            "undefined": "",
        }
    kept = {name: old[name] for name in ("history", "mean_paths")}
    return kept | {"method": method, "state": state | own}
