"""A user's own control, as a first guess or as something to score."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from torch_fbsde._algebra.linalg import rows_of
from torch_fbsde._core.arguments import as_tensor
from torch_fbsde.models.base import Model
from torch_fbsde.policies.controller import Controller
from torch_fbsde.problems.calls import call, probe, probe_batch, times_like
from torch_fbsde.sampling.simulator import Rollouts, Simulator


def checked_control(model: Model, control: Any, name: str = "initial_control") -> Any:
    """A feedback policy `control(t, x)` as it is, or open-loop controls as a table (N, m)."""
    size = model.control_dim
    if callable(control):
        x = probe_batch(model.x0, size)
        probe(name, control, {"t": times_like(model.times[0], x), "x": x}, (size,), constant=True)
        return control
    table = as_tensor(name, control).to(model.device)
    table = table.unsqueeze(-1) if size == 1 and table.shape == (model.steps,) else table
    if table.shape not in ((), (size,), (model.steps, size)):
        raise ValueError(
            f"{name} has shape {tuple(table.shape)}. Pass one control per step, of shape "
            f"{(model.steps, size)}, or a function of (t, x)."
        )
    return table.expand(model.steps, size).contiguous()


def guess_simulator(model: Model, control: Any) -> Simulator:
    """For a result of `checked_control`."""

    def table(step: Tensor, t: Tensor, x: Tensor, dt: Tensor) -> tuple[Tensor, None]:
        return rows_of(control, step).expand(len(x), -1), None

    def function(step: Tensor, t: Tensor, x: Tensor, dt: Tensor) -> tuple[Tensor, None]:
        time = t if isinstance(control, Controller) else times_like(t, x)
        # A path that has diverged scores as such; it is not the policy's to refuse.
        return call(control, x, time, x.nan_to_num()).expand(len(x), model.control_dim), None

    return (
        Simulator(model, function, native=False) if callable(control) else Simulator(model, table)
    )


def nominal_path(simulator: Simulator) -> Rollouts:
    """The one path from the mean start without any noise."""
    model = simulator.model
    nominal = model.x0.new_zeros(model.steps, 1, model.noise_dim)
    return simulator.under(model.x0[None], nominal)
