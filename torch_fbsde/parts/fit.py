"""What a backward pass returns, and how a basis learns from it."""

from __future__ import annotations

import math
from typing import NoReturn

import torch
from torch import Tensor, nn

from torch_fbsde._core.arguments import as_count, as_positive
from torch_fbsde._core.group import ALONE, Group
from torch_fbsde._core.mode import solver_mode
from torch_fbsde._core.random import stream
from torch_fbsde.parts.greedy import ValueFunction
from torch_fbsde.parts.knots import Targets, hats, knots_of
from torch_fbsde.regression.learning import RATE, is_learnable, train
from torch_fbsde.values.local import CorrectedValue

_LOSS_SAMPLES = 4096  # About so many of the samples make up a loss or a residual.
_EVEN_SHARE = 0.1  # Beside its share by size, each sample has this much weight in the draw.


class BackwardFit:
    """The result of `backward_pass`.

    Attributes:
        value: The one that was fitted.
        residual: The root mean square of the regression's errors. For a polynomial it is relative
            to the targets' deviation, at the worst of a few steps. For other features it counts
            the errors of values and slopes, relative to the targets' slopes.
        condition: Of a polynomial's regressions, or else None.
        samples: For features, what they should explain, and at which steps and states. Or None.
        group: The processes that share the pass. The `samples` are those of this one.
        failure: If the pass diverged and left the value as it was, why. Otherwise "".

    Examples:
        >>> problem = fb.systems.pendulum(dt=0.1)
        >>> paths = fb.simulate(problem, 0, paths=200, exploration=1.0)
        >>> fb.backward_pass(problem, paths, fb.ValueFunction(problem)).residual < 0.1
        True
    """

    def __init__(
        self,
        value: ValueFunction,
        residual: float,
        condition: float | None = None,
        samples: tuple[Targets, Targets] | None = None,
        failure: str = "",
        group: Group = ALONE,
    ) -> None:
        self.group = group
        self.value = value
        self.residual = residual
        self.condition = condition
        self.failure = failure
        self.samples = None if samples is None else samples[0]
        self._held_out = None if samples is None else samples[1]

    @property
    def loss(self) -> Tensor:
        """The square of the residual under the basis as it is now, with gradients in its weights.

        The targets and the coefficients are held fixed, so an optimiser may take many steps on it.
        """
        if self.samples is None:
            loss = self.value.times.new_tensor(self.residual**2)
            # After a pass that diverged, an optimiser gets gradients of zero.
            loss = loss + 0 * sum(each.sum() for each in self.value.basis.parameters())
        else:
            loss = relative_error(self.value, self.samples)
        if not is_learnable(self.value.basis):
            loss.backward = _refuse_to_learn  # type: ignore[method-assign]
        return loss

    @property
    def held_out_residual(self) -> float | None:
        """The residual as it is now, on an eighth of the paths that was not fitted.

        It is None for a polynomial, which is fitted to all of them.
        """
        if self.failure and not self.value.is_stepwise:
            return math.nan
        if self._held_out is None or not len(self._held_out.steps):
            return None
        with solver_mode():
            return math.sqrt(relative_error(self.value, self._held_out))


def _refuse_to_learn(*arguments: object, **options: object) -> NoReturn:
    raise ValueError(
        "The basis has no parameter that learns. Pass one such as MLP(), leave out learn=False, or "
        "call requires_grad_() on its parameters."
    )


def _corrected(value: ValueFunction) -> CorrectedValue:
    assert isinstance(value.fitted, CorrectedValue)
    return value.fitted


def _squared_errors(value: CorrectedValue, samples: Targets, table: Tensor) -> Tensor:
    """(P,): |v − y|² + |spread × (∇v − p)|², if the coefficients are `table` (N + 1, K)."""
    level, gradient = value.correction(samples.steps, samples.states, table)
    slope_errors = samples.spreads * (gradient - samples.gradients)
    return (level - samples.values).square() + slope_errors.square().sum(-1)


def relative_error(value: ValueFunction, samples: Targets) -> Tensor:
    """(): their mean over some of the `samples`, relative to the size of the targets' slopes."""
    stride = 1 + len(samples.steps) // _LOSS_SAMPLES
    some = samples.pick(torch.arange(0, len(samples.steps), stride)).like(value.times)
    size = some.sizes.mean()
    errors = _squared_errors(_corrected(value), some, value.coefficients.detach())
    return errors.mean() / size.clamp(min=torch.finfo(size.dtype).tiny)


class _Trained(nn.Module):
    """A basis, with a change (J, K) of its coefficients at the knots."""

    def __init__(self, value: CorrectedValue, size: Tensor) -> None:
        super().__init__()
        self.basis = value.basis
        self._hats = size * hats(knots_of(len(value.times) - 1), value.times)
        self._first = value.coefficients.detach().clone()
        self._in_use = value.in_use
        self.change = nn.Parameter(size.new_zeros(self._hats.shape[1], value.basis.size))

    def coefficients(self) -> Tensor:
        """(N + 1, K)."""
        return self._first + self._in_use(self._hats @ self.change)


def train_basis(
    fit: BackwardFit, steps: int | None = None, rate: float = RATE, seed: int = 0
) -> None:
    """Lower `fit.loss` by training the basis of its value, as `Girsanov` does.

    These are steps of SOAP on minibatches. The coefficients move along with the features, and
    steps at which the value is steep are drawn more often.

    Args:
        fit: From `backward_pass`.
        steps: How many. By default enough for two passes over the samples, and at least 100.
        rate: The learning rate, which falls to zero over the second half of the steps.
        seed: Of the minibatches.

    Raises:
        ValueError: If the basis has no parameter that learns.

    Examples:
        >>> problem = fb.systems.pendulum(dt=0.1)
        >>> paths = fb.simulate(problem, 0, paths=200, exploration=1.0)
        >>> fit = fb.backward_pass(problem, paths, fb.ValueFunction(problem, fb.MLP(8, [])))
        >>> fb.train_basis(fit)
        >>> fit.loss.item() < fit.residual**2
        True
    """
    steps = None if steps is None else as_count("steps", steps)
    rate = as_positive("rate", rate)
    if not is_learnable(fit.value.basis):
        _refuse_to_learn()
    if fit.samples is None:  # The pass diverged, so there is nothing to learn from.
        return
    with solver_mode():
        value = _corrected(fit.value)
        samples = fit.samples.like(value.times)
        generator = stream(seed, "train", device=value.times.device)
        _descend(value, samples, steps, rate, generator, fit.group)


def _descend(
    value: CorrectedValue,
    samples: Targets,
    steps: int | None,
    rate: float,
    generator: torch.Generator,
    group: Group,
) -> None:
    energies = (samples.spreads * samples.gradients).square().sum(-1)
    energy = group.mean(energies, 0)
    if not energy > 0:
        return
    by_step = torch.zeros_like(value.times).index_add(0, samples.steps, energies).sqrt()
    weights = by_step[samples.steps]
    weights = weights / weights.mean() + _EVEN_SHARE
    trained = _Trained(value, energy.sqrt())

    def squared_errors(rows: Tensor) -> Tensor:
        return _squared_errors(value, samples.pick(rows), trained.coefficients()) / energy

    train(trained, squared_errors, weights, generator, steps, rate, group)
    value.coefficients.copy_(trained.coefficients())
