"""A controller's parameters and filter in its file, around the record of its policy."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.linalg import identity, matvec
from torch_fbsde._core.copies import working_copy
from torch_fbsde._native.affine import is_affine
from torch_fbsde.models.filter import Filter
from torch_fbsde.models.integrators import transition_of
from torch_fbsde.policies.base import FeedbackPolicy, in_batches
from torch_fbsde.policies.interface import Interface
from torch_fbsde.policies.learned import LearnedPolicy
from torch_fbsde.policies.linear import LinearPolicy
from torch_fbsde.policies.restore import UsersCode, restore_policy
from torch_fbsde.policies.stored_dynamics import built_in_system, record_system
from torch_fbsde.problems.constraints import as_constraints
from torch_fbsde.problems.dynamics import Dynamics
from torch_fbsde.problems.feeding import Fed, SharedParameters, feed
from torch_fbsde.problems.parameters import Columns
from torch_fbsde.problems.sensor import Sensor
from torch_fbsde.storage.archive import VERSIONS, Archive, Record

KIND = "parametric"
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
    means, noise = sensor.means(t, x), sensor.deviations(t, x)
    if (noise != noise[0]).any():
        return {}
    table = torch.cat([means[:-1] - means[-1], means[-1:]]).T
    return {"sensor.table": table, "sensor.noise": noise[0]}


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
    tensors |= _as_numbers(kalman.sensor, policy.times[0], n)
    steps, y, told, memory = interface.probes(policy)
    u, *_ = in_batches(functools.partial(interface, policy), steps, y, told, memory)
    probes = memory[:, 1:], policy.times[steps], u, y, told
    tensors |= {f"filter.probe.{k}": each for k, each in enumerate(probes)}
    responses = _responses(interface, policy, probes)
    tensors |= {f"filter.{name}": each for name, each in responses.items()}
    return Record(KIND, header, inner.tensors | tensors)


def restore_interface(archive: Archive, code: UsersCode) -> tuple[FeedbackPolicy, Interface]:
    header, tensors, inner = archive.header, archive.tensors, archive.header["policy"]
    if inner["version"] > VERSIONS[inner["kind"]]:
        raise KeyError(f"version {inner['version']} of a policy")
    nominal = {name: tensors[f"parameter.{name}"] for name in header["parameters"]}
    values, sizes = SharedParameters(nominal), header["dynamics"]["dims"]

    def fed(part: Any) -> Any:
        if isinstance(part, nn.Module):
            feed(part := working_copy(part, torch.float64, _CPU), values)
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
