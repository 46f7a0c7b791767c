"""The dynamics and the control weight in a controller's file.

A built-in system is stored by its name and arguments, which are looked up in a fixed table and
never imported. Of a user's own code only samples are stored, by which it is recognised again.
"""

from __future__ import annotations

import inspect
from typing import Any

import torch
from torch import Tensor

import torch_fbsde.systems as systems
from torch_fbsde._algebra.linalg import wrap_angles
from torch_fbsde._core.copies import working_copy
from torch_fbsde.models.integrators import transition_of
from torch_fbsde.models.transition import Transition
from torch_fbsde.problems.calls import probe_batch, times_like
from torch_fbsde.problems.costs import ControlWeight, Cost, QuadraticCost
from torch_fbsde.problems.dynamics import Dynamics
from torch_fbsde.problems.feeding import Fed
from torch_fbsde.problems.jumps import process_of
from torch_fbsde.storage.archive import Allowance, Archive
from torch_fbsde.systems._mujoco.gym import OBSERVERS, GymMuJoCo

_SYSTEMS = {
    name: kind
    for name in systems.__all__
    if isinstance(kind := getattr(systems, name), type) and kind is not systems.MuJoCo
}
_CPU = torch.device("cpu")


def is_built_in(dynamics: Dynamics) -> bool:
    """Whether it is of a built-in class, with none of its methods replaced."""
    kind = type(dynamics)
    for name, own in vars(dynamics).items():
        function = own.function if isinstance(own, Fed) else own
        method = getattr(kind, name, None)
        if callable(method) and getattr(function, "__func__", None) is not method:
            return False
    return _SYSTEMS.get(kind.__name__) is kind


def record_system(dynamics: Dynamics) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """A header with its name and sizes, and for a built-in system all that rebuilds it."""
    kind = type(dynamics)
    options = None
    tensors = {}
    if is_built_in(dynamics):
        options = {name: getattr(dynamics, name) for name in inspect.signature(kind).parameters}
        tensors = {f"dynamics.{name}": tensor for name, tensor in dynamics.state_dict().items()}
        tensors = {name: each for name, each in tensors.items() if "_jump_process" not in name}
    dims = [dynamics.state_dim, dynamics.control_dim]
    header = {"name": kind.__name__, "options": options, "dims": dims}
    return header | ({"has_jumps": True} if process_of(dynamics) else {}), tensors


def require_its_jumps(archive: Archive, dynamics: Dynamics) -> None:
    if archive.header["dynamics"].get("has_jumps") and not process_of(dynamics):
        raise ValueError(
            f"{archive.path} weighs jumps, and files hold no code. Pass jumps=problem.jumps."
        )


def built_in_system(archive: Archive) -> Dynamics | None:
    """The file's system, unless it is the user's own."""
    system = archive.header["dynamics"]
    if system["options"] is None or system["name"] not in _SYSTEMS:
        return None
    with Allowance(archive):
        dynamics = _SYSTEMS[system["name"]](**system["options"]).double()
    archive.fill(dynamics, "dynamics.")
    return dynamics


def environment_of(dynamics: Dynamics) -> str | None:
    """The Gymnasium environment whose observations it converts, if a file can name that."""
    if type(dynamics) is GymMuJoCo:
        return dynamics.environment
    return next((name for name, kind in OBSERVERS.items() if type(dynamics) is kind), None)


def observer(archive: Archive) -> Dynamics | None:
    """What converts the observations of that environment, without its simulator."""
    name = archive.header["environment"]
    return OBSERVERS[name]() if name else None


def record_dynamics(
    transition: Transition, weight: ControlWeight, t: Tensor, x: Tensor, dt: Tensor
) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """A header and tensors, with samples at the times (P,), states (P, n) and steps (P,)."""
    header, tensors = record_system(transition.dynamics)
    if transition.integrator != "euler":
        header |= {"integrator": transition.integrator, "discount": transition.discount}
        header["substeps"] = transition.substeps
    tensors |= {"probe.t": t, "probe.x": x, "probe.dt": dt, "probe.weight": weight(t, x)}
    tensors["probe.response"] = _response(transition, t, x, dt)
    tensors |= {} if weight.constant is None else {"weight": weight.constant}
    return header, tensors


def _response(transition: Transition, t: Tensor, x: Tensor, dt: Tensor) -> Tensor:
    """f and G at the probes, by which other dynamics are recognised."""
    uncontrolled, slope = transition.affine(t, x, dt)
    change = wrap_angles(uncontrolled - x, transition.periodic)
    return torch.cat([change.unsqueeze(-1), slope], -1) / dt[:, None, None]


def restore_transition(
    archive: Archive, dynamics: Dynamics | None, periodic: tuple[int, ...]
) -> Transition:
    system = archive.header["dynamics"]
    path = archive.path
    if dynamics is None and (dynamics := built_in_system(archive)) is None:
        raise ValueError(
            f"{path} controls a system of your own, {system['name']!r}, and files hold no "
            "code. Pass an instance of it as dynamics=."
        )
    mismatch = f"dynamics= does not match the {system['name']!r} that {path} was solved for"
    if (
        not isinstance(dynamics, Dynamics)
        or [dynamics.state_dim, dynamics.control_dim] != system["dims"]
    ):
        raise ValueError(
            f"{mismatch}. Pass a Dynamics whose state and control sizes are {system['dims']}."
        )
    require_its_jumps(archive, dynamics)
    scheme = (
        system.get("integrator", "euler"),
        system.get("discount", 0.0),
        system.get("substeps", 1),
    )
    transition = transition_of(working_copy(dynamics, torch.float64, _CPU), periodic, *scheme)
    t, x, dt = (archive.tensors[f"probe.{name}"] for name in ("t", "x", "dt"))
    saved = archive.tensors["probe.response"]
    present = _response(transition, t, x, dt)
    allowed = (
        1e-4 * saved.nan_to_num(0, 0, 0).abs().amax(0) + 1e-12 * x.abs().amax(0)[:, None] / dt.min()
    )
    if ((present - saved).abs() > allowed).any() or (present.isnan() != saved.isnan()).any():
        raise ValueError(
            f"{mismatch}: its drift or control matrix differs, or its jumps do. Use the same "
            "parameters, or solve again."
        )
    return transition


def restore_cost(archive: Archive, cost: Cost | None, periodic: tuple[int, ...]) -> Cost:
    """A cost whose part in u is that of the file."""
    tensors = archive.tensors
    stored = {name[5:]: tensor for name, tensor in tensors.items() if name.startswith("cost.")}
    times = stored.pop("times", tensors["problem.times"])
    if stored:
        cost = QuadraticCost(stored.pop("state", 0.0), **stored)
    elif not isinstance(cost, Cost):
        raise ValueError(
            f"{archive.path} needs a running cost that is a function of your own, and files "
            "hold no code. Pass the problem's cost as cost=."
        )
    cost = working_copy(cost, torch.float64, _CPU)
    cost.fit_to_problem(times, *probe_point(archive), periodic)
    return cost


def probe_point(archive: Archive) -> tuple[Tensor, Tensor]:
    """States (a, b, n) and controls (a, b, m) at which the problem's functions are finite."""
    u = archive.tensors["problem.u"]
    x = probe_batch(archive.tensors["problem.x"], len(u))
    return x, u.expand(*x.shape[:-1], -1)


def restore_weight(archive: Archive, cost: Cost | None) -> ControlWeight:
    if "weight" in archive.tensors:
        return ControlWeight(archive.tensors["weight"])
    if not isinstance(cost, Cost):
        raise ValueError(
            f"{archive.path} has a control weight R(t, x) of your own, and files hold no code. "
            "Pass the problem's cost as cost=."
        )
    weight = working_copy(cost.control_weight, torch.float64, _CPU)
    size = archive.header["dynamics"]["dims"][1]
    t = archive.tensors["probe.t"]
    x = archive.tensors["probe.x"]
    batch = probe_batch(x[0], size)
    weight.check(times_like(t[0], batch), batch, size)
    if not archive.matches("probe.weight", weight(t, x)):
        raise ValueError(
            f"cost= has another control weight than {archive.path}. Pass the problem's own cost."
        )
    return weight
