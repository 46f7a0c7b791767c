"""Training paths under a learned policy, and the estimator of the costates along them.

The actor needs the slope of the cost-to-go in its controls, which is that of the Hamiltonian

    H_i(x, u) = Δt ℓ(x, u) + p̂_{i+1} · step(x, u, the path's own noise).

The pathwise costate p_i = ∂H_i/∂x + (∂π/∂x)ᵀ ∂H_i/∂u has no bias, but explodes along a chaotic
path. The critic's slope ∇v is steady, but biased. So each step takes a blend, as TD(λ) does:

    p̂ = w [ ∇v + λ min(1, s / |σ ∘ (p − ∇v)|) (p − ∇v) ].

σ is the scatter of the states, so the norm is a cost. The size s of the value caps the correction.
The weight w is 1, unless the objective is averse to risk. Without the cap and the weight, these are
the λ-returns of value gradients (Fairbank and Alonso, 2012).

On a fine grid a path keeps each control for a *hold* of a few steps, and blends only at its end.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._algebra import differences
from torch_fbsde._native import Loop
from torch_fbsde.methods.actor_critic.normalisation import Normalisation
from torch_fbsde.models.base import Model
from torch_fbsde.models.events import landings
from torch_fbsde.models.penalty import Penalty
from torch_fbsde.policies.learned import LearnedPolicy


def costates_at_stops(
    model: Model, t: Tensor, x: Tensor, fitted: Tensor, widths: Tensor, spread: Tensor
) -> Tensor:
    """(P, n), for paths that stop at the times (P,) and states (P, n).

    Along the boundary the value is the cost of stopping, which gives those slopes. Across it they
    depend on what would have followed, so they are the critic's, `fitted` (P, n) just before.
    """
    assert model.ending.stopping is not None
    along, normal = (
        differences.gradient(lambda y, f=function: f(t.unsqueeze(-1), y), x, widths)[1]  # type: ignore[misc]
        for function in (model.stop_cost, model.margin)
    )
    across = normal * spread.square()
    excess = ((fitted - along) * across).sum(-1, True) / (normal * across).sum(-1, True)
    return (along + excess.nan_to_num(0, 0, 0) * normal).nan_to_num(0, 0, 0)


# A step to beyond so many deviations is not made, and costs as much as a whole path.
_ASTRAY = 300.0
_PASSES = 500  # About the fewest rounds of a solve, which decides whether compiling pays.
_LAST_INSTANT = 0.05  # of the horizon: how long a constraint is priced for at the final time


class Kicks(NamedTuple):
    """Jumps that explore where the noise rarely leads.

    At the end of each of the S holds, a state x becomes `kept` × x + `offsets`.
    """

    kept: Tensor  # (S, M, 1)
    offsets: Tensor  # (S, M, n)


class Blend(NamedTuple):
    """The numbers of the estimator at the end of each hold, each (S, M)."""

    share: Tensor  # λ
    limit: Tensor  # s
    weight: Tensor  # w


class TrainingPaths(NamedTuple):
    """M paths of S holds, with all that the way back needs."""

    states: Tensor  # (S + 1, M, n)
    outputs: Tensor  # (S, M, m): the network's
    pushes: Tensor  # (S, M, n): Σ ΔW
    costs: Tensor  # (S, M), with the price of constraints
    unbroken: Tensor  # (S, M): 1 where the dynamics lead to the next state, and no jump or stop
    live: Tensor  # (S + 1, M): whether the path has not stopped
    by_step: tuple[Tensor, ...]  # (N, M, ·): the states, outputs and noise


class Sampler:
    """Runs the network once per hold, between the steps of the model.

    Holds begin and end at the grid indices `knots` (S + 1,).

    Args:
        policy: It may change in place between calls, as may the `penalty`.
        widths: (n + m,), of the differences in the states and the controls.
    """

    def __init__(
        self,
        model: Model,
        policy: LearnedPolicy,
        normalisation: Normalisation,
        penalty: Penalty | None,
        widths: Tensor,
    ) -> None:
        self.model = model
        self.policy = policy
        self.normalisation = normalisation
        self.penalty = penalty
        self._widths = widths
        native = model.compiles(_PASSES)
        self._forward = Loop(self._step, native)
        self._backward = Loop(self._step_back, native)
        self._act = Loop(self._decide, native)
        self._act_back = Loop(self._decide_back, native)
        self._indices = torch.arange(model.steps + 1, device=model.device)
        self._stride = int(normalisation.stride)
        knots = [*range(0, model.steps, self._stride), model.steps]
        self.knots = self._indices[knots]
        self._holds = list(itertools.pairwise(knots))

    def _by_step(self, at_ends: Tensor, between: Tensor | float) -> Tensor:
        """(N, ...) from what holds at the last step of each hold (S, ...), and at all others."""
        table = at_ends.new_empty(self.model.steps, *at_ends.shape[1:])
        table[:], table[self.knots[1:] - 1] = between, at_ends
        return table

    def _by_hold(self, by_step: Tensor) -> Tensor:
        """The sums (S, ...) of (N, ...)."""
        sums = by_step.new_zeros(len(self._holds), *by_step.shape[1:])
        return sums.index_add_(0, self._indices[:-1] // self._stride, by_step)

    def _cost(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        cost = self.model.cost(t, x, u, dt)
        return cost if self.penalty is None else cost + dt * self.penalty(t, x, u)

    def terminal(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The final cost (M,) at the states (M, n), and its gradient (M, n)."""
        model = self.model
        end = self.model.times[-1]

        def cost(y: Tensor) -> Tensor:
            if self.penalty is None:
                return model.terminal(y)
            last = model.terminal(y) + self.penalty(end, y, model.rest, True)
            return last + _LAST_INSTANT * model.dt.sum() * self.penalty(end, y, model.rest)

        costs, gradient = differences.gradient(cost, x, self._widths[: model.state_dim])
        lost = self.normalisation.floor[-1] + self.normalisation.size
        return costs.where(costs.isfinite(), lost), gradient.nan_to_num(0, 0, 0)

    def at_stops(self, episodes: TrainingPaths, gradients: Tensor) -> Tensor:
        """The value's `gradients` (S + 1, M, n) after each hold, with those where paths stop."""
        model = self.model
        later = gradients[1:].clone()
        holds, paths = (episodes.live[:-1] & ~episodes.live[1:]).nonzero().unbind(-1)
        if len(holds):
            at = model.times[self.knots[holds + 1]], episodes.states[holds + 1, paths]
            sizes = self._widths[: model.state_dim], self.normalisation.spread
            later[holds, paths] = costates_at_stops(model, *at, gradients[holds, paths], *sizes)
        return later

    def _step(
        self,
        x: Tensor,
        t: Tensor,
        dt: Tensor,
        outputs: Tensor,
        noise: Tensor,
        kept: Tensor,
        offsets: Tensor,
    ) -> tuple[Tensor, ...]:
        model = self.model
        normalisation = self.normalisation
        u = self.policy.control(outputs)
        y, push = model.pushed(t, x, u, dt, noise)
        cost = self._cost(t, x, u, dt)
        made = ((y - normalisation.centre).abs() < _ASTRAY * normalisation.spread).all(
            -1, keepdim=True
        )
        cost = torch.where(cost.abs() < torch.inf, cost, normalisation.size)
        cost = torch.where(made[..., 0], cost, cost + normalisation.size)
        if model.ending.stopping:  # A path pays as it arrives, and then stays.
            goes = ~model.has_stopped(t, x)
            arrives = model.has_stopped(t + dt, y) & made[..., 0]
            paid = model.stop_cost(t + dt, y)
            if self.penalty is not None:
                paid = paid + self.penalty(t + dt, y, model.rest, True)
            cost = torch.where(goes, torch.where(arrives, cost + paid, cost), 0.0)
            made = made & goes.unsqueeze(-1)
        y = kept * torch.where(made, y, x) + offsets
        return y, y, torch.where(made, push, 0.0), cost

    def _decide(self, step: Tensor, x: Tensor) -> tuple[Tensor, ...]:
        outputs = self.policy.outputs(step, self.model.seen(x))
        return outputs, outputs

    def sample(self, starts: Tensor, noise: Tensor, kicks: Kicks) -> TrainingPaths:
        """From `starts` (M, n), on standard normal `noise` (N, M, p)."""
        model = self.model
        stride = self._stride
        states = starts.repeat(model.steps + 1, 1, 1)
        held = starts.new_zeros(len(starts), model.control_dim).expand(model.steps, -1, -1)
        kicks_by_step = self._by_step(kicks.kept, 1.0), self._by_step(kicks.offsets, 0.0)
        decide, (_, outputs) = self._act.stepwise(
            (), (self.knots[:-1],), (states[:-1:stride],), [held[::stride]]
        )
        advance, (_, pushes, costs) = self._forward.stepwise(
            (starts,), (model.times[:-1], model.dt), (held, noise, *kicks_by_step), [states[1:]]
        )
        for k, (first, end) in enumerate(self._holds):
            decide(k, k)
            advance(first, end - 1)
        live = ~model.has_stopped(model.times[self.knots, None], states[self.knots])
        return TrainingPaths(
            states[self.knots],
            outputs,
            self._by_hold(pushes),
            self._by_hold(costs),
            (~kicks.offsets.any(-1) & live[:-1]).to(costs),
            live,
            (states[:-1], outputs[self._indices[:-1] // stride], noise),
        )

    def _step_back(
        self,
        partial: Tensor,
        output_gradient: Tensor,
        is_held: Tensor,
        t: Tensor,
        dt: Tensor,
        x: Tensor,
        outputs: Tensor,
        noise: Tensor,
        fitted: Tensor,
        feedback: Tensor,
        share: Tensor,
        limit: Tensor,
        weight: Tensor,
    ) -> tuple[Tensor, ...]:
        """At the next state, p is `partial` + `feedback`, and ∇v is `fitted`.

        `output_gradient` adds up as long as the outputs are held and within the limits.
        """
        model = self.model
        policy = self.policy
        n = self.model.state_dim
        difference = partial + feedback - fitted
        size = (difference * self.normalisation.scatter).square().sum(-1, keepdim=True).sqrt()
        counted = share * (limit / (size + 1e-300)).clamp(max=1)
        costate = weight * (fitted + torch.where(size < torch.inf, counted * difference, 0.0))

        u = policy.control(outputs)
        inward = torch.where(u > policy.middle, -self._widths[n:], self._widths[n:])
        widths = torch.cat([self._widths[:n].expand_as(x), inward], -1)

        def hamiltonian(z: Tensor) -> Tensor:
            states, controls = z.split([n, model.control_dim], -1)
            ends = model.sample(t, states, controls, dt, noise.unsqueeze(-2))
            return self._cost(t, states, controls, dt) + (ends * costate.unsqueeze(-2)).sum(-1)

        _, slopes = differences.gradient(hamiltonian, torch.cat([x, u], -1), widths)
        slopes = torch.where(slopes.abs() < torch.inf, slopes, 0.0)
        if model.ending.stopping:
            passed = torch.cat([costate, torch.zeros_like(u)], -1)
            slopes = torch.where(model.has_stopped(t, x).unsqueeze(-1), passed, slopes)
        gradient = slopes[..., n:] * policy.reach
        free = u == policy.middle + policy.reach * outputs
        output_gradient = is_held * output_gradient + torch.where(free, gradient, 0.0)
        return slopes[..., :n], output_gradient, output_gradient, gradient

    def _decide_back(self, step: Tensor, x: Tensor, output_gradient: Tensor) -> tuple[Tensor, ...]:
        """A gradient in the network's outputs, as one in the states. Its pass is made again."""
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            outputs = self.policy.outputs(step, self.model.seen(x))
            return torch.autograd.grad((outputs * output_gradient).sum(), x)

    def hazards(
        self, episodes: TrainingPaths, values: Tensor, value: Callable[[Tensor], Tensor]
    ) -> Tensor | None:
        """(S, M, n): the slope of the cost-to-go through the rates of jumps, if those vary.

        No path's own derivative has it. The critic's `value` of states (S, M, n) is `values`
        (S, M) at the start of each hold.
        """
        model = self.model
        if not (model.transition.process and model.transition.process.has_varying_rates):
            return None
        steps = self.knots[:-1]
        t = model.times[steps, None]
        dt = model.dt[steps, None]
        x = episodes.states[:-1]
        u = self.policy.control(episodes.outputs)
        moves = landings(model, t, x, u, dt, episodes.by_step[2][steps]).unbind(-2)
        landed = torch.stack([model.or_stopped(t, x + move, value(x + move)) for move in moves], -1)
        outcomes = torch.stack([values.unsqueeze(-1).expand_as(landed), landed], -1).unsqueeze(2)

        def expected(states: Tensor) -> Tensor:
            p = model.chances(t.unsqueeze(-1), states, dt.unsqueeze(-1))
            return model.objective.weighed(outcomes, torch.stack([1 - p, p], -1)).sum(-1)

        slopes = differences.gradient(expected, x, self._widths[: model.state_dim])[1]
        lengths = self.knots.diff().unsqueeze(-1) * episodes.live[:-1]
        return (lengths.unsqueeze(-1) * slopes).nan_to_num(0, 0, 0)

    def gradients(
        self, episodes: TrainingPaths, fitted: Tensor, blend: Blend, hazards: Tensor | None = None
    ) -> Tensor:
        """(S, M, m): how the cost-to-go changes with the network's outputs, were there no limits.

        `fitted` (S, M, n) is the critic's slope at the end of each hold.
        """
        model = self.model
        stride = self._stride
        output_gradient = torch.zeros_like(episodes.outputs[0])
        feedback = fitted.new_zeros(model.steps + 1, *fitted.shape[1:])
        output_gradients = output_gradient.new_zeros(model.steps, *output_gradient.shape)
        is_held = self._by_step(fitted.new_zeros(len(fitted)), 1.0)
        within_holds = 1.0, math.inf, 1.0  # There the costate is the pathwise one.
        pairs = zip(blend, within_holds, strict=True)
        numbers = [self._by_step(at_ends.unsqueeze(-1), between) for at_ends, between in pairs]
        advance, (_, gradients) = self._backward.stepwise(
            (fitted[-1], output_gradient),
            (is_held, model.times[:-1], model.dt),
            (*episodes.by_step, self._by_step(fitted, 0.0), feedback[1:], *numbers),
            [output_gradients],
        )
        decide, _ = self._act_back.stepwise(
            (),
            (self.knots[:-1],),
            (episodes.states[:-1], output_gradients[::stride]),
            [feedback[:-1:stride]],
        )
        for k, (first, end) in reversed(list(enumerate(self._holds))):
            advance(end - 1, first)
            decide(k, k)
            if hazards is not None:
                feedback[first] += hazards[k]
        return self._by_hold(gradients)
