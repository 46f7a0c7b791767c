"""Training paths under a learned policy, and the costates along them."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._algebra import differences
from torch_fbsde._algebra.linalg import matvec
from torch_fbsde._algebra.perceptron import Tape
from torch_fbsde._native import DenseTape, Loop
from torch_fbsde.methods.actor_critic.normalisation import Normalisation
from torch_fbsde.models.base import Model
from torch_fbsde.models.penalty import Penalty
from torch_fbsde.policies.learned import LearnedPolicy

# A step to beyond so many deviations is not made, and costs as much as a whole path.
_ASTRAY = 300.0
_PASSES = 500  # About the fewest rounds of a solve, which decides whether compiling pays.
_LAST_INSTANT = 0.05  # of the horizon: how long a constraint is priced for at the final time


class Jumps(NamedTuple):
    """At the end of each of the S holds, a state x becomes `kept` × x + `offsets`."""

    kept: Tensor  # (S, M, 1)
    offsets: Tensor  # (S, M, n)


class Episodes(NamedTuple):
    """M paths of S holds, with all that the way back needs."""

    states: Tensor  # (S + 1, M, n)
    inputs: Tensor  # (S + 1, M, d): the encoded states, in the network's dtype
    tape: Tape | DenseTape  # of the network at each hold
    outputs: Tensor  # (S, M, m): the network's
    pushes: Tensor  # (S, M, n): Σ ΔW
    costs: Tensor  # (S, M), with the price of constraints
    unbroken: Tensor  # (S, M): 1 where the next state is the dynamics', and 0 after a jump
    by_step: tuple[Tensor, ...]  # (N, M, ·): the states, outputs, noise and next states


class Sampler:
    """The network runs on all paths at once, between steps of a compiled loop.

    A path holds each control for a *hold*, of one step or a few. Legs begin and end at `knots`.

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
        self.model, self.policy, self.normalisation, self.penalty = (
            model,
            policy,
            normalisation,
            penalty,
        )
        self._widths, native = widths, model.compiles(_PASSES)
        self._forward, self._backward = Loop(self._step, native), Loop(self._step_back, native)
        self._indices = torch.arange(model.steps + 1, device=model.device)
        self._stride, knots = (
            int(normalisation.stride),
            [*range(0, model.steps, int(normalisation.stride)), model.steps],
        )
        self.knots, self._holds = self._indices[knots], list(itertools.pairwise(knots))  # (S + 1,)

    def _by_step(self, at_ends: Tensor, between: Tensor | float) -> Tensor:
        """(N, ...) from what holds at the last step of each hold (S, ...), and at all others."""
        if self._stride == 1:
            return at_ends
        table = at_ends.new_empty(self.model.steps, *at_ends.shape[1:])
        table[:], table[self.knots[1:] - 1] = between, at_ends
        return table

    def _by_hold(self, by_step: Tensor) -> Tensor:
        """The sums (S, ...) of (N, ...)."""
        if self._stride == 1:
            return by_step
        sums = by_step.new_zeros(len(self._holds), *by_step.shape[1:])
        return sums.index_add_(0, self._indices[:-1] // self._stride, by_step)

    def _cost(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        cost = self.model.cost(t, x, u, dt)
        return cost if self.penalty is None else cost + dt * self.penalty(t, x, u)

    def terminal(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The final cost (M,) at the states (M, n), and its gradient (M, n)."""
        model, end = self.model, self.model.times[-1]

        def cost(y: Tensor) -> Tensor:
            if self.penalty is None:
                return model.terminal(y)
            last = model.terminal(y) + self.penalty(end, y, model.rest, True)
            return last + _LAST_INSTANT * model.dt.sum() * self.penalty(end, y, model.rest)

        costs, gradient = differences.gradient(cost, x, self._widths[: model.state_dim])
        lost = float(self.normalisation.floor[-1] + self.normalisation.size)
        return costs.nan_to_num(lost, lost, lost), gradient.nan_to_num(0, 0, 0)

    def _step(
        self,
        x: Tensor,
        following: Tensor,
        t: Tensor,
        dt: Tensor,
        outputs: Tensor,
        noise: Tensor,
        kept: Tensor,
        offsets: Tensor,
    ) -> tuple[Tensor, ...]:
        model, normalisation, u = self.model, self.normalisation, self.policy.control(outputs)
        push, cost = matvec(model.noise_factor(t, x, dt, u), noise), self._cost(t, x, u, dt)
        y = model.step(t, x, u, dt) + push
        made = ((y - normalisation.centre).abs() < _ASTRAY * normalisation.spread).all(
            -1, keepdim=True
        )
        cost = torch.where(cost.abs() < torch.inf, cost, normalisation.size)
        cost = torch.where(made[..., 0], cost, cost + normalisation.size)
        y = kept * torch.where(made, y, x) + offsets
        return y, y, self.policy.encoding(following, y), torch.where(made, push, 0.0), cost

    def sample(self, starts: Tensor, noise: Tensor, jumps: Jumps) -> Episodes:
        """From `starts` (M, n), on standard normal `noise` (N, M, p)."""
        model, layers = self.model, self.policy.network.layers()
        outputs = starts.new_zeros(*noise.shape[:2], model.control_dim)
        leaps = self._by_step(jumps.kept, 1.0), self._by_step(jumps.offsets, 0.0)
        advance, (states, encoded, pushes, costs) = self._forward.stepwise(
            (starts,), (self._indices[1:], model.times[:-1], model.dt), (outputs, noise, *leaps)
        )
        tape = DenseTape.of(layers, len(self._holds), len(starts)) or Tape(layers)
        initial = self.policy.encoding(0, starts)
        for k, (first, end) in enumerate(self._holds):
            tape.forward(k, encoded[first - 1] if first else initial, outputs[first:end])
            advance(first, end - 1)
        inputs = torch.cat([initial[None], encoded[self.knots[1:] - 1]]).to(layers[0][0].dtype)
        states = torch.cat([starts[None], states])
        return Episodes(
            states[self.knots],
            inputs,
            tape,
            outputs[:: self._stride],
            self._by_hold(pushes),
            self._by_hold(costs),
            (~jumps.offsets.any(-1)).to(costs),
            (states[:-1], outputs, noise, states[1:]),
        )

    def _step_back(
        self,
        partial: Tensor,
        t: Tensor,
        dt: Tensor,
        x: Tensor,
        outputs: Tensor,
        noise: Tensor,
        y: Tensor,
        fitted: Tensor,
        feedback: Tensor,
        trust: Tensor,
    ) -> tuple[Tensor, ...]:
        """The next state `y` has the costate `partial`, plus its `feedback` through the network."""
        model, policy, n = self.model, self.policy, self.model.state_dim
        surprise = partial + policy.encoding.pull_back(y, feedback) - fitted
        size = (surprise * self.normalisation.scatter).square().sum(-1, keepdim=True).sqrt()
        part = trust[..., :1] * (trust[..., 1:] / (size + 1e-300)).clamp(max=1)
        costate = fitted + torch.where(size < torch.inf, part * surprise, 0.0)
        u = policy.control(outputs)
        inward = torch.where(u > policy.middle, -self._widths[n:], self._widths[n:])
        widths = torch.cat([self._widths[:n].expand_as(x), inward], -1)

        def hamiltonian(z: Tensor) -> Tensor:
            states, controls = z.split([n, model.control_dim], -1)
            ends = model.sample(t, states, controls, dt, noise.unsqueeze(-2))
            return self._cost(t, states, controls, dt) + (ends * costate.unsqueeze(-2)).sum(-1)

        _, slopes = differences.gradient(hamiltonian, torch.cat([x, u], -1), widths)
        slopes = torch.where(slopes.abs() < torch.inf, slopes, 0.0)
        gradient = slopes[..., n:] * policy.reach
        free = u == policy.middle + policy.reach * outputs
        return slopes[..., :n], gradient, torch.where(free, gradient, 0.0)

    def gradients(self, episodes: Episodes, fitted: Tensor, trust: Tensor) -> Tensor:
        """(S, M, m): how the cost-to-go changes with the network's outputs, were there no limits.

        The costate at the end of a hold is the `fitted` (S, M, n) gradient of the value, plus a
        part of how the path's own differs from it. `trust` (S, M, 2) has that part, and the largest
        difference that counts in full, as a cost over the scatter of the states.
        """
        model = self.model
        feedback = fitted.new_zeros(model.steps, *episodes.inputs.shape[1:])
        trust = self._by_step(trust, trust.new_tensor([1, torch.inf]))
        advance, (gradients, free) = self._backward.stepwise(
            (fitted[-1],),
            (model.times[:-1], model.dt),
            (*episodes.by_step, self._by_step(fitted, 0.0), feedback, trust),
        )
        for k, (first, end) in reversed(list(enumerate(self._holds))):
            advance(end - 1, first)
            if first:
                episodes.tape.backward(k, free[first:end], feedback[first - 1])
        return self._by_hold(gradients)
