"""Simulate a control problem under a control law."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._core.group import Group
from torch_fbsde._native import Family, Loop, log_eager
from torch_fbsde.policy.controller import Controller
from torch_fbsde.policy.laws.given import GivenController
from torch_fbsde.problems.control import Model
from torch_fbsde.sampling.paths import Cloud, Noise, chunks, cloud_from

Law = Callable[[Tensor, Tensor, Tensor, Tensor, tuple[Tensor, Tensor]], Tensor]
"""(step, t, x, dt, the transition's affine parts) to the control (M, m)."""

COST_PATHS = 10_000  # on which a cost is reported
_NATIVE_STEPS = 40  # On a shorter grid, compiling costs more than it saves.
_NATIVE_STATES = 16  # With more, compiling takes minutes.


def suits_loops(model: Model) -> bool:
    """Whether the problem has a size at which compiling pays."""
    if model.steps < _NATIVE_STEPS:
        log_eager("The problem", f"it has {model.steps} steps, fewer than {_NATIVE_STEPS}")
    elif model.state_dim > _NATIVE_STATES:
        log_eager("The problem", f"it has {model.state_dim} states, more than {_NATIVE_STATES}")
    return model.steps >= _NATIVE_STEPS and model.state_dim <= _NATIVE_STATES


def compiles(model: Model) -> bool:
    """Whether loops that hold the user's functions are compiled."""
    if model.eager_because:
        log_eager("The problem", model.eager_because)
    return not model.eager_because and suits_loops(model)


class Rollouts(NamedTuple):
    """Simulated paths: `states` (N + 1, M, n), `controls` (N, M, m) and total `costs` (M,)."""

    states: Tensor
    controls: Tensor
    costs: Tensor


def controller_simulator(model: Model, controller: Controller) -> Simulator:
    """For a controller that was solved on this model's grid."""
    if isinstance(controller, GivenController):
        return Simulator(model, lambda step, t, x, *_: controller._at_step(step, x), native=False)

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
        self.law = law
        self._indices = torch.arange(model.steps, device=model.device)

    @property
    def is_native(self) -> bool:
        """Whether it has run as compiled code."""
        return self._loop.is_native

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

    def runs(
        self, start: Tensor, *key: object, loudness: Tensor | None = None
    ) -> Iterator[tuple[Cloud, Tensor, Tensor]]:
        """Each run's cloud, running cost (M,) and noise (S, M, p), which `loudness` (M,) scales."""
        model, x = self.model, start
        source = Noise(len(start), Group(), model.device, *key)
        for run in chunks(model.steps, start.numel()):
            noise = source.draw(run.start, len(run), model.noise_dim)
            noise = noise if loudness is None else noise * loudness.unsqueeze(-1)
            cloud, cost = self.advance(run, x, noise)
            assert cloud.following is not None
            x = cloud.following[-1]
            yield cloud, cost, noise

    def _runs(self, start: Tensor, key: tuple[object, ...]) -> Iterator[tuple[Cloud, Tensor]]:
        for cloud, cost, _ in self.runs(start, *key):
            assert cloud.following is not None
            last = cloud.span.stop == self.model.steps
            yield cloud, cost + self.model.cost.terminal(cloud.following[-1]) if last else cost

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
