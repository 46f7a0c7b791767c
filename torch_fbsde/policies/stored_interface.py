"""A controller's parameters and filter in its file, around the record of its policy."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.linalg import identity, matvec
from torch_fbsde._core.copies import working_copy
from torch_fbsde._core.random import sobol
from torch_fbsde.models.filter import Filter, packed
from torch_fbsde.models.integrators import transition_of
from torch_fbsde.policies.base import FeedbackPolicy
from torch_fbsde.policies.interface import Interface
from torch_fbsde.policies.learned import LearnedPolicy
from torch_fbsde.policies.linear import LinearPolicy
from torch_fbsde.policies.stored_dynamics import built_in_system, record_system
from torch_fbsde.problems.constraints import as_constraints
from torch_fbsde.problems.costs import Cost
from torch_fbsde.problems.dynamics import Dynamics
from torch_fbsde.problems.feeding import Fed, Values, feed
from torch_fbsde.problems.parameters import Columns
from torch_fbsde.problems.sensor import Sensor
from torch_fbsde.storage.archive import VERSIONS, Archive, Record

KIND = "parametric"
_CPU = torch.device("cpu")
_PROBES, _SPREAD = 256, 0.01  # of a sensor, and the deviation of a filter's, relative to its state


class _Affine(nn.Module):
    def __init__(self, table: Tensor) -> None:
        super().__init__()
        self.register_buffer("table", table)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        table = self.get_buffer("table")
        return matvec(table[:, :-1], x) + table[:, -1]


def _as_numbers(sensor: Sensor, times: Tensor, size: int) -> dict[str, Tensor]:
    """A sensor that is affine with constant noise, on states of every magnitude. Else nothing."""
    if isinstance(sensor.read, Fed) or isinstance(sensor.noise, Fed):
        return {}
    t = times[torch.linspace(0, len(times) - 1, _PROBES).long()]
    x = sobol(_PROBES, size) * torch.logspace(-6, 6, 16).to(times).repeat(_PROBES // 16)[:, None]
    try:
        offset = sensor.means(t[0], 0 * x[:1])
        table = torch.cat([sensor.means(t[0], identity(size, x)) - offset, offset]).T
        means, noise = sensor.means(t, x), sensor.deviations(t, x)
    except Exception:  # It may refuse such states.
        return {}
    is_affine = (_Affine(table)(t, x) - means).abs() <= 1e-9 * _Affine(table.abs())(t, x.abs())
    is_plain = is_affine.all() and (noise == noise[0]).all()
    return {"sensor.table": table, "sensor.noise": noise[0]} if is_plain else {}


def _responses(interface: Interface, policy: FeedbackPolicy, tensors: Any) -> dict[str, Tensor]:
    """What the filter makes of some beliefs, by which its functions are recognised again."""
    kalman, (belief, t, u, y, told) = interface.filter, tensors
    assert kalman is not None
    dt = policy.times[1] - policy.times[0]
    moved, read = kalman.predict(belief, t, u, dt, told), kalman.update(belief, t, y, told)
    return {"dynamics": moved - belief, "sensor": read - belief}


def record_interface(interface: Interface, policy: FeedbackPolicy) -> Record:
    inner, (system, tensors) = policy.record(), record_system(policy.dynamics)
    header = {
        "policy": {"kind": inner.kind, "version": VERSIONS[inner.kind], **inner.header},
        "dynamics": system,
        "parameters": list(interface.nominal),
        "told": interface.told,
        "hidden": interface.hidden,
        "required": interface.required,
    }
    tensors |= {f"parameter.{name}": each for name, each in interface.nominal.items()}
    tensors |= {f"interface.{k}": each for k, each in interface.named_buffers(recurse=False)}
    if (kalman := interface.filter) is None:
        return Record(KIND, header, inner.tensors | tensors)
    transition, n = kalman.transition, policy.dynamics.state_dim
    scheme = [list(transition.periodic), transition.integrator]
    header["filter"] = {"scheme": scheme, "readings": kalman.sensor.size}
    tensors |= {"filter.prior": kalman.prior, "filter.bounds": kalman.bounds}
    tensors |= _as_numbers(kalman.sensor, policy.times, n)
    steps, y, told, memory = interface.probes(policy)
    mean, u = memory[:, 1 : 1 + kalman.size], interface(policy, steps, y, told, memory)[0]
    belief = packed(mean, (_SPREAD * (1 + mean.abs())).square().diag_embed())
    probes = belief, policy.times[steps], u, y + _SPREAD, told
    tensors |= {f"filter.probe.{k}": each for k, each in enumerate(probes)}
    responses = _responses(interface, policy, probes)
    tensors |= {f"filter.{name}": each for name, each in responses.items()}
    return Record(KIND, header, inner.tensors | tensors)


def restore_interface(
    archive: Archive,
    restore: Callable[..., FeedbackPolicy],
    dynamics: Dynamics | None,
    cost: Cost | None,
    constraints: Any,
    sensor: Sensor | None,
) -> tuple[FeedbackPolicy, Interface]:
    """`restore` gives the policy, from its archive and the dynamics, cost and constraints."""
    header, tensors, inner = archive.header, archive.tensors, archive.header["policy"]
    if inner["version"] > VERSIONS[inner["kind"]]:
        raise KeyError(f"version {inner['version']} of a policy")
    nominal = {name: tensors[f"parameter.{name}"] for name in header["parameters"]}
    values, sizes = Values(nominal), header["dynamics"]["dims"]

    def fed(part: Any) -> Any:
        if isinstance(part, nn.Module):
            feed(part := working_copy(part, torch.float64, _CPU), values)
        return part

    dynamics = fed(built_in_system(archive) if dynamics is None else dynamics)
    if dynamics and [getattr(dynamics, k, None) for k in ("state_dim", "control_dim")] != sizes:
        raise ValueError(
            f"dynamics= does not match {archive.path}. Pass a Dynamics whose state and control "
            f"sizes are {sizes}."
        )
    own = dataclasses.replace(archive, kind=inner["kind"], version=inner["version"], header=inner)
    is_alone = own.kind in ("scheduled", "learned", "linear")  # It never calls the dynamics.
    code = None if is_alone else dynamics, fed(cost), [*map(fed, as_constraints(constraints))]
    policy = restore(own, *code)
    if isinstance(policy, LinearPolicy | LearnedPolicy):
        policy.system = dynamics or policy.system or Dynamics(*sizes)
    told, hidden = (
        Columns({name: tuple(shape) for name, shape in header[k].items()})
        for k in ("told", "hidden")
    )
    kalman = None
    if "filter" in header:
        kalman = _restore_filter(archive, dynamics, fed(sensor), (told, hidden))
    parts = tensors["interface.bounds"], header["required"], kalman, tensors.get("interface.slopes")
    interface = Interface(nominal, (told, hidden), *parts)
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
    tensors, (periodic, integrator) = archive.tensors, archive.header["filter"]["scheme"]
    if sensor is None and "sensor.table" in tensors:
        sensor = Sensor(_Affine(tensors["sensor.table"]), tensors["sensor.noise"])
        sensor = working_copy(sensor, torch.float64, _CPU)
    if dynamics is None or not isinstance(sensor, Sensor):
        needed = ["dynamics"] * (dynamics is None) + ["sensor"] * (not isinstance(sensor, Sensor))
        raise ValueError(
            f"{archive.path} has a filter that runs functions of your own, and files hold no code. "
            f"Pass {' and '.join(f'{name}=problem.{name}' for name in needed)}."
        )
    periodic, prior = tuple(periodic), tensors["filter.prior"]
    sensor.fit_to_problem(tensors["filter.probe.1"][0], prior[: dynamics.state_dim], periodic)
    if sensor.size != (size := archive.header["filter"]["readings"]):
        raise ValueError(f"sensor= does not match {archive.path}. Pass one with {size} readings.")
    transition = transition_of(dynamics, periodic, integrator)
    return Filter(transition, sensor, columns, prior, tensors["filter.bounds"])
