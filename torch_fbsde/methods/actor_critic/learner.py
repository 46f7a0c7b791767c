"""One round of learning: sample paths, regress the value on them, and improve the law."""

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
from torch_fbsde._core.random import normal, stream
from torch_fbsde._native import Loop
from torch_fbsde.bases.network import Network
from torch_fbsde.methods.actor_critic.critic import Samples, ValueFit
from torch_fbsde.methods.actor_critic.descent import Descent
from torch_fbsde.methods.actor_critic.episodes import Episodes, Jumps, Sampler
from torch_fbsde.methods.actor_critic.normalisation import Survey
from torch_fbsde.models.base import Model
from torch_fbsde.models.penalty import Penalty
from torch_fbsde.policies.learned import LearnedLaw
from torch_fbsde.sampling.simulator import Rollouts
from torch_fbsde.values.encoding import Encoding, clocks_of
from torch_fbsde.values.learned import LearnedValue

WIDTH = 64  # of the networks' layers
_BATCH = 1024  # states per step of Adam
_LAW_STEPS, _VALUE_STEPS = 4, 8  # per round
_LAW_RATE, _VALUE_RATE = 1.5e-3, 3e-3
_SLOWEST_VALUE = 0.2  # of its rate. It has to keep up with the law to the end.
_CLONING_STEPS, _CLONING_RATE = 1000, 1e-2
_RETURN_MEMORY = 0.15  # of the horizon: how far ahead a value's target follows its path,
_COSTATE_MEMORY = 0.5  # and a costate
_SURPRISE = 1.0  # of the value: the most that a costate may differ from the fitted one
_LARGEST_GRADIENT = 100.0  # times the usual one
_SATURATED = 0.3  # the weight of states at which the control is at a limit
_JUMPING = 0.25  # of the paths
_KICK = 1.5  # times the scatter of the states
_LAW_JOB, _VALUE_JOB = 0, 1  # in the order in which they are adopted


class Practice(NamedTuple):
    """What one round saw."""

    samples: Samples
    ends: Tensor  # (M, n): the final states of the paths from the start that made no jump


class Learner:
    """A law and a value in training. Their networks are float32, which is twice as fast.

    Several processes share a round's paths. Then one trains the value while another trains the
    law, and all end the round with the weights that one process would have.
    """

    def __init__(
        self,
        model: Model,
        survey: Survey,
        angles: list[int],
        basis: nn.Module | None,
        penalty: Penalty | None,
        widths: Tensor,
        seed: int,
        group: Group,
    ) -> None:
        self.model, self.survey, self.penalty, self._group = model, survey, penalty, group
        is_wide = model.domain is not None
        tables = survey.centre, survey.spread, clocks_of(model.times)
        encoding = Encoding(*tables, angles=angles, periodic=model.periodic)
        network = Perceptron([encoding.size, WIDTH, WIDTH, model.control_dim], stream(seed, "law"))
        for table in network.layers()[-1]:
            table.mul_(0.1)
        self.law = LearnedLaw(
            encoding,
            network.to(model.device, torch.float32),
            *(model.times.clone(), survey.middle, survey.reach),
            limits=model.limits,
            is_wide=is_wide,
        )
        self.law.system = model.transition.dynamics
        self.value = value = LearnedValue(
            model.times, encoding, Network(WIDTH) if basis is None else basis, seed, is_wide
        )
        value.floor.copy_(survey.floor)
        value.height.copy_(survey.height)
        if basis is None:
            value.basis.float()
            value.coefficients.data = value.coefficients.float()
        self.fit, self._descent = ValueFit(value), Descent(network)
        self._sampler = Sampler(model, self.law, survey, penalty, widths)
        self._usual_gradient = 0.0
        self._sum = Loop(_remember)
        infinite = survey.reach.new_tensor([[-math.inf], [math.inf]])
        limits = infinite if model.limits is None else model.limits
        self._limits = ((limits - survey.middle) / survey.reach).float()  # of the outputs

    def saved(self) -> dict[str, Any]:
        """A copy of the whole state. Every process must call this, since each has a part of it."""
        if self._group.size > 1:
            self._group.adopt(self._descent.moments(), self.fit.descent.moments())
        return copy.deepcopy(self.state_dict())

    def state_dict(self) -> dict[str, Any]:
        """Among several processes, it is whole only if no round was made since `saved`."""
        return {
            "survey": list(self.survey),
            "law": self._descent.state_dict(),
            "value": self.fit.descent.state_dict(),
            "usual_gradient": self._usual_gradient,
        }

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        self._descent.load_state_dict(stored["law"])
        self.fit.descent.load_state_dict(stored["value"])
        self._usual_gradient = stored["usual_gradient"]

    def snapshot(self) -> tuple[LearnedValue, LearnedLaw]:
        """Copies in float64."""
        law, value = copy.deepcopy((self.law, self.value), {id(self.law.system): self.law.system})
        for module in (law.network, value):
            module.double().requires_grad_(False).zero_grad()
        return value, law

    def imitate(self, paths: Rollouts, *key: object) -> None:
        """Fit the law to the controls of these paths."""
        law, (lower, upper), generator = self.law, self._limits, stream(*key)
        steps = torch.arange(self.model.steps, device=lower.device).unsqueeze(1)
        inputs = law.encoding(steps, paths.states[:-1]).flatten(0, 1).float()
        targets = ((paths.controls - law.middle) / law.reach).flatten(0, 1).float()
        descent = Descent(law.network)
        for k in range(_CLONING_STEPS):
            rows = torch.randint(len(inputs), (_BATCH // 2,), generator=generator)
            with torch.enable_grad():
                outputs = law.network(inputs[rows])
            miss = outputs.detach() - targets[rows]
            beyond = outputs.detach().clamp(lower, upper) == targets[rows]
            gradient = (miss / 0.3).clamp(-1, 1) * torch.where(beyond, 0.03, 1.0)
            descent.step(outputs, gradient, _CLONING_RATE * (1 - k / _CLONING_STEPS))

    def practise(
        self, starts: Tensor, places: Tensor | None, pace: float | None, *key: object
    ) -> Practice:
        """One round, from `starts` (M, n). Some paths jump on the way, and some to `places`.

        `pace` scales the learning rates. With None, only the value is fitted, to whole paths.
        """
        model, generator, paths = self.model, stream(*key), len(starts)
        group = self._group if paths >= self._group.size else Group()
        own, knots = group.share(paths), self._sampler.knots
        join = functools.partial(group.join, dim=1, count=paths)
        noise = normal((model.steps, paths, model.noise_dim), generator).to(starts)
        jumps = self._jumps(paths, places, generator)
        episodes = self._sampler.sample(
            starts[own], noise[:, own], Jumps(*(part[:, own] for part in jumps))
        )
        last, last_gradient = self._sampler.terminal(episodes.states[-1])
        self.fit.admit(knots, to_go(join(torch.cat([episodes.costs, last[None]]))))
        values, gradients, sizes = self.fit.evaluate(knots, episodes.states, episodes.inputs)
        values[-1], gradients[-1] = last, last_gradient
        targets = self._targets(episodes, values, gradients, sizes, pace is None)
        if pace is not None:
            slopes = self._slopes(episodes, gradients[1:], sizes, join(sizes[:1]).median())
            slopes, outputs = join(slopes), join(episodes.outputs)
        inputs = join(episodes.inputs)
        samples = Samples(
            knots.repeat_interleave(paths), inputs.flatten(0, 1), join(targets).flatten()
        )
        ends = join(episodes.states[-1:])[0, ~jumps.offsets.any(-1).any(0)]
        rate = _VALUE_RATE * (1 if pace is None else max(pace, _SLOWEST_VALUE))
        for _ in range(_VALUE_STEPS * (4 if pace is None else 1)):
            batch = samples.draw(_BATCH, generator)
            if group.does(_VALUE_JOB):
                self.fit.train(batch, rate)
        if pace is not None:
            slopes = self._normalised(slopes)
            if group.does(_LAW_JOB):
                self._improve(inputs[:-1], outputs, slopes, _LAW_RATE * pace, generator)
        group.adopt(self._descent.weights(), self.fit.descent.weights())
        return Practice(samples, ends)

    def _jumps(self, paths: int, places: Tensor | None, generator: torch.Generator) -> Jumps:
        """They show the value and the law where the noise leads rarely, or never."""
        x0, legs = self.model.x0, len(self._sampler.knots) - 1
        kept, offsets = x0.new_ones(legs, paths, 1), x0.new_zeros(legs, paths, len(x0))
        count = min(round(_JUMPING * paths) + (0 if places is None else len(places)), paths)
        at = torch.randint(legs, (count,), generator=generator), torch.arange(-count, 0)
        offsets[at] = _KICK * self.survey.scatter * normal((count, len(x0)), generator).to(x0)
        if places is not None:
            at = at[0][-len(places) :], at[1][-len(places) :]
            kept[at], offsets[at] = 0.0, places
        return Jumps(kept, offsets)

    def _decay(self, memory: float) -> Tensor:
        """(S, 1): what each leg leaves of a trace that lasts for this part of the horizon."""
        durations = self.model.times[self._sampler.knots].diff()
        return (-durations / (memory * durations.sum())).exp().unsqueeze(1)

    def _targets(
        self, episodes: Episodes, values: Tensor, gradients: Tensor, sizes: Tensor, whole: bool
    ) -> Tensor:
        """(S + 1, M): the backward equation along each path, Y = Y' + cost − Z ΔW.

        The last term has the mean zero and cancels most of the noise. Y' fades into the fit.
        """
        most = sizes[:-1] / 2
        martingale = (gradients[:-1] * episodes.pushes).sum(-1).clamp(-most, most)
        errors = episodes.costs + values[1:] - values[:-1] - (0 if whole else martingale)
        decay = episodes.unbroken * (1 if whole else self._decay(_RETURN_MEMORY))
        given = errors * episodes.unbroken, decay
        sums = self._sum.scan((torch.zeros_like(values[0]),), (), given, reverse=True)[1]
        return torch.cat([values[:-1] + sums, values[-1:]])

    def _slopes(self, episodes: Episodes, fitted: Tensor, sizes: Tensor, usual: Tensor) -> Tensor:
        """(S, M, m): of the cost-to-go in the law's outputs, less where `sizes` exceed `usual`."""
        part = self._decay(_COSTATE_MEMORY) * episodes.unbroken.roll(-1, 0)
        part[-1] = 0
        trust = torch.stack([part, _SURPRISE * sizes[1:]], -1)
        # A weight that depends on the state alone leaves the best control there as it is.
        weights = episodes.unbroken * (usual / sizes[:-1]).clamp(max=1).sqrt()
        return self._sampler.gradients(episodes, fitted, trust) * weights.unsqueeze(-1)

    def _normalised(self, slopes: Tensor) -> Tensor:
        """In units of their recent size."""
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
        """Move the law's `outputs` (S, M, m) at the `inputs` (S, M, d) down the `slopes`."""
        inputs, before, gradients = (t.flatten(0, 1).float() for t in (inputs, outputs, slopes))
        for rows in torch.randint(len(inputs), (_LAW_STEPS, _BATCH), generator=generator):
            with torch.enable_grad():
                outputs = self.law.network(inputs[rows])
            now = outputs.detach()
            # Beyond a limit, an output settles where its excess balances the push on it.
            gradient, excess = gradients[rows] + now - before[rows], now - now.clamp(*self._limits)
            gradient = torch.where(excess != 0, _SATURATED * (gradient + excess), gradient)
            self._descent.step(outputs, gradient, rate)


def _remember(total: Tensor, term: Tensor, decay: Tensor) -> tuple[Tensor, Tensor]:
    total = term + decay * total
    return total, total
