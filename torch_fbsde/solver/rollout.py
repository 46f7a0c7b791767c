"""Simulate a control problem under a control law."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._group import Group
from torch_fbsde._native import Family, Loop
from torch_fbsde.policy.controller import Controller
from torch_fbsde.problems.control import Model
from torch_fbsde.solver.paths import Cloud, Noise, chunks, cloud_from

Law = Callable[[Tensor, Tensor, Tensor, Tensor, tuple[Tensor, Tensor]], Tensor]
"""(step, t, x, dt, the transition's affine parts) to the control (M, m)."""

_NATIVE_STEPS = 40  # On a shorter grid, compiling costs more than it saves.
_NATIVE_STATES = 16  # With more, compiling takes minutes.


def compiles(model: Model) -> bool:
    return model.steps >= _NATIVE_STEPS and model.state_dim <= _NATIVE_STATES


class Rollouts(NamedTuple):
    """Simulated paths: `states` (N + 1, M, n), `controls` (N, M, m) and total `costs` (M,)."""

    states: Tensor
    controls: Tensor
    costs: Tensor


def controller_simulator(model: Model, controller: Controller) -> Simulator:
    """For a controller that was solved on this model's grid."""

    def law(
        step: Tensor, t: Tensor, x: Tensor, dt: Tensor, affine: tuple[Tensor, Tensor]
    ) -> Tensor:
        return controller._decide(step + 1, *affine, dt * model.cost.control_weight(t, x))

    store = model.kernels.setdefault(controller._structure(), {})
    return Simulator(model, law, controller._value.unrolls, Family(store, controller._tables()))


def function_law(function: Callable[[Tensor, Tensor], Tensor]) -> Law:
    return lambda step, t, x, dt, affine: function(t, x)


class Simulator:
    """Euler–Maruyama steps under one law, which may change in place between runs."""

    def __init__(
        self, model: Model, law: Law, native: bool = True, family: Family | None = None
    ) -> None:
        def step(
            x: Tensor,
            cost: Tensor,
            index: Tensor,
            t: Tensor,
            dt: Tensor,
            exploration: Tensor,
            noise: Tensor,
        ) -> tuple[Tensor, ...]:
            affine = model.transition.affine(t, x, dt)
            u = model.clip(law(index, t, x, dt, affine)) + exploration
            following = model.noisy_step(t, x, u, dt, noise, affine)
            return following, cost + model.step_cost(t, x, u, dt), following, u

        self.model, self._loop = model, Loop(step, native and compiles(model), family)
        self._indices = torch.arange(model.steps, device=model.device)

    def advance(
        self, run: range, x: Tensor, noise: Tensor, exploration: Tensor | None = None
    ) -> tuple[Cloud, Tensor]:
        """The cloud of a run of steps from `x` (M, n), and their cost (M,).

        `noise` (S, M, p) is standard normal, and `exploration` (S, M, m) is added to the controls.
        """
        model, span = self.model, slice(run.start, run.stop)
        if exploration is None:
            exploration = x.new_zeros(len(run), len(x), model.control_dim)
        shared = (self._indices[span], model.times[span], model.dt[span])
        _, cost, following, controls = self._loop.scan(
            (x, x.new_zeros(len(x))), shared, (exploration, noise)
        )
        return cloud_from(run.start, x, following, controls), cost

    def _runs(self, start: Tensor, key: tuple[object, ...]) -> Iterator[tuple[Cloud, Tensor]]:
        model, x = self.model, start
        noise = Noise(len(start), Group(), model.device, *key)
        for run in chunks(model.steps, start.numel()):
            cloud, cost = self.advance(run, x, noise.draw(run.start, len(run), model.noise_dim))
            assert cloud.following is not None
            x = cloud.following[-1]
            yield cloud, cost + model.cost.terminal(x) if run.stop == model.steps else cost

    def costs(self, start: Tensor, *key: object) -> Tensor:
        """The total cost (M,) from each of `start` (M, n), on the noise that `key` names."""
        return sum((cost for _, cost in self._runs(start, key)), start.new_zeros(()))

    def rollouts(self, start: Tensor, *key: object) -> Rollouts:
        """The same, with the whole paths."""
        clouds, costs = zip(*self._runs(start, key), strict=True)
        states = torch.cat([*(cloud.states for cloud in clouds), clouds[-1].following[-1:]])
        return Rollouts(
            states, torch.cat([cloud.drive for cloud in clouds]), torch.stack(costs).sum(0)
        )


def paired_starts(model: Model, paths: int, *key: object) -> Tensor:
    """(paths, n) start states. The two paths of a ± pair share theirs."""
    return (
        model.start.sample((paths + 1) // 2, *key).repeat_interleave(2, 0)[:paths].to(model.device)
    )


def mean_and_error(samples: Tensor) -> tuple[float, float]:
    """The mean of samples (M,) that come in ± pairs, and its standard error."""
    pairs = samples[: len(samples) // 2 * 2].reshape(-1, 2).mean(-1)
    return float(samples.mean()), float(pairs.std() / len(pairs) ** 0.5) if len(
        pairs
    ) > 1 else float("inf")
