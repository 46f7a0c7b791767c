"""A controller as a function of tensors alone, its way into an export, and the check of that."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_fbsde._core.copies import working_copy
from torch_fbsde._core.files import write_atomically
from torch_fbsde._core.grid import step_at
from torch_fbsde._core.status import AccuracyWarning, warn
from torch_fbsde.policies.base import FeedbackPolicy, in_batches
from torch_fbsde.policies.hold import Hold, held, is_past
from torch_fbsde.policies.interface import Interface
from torch_fbsde.problems.parameters import Columns
from torch_fbsde.storage.c99.files import c_files, compiled
from torch_fbsde.storage.export import Export, as_onnx, as_pt2

# What rounding may change in each precision, as a share of a control's largest value. In float64,
# it is that of a policy which chooses among controls whose costs are equal to rounding.
_TOLERANCES = {torch.float64: 1e-6, torch.float32: 5e-4}
_SMALLEST = 1e-3  # An output that stays near zero is measured against this share of the largest.


class Disagreement(NamedTuple):
    share: float  # of the output's largest value
    t: float  # where it is greatest

    def __str__(self) -> str:
        return f"{100 * self.share:.2g}% of the largest at t = {self.t:g}"


def disagreement(
    ours: Callable[..., Any],
    controller: Callable[..., Any],
    inputs: Sequence[Tensor],
    precision: torch.dtype,
) -> Disagreement | None:
    """How far `ours` is from the `controller`, if that is more than rounding in this `precision`.

    Both map the `inputs`, which are times (B,) and then tensors (B, ...), to controls (B, m), or
    to those and a memory. Where the controller has no finite answer, `ours` must have none.
    """
    found = in_batches(ours, *inputs)
    expected = in_batches(controller, *inputs)
    is_sound = expected[0].isfinite().all(-1)
    shares = torch.where(found[0].isfinite().all(-1) == is_sound, 0.0, math.inf)
    for own, right in zip(found, expected, strict=True):
        sizes = right[is_sound].nan_to_num(0, 0, 0).abs().amax(0) if is_sound.any() else right[0]
        sizes = sizes.clamp(min=_SMALLEST * sizes.max())
        errors = ((own - right).abs() / sizes).nan_to_num(math.inf, math.inf)
        is_compared = is_sound.unsqueeze(-1) & right.isfinite() & (own != right)
        shares = shares.maximum(torch.where(is_compared, errors, 0.0).amax(-1))
    worst = shares.argmax()
    if shares[worst] <= _TOLERANCES[precision]:
        return None
    return Disagreement(float(shares[worst]), float(inputs[0][worst]))


_CPU = torch.device("cpu")
_TRACED = 16  # rows of the inputs on which a graph is traced
# Why the C function may give no control. It returns the first that holds, counting from 1.
_FAILURES = {
    "PAST_THE_HORIZON": "t is past the horizon, and the controller cannot hold the system there.",
    "NOT_FINITE": "The controls that it computed were not finite.",
}


class ControllerGraph(nn.Module):
    """It takes t, the states or readings, each told parameter, and any memory."""

    def __init__(
        self, policy: FeedbackPolicy, hold: Hold | None, interface: Interface | None
    ) -> None:
        super().__init__()
        self.policy = held(policy, hold)
        self.has_end = hold is None
        self.interface = interface
        self.told = interface.told if interface else Columns()
        self.outputs = ["u", "next_memory"] if interface and interface.filter else ["u"]

    def examples(self) -> dict[str, Tensor]:
        """The inputs (P, ...) by name: at the policy's probes, and then once past the horizon."""
        named = {name: torch.cat([each, each[-1:]]) for name, each in self._probed().items()}
        times = self.policy.times
        named["t"][-1] = 2 * times[-1] - times[0]
        return named

    def _probed(self) -> dict[str, Tensor]:
        interface = self.interface
        policy = self.policy
        if interface is None:
            steps, x = policy.probes()
            return {"t": policy.times[steps], "x": x}
        steps, y, told, memory = interface.probes(policy)
        named = {"t": policy.times[steps], "readings" if interface.filter else "x": y}
        if interface.filter:
            memory[0] = 0  # An episode begins.
            y[-1] = math.nan  # The readings are missing.
        named |= self.told.split(told) | {"memory": memory}
        return {name: each.contiguous() for name, each in named.items() if each.numel()}

    def decide(self, t: Tensor, y: Tensor, told: Tensor, memory: Tensor) -> tuple[Tensor, ...]:
        """The `outputs`, in the dtype of `t`."""
        times = self.policy.times
        dtype = t.dtype
        t, y, told, memory = (each.to(times.dtype) for each in (t, y, told, memory))
        step = step_at(times, t).clamp(max=len(times) - 2)
        if self.interface is None:
            results = [self.policy(step, y)]
        else:
            results = list(self.interface(self.policy, step, y, told, memory))
        if self.has_end:
            results[0] = torch.where(self.refuses(t).unsqueeze(-1), math.nan, results[0])
        return tuple(each.to(dtype) for each in results[: len(self.outputs)])

    def refuses(self, t: Tensor) -> Tensor:
        """(...): whether it has no control for these times."""
        times = self.policy.times
        return is_past(times, t.to(times.dtype)) if self.has_end else t < -math.inf

    def forward(self, t: Tensor, x: Tensor, *others: Tensor) -> Any:
        told = self.told.join(dict(zip(self.told, others, strict=False)), x)
        results = self.decide(t, x, told, (x, *others)[-1])
        return results if len(results) > 1 else results[0]


def export_controller(graph: ControllerGraph, path: Path, dtype: torch.dtype) -> None:
    """Write it with inputs and outputs in `dtype`, if it then acts alike at every grid time."""
    double = working_copy(graph, torch.float64, _CPU)
    examples = {name: each.to(dtype) for name, each in double.examples().items()}
    inputs = list(examples.values())
    with tempfile.TemporaryDirectory() as folder:
        export = None
        loss = None
        if dtype == torch.float32:
            single = working_copy(double, dtype, _CPU)
            controller = single if graph.policy.times.dtype == dtype else double
            loss = disagreement(single, controller, inputs, dtype)
            if loss is None:
                export = _translated(single, examples, path, Path(folder))
                loss = disagreement(export.run or single, controller, inputs, dtype)
        if export is None or loss:
            export = _translated(double, examples, path, Path(folder))
            gap = disagreement(export.run or double, double, inputs, dtype)
            if gap:
                raise ValueError(
                    f"{path.name} would change the controls by {gap}. Nothing was written. Your "
                    "functions must give the same answer at each call, and for each state alone. "
                    "If they do, export to another format, or export solution.standalone()."
                )
    if loss:
        warn(
            f"float32 arithmetic would change the controls by {loss}, so this export takes and "
            "gives float32, but computes in float64. Where that is too slow, export "
            "solution.standalone().",
            AccuracyWarning,
        )
    if export.run is None:
        warn(
            f"No working cc, gcc or clang was found, so {path.name} was not run. Install one and "
            "export again, to have it compared with the controller.",
            AccuracyWarning,
        )
    for name, content in export.files.items():
        write_atomically(name, content)


def _translated(
    graph: ControllerGraph, examples: dict[str, Tensor], path: Path, folder: Path
) -> Export:
    """In the format that the ending of `path` names. Trials may keep files in the `folder`."""
    ending = path.name.rpartition(".")[2].lower()
    traced = {name: each[:_TRACED].clone() for name, each in examples.items()}
    if ending == "pt2":
        return as_pt2(graph, traced, path)
    if ending == "onnx":
        return as_onnx(graph, traced, graph.outputs, path)
    if ending == "c":
        return _as_c(graph, traced, path, folder)
    raise ValueError(f"path is {str(path)!r}. End it in '.pt2', '.onnx' or '.c'.")


def _c_arguments(graph: ControllerGraph, named: dict[str, Tensor]) -> dict[str, Tensor]:
    """The arguments of `ControllerGraph.decide`, by their names in C. Some may have no columns."""
    (_, t), (first, y), *_ = named.items()
    memory = named.get("memory", y[:, :0])
    return {"t": t, first: y, "parameters": graph.told.join(named, y), "memory": memory}


def _as_c(graph: ControllerGraph, examples: dict[str, Tensor], path: Path, folder: Path) -> Export:
    arguments = {name: each[:1] for name, each in _c_arguments(graph, examples).items()}
    inputs = {name: each for name, each in arguments.items() if each.numel()}
    dynamics = graph.policy.dynamics
    sizes = {name: each.shape[1] for name, each in inputs.items() if name != "t"}
    sizes["u"] = dynamics.control_dim
    known = {"x": dynamics.state_names, "parameters": graph.told.labels()}
    labels = {name: known.get(name, [""] * size) for name, size in sizes.items()}

    def decide(*arrays: Tensor) -> tuple[Tensor, ...]:
        """The outputs, and then whether each of the `_FAILURES` holds."""
        given = arguments | dict(zip(inputs, arrays, strict=True))
        outputs = graph.decide(*given.values())
        is_not_finite = ~outputs[0].isfinite().all(-1)
        return *outputs, graph.refuses(given["t"]), is_not_finite

    files = c_files(decide, inputs, labels, _FAILURES, path, graph.policy.times.dtype)
    call = compiled(files, list(sizes.values()), inputs["t"].dtype, folder)
    if call is None:
        return Export(files, None)

    def run(*given: Tensor) -> list[Tensor]:
        t, *arrays = _c_arguments(graph, dict(zip(examples, given, strict=True))).values()
        u = t.new_full((len(t), sizes["u"]), math.nan)  # A call that fails leaves it so.
        rows = call(torch.cat([t.unsqueeze(-1), *arrays, u], -1))
        after = dict(zip(sizes, rows[:, 1:].split(list(sizes.values()), -1), strict=True))
        return [after[name] for name in ("u", "memory") if name in after]

    return Export(files, run)
