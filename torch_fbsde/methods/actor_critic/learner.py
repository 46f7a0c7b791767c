"""One round of learning: sample paths, regress the value on them, and improve the policy."""

from __future__ import annotations

import copy
import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.linalg import to_go
from torch_fbsde._algebra.perceptron import Perceptron
from torch_fbsde._core.group import Group
from torch_fbsde._core.random import integers, normal, stream
from torch_fbsde._native import Loop
from torch_fbsde.bases.network import Network
from torch_fbsde.evaluation.rollout import live_along
from torch_fbsde.methods.actor_critic.critic import Critic, Samples
from torch_fbsde.methods.actor_critic.descent import Descent
from torch_fbsde.methods.actor_critic.episodes import Episodes, Jumps, Sampler
from torch_fbsde.methods.actor_critic.normalisation import Normalisation
from torch_fbsde.methods.actor_critic.options import ActorCritic
from torch_fbsde.models.base import Model
from torch_fbsde.models.penalty import Penalty
from torch_fbsde.policies.learned import LearnedPolicy
from torch_fbsde.sampling.simulator import Rollouts
from torch_fbsde.values.encoding import Encoding, clocks_of
from torch_fbsde.values.learned import LearnedValue
from torch_fbsde.values.region import Region

_POLICY_STEPS, _VALUE_STEPS = 2, 4  # of descent, per round
_BASIS_EFFORT = 2  # A critic on a user's basis is slower, and gets so many times the steps.
# The critic's learning rate decays to this fraction, to keep up with the actor.
_SLOWEST_VALUE = 0.2
_CLONING_RATE = 1e-2
_SURPRISE = 1.0  # A costate is clipped to within this multiple of the value from the critic's.
_LARGEST_GRADIENT = 100.0  # Gradients are clipped at this multiple of their recent mean size.
_SATURATED = 0.3  # the weight of states at which the control is at a limit
_JUMPING = 0.25  # The fraction of the paths that get one kick, to explore.
_KICK = 1.5  # Its size, in deviations of the states.
_MOST_CONTINUED = 0.5  # of a round's paths


class Round(NamedTuple):
    """What one round saw."""

    samples: Samples
    ends: Tensor  # (M, n): the final states
    is_unbroken: Tensor  # (M,): whether the path made no jump


class Learner:
    """A policy and a value in training. Their networks are float32, which is twice as fast.

    Several processes share a round's paths. Each then makes the same steps on all of them.
    """

    def __init__(
        self,
        method: ActorCritic,
        model: Model,
        normalisation: Normalisation,
        angles: list[int],
        basis: nn.Module | None,
        penalty: Penalty | None,
        widths: Tensor,
        seed: int,
        group: Group,
    ) -> None:
        self.model, self.normalisation, self.penalty, self._group = (
            model,
            normalisation,
            penalty,
            group,
        )
        self._method = method
        region = Region.PATHS if model.domain is None else Region.DOMAIN
        clocks = clocks_of(model.times) * (not model.is_endless)
        tables = normalisation.centre, normalisation.spread, clocks
        worth = model.discounted(model.times, torch.ones_like(model.times))
        self._ends: Tensor | None = None  # (M, n), from which endless paths may go on
        encoding = known = Encoding(*tables, angles=angles, periodic=model.periodic)
        if model.hides:  # The value sees more than the policy does.
            tables = model.seen(tables[0]), model.seen(tables[1].square()).sqrt(), clocks
            encoding = Encoding(*tables, angles=angles, periodic=model.periodic)
        network = Perceptron(
            [encoding.size, method.width, method.width, model.control_dim], stream(seed, "law")
        )
        for table in network.layers()[-1]:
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
            worth if model.is_endless else None,
        )
        value.floor.copy_(normalisation.floor)
        value.height.copy_(normalisation.height)
        if basis is None:
            value.basis.float()
            value.coefficients.data = value.coefficients.float()
        self.fit, self._descent = Critic(value), Descent(network)
        self._sampler = Sampler(model, self.policy, normalisation, penalty, widths)
        self._usual_gradient = 0.0
        self.effort = 1 if basis is None else _BASIS_EFFORT
        self._sum = Loop(_remember)
        infinite = normalisation.reach.new_tensor([[-math.inf], [math.inf]])
        limits = infinite if model.limits is None else model.limits
        self._limits = (
            (limits - normalisation.middle) / normalisation.reach
        ).float()  # of the outputs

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
        self._usual_gradient, self._ends = stored["usual_gradient"], stored["ends"]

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
        policy, (lower, upper) = self.policy, self._limits
        generator = stream(*key, device=self.model.device)
        steps = torch.arange(self.model.steps, device=lower.device).unsqueeze(1)
        inputs = policy.encoding(steps, self.model.seen(paths.states[:-1])).flatten(0, 1).float()
        targets = ((paths.controls - policy.middle) / policy.reach).flatten(0, 1).float()
        if self.model.stopping:
            live = live_along(self.model, paths.states)[:-1].flatten()
            inputs, targets = inputs[live], targets[live]
        descent = Descent(policy.network)
        for k in range(self._method.cloning_steps):
            rows = integers(len(inputs), ((self._method.batch_size + 1) // 2,), generator)
            with torch.enable_grad():
                outputs = policy.network(inputs[rows])
            miss = outputs.detach() - targets[rows]
            beyond = outputs.detach().clamp(lower, upper) == targets[rows]
            gradient = (miss / 0.3).clamp(-1, 1) * torch.where(beyond, 0.03, 1.0)
            descent.step(outputs, gradient, _CLONING_RATE * (1 - k / self._method.cloning_steps))

    def update(
        self, starts: Tensor, places: Tensor | None, pace: float | None, *key: object
    ) -> Round:
        """One round, from `starts` (M, n). Some paths jump on the way, and some to `places`.

        `pace` scales the learning rates. With None, only the value is fitted, to whole paths.
        """
        model, generator, paths = self.model, stream(*key, device=starts.device), len(starts)
        group = self._group if paths >= self._group.size else Group()
        own, knots = group.share(paths), self._sampler.knots
        join = functools.partial(group.join, dim=1, count=paths)
        noise = normal((model.steps, paths, model.noise_dim), generator)
        jumps = self._jumps(paths, places, generator)
        starts = self._continued(starts, generator)
        episodes = self._sampler.sample(
            starts[own], noise[:, own], Jumps(*(part[:, own] for part in jumps))
        )
        last, last_gradient = self._sampler.terminal(episodes.states[-1])
        last = last.where(episodes.live[-1], 0.0)
        self.fit.admit(knots, returns := to_go(join(torch.cat([episodes.costs, last[None]]))))
        known = episodes.inputs
        if model.hides:
            known = self.value.encoding(knots.unsqueeze(1), episodes.states).to(known)
        values, gradients, sizes = self.fit.evaluate(knots, episodes.states)
        if not model.is_endless or pace is None:
            values[-1], gradients[-1] = last, last_gradient
        values = values.where(episodes.live, 0.0)
        martingale = self._martingale(episodes, gradients, sizes)
        targets = self._targets(episodes, values, martingale, pace is None)
        if model.aversion:  # |Z|² feeds on itself, but no value exceeds that of the dearest path.
            targets = targets.minimum(returns.amax(1, keepdim=True))
        if pace is not None:
            later = self._sampler.at_stops(episodes, gradients) if model.stopping else gradients[1:]
            tilts = (1 + model.aversion * martingale).clamp(0, 2)  # Dear outcomes weigh more.
            slopes = self._slopes(episodes, later, tilts, sizes, join(sizes[:1]).median())
            slopes, outputs = join(slopes), join(episodes.outputs)
            if model.hides and model.aversion:
                slopes = slopes * self._importance(join(episodes.costs), join(values))
        inputs = join(episodes.inputs)
        known = (join(known) if model.hides else inputs).flatten(0, 1)
        samples = Samples(knots.repeat_interleave(paths), known, join(targets).flatten())
        ends, live = join(episodes.states[-1:])[0], join(episodes.live.to(targets)) > 0
        if model.is_endless:
            self._ends = ends.where(live[-1].unsqueeze(-1), starts)
        if model.stopping:  # The first state beyond the boundary holds the value to its cost.
            paid = join(model.stop_cost(model.times[knots, None], episodes.states)).flatten()
            samples = samples._replace(targets=samples.targets.where(live.flatten(), paid))
            is_shown = (live | torch.cat([live[:1], live[:-1]])).flatten()
            samples = Samples(*(part[is_shown & samples.targets.isfinite()] for part in samples))
        rate = self._method.critic_rate * (1 if pace is None else max(pace, _SLOWEST_VALUE))
        for _ in range(self.effort * _VALUE_STEPS * (4 if pace is None else 1)):
            self.fit.train(samples.draw(self._method.batch_size, generator), rate)
        if pace is not None:
            slopes = self._normalised(slopes)
            parts = (inputs[:-1], outputs, slopes)
            if model.stopping:
                parts = (
                    inputs[:-1][live[:-1]][None],
                    outputs[live[:-1]][None],
                    slopes[live[:-1]][None],
                )
            self._improve(*parts, self._method.actor_rate * pace, generator)
        return Round(samples, ends, ~jumps.offsets.any(-1).any(0))

    def _continued(self, starts: Tensor, generator: torch.Generator) -> Tensor:
        """Endless paths go on from the last round's ends, as often as the discount weighs those."""
        if self._ends is None:
            return starts
        draws = torch.rand(len(starts), 1, generator=generator, device=starts.device)
        goes_on = draws < self.value.worth[-1].clamp(max=_MOST_CONTINUED)
        return self._ends.to(starts).where(goes_on, starts)

    def _jumps(self, paths: int, places: Tensor | None, generator: torch.Generator) -> Jumps:
        """They show the value and the policy where the noise leads rarely, or never."""
        x0, holds = self.model.x0, len(self._sampler.knots) - 1
        kept, offsets = x0.new_ones(holds, paths, 1), x0.new_zeros(holds, paths, len(x0))
        count = min(round(_JUMPING * paths) + (0 if places is None else len(places)), paths)
        at = integers(holds, (count,), generator), torch.arange(-count, 0, device=x0.device)
        offsets[at] = _KICK * self.normalisation.scatter * normal((count, len(x0)), generator)
        offsets[..., self.model.plant_dim :] = 0
        if places is not None:
            at = at[0][-len(places) :], at[1][-len(places) :]
            kept[at], offsets[at] = 0.0, places
        return Jumps(kept, offsets)

    def _decay(self, memory: float) -> Tensor:
        """(S, 1): λ of each hold, for a time constant that is this fraction of the horizon."""
        durations = self.model.times[self._sampler.knots].diff()
        return (-durations / (memory * durations.sum())).exp().unsqueeze(1)

    @staticmethod
    def _martingale(episodes: Episodes, gradients: Tensor, sizes: Tensor) -> Tensor:
        """(S, M): the term Z ΔW of the backward equation."""
        return (gradients[:-1] * episodes.pushes).sum(-1).clamp(-sizes[:-1] / 2, sizes[:-1] / 2)

    def _targets(
        self, episodes: Episodes, values: Tensor, martingale: Tensor, whole: bool
    ) -> Tensor:
        """(S + 1, M): TD(λ) targets, with λ = exp(−dt / (td_horizon × T)), or 1 if `whole`.

        The `martingale` is their control variate. An aversion θ adds θ |Z|² dt / 2 to the cost.
        """
        errors = episodes.costs + values[1:] - values[:-1]
        if not whole:
            errors = errors - martingale * (1 - self.model.aversion / 2 * martingale)
        decay = episodes.unbroken * (1 if whole else self._decay(self._method.td_horizon))
        given = errors * episodes.unbroken, decay
        sums = self._sum.scan((torch.zeros_like(values[0]),), (), given, reverse=True)[1]
        return torch.cat([values[:-1] + sums, values[-1:]])

    def _slopes(
        self, episodes: Episodes, fitted: Tensor, tilts: Tensor, sizes: Tensor, usual: Tensor
    ) -> Tensor:
        """(S, M, m): of the cost-to-go in the actor's outputs, damped where `sizes` are large."""
        part = self._decay(self._method.costate_horizon) * episodes.unbroken.roll(-1, 0)
        part[-1] = 0
        trust = torch.stack([part, _SURPRISE * sizes[1:], tilts], -1)
        # A weight that depends only on what the policy sees leaves its best control as it is.
        weights = episodes.unbroken
        if not self.model.hides:
            weights = weights * (usual / sizes[:-1]).clamp(max=1).sqrt()
        return self._sampler.gradients(episodes, fitted, trust) * weights.unsqueeze(-1)

    def _importance(self, costs: Tensor, values: Tensor) -> Tensor:
        """(S, M, 1): under an aversion, dear paths count for more among those that look alike."""
        shares = (self.model.aversion * (costs.cumsum(0) - costs + values[:-1])).softmax(1)
        return (shares * costs.shape[1]).unsqueeze(-1)

    def _normalised(self, slopes: Tensor) -> Tensor:
        """In units of their recent size. A round waits for its device here."""
        size = float(slopes.contiguous().abs().mean())
        self._usual_gradient += (size - self._usual_gradient) * (0.1 if self._usual_gradient else 1)
        slopes = slopes / (self._usual_gradient + 1e-300)
        return slopes.clamp(-_LARGEST_GRADIENT, _LARGEST_GRADIENT)

    def _improve(
        self,
        inputs: Tensor,
        outputs: Tensor,
        slopes: Tensor,
        rate: float,
        generator: torch.Generator,
    ) -> None:
        """Move the policy's `outputs` (S, M, m) at the `inputs` (S, M, d) down the `slopes`."""
        inputs, before, gradients = (t.flatten(0, 1).float() for t in (inputs, outputs, slopes))
        for rows in integers(len(inputs), (_POLICY_STEPS, self._method.batch_size), generator):
            with torch.enable_grad():
                outputs = self.policy.network(inputs[rows])
            now = outputs.detach()
            # Beyond a limit, an output settles where its excess balances the push on it.
            gradient, excess = gradients[rows] + now - before[rows], now - now.clamp(*self._limits)
            gradient = torch.where(excess != 0, _SATURATED * (gradient + excess), gradient)
            self._descent.step(outputs, gradient, rate)


def _remember(total: Tensor, term: Tensor, decay: Tensor) -> tuple[Tensor, Tensor]:
    total = term + decay * total
    return total, total
