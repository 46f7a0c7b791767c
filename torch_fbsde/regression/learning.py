"""How a basis learns: steps of descent on its weights and its coefficients together.

Every method first solves for the coefficients on the features as they are. `train` then lowers
what that regression leaves, on minibatches of its samples.

The steps are those of SOAP (Vyas et al., arXiv 2409.11321), which is Adam in the principal axes of
each layer's gradients. A small network's features are highly correlated, so it needs several times
fewer steps there than along its own parameters.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from torch_fbsde._algebra.linalg import identity
from torch_fbsde._core.clock import look_at_clock
from torch_fbsde._core.group import ALONE, Group
from torch_fbsde.bases.base import Basis
from torch_fbsde.regression.base import LeastSquares

_MOMENTUM, _MEMORY = 0.9, 0.99  # Adam's β₁ and β₂
_TURNING = 10  # The axes follow the gradients after so many steps, and at each of the first few.
_WIDEST = 512  # A longer side of a layer keeps its own axes.
_TINY = 1e-8
_STORED = ("moments", "axes", "grams")


class _Layer:
    """Parameters side by side as one matrix (R, C): a weight with its bias, or any other alone.

    Attributes:
        grams: For each side, the running mean of the gradient's square (R, R) or (C, C).
        axes: Their eigenvectors. A side that is too long has neither.
        moments: Adam's two (R, C), in those axes.
    """

    def __init__(self, parameters: list[Tensor]) -> None:
        self.parameters = parameters
        self._rows = len(torch.atleast_2d(parameters[0]))
        self._widths = [each.numel() // self._rows for each in parameters]
        like = self.joined(parameters)
        self.moments = {k: torch.zeros_like(like) for k in range(2)}
        self.axes = {
            k: identity(n, like).clone() for k, n in enumerate(like.shape) if 1 < n <= _WIDEST
        }
        self.grams = {k: torch.zeros_like(axes) for k, axes in self.axes.items()}

    def joined(self, tensors: list[Tensor]) -> Tensor:
        """(R, C), from one tensor like each parameter."""
        return torch.cat([each.detach().reshape(self._rows, -1) for each in tensors], 1)

    def note(self, gradient: Tensor) -> None:
        for side, gram in self.grams.items():
            own = gradient.T if side else gradient
            gram.addmm_(own, own.T, beta=_MEMORY, alpha=1 - _MEMORY)

    def turn(self) -> None:
        """One step of the power iteration for the axes. The moments follow."""
        for side, gram in self.grams.items():
            old = self.axes[side]
            image = torch.addmm(old, gram / (gram.trace() + 1e-30), old, beta=1e-6)
            order = (image * old).sum(0).argsort(descending=True, stable=True)
            self.axes[side] = new = torch.linalg.qr(image[:, order]).Q.contiguous()
            change = new.T @ old
            for k, by in enumerate((change, change.square())):
                self.moments[k] = self.moments[k] @ by.T if side else by @ self.moments[k]

    def step(self, gradient: Tensor, rate: float, count: int) -> None:
        mean, square = self.moments.values()
        left = self.axes.get(0)
        right = self.axes.get(1)
        gradient = _between(None if left is None else left.T, gradient, right)
        mean.lerp_(gradient, 1 - _MOMENTUM)
        square.lerp_(gradient.square(), 1 - _MEMORY)
        change = _between(
            left, mean / square.sqrt().add_(_TINY), None if right is None else right.T
        )
        rate *= (1 - _MEMORY**count) ** 0.5 / (1 - _MOMENTUM**count)
        for each, own in zip(
            self.parameters, change.split_with_sizes(self._widths, 1), strict=True
        ):
            each.detach().sub_(own.reshape(each.shape), alpha=rate)


def _between(left: Tensor | None, middle: Tensor, right: Tensor | None) -> Tensor:
    middle = middle if left is None else left @ middle
    return middle if right is None else middle @ right


class Descent:
    """For the parameters of `module` that ask for gradients. No step waits for the device.

    The processes of a `group` step along the mean of their gradients.
    """

    def __init__(self, module: nn.Module, group: Group = ALONE) -> None:
        self._group = group
        self._module = module
        self._parameters = [p for p in module.parameters() if p.requires_grad]
        groups: list[list[Tensor]] = []
        for each in self._parameters:
            before = groups[-1][-1] if groups else each
            if before.dim() == 2 and each.shape == before.shape[:1] and each.dtype == before.dtype:
                groups[-1].append(each)
            else:
                groups.append([each])
        self._layers = [_Layer(tables) for tables in groups]
        self._count = 0

    def _by_layer(self, tensors: Iterable[Tensor]) -> list[Tensor]:
        rest = iter(tensors)
        return [layer.joined([next(rest) for _ in layer.parameters]) for layer in self._layers]

    def step(self, outputs: Tensor, gradient: Tensor, rate: float) -> None:
        """Lower a mean loss over the `outputs` (B, ...), each of which has this `gradient`.

        The parameters' gradient is cut to unit length, and counts as zero if it is not finite.
        """
        look_at_clock()
        with torch.enable_grad():  # Handing autograd the gradient itself would import SymPy.
            loss = outputs.flatten() @ gradient.flatten()
        found = torch.autograd.grad(loss, self._parameters, materialize_grads=True)
        gradients = self._by_layer(found)
        if self._group.size > 1:
            vector_to_parameters(self._group.average(parameters_to_vector(gradients)), gradients)
        self._count = self._count + 1
        length = torch.cat([each.flatten() for each in gradients]).norm().clamp(min=len(outputs))
        for layer, own in zip(self._layers, gradients, strict=True):
            layer.note(own := own.div_(length).nan_to_num_(0))
            if self._count % _TURNING == 0 or self._count < _TURNING // 2:
                layer.turn()
            layer.step(own, rate, self._count)

    def state_dict(self) -> dict[str, Any]:
        layers = [{name: getattr(layer, name) for name in _STORED} for layer in self._layers]
        return {"module": self._module.state_dict(), "count": self._count, "layers": layers}

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        self._module.load_state_dict(stored["module"])
        self._count = stored["count"]
        for layer, own in zip(self._layers, stored["layers"], strict=False):
            for name in _STORED:
                for key, table in getattr(layer, name).items():
                    table.copy_(own[name][key])


RATE = 0.02  # of SOAP, for inputs and targets of unit size
_BATCH = 256  # samples. A smaller one would take as long, since a step is mostly overhead.
_PASSES = 2  # over the samples. After one, ten double wells stay 3% above their optimum.
_FEWEST_STEPS = 100  # SOAP's averages take about so many to settle.
_MOST_STEPS = 500  # Further samples make the batches larger, which is quicker than more steps.
_FIRM_RIDGE = 1e-3  # Descent cannot start from huge coefficients that cancel each other.


def is_learnable(basis: Basis) -> bool:
    return any(parameter.requires_grad for parameter in basis.parameters())


def train(
    module: nn.Module,
    squared_errors: Callable[[Tensor], Tensor],
    importance: Tensor,
    generator: torch.Generator,
    steps: int | None = None,
    rate: float = RATE,
    group: Group = ALONE,
) -> None:
    """Lower the mean of P squared errors, by changing the parameters of the `module`.

    Args:
        squared_errors: From the indices (B,) of some samples to their errors (B,), of unit size.
        importance: (P,): how often each sample is drawn. Its error is weighed by the inverse.
        steps: By default enough for two passes over the samples.
        rate: The learning rate, which falls to zero over the second half of the steps.
        group: Processes that each have samples of their own, and draw a batch for every step.
    """
    size = _BATCH
    if steps is None:
        drawn = int(group.agree(_PASSES * len(importance)))
        steps = min(max(drawn // _BATCH, _FEWEST_STEPS), _MOST_STEPS)
        size = max(drawn // steps, _BATCH) if steps == _MOST_STEPS else _BATCH
    batches = torch.multinomial(importance, steps * size, replacement=True, generator=generator)
    descent = Descent(module, group)
    for number, rows in enumerate(batches.view(steps, size)):
        with torch.enable_grad():
            errors = squared_errors(rows)
        decay = min(1, 2 * (1 - number / steps))
        descent.step(errors, 1 / importance[rows], rate * decay)


class TrainingSet(NamedTuple):
    """What the features should explain: T functions on each of S clouds."""

    inputs: Tensor  # (S, M, d)
    targets: Tensor  # (S, M, T)


class _Expansion(nn.Module):
    """φ(z) · α, with coefficients (S, K, T) for each function on each cloud."""

    def __init__(self, basis: Basis, coefficients: Tensor) -> None:
        super().__init__()
        self.basis = basis
        self._shape = coefficients.shape
        self.coefficients = nn.Parameter(coefficients.mT.flatten(0, 1).clone())  # (S T, K)

    def forward(self, clouds: Tensor, z: Tensor) -> Tensor:
        """(B, T), at the inputs `z` (B, d) of the `clouds` (B,)."""
        count, size, _ = self._shape
        coefficients = self.coefficients.view(count, -1, size)[clouds]
        return (coefficients * self.basis(z).unsqueeze(1)).sum(-1)


def learn_features(
    basis: Basis, training_set: TrainingSet, generator: torch.Generator, steps: int
) -> None:
    """Lower the residual of the regressions in the `training_set`, by changing the `basis`."""
    inputs, targets = training_set
    targets = targets - targets.mean(1, keepdim=True)
    targets = targets / targets.square().mean(1, keepdim=True).sqrt().clamp(min=1e-300)
    features = basis(inputs)
    coefficients = LeastSquares(_FIRM_RIDGE).inverse(features) @ features.mT @ targets
    residual = (features @ coefficients - targets).square().mean()
    if not residual > 0:
        return
    expansion = _Expansion(basis, coefficients)
    count = inputs.shape[1]

    def squared_errors(rows: Tensor) -> Tensor:
        clouds = rows // count
        samples = rows % count
        errors = expansion(clouds, inputs[clouds, samples]) - targets[clouds, samples]
        return errors.square().mean(-1) / residual

    train(expansion, squared_errors, inputs.new_ones(len(inputs) * count), generator, steps)
