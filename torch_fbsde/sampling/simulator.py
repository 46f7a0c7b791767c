"""Simulate a control problem under a policy, or under a user's own control."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torch_fbsde._algebra.differences import stencil_size
from torch_fbsde._algebra.linalg import rows_of
from torch_fbsde._core.arguments import as_tensor
from torch_fbsde._core.clock import look_at_clock
from torch_fbsde._core.grid import step_at
from torch_fbsde._core.limits import require_memory
from torch_fbsde._native import Loop
from torch_fbsde.models.affine import AffineModel
from torch_fbsde.models.base import Model
from torch_fbsde.models.budget import AMPLE, block_size
from torch_fbsde.models.events import stratified
from torch_fbsde.models.transition import ControlTerms
from torch_fbsde.policies.base import FeedbackPolicy
from torch_fbsde.policies.controller import Controller
from torch_fbsde.policies.hold import is_past
from torch_fbsde.policies.lookahead import LookaheadPolicy
from torch_fbsde.problems.calls import call, probe, probe_batch, times_like
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.sampling.paths import Cloud, Noise, chunks
from torch_fbsde.values.local import CorrectedValue

Rule = Callable[[Tensor, Tensor, Tensor, Tensor], tuple[Tensor, ControlTerms | None]]
"""From (step, t, x, dt) to the controls (M, m), and the step's terms if it had to compute them."""

COST_PATHS = AMPLE.cost_paths
_STEPS_BETWEEN_LOOKS = 64
_CONSTRAINT_TABLES = 2  # Judging constraints holds several tables of their values at once.
_CACHED_FEATURES = 2**16  # of a block of paths. With more, a network waits for the memory.


class Rollouts(NamedTuple):
    """Simulated paths: `states` (N + 1, M, n), `controls` (N, M, m) and total `costs` (M,)."""

    states: Tensor
    controls: Tensor
    costs: Tensor


class Episodes(Rollouts):
    """`Rollouts` with `stop_times` (M,), which are infinite for the paths that did not stop."""

    problem: ControlProblem
    stop_times: Tensor
    readings: Tensor
    parameters: dict[str, Tensor]


def policy_simulator(model: Model, policy: FeedbackPolicy) -> Simulator:
    """For a policy on this model's grid. Over an infinite horizon, its first step holds."""
    is_affine = isinstance(model, AffineModel)

    def rule(step: Tensor, t: Tensor, x: Tensor, dt: Tensor) -> tuple[Tensor, ControlTerms | None]:
        step = model.ending.policy_step(step)
        if not (isinstance(policy, LookaheadPolicy) and policy.is_affine and is_affine):
            return policy(step, model.seen(x)), None
        terms = cast(AffineModel, model).control_terms(t, x, dt)
        return policy.decide(step + 1, terms), terms

    simulator = Simulator(model, rule, policy.suits_loops())
    simulator.block_size = block_size_under(model, policy)
    return simulator


def controller_simulator(model: Model, controller: Controller) -> Simulator | None:
    """One whose loop holds the policy itself, or None if that may differ from calling it."""
    policy = controller.acting
    times = controller.times
    is_plain = type(controller) is Controller and controller.interface is None
    is_plain &= (times.dtype, times.device) == (torch.float64, model.device)
    is_past_its_end = controller.has_end and bool(is_past(times, model.times[-2]))
    if not is_plain or is_past_its_end or (model.ending.is_endless and policy.last_step):
        return None
    own_steps = step_at(times, model.times).clamp(max=policy.last_step)

    def rule(step: Tensor, t: Tensor, x: Tensor, dt: Tensor) -> tuple[Tensor, None]:
        return policy(rows_of(own_steps, step), x), None

    simulator = Simulator(model, rule, controller.policy.suits_loops())
    simulator.block_size = block_size_under(model, controller.policy)
    return simulator


def block_size_under(model: Model, policy: FeedbackPolicy) -> int:
    """How many paths make a step together. Some policies try a stencil of controls on each."""
    tries = isinstance(policy, LookaheadPolicy) and policy.minimiser.tries_stencil
    controls = stencil_size(model.control_dim) if tries else 1
    size = model.paths_at_once(controls)
    if (
        isinstance(policy, LookaheadPolicy)
        and not tries
        and isinstance(policy.value, CorrectedValue)
    ):
        return min(size, max(1, _CACHED_FEATURES // policy.value.basis.size))
    return size


class Simulator:
    """The model's steps under one rule, which may change in place between runs.

    A path that stops pays for that, and then stays where it is under the resting control.
    """

    remembers = False  # whether the rule has to be given all paths at once, and each step once

    def __init__(self, model: Model, rule: Rule, native: bool = True) -> None:
        def step(
            x: Tensor,
            cost: Tensor,
            index: Tensor,
            t: Tensor,
            dt: Tensor,
            exploration: Tensor,
            noise: Tensor,
        ) -> tuple[Tensor, ...]:
            u, terms = rule(index, t, x, dt)
            # Only affine dynamics are sure to be defined beyond the limits.
            u = model.clip(u) + exploration if affine else model.clip(u + exploration)
            following = model.sample(t, x, u, dt, noise, terms)
            return following, cost + model.cost(t, x, u, dt), following, u

        def step_or_stop(x: Tensor, cost: Tensor, live: Tensor, *at: Tensor) -> tuple[Tensor, ...]:
            following, going_on, _, u = step(x, cost, *at)
            made = torch.where(model.has_stopped(at[1], x), 0.0, live)
            ending = torch.where(live > 0, cost + model.stop_cost(at[1], x), cost)
            moves = made.unsqueeze(-1) > 0
            following = torch.where(moves, following, x)
            u = torch.where(moves, u, model.rest)
            return following, torch.where(made > 0, going_on, ending), made, following, u, made

        affine = isinstance(model, AffineModel)
        function = step_or_stop if model.ending.stopping else step
        self.model = model
        self._loop = Loop(function, native and model.compiles())
        self.rule = rule
        self._native = native
        self.block_size = model.paths_at_once()
        self._indices = torch.arange(model.steps, device=model.device)

    @property
    def is_native(self) -> bool:
        """Whether it has run as compiled code."""
        return self._loop.is_native

    def on(self, model: Model) -> Simulator:
        """The same rule on another grid of as many steps."""
        other = Simulator(model, self.rule, self._native)
        other.remembers = self.remembers
        return other

    def terminal(self, last: Cloud) -> Tensor:
        """What the paths pay (M,) after the `last` run of steps."""
        assert last.following is not None and last.drive is not None
        paid = self.model.final_cost(last.following[-1], last.drive[-1])
        return paid if last.live is None else paid.where(last.live[-1], 0.0)

    def advance(
        self,
        run: range,
        x: Tensor,
        noise: Tensor,
        exploration: Tensor | None = None,
        live: Tensor | None = None,
    ) -> tuple[Cloud, Tensor]:
        """The cloud of a run of steps from `x` (M, n), and their cost (M,).

        `noise` (S, M, p) is standard normal, and `exploration` (S, M, m) is added to the controls.
        Paths that are not `live` (M,) have stopped before, and have paid for it.
        """
        look_at_clock()
        model = self.model
        span = slice(run.start, run.stop)
        if exploration is None:
            exploration = x.new_zeros(len(x), model.control_dim).expand(len(run), -1, -1)
        shared = (self._indices[span], model.times[span], model.dt[span])
        carry = [x, x.new_zeros(len(x))]
        if model.ending.stopping:
            carry.append(x.new_ones(len(x)) if live is None else live.to(x))
        if torch.is_grad_enabled():  # Autograd cannot follow results that are written in place.
            results = self._loop.scan(carry, shared, (exploration, noise))
            states = torch.cat([x[None], results[len(carry)]])
        else:
            states = x.new_empty(len(run) + 1, *x.shape)
            states[0] = x
            results = self._loop.scan(carry, shared, (exploration, noise), into=[states[1:]])
        cost = results[1]
        following, controls, *made = results[len(carry) :]
        live = made[0] > 0 if made else None
        return Cloud(run.start, states[:-1], following, controls, live), cost

    def under(self, starts: Tensor, noise: Tensor) -> Rollouts:
        """Whole paths from `starts` (M, n), under this standard normal `noise` (N, M, p)."""
        cloud, cost = self.advance(range(self.model.steps), starts, noise)
        assert cloud.following is not None and cloud.drive is not None
        states = torch.cat([starts[None], cloud.following])
        return Rollouts(states, cloud.drive, cost + self.terminal(cloud))

    def runs(
        self,
        start: Tensor,
        *key: object,
        noise_scale: float | None = None,
        exploration: Tensor | None = None,
    ) -> Iterator[tuple[Cloud, Tensor, Tensor]]:
        """Each run's cloud, running cost (M,) and noise (S, M, p), which `noise_scale` scales.

        White noise with the deviations `exploration` (N, 1, m) is added to the controls.
        """
        model = self.model
        x = start
        live = None
        source = Noise(len(start), model.device, *key)
        # Short runs spare the steps after all paths have stopped.
        length = _STEPS_BETWEEN_LOOKS if model.ending.stopping else model.steps
        if model.constraints.size:  # Whoever is given the cloud takes them at all its states.
            numbers = _CONSTRAINT_TABLES * len(start) * model.constraints.size
            length = min(length, block_size(numbers))
        for run in chunks(model.steps, start.numel()):
            for first in range(0, len(run), length):
                if live is not None and not live.any():
                    yield self._at_rest(run[first:], x), x.new_zeros(len(x)), x[:0]
                    break
                if not first:
                    noise = stratified(model, source.draw(run.start, len(run), model.noise_dim))
                    noise = noise if noise_scale is None else noise_scale * noise
                part = run[first:][:length]
                draws = noise[first:][:length]
                pushes = x.new_zeros(len(x), model.control_dim).expand(len(part), -1, -1)
                if exploration is not None:
                    pushes = source.draw(("control", part.start), len(part), model.control_dim)
                    pushes = exploration[part.start : part.stop] * pushes
                cloud, cost = self._in_blocks(part, x, draws, pushes, live)
                assert cloud.following is not None
                x = cloud.following[-1]
                live = None if cloud.live is None else cloud.live[-1]
                yield cloud, cost, draws

    def _at_rest(self, run: range, x: Tensor) -> Cloud:
        """Once all paths have stopped."""
        states = x.expand(len(run), -1, -1)
        controls = self.model.rest.expand(len(run), len(x), -1)
        live = x.new_zeros(len(run), len(x), dtype=torch.bool)
        return Cloud(run.start, states, states, controls, live)

    def _in_blocks(
        self, run: range, x: Tensor, noise: Tensor, pushes: Tensor, live: Tensor | None
    ) -> tuple[Cloud, Tensor]:
        """`advance`, on so few paths at a time that their matrices take little memory."""
        size = self.block_size
        if len(x) <= size or self.remembers:
            return self.advance(run, x, noise, pushes, live)
        blocks = (slice(first, first + size) for first in range(0, len(x), size))
        made = (
            self.advance(
                run, x[k], noise[:, k], pushes[:, k], live[k] if live is not None else None
            )
            for k in blocks
        )
        clouds, costs = zip(*made, strict=True)
        fields = range(1, 4 + bool(self.model.ending.stopping))
        parts = (torch.cat([cloud[k] for cloud in clouds], 1) for k in fields)
        return Cloud(run.start, *parts), torch.cat(costs)


def require_room(model: Model, paths: int, kept_steps: int = 0) -> None:
    """Refuse to simulate more `paths` than fit in memory, if so many steps of each are kept."""
    width = model.state_dim + model.control_dim
    require_memory(
        paths * ((2 * kept_steps + 6) * width + 4 * model.noise_dim + 8),
        f"{'Keeping' if kept_steps else 'Simulating'} {paths:,} paths",
        "Lower paths.",
        model.device,
    )


def paired_starts(model: Model, paths: int, *key: object) -> Tensor:
    """(paths, n), on the model's device. See `Start.paired`."""
    return model.start.paired(paths, *key).to(model.device)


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
