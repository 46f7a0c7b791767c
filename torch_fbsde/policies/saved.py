"""A controller's way into its file and back, with its hold, its parameters and its filter."""

from __future__ import annotations

import dataclasses
import functools
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.linalg import identity, matvec
from torch_fbsde._core.copies import working_copy
from torch_fbsde._native.calculus import is_affine
from torch_fbsde.bases.assemble import is_custom
from torch_fbsde.models.filter import Filter
from torch_fbsde.models.integrators import transition_of
from torch_fbsde.policies.base import FeedbackPolicy, in_batches
from torch_fbsde.policies.exported import ControllerGraph, disagreement
from torch_fbsde.policies.governor import Governor
from torch_fbsde.policies.hold import Hold, Stabiliser
from torch_fbsde.policies.interface import Interface
from torch_fbsde.policies.learned import LearnedPolicy
from torch_fbsde.policies.linear import LinearPolicy
from torch_fbsde.policies.lookahead import LookaheadPolicy, Search
from torch_fbsde.policies.restore import UsersCode, restore_policy
from torch_fbsde.policies.stored_dynamics import (
    built_in_system,
    is_built_in,
    record_system,
    require_its_jumps,
)
from torch_fbsde.policies.valued import GivenPolicy, ValuedPolicy
from torch_fbsde.problems.constraints import as_constraints
from torch_fbsde.problems.costs import Cost
from torch_fbsde.problems.dynamics import Dynamics
from torch_fbsde.problems.feeding import Fed, SharedParameters, feed
from torch_fbsde.problems.parameters import Columns
from torch_fbsde.problems.sensor import Sensor
from torch_fbsde.storage.archive import VERSIONS, Archive, Record, write_archive
from torch_fbsde.values.coverage import Coverage

_ENVELOPE = "envelope"


def record_envelope(inner: Record, hold: Hold | None, coverage: Coverage | None) -> Record:
    own: dict[str, Any] = {"kind": inner.kind, "version": VERSIONS[inner.kind]}
    own["hold"] = hold and hold.step
    tensors: dict[str, Tensor] = {}
    if coverage:
        own |= {"periodic": coverage.periodic, "quaternions": coverage.quaternions}
        tensors["envelope.boxes"] = coverage.boxes
    if hold and hold.coverage:
        tensors["envelope.held_boxes"] = hold.coverage.boxes
    if hold and hold.stabiliser:
        tensors |= {f"envelope.{k}": hold.stabiliser.get_buffer(k) for k in Stabiliser.TABLES}
    return Record(_ENVELOPE, inner.header | {_ENVELOPE: own}, inner.tensors | tensors)


def inside_envelope(archive: Archive) -> Archive:
    """The record of the policy, with any interface."""
    own = archive.header[_ENVELOPE]
    if own["version"] > VERSIONS[own["kind"]]:
        raise KeyError(f"version {own['version']} of a controller")
    return dataclasses.replace(archive, kind=own["kind"], version=own["version"])


def restore_envelope(
    archive: Archive, policy: FeedbackPolicy
) -> tuple[Hold | None, Coverage | None]:
    own = archive.header[_ENVELOPE]
    tensors = archive.tensors
    turns = {name: tuple(own.get(name, ())) for name in ("periodic", "quaternions")}

    def coverage(name: str) -> Coverage | None:
        return Coverage(policy.times, tensors[name], **turns) if name in tensors else None

    if own["hold"] is None:
        return None, coverage("envelope.boxes")
    step = range(policy.last_step + 1)[own["hold"]]
    stabiliser = None
    if "envelope.gains" in tensors:
        stabiliser = Stabiliser(*(tensors[f"envelope.{k}"] for k in Stabiliser.TABLES), **turns)
    hold = Hold(step, stabiliser, coverage("envelope.held_boxes"))
    return hold, coverage("envelope.boxes")


_PARAMETRIC = "parametric"
_CPU = torch.device("cpu")


class _Affine(nn.Module):
    def __init__(self, table: Tensor) -> None:
        super().__init__()
        self.register_buffer("table", table)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        table = self.get_buffer("table")
        return matvec(table[:, :-1], x) + table[:, -1]


def _as_numbers(sensor: Sensor, t: Tensor, size: int) -> dict[str, Tensor]:
    """A sensor whose operations prove that it is affine, with constant noise. Else nothing.

    No samples could show that: they would miss a tunnel in which the readings are worse.
    """
    if isinstance(sensor.read, Fed) or isinstance(sensor.noise, Fed):
        return {}
    x = torch.cat([identity(size, t), t.new_zeros(1, size)])
    t = t.expand(len(x))
    if not is_affine(lambda t, x: [sensor.means(t, x), sensor.deviations(t, x)], t, x):
        return {}
    means = sensor.means(t, x)
    noise = sensor.deviations(t, x)
    if (noise != noise[0]).any():
        return {}
    table = torch.cat([means[:-1] - means[-1], means[-1:]]).T
    return {"sensor.table": table, "sensor.noise": noise[0]}


def _responses(interface: Interface, policy: FeedbackPolicy, tensors: Any) -> dict[str, Tensor]:
    """What the filter makes of some beliefs, by which its functions are recognised again."""
    kalman = interface.filter
    belief, t, u, y, told = tensors
    assert kalman is not None
    dt = policy.times[1] - policy.times[0]
    moved = kalman.predict(belief, t, u, dt, told)
    read = kalman.update(belief, t, y, told)
    return {"dynamics": moved - belief, "sensor": read - belief}


def record_interface(interface: Interface, policy: FeedbackPolicy) -> Record:
    inner = policy.record()
    system, tensors = record_system(policy.dynamics)
    header = {
        "policy": {"kind": inner.kind, "version": VERSIONS[inner.kind], **inner.header},
        "dynamics": system,
        "parameters": list(interface.nominal),
        "told": interface.told,
        "hidden": interface.hidden,
        "required": interface.required,
        "is_strict": interface.is_strict,
    }
    tensors |= {f"parameter.{name}": each for name, each in interface.nominal.items()}
    tensors |= {f"interface.{k}": each for k, each in interface.named_buffers(recurse=False)}
    if interface.governor:
        tensors |= dict(interface.governor.named_buffers("governor"))
    kalman = interface.filter
    if kalman is None:
        return Record(_PARAMETRIC, header, inner.tensors | tensors)
    transition = kalman.transition
    n = policy.dynamics.state_dim
    scheme = [list(transition.periodic), transition.integrator]
    header["filter"] = {
        "scheme": scheme,
        "substeps": transition.substeps,
        "readings": kalman.sensor.size,
        "turns": kalman.sensor.turns,
    }
    tensors |= {"filter.prior": kalman.prior, "filter.bounds": kalman.bounds}
    tensors |= _as_numbers(kalman.sensor, policy.times[0], n)
    steps, y, told, memory = interface.probes(policy)
    u, *_ = in_batches(functools.partial(interface, policy), steps, y, told, memory)
    probes = memory[:, 1:], policy.times[steps], u, y, told
    tensors |= {f"filter.probe.{k}": each for k, each in enumerate(probes)}
    responses = _responses(interface, policy, probes)
    tensors |= {f"filter.{name}": each for name, each in responses.items()}
    return Record(_PARAMETRIC, header, inner.tensors | tensors)


def restore_interface(archive: Archive, code: UsersCode) -> tuple[FeedbackPolicy, Interface]:
    header = archive.header
    tensors = archive.tensors
    inner = archive.header["policy"]
    if inner["version"] > VERSIONS[inner["kind"]]:
        raise KeyError(f"version {inner['version']} of a policy")
    nominal = {name: tensors[f"parameter.{name}"] for name in header["parameters"]}
    values = SharedParameters(nominal)
    sizes = header["dynamics"]["dims"]

    def fed(part: Any) -> Any:
        if isinstance(part, nn.Module):
            part = working_copy(part, torch.float64, _CPU)
            feed(part, values)
        return part

    dynamics = fed(built_in_system(archive) if code.dynamics is None else code.dynamics)
    if dynamics and [getattr(dynamics, k, None) for k in ("state_dim", "control_dim")] != sizes:
        raise ValueError(
            f"dynamics= does not match {archive.path}. Pass a Dynamics whose state and control "
            f"sizes are {sizes}."
        )
    own = dataclasses.replace(archive, kind=inner["kind"], version=inner["version"], header=inner)
    is_alone = own.kind in ("scheduled", "learned", "linear")  # It never calls the dynamics.
    code = code._replace(
        dynamics=None if is_alone else dynamics,
        cost=fed(code.cost),
        constraints=[*map(fed, as_constraints(code.constraints))],
    )
    policy = restore_policy(own, code)
    if isinstance(policy, LinearPolicy | LearnedPolicy):
        policy.system = dynamics or policy.system or Dynamics(*sizes)
    told, hidden = (
        Columns({name: tuple(shape) for name, shape in header[k].items()})
        for k in ("told", "hidden")
    )
    kalman = None
    if "filter" in header:
        kalman = _restore_filter(archive, dynamics, fed(code.sensor), (told, hidden))
    parts = tensors["interface.bounds"], header["required"], kalman, tensors.get("interface.slopes")
    governor = None
    if "governor.band" in tensors:
        governor = Governor(*(tensors[f"governor.{name}"] for name in Governor.TABLES))
    interface = Interface(nominal, (told, hidden), *parts, header["is_strict"], governor)
    if kalman:
        probes = [tensors[f"filter.probe.{k}"] for k in range(5)]
        for name, response in _responses(interface, policy, probes).items():
            if not archive.matches(f"filter.{name}", response):
                raise ValueError(
                    f"{name}= does not match the one that {archive.path} was solved for. Pass the "
                    "problem's own, or solve again."
                )
    return policy, interface


def _restore_filter(
    archive: Archive, dynamics: Dynamics | None, sensor: Any, columns: tuple[Columns, Columns]
) -> Filter:
    tensors = archive.tensors
    stored = archive.header["filter"]
    periodic, integrator = stored["scheme"]
    if sensor is None and "sensor.table" in tensors:
        sensor = Sensor(_Affine(tensors["sensor.table"]), tensors["sensor.noise"])
        sensor = working_copy(sensor, torch.float64, _CPU)
    if dynamics is None or not isinstance(sensor, Sensor):
        needed = ["dynamics"] * (dynamics is None) + ["sensor"] * (not isinstance(sensor, Sensor))
        raise ValueError(
            f"{archive.path} has a filter that runs functions of your own, and files hold no code. "
            f"Pass {' and '.join(f'{name}=problem.{name}' for name in needed)}."
        )
    require_its_jumps(archive, dynamics)
    periodic = tuple(periodic)
    prior = tensors["filter.prior"]
    sensor.fit_to_problem(tensors["filter.probe.1"][0], prior[: dynamics.state_dim], periodic)
    if sensor.size != (size := stored["readings"]):
        raise ValueError(f"sensor= does not match {archive.path}. Pass one with {size} readings.")
    if stored["turns"] is not None:
        sensor.turns = tuple(stored["turns"])
    transition = transition_of(dynamics, periodic, integrator, 0.0, stored["substeps"])
    return Filter(transition, sensor, columns, prior, tensors["filter.bounds"])


class Parts(NamedTuple):
    """The arguments of a `Controller`."""

    policy: FeedbackPolicy
    hold: Hold | None
    interface: Interface | None
    coverage: Coverage | None


def restore_controller(archive: Archive, code: UsersCode) -> Parts:
    inner = inside_envelope(archive)
    if inner.kind == _PARAMETRIC:
        policy, interface = restore_interface(inner, code)
    else:
        policy = restore_policy(inner, code)
        interface = None
    hold, coverage = restore_envelope(archive, policy)
    return Parts(policy, hold, interface, coverage)


def save_controller(parts: Parts, path: Path) -> None:
    """Write it, if what `load` would make of the file acts alike."""
    modules = nn.ModuleList(parts)  # type: ignore[arg-type]
    own = Parts(*working_copy(modules, torch.float64, torch.device("cpu")))
    if own.interface is None:
        record = own.policy.record()
    else:
        record = record_interface(own.interface, own.policy)
    record = record_envelope(record, own.hold, own.coverage)
    remedy = (
        "Nothing was written. Your functions must give the same answer at each call, and a change "
        "to a built-in class belongs in a subclass. Or save solution.standalone()."
    )
    try:
        restored = restore_controller(Archive.of(record, path), _code_for_load(own, record))
    except ValueError as error:
        raise ValueError(f"This controller's file would not load: {error} {remedy}") from error
    graph = ControllerGraph(own.policy, own.hold, own.interface)
    loaded = ControllerGraph(restored.policy, restored.hold, restored.interface).eval()
    gap = disagreement(loaded, graph, list(graph.examples().values()), torch.float64)
    if gap:
        raise ValueError(f"A file would change this controller's controls by {gap}. {remedy}")
    write_archive(path, record)


def _code_for_load(parts: Parts, record: Record) -> UsersCode:
    """The controller's own copies of what `load` will ask for, and of nothing that it will not."""
    policy = parts.policy
    interface = parts.interface
    code: dict[str, Any] = {}
    if not is_built_in(policy.dynamics) or record.header.get("dynamics", {}).get("has_jumps"):
        code["dynamics"] = policy.dynamics
    if interface and interface.filter and "sensor.table" not in record.tensors:
        code["sensor"] = interface.filter.sensor
    if isinstance(policy, ValuedPolicy) and policy.weight.function is not None:
        code["cost"] = Cost(control=policy.weight.function)
    if isinstance(policy, ValuedPolicy) and is_custom(policy.value.description):
        code["value"] = policy.value
    if isinstance(policy, LookaheadPolicy) and isinstance(policy.minimiser, Search):
        search = policy.minimiser
        code["cost"] = search.cost
        code["constraints"] = search.penalty and list(search.penalty.constraints.each)
    if isinstance(policy, GivenPolicy):
        code["initial_control"] = policy.function
    return UsersCode(**code)
