"""Save and restore controllers. Names in a file are looked up in fixed tables, never imported."""

from __future__ import annotations

import inspect
import os
from typing import Any

import torch
from torch import Tensor, nn

from torch_fbsde import systems
from torch_fbsde._algebra.linalg import wrap_angles
from torch_fbsde._core.copies import working_copy
from torch_fbsde._core.random import sobol
from torch_fbsde.bases.assemble import from_description
from torch_fbsde.models.transition import Transition
from torch_fbsde.policy.controller import Controller
from torch_fbsde.policy.laws.given import GivenController
from torch_fbsde.problems.calls import probe_batch, times_like
from torch_fbsde.problems.costs import ControlWeight, Cost
from torch_fbsde.problems.dynamics import Dynamics
from torch_fbsde.storage.archive import Archive, write_archive
from torch_fbsde.values.frames import Frames
from torch_fbsde.values.log_value import LogValueFunction
from torch_fbsde.values.value import ValueFunction

_VALUES = {kind.__name__: kind for kind in (ValueFunction, LogValueFunction)}
_SYSTEMS = {
    name: kind for name in systems.__all__ if isinstance(kind := getattr(systems, name), type)
}
_CPU = torch.device("cpu")


def _probes(value: ValueFunction) -> tuple[Tensor, Tensor, Tensor]:
    """Times (16,), states (16, n) and steps (16,) among those that the controller was made for."""
    frames, times = value.frames, value.times
    steps = torch.linspace(0, len(times) - 2, 16, device=times.device).long()
    whitening = frames._at(frames.whitening, steps)
    gain = whitening if frames.diagonal else whitening.norm(dim=-2)
    offsets = sobol(16, frames.dim).to(times) * torch.where(gain > 0, 0.5 / gain, 0.0)
    return times[steps], frames._at(frames.centre, steps) + offsets, times.diff()[steps]


def _response(transition: Transition, t: Tensor, x: Tensor, dt: Tensor) -> Tensor:
    """f and G at the probes, by which other dynamics are recognised."""
    coast, gain = transition.affine(t, x, dt)
    change = wrap_angles(coast - x, transition.periodic)
    return torch.cat([change.unsqueeze(-1), gain], -1) / dt[:, None, None]


@torch.no_grad()
def save_controller(controller: Controller, path: str | os.PathLike[str]) -> None:
    controller = working_copy(controller, torch.float64, _CPU)
    dynamics, value, weight = controller.dynamics, controller._value, controller._weight
    name = type(dynamics).__name__
    built_in = _SYSTEMS.get(name) is type(dynamics)
    options = (
        {key: getattr(dynamics, key) for key in inspect.signature(type(dynamics)).parameters}
        if built_in
        else None
    )
    t, x, dt = _probes(value)
    tensors = {f"value.{key}": tensor for key, tensor in value.state_dict().items()}
    tensors |= {"probe.t": t, "probe.x": x, "probe.dt": dt, "probe.weight": weight(t, x)}
    tensors["probe.response"] = _response(controller._transition, t, x, dt)
    if built_in:
        tensors |= {f"dynamics.{key}": tensor for key, tensor in dynamics.state_dict().items()}
    optional = {
        "limits": controller.limits,
        "weight": weight.constant,
        "gains": controller._gains,
        "spacings": controller._spacings,
    }
    tensors |= {key: tensor for key, tensor in optional.items() if tensor is not None}
    system = {"name": name, "options": options, "dims": [dynamics.state_dim, dynamics.control_dim]}
    kind = "controller"
    if isinstance(controller, GivenController):
        kind, name = "initial_control", "probe.control" if controller._table is None else "table"
        tensors[name] = controller(t, x) if controller._table is None else controller._table
    write_archive(path, kind, {"value": value.layout(), "dynamics": system}, tensors)


def restore_basis(archive: Archive, basis: nn.Module | None) -> nn.Module:
    return from_description(archive.header["value"]["basis"]) if basis is None else basis


def restore_controller(
    archive: Archive,
    dynamics: Dynamics | None,
    cost: Cost | None,
    basis: nn.Module | None,
    initial_control: Any,
) -> Controller:
    layout, tensors = archive.header["value"], archive.tensors
    frames = Frames(**layout["frames"])
    value = _VALUES[layout["kind"]](tensors["value.times"], frames, restore_basis(archive, basis))
    archive.fill(value, "value.")
    transition = _restore_transition(archive, dynamics, frames.periodic)
    weight = _restore_weight(archive, cost)
    if archive.kind == "initial_control":
        control = tensors.get("table", initial_control)
        if "table" not in tensors and not callable(control):
            raise ValueError(
                f"{archive.path} holds a feedback law of your own, and files hold no code. Pass "
                "that law as initial_control=."
            )
        given = GivenController(value, transition, weight, tensors.get("limits"), control)
        if "table" not in tensors and not archive.matches(
            "probe.control", given(tensors["probe.t"], tensors["probe.x"])
        ):
            raise ValueError(f"initial_control= is not the law in {archive.path}. Pass that one.")
        return given.eval().requires_grad_(False)
    optional = (tensors.get(name) for name in ("limits", "gains", "spacings"))
    return Controller(value, transition, weight, *optional).eval().requires_grad_(False)


def _restore_transition(
    archive: Archive, dynamics: Dynamics | None, periodic: tuple[int, ...]
) -> Transition:
    system, path = archive.header["dynamics"], archive.path
    if dynamics is None:
        if system["options"] is None or system["name"] not in _SYSTEMS:
            raise ValueError(
                f"{path} controls a system of your own, {system['name']!r}, and files hold no "
                "code. Pass an instance of it as dynamics=."
            )
        dynamics = _SYSTEMS[system["name"]](**system["options"]).double()
        archive.fill(dynamics, "dynamics.")
    mismatch = f"dynamics= does not match the {system['name']!r} that {path} was solved for"
    if (
        not isinstance(dynamics, Dynamics)
        or [dynamics.state_dim, dynamics.control_dim] != system["dims"]
    ):
        raise ValueError(
            f"{mismatch}. Pass a Dynamics whose state and control sizes are {system['dims']}."
        )
    transition = Transition(working_copy(dynamics, torch.float64, _CPU), periodic)
    t, x, dt = (archive.tensors[f"probe.{name}"] for name in ("t", "x", "dt"))
    saved, present = archive.tensors["probe.response"], _response(transition, t, x, dt)
    allowed = (
        1e-4 * saved.nan_to_num(0, 0, 0).abs().amax(0) + 1e-12 * x.abs().amax(0)[:, None] / dt.min()
    )
    if ((present - saved).abs() > allowed).any() or (present.isnan() != saved.isnan()).any():
        raise ValueError(
            f"{mismatch}: its drift or control matrix differs. Use the same parameters, or solve "
            "again."
        )
    return transition


def _restore_weight(archive: Archive, cost: Cost | None) -> ControlWeight:
    if "weight" in archive.tensors:
        return ControlWeight(archive.tensors["weight"])
    if not isinstance(cost, Cost):
        raise ValueError(
            f"{archive.path} has a control weight R(t, x) of your own, and files hold no code. "
            "Pass the problem's cost as cost=."
        )
    weight, size = (
        working_copy(cost.control_weight, torch.float64, _CPU),
        archive.header["dynamics"]["dims"][1],
    )
    t, x = archive.tensors["probe.t"], archive.tensors["probe.x"]
    batch = probe_batch(x[0], size)
    weight.check(times_like(t[0], batch), batch, size)
    if not archive.matches("probe.weight", weight(t, x)):
        raise ValueError(
            f"cost= has another control weight than {archive.path}. Pass the problem's own cost."
        )
    return weight
