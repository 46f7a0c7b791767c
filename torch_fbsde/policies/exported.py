"""A controller as a function of tensors alone, and its way into a graph or into C."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_fbsde._core.copies import working_copy
from torch_fbsde._core.grid import step_at
from torch_fbsde._core.warn import AccuracyWarning, warn
from torch_fbsde.policies.base import FeedbackPolicy
from torch_fbsde.policies.interface import Interface
from torch_fbsde.problems.parameters import Columns
from torch_fbsde.storage.c99.files import write_c
from torch_fbsde.storage.export import export_graph

_CPU = torch.device("cpu")
_SINGLE = 5e-4  # of the largest control: what float32 arithmetic may change at the probes
_BETWEEN = 16  # probes from each of a policy's own to the next


class Graph(nn.Module):
    """It takes t, the states or readings, each told parameter, and any memory."""

    def __init__(self, policy: FeedbackPolicy, interface: Interface | None) -> None:
        super().__init__()
        self.policy, self.interface = policy, interface
        self.told = interface.told if interface else Columns()
        self.outputs = ["u", "next_memory"] if interface and interface.filter else ["u"]

    def examples(self) -> dict[str, Tensor]:
        """Of the inputs, by name."""
        interface, policy = self.interface, self.policy
        steps, y, *others = interface.probes(policy) if interface else policy.probes()
        named = {"t": policy.times[steps], "readings" if len(self.outputs) > 1 else "x": y}
        named |= self.told.split(others[0]) | {"memory": others[1]} if interface else {}
        return {name: each.contiguous() for name, each in named.items() if each.numel()}

    def decide(self, t: Tensor, y: Tensor, told: Tensor, memory: Tensor) -> tuple[Tensor, ...]:
        """The `outputs`, in the dtype of `t`."""
        times, dtype = self.policy.times, t.dtype
        t, y, told, memory = (each.to(times.dtype) for each in (t, y, told, memory))
        step = step_at(times, t).clamp(max=len(times) - 2)
        if self.interface is None:
            return (self.policy(step, y).to(dtype),)
        results = self.interface(self.policy, step, y, told, memory)
        return tuple(each.to(dtype) for each in results[: len(self.outputs)])

    def forward(self, t: Tensor, x: Tensor, *others: Tensor) -> Any:
        told = self.told.join(dict(zip(self.told, others, strict=False)), x)
        results = self.decide(t, x, told, (x, *others)[-1])
        return results if len(results) > 1 else results[0]


def export_controller(
    policy: FeedbackPolicy, interface: Interface | None, path: Path, dtype: torch.dtype
) -> None:
    graph = working_copy(Graph(policy, interface), torch.float64, _CPU)
    examples = {name: each.to(dtype) for name, each in graph.examples().items()}
    if dtype == torch.float32:
        single = working_copy(graph, dtype, _CPU)
        if (error := _disagreement(single, graph, examples)) <= _SINGLE:
            graph = single
        else:
            warn(
                f"float32 arithmetic would change the controls by {error:.2%} of the largest, so "
                "this export takes and gives float32, but computes in float64. Where that is too "
                "slow, export solution.standalone().",
                AccuracyWarning,
            )
    if path.suffix.lower() == ".c":
        _write_in_c(graph, examples, path)
    else:
        export_graph(graph, examples, graph.outputs, path)


def _disagreement(single: Graph, double: Graph, examples: dict[str, Tensor]) -> float:
    """A policy that compares nearly equal costs, or takes differences, needs all its digits."""
    shares = (torch.arange(_BETWEEN) / _BETWEEN).tolist()
    inputs = [torch.cat([x.lerp(x.roll(1, 0), k) for k in shares]) for x in examples.values()]
    ours, exact = (
        each(*inputs)[0] if len(each.outputs) > 1 else each(*inputs) for each in (single, double)
    )
    is_sound = exact.isfinite()
    return float((ours - exact)[is_sound].abs().max() / exact[is_sound].abs().max().clamp(1e-30))


def _write_in_c(graph: Graph, examples: dict[str, Tensor], path: Path) -> None:
    (_, t), (first, y), *_ = examples.items()
    given = {"t": t, first: y, "parameters": graph.told.join(examples, y)}
    given["memory"] = examples.get("memory", y[:, :0])
    inputs = {name: each[:1] for name, each in given.items() if each.numel()}
    labels: dict[str, Any] = {k: [""] * each.shape[1] for k, each in list(inputs.items())[1:]}
    dynamics = graph.policy.dynamics
    named = {"x": dynamics.state_names, "parameters": graph.told.labels()}
    labels |= {k: named[k] for k in labels if k in named} | {"u": [""] * dynamics.control_dim}

    def decide(*arrays: Tensor) -> tuple[Tensor, ...]:
        own = dict(zip(inputs, arrays, strict=True))
        return graph.decide(*(own.get(name, each[:1]) for name, each in given.items()))

    write_c(decide, inputs, labels, path, graph.policy.times.dtype)
