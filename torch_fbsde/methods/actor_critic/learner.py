"""One round of learning: sample paths, regress the value on them, and improve the policy.

The critic's targets are the TD(λ) returns (Sutton, 1988), less the martingale of the backward
equation, which has mean zero and most of their noise:

    δ_i = Δt ℓ_i + v_{i+1} − v_i − ∇v_i · Σ ΔW_i,        y_i = v_i + Σ_{j ≥ i} λ^{j − i} δ_j.

The actor's outputs move down the slopes of the cost-to-go, which `episodes.py` estimates.
"""

from __future__ import annotations

import copy
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.linalg import to_go
from torch_fbsde._algebra.perceptron import Perceptron
from torch_fbsde._core.group import ALONE, Group
from torch_fbsde._core.random import integers, normal, stream
from torch_fbsde._native import Loop
from torch_fbsde.bases.mlp import Network
from torch_fbsde.evaluation.rollout import live_along
from torch_fbsde.methods.actor_critic.critic import Critic, Samples
from torch_fbsde.methods.actor_critic.episodes import Blend, Kicks, Sampler, TrainingPaths
from torch_fbsde.methods.actor_critic.normalisation import Normalisation
from torch_fbsde.methods.actor_critic.sharing import Share
from torch_fbsde.models.base import Model
from torch_fbsde.models.penalty import Penalty
from torch_fbsde.policies.learned import LearnedPolicy
from torch_fbsde.regression.learning import Descent
from torch_fbsde.sampling.simulator import Rollouts
from torch_fbsde.values.learned import Encoding, LearnedValue, clocks_of
from torch_fbsde.values.value import Region

_POLICY_STEPS, _VALUE_STEPS = 2, 4  # of descent, per round
_BASIS_EFFORT = 2  # A critic on a user's basis is slower, and gets so many times the steps.
# The critic's learning rate decays to this fraction, to keep up with the actor.
_SLOWEST_VALUE = 0.2
_CLONING_RATE = 1e-2
_LARGEST_GRADIENT = 100.0  # Gradients are clipped at this multiple of their recent mean size.
_SATURATED = 0.3  # the weight of states at which the control is at a limit
_KICKED = 0.25  # The fraction of the paths that get one kick, to explore.
_KICK = 1.5  # Its size, in deviations of the states.
_MOST_CONTINUED = 0.5  # of a round's paths


class Hyperparameters(NamedTuple):
    """The fields of `ActorCritic`, which has their meanings."""

    width: int
    batch_size: int
    actor_rate: float
    critic_rate: float
    td_horizon: float
    costate_horizon: float
    cloning_steps: int


class Round(NamedTuple):
    """What one round saw."""

    samples: Samples
    ends: Tensor  # (M, n): the final states
    is_unbroken: Tensor  # (M,): whether the path got no kick


class Learner:
    """A policy and a value in training. Their networks are float32, which is twice as fast."""

    def __init__(
        self,
        method: Hyperparameters,
        model: Model,
        normalisation: Normalisation,
        angles: list[int],
        basis: nn.Module | None,
        penalty: Penalty | None,
        widths: Tensor,
        seed: int,
        group: Group = ALONE,
    ) -> None:
        self._group = group
        self.model = model
        self.normalisation = normalisation
        self._method = method
        region = Region.PATHS if model.domain is None else Region.DOMAIN
        clocks = clocks_of(model.times) * (not model.ending.is_endless)
        tables = normalisation.centre, normalisation.spread, clocks
        worth = model.discounted(model.times, torch.ones_like(model.times))
        self._ends: Tensor | None = None  # (M, n), from which endless paths may go on
        encoding = known = Encoding(*tables, angles=angles, periodic=model.periodic)
        if model.hides:  # The value sees more than the policy does.
            tables = model.seen(tables[0]), model.seen(tables[1].square()).sqrt(), clocks
            encoding = Encoding(*tables, angles=angles, periodic=model.periodic)
        network = Perceptron(
            [encoding.size, method.width, method.width, model.control_dim], stream(seed, "actor")
        )
        for table in list(network.parameters())[-2:]:  # The last layer starts small.
            table.mul_(0.1)
        self.policy = LearnedPolicy(
            encoding,
            network.to(model.device, torch.float32),
            *(model.times.clone(), normalisation.middle, normalisation.reach),
            limits=model.limits,
            region=region,
        )
        self.policy.system = model.transition.dynamics
        self.value = value = LearnedValue(
            model.times,
            known,
            Network(method.width) if basis is None else basis,
            seed,
            region,
            worth if model.ending.is_endless else None,
        )
        value.floor.copy_(normalisation.floor)
        value.height.copy_(normalisation.height)
        if basis is None:
            value.basis.float()
            value.coefficients.data = value.coefficients.float()
        self.fit = Critic(value)
        self._descent = Descent(network)
        self._sampler = Sampler(model, self.policy, normalisation, penalty, widths)
        self._usual_gradient = 0.0
        self.effort = 1 if basis is None else _BASIS_EFFORT
        self._sum = Loop(_remember)
        infinite = normalisation.reach.new_tensor([[-math.inf], [math.inf]])
        limits = infinite if model.limits is None else model.limits
        self._limits = (limits - normalisation.middle) / normalisation.reach  # of the outputs

    def saved(self) -> dict[str, Any]:
        """A copy of the whole state."""
        return copy.deepcopy(self.state_dict())

    def state_dict(self) -> dict[str, Any]:
        return {
            "normalisation": list(self.normalisation),
            "policy": self._descent.state_dict(),
            "value": self.fit.descent.state_dict(),
            "usual_gradient": self._usual_gradient,
            "ends": self._ends,
        }

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        self._descent.load_state_dict(stored["policy"])
        self.fit.descent.load_state_dict(stored["value"])
        self._usual_gradient = stored["usual_gradient"]
        self._ends = stored["ends"]

    def snapshot(self) -> tuple[LearnedValue, LearnedPolicy]:
        """Copies in float64."""
        policy, value = copy.deepcopy(
            (self.policy, self.value), {id(self.policy.system): self.policy.system}
        )
        for module in (policy.network, value):
            module.double().requires_grad_(False).zero_grad()
        return value, policy

    def imitate(self, paths: Rollouts, *key: object) -> None:
        """Fit the policy to the controls of these paths."""
        policy = self.policy
        generator = stream(*key, device=self.model.device)
        samples = self._samples(
            torch.arange(self.model.steps, device=self.model.device),
            self.model.seen(paths.states[:-1]),
            (paths.controls - policy.middle) / policy.reach,
            live_along(self.model, paths.states)[:-1],
        )
        descent = Descent(policy.network)
        for k in range(self._method.cloning_steps):
            steps, states, targets = samples.draw((self._method.batch_size + 1) // 2, generator)
            with torch.enable_grad():
                outputs = policy.outputs(steps, states)
            now = outputs.detach()
            beyond = now.clamp(*self._limits) == targets
            gradient = ((now - targets) / 0.3).clamp(-1, 1) * torch.where(beyond, 0.03, 1.0)
            descent.step(outputs, gradient, _CLONING_RATE * (1 - k / self._method.cloning_steps))

    def update(
        self, starts: Tensor, places: Tensor | None, rate_factor: float | None, *key: object
    ) -> Round:
        """One round, from `starts` (M, n). Some paths jump on the way, and some to `places`.

        `rate_factor` scales the learning rates. With None, only the value is fitted.
        """
        model = self.model
        knots = self._sampler.knots
        generator = stream(*key, device=starts.device)
        share = Share(self._group, self._method.batch_size, generator, *key)
        noise = normal((model.steps, len(starts[share.own]), model.noise_dim), share.generator)
        kicks = self._kicks(len(starts), places, generator)
        starts = self._continued(starts, generator)[share.own]
        episodes = self._sampler.sample(starts, noise, Kicks(*(k[:, share.own] for k in kicks)))
        states = episodes.states
        live = episodes.live
        if model.ending.is_endless:
            self._ends = share.of_all_paths(states[-1].where(live[-1].unsqueeze(-1), starts))

        # The critic regresses TD(λ) targets.
        last, last_gradient = self._sampler.terminal(states[-1])
        last = last.where(live[-1], 0.0)
        returns = to_go(torch.cat([episodes.costs, last[None]]))
        self.fit.admit(knots, share.extremes(returns))
        values, gradients, sizes = self.fit.evaluate(knots, states)
        if not model.ending.is_endless or rate_factor is None:
            values[-1] = last
            gradients[-1] = last_gradient
        values = values.where(live, 0.0)
        martingale = self._martingale(episodes, gradients, sizes)
        targets = self._targets(episodes, values, martingale, rate_factor is None)
        targets = model.objective.bounded(targets, returns)
        is_shown = live
        if model.ending.stopping:
            # The first state beyond the boundary holds the value to its cost.
            targets = targets.where(live, model.stop_cost(model.times[knots, None], states))
            is_shown = (live | torch.cat([live[:1], live[:-1]])) & targets.isfinite()
        samples = share.pooled(self._samples(knots, states, targets, is_shown))
        rate = self._method.critic_rate * (
            1 if rate_factor is None else max(rate_factor, _SLOWEST_VALUE)
        )
        for _ in range(self.effort * _VALUE_STEPS * (4 if rate_factor is None else 1)):
            self.fit.train(samples.draw(self._method.batch_size, generator), rate)

        # The actor's outputs move down the slopes of the cost-to-go.
        if rate_factor is not None:
            later = (
                self._sampler.at_stops(episodes, gradients)
                if model.ending.stopping
                else gradients[1:]
            )
            hazards = self._sampler.hazards(
                episodes, values[:-1], lambda x: self.fit.evaluate(knots[:-1], x)[0]
            )
            tilts = model.objective.tilts(martingale)
            slopes = self._slopes(episodes, later, tilts, sizes, hazards)
            if model.hides:
                totals = episodes.costs.cumsum(0) - episodes.costs + values[:-1]
                slopes = slopes * model.objective.importance(totals).unsqueeze(-1)
            wanted = episodes.outputs - self._normalised(slopes)
            actor_samples = self._samples(knots[:-1], model.seen(states[:-1]), wanted, live[:-1])
            actor_samples = share.pooled(actor_samples)
            for _ in range(_POLICY_STEPS):
                batch = actor_samples.draw(self._method.batch_size, generator)
                self._improve(batch, self._method.actor_rate * rate_factor)
        return Round(samples, share.of_all_paths(states[-1]), ~kicks.offsets.any(-1).any(0))

    def _samples(self, steps: Tensor, states: Tensor, targets: Tensor, is_shown: Tensor) -> Samples:
        """From tables (S, M, ...) at the `steps` (S,). Only a stop keeps some from being shown."""
        tables = steps.unsqueeze(1).expand_as(is_shown), states, targets
        if self.model.ending.stopping:  # Picking them out waits for the device.
            return Samples(*(table[is_shown] for table in tables))
        return Samples(*(table.flatten(0, 1) for table in tables))

    def _continued(self, starts: Tensor, generator: torch.Generator) -> Tensor:
        """Endless paths go on from the last round's ends, as often as the discount weighs those."""
        if self._ends is None or len(self._ends) != len(starts):
            return starts
        draws = torch.rand(len(starts), 1, generator=generator, device=starts.device)
        goes_on = draws < self.value.worth[-1].clamp(max=_MOST_CONTINUED)
        return self._ends.to(starts).where(goes_on, starts)

    def _kicks(self, paths: int, places: Tensor | None, generator: torch.Generator) -> Kicks:
        """They show the value and the policy where the noise leads rarely, or never."""
        x0 = self.model.x0
        holds = len(self._sampler.knots) - 1
        kept = x0.new_ones(holds, paths, 1)
        offsets = x0.new_zeros(holds, paths, len(x0))
        count = min(round(_KICKED * paths) + (0 if places is None else len(places)), paths)
        at = integers(holds, (count,), generator), torch.arange(-count, 0, device=x0.device)
        offsets[at] = _KICK * self.normalisation.scatter * normal((count, len(x0)), generator)
        offsets[..., self.model.plant_dim :] = 0
        if places is not None:
            at = at[0][-len(places) :], at[1][-len(places) :]
            kept[at] = 0.0
            offsets[at] = places
        return Kicks(kept, offsets)

    def _decay(self, memory: float) -> Tensor:
        """(S, 1): λ of each hold, for a time constant that is this fraction of the horizon."""
        durations = self.model.times[self._sampler.knots].diff()
        return (-durations / (memory * durations.sum())).exp().unsqueeze(1)

    @staticmethod
    def _martingale(episodes: TrainingPaths, gradients: Tensor, sizes: Tensor) -> Tensor:
        """(S, M): the term Z ΔW of the backward equation."""
        return (gradients[:-1] * episodes.pushes).sum(-1).clamp(-sizes[:-1] / 2, sizes[:-1] / 2)

    def _targets(
        self, episodes: TrainingPaths, values: Tensor, martingale: Tensor, whole: bool
    ) -> Tensor:
        """(S + 1, M): TD(λ) targets, with λ = exp(−dt / (td_horizon × T)), or 1 if `whole`.

        The `martingale` is their control variate.
        """
        errors = episodes.costs + values[1:] - values[:-1]
        if not whole:
            errors = errors - martingale + self.model.objective.premium(martingale)
        decay = episodes.unbroken * (1 if whole else self._decay(self._method.td_horizon))
        given = errors * episodes.unbroken, decay
        sums = self._sum.scan((torch.zeros_like(values[0]),), (), given, reverse=True)[1]
        return torch.cat([values[:-1] + sums, values[-1:]])

    def _slopes(
        self,
        episodes: TrainingPaths,
        fitted: Tensor,
        tilts: Tensor,
        sizes: Tensor,
        hazards: Tensor | None,
    ) -> Tensor:
        """(S, M, m): of the cost-to-go in the actor's outputs, damped where `sizes` are large."""
        part = self._decay(self._method.costate_horizon) * episodes.unbroken.roll(-1, 0)
        part[-1] = 0
        blend = Blend(part, sizes[1:], tilts)
        # A weight that depends only on what the policy sees leaves its best control as it is.
        weights = episodes.unbroken
        if not self.model.hides:
            weights = weights * (sizes[0].median() / sizes[:-1]).clamp(max=1).sqrt()
        return self._sampler.gradients(episodes, fitted, blend, hazards) * weights.unsqueeze(-1)

    def _normalised(self, slopes: Tensor) -> Tensor:
        """In units of their recent size. A round waits for its device here."""
        size = float(self._group.average(slopes.abs().mean()))
        self._usual_gradient += (size - self._usual_gradient) * (0.1 if self._usual_gradient else 1)
        slopes = slopes / (self._usual_gradient + 1e-300)
        return slopes.clamp(-_LARGEST_GRADIENT, _LARGEST_GRADIENT)

    def _improve(self, batch: Samples, rate: float) -> None:
        """One step of the policy's outputs towards their targets."""
        with torch.enable_grad():
            outputs = self.policy.outputs(batch.steps, batch.states)
        now = outputs.detach()
        gradient = now - batch.targets
        # Beyond a limit, an output settles where its excess balances the push on it.
        excess = now - now.clamp(*self._limits)
        gradient = torch.where(excess != 0, _SATURATED * (gradient + excess), gradient)
        self._descent.step(outputs, gradient, rate)


def _remember(total: Tensor, term: Tensor, decay: Tensor) -> tuple[Tensor, Tensor]:
    total = term + decay * total
    return total, total
