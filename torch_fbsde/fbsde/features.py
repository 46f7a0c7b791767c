"""The default features of a general FBSDE, and the search for summaries of its state."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.differences import gradient_of
from torch_fbsde._core.group import ALONE, Group
from torch_fbsde.backward.recursion import Sample
from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.bases.concat import Concat, Piecewise, Terminal
from torch_fbsde.fbsde.value import ORDERS, EquationValue, Summaries, roughness, summary_basis
from torch_fbsde.problems.equation import Equation
from torch_fbsde.regression.base import BatchedRegressor, Fit, LeastSquares
from torch_fbsde.sampling.paths import ForwardPaths
from torch_fbsde.values.frames import CLOUD_RADIUS

_PENALTIES = -11, 0, 34  # per sample: from 1e-11 to 1, in so many steps
_EXACT = 1e-6  # of the targets' variance


class Smoothing(BatchedRegressor):
    """Least squares with the penalty λ |roughness × α|². Each fit takes the most likely λ.

    `roughness` is (K,), and the first feature is the constant, which is free.
    """

    def __init__(self, roughness: Tensor) -> None:
        self.roughness = roughness

    def _modes(
        self, features: Tensor, group: Group = ALONE
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The count of samples, and the means, energies and coefficients of uncorrelated modes."""
        gram = group.sum(features.mT @ features)
        rough = self.roughness.to(features)
        count = gram[..., :1, 0]
        means = gram[..., 0, :] / count
        covariance = gram / count.unsqueeze(-1) - means.unsqueeze(-1) * means.unsqueeze(-2)
        energies, modes = torch.linalg.eigh((covariance / rough.outer(rough)).nan_to_num(0, 0, 0))
        return count, means, energies.clamp(min=0), modes / rough.unsqueeze(-1)

    @staticmethod
    def _choose(count: Tensor, energies: Tensor, along: Tensor, variance: Tensor) -> Tensor:
        """(..., 1): λ, for targets with this `variance` and covariances `along` the modes."""
        penalties = torch.logspace(*_PENALTIES, dtype=energies.dtype, device=energies.device)
        damped = energies.unsqueeze(-2) + penalties.unsqueeze(-1)
        left = variance - (along.square().unsqueeze(-2) / damped).sum(-1)
        surprise = count * left.maximum(1e-12 * variance).clamp(min=1e-300).log()
        surprise += (damped / penalties.unsqueeze(-1)).log().sum(-1)
        return penalties[surprise.argmin(-1, keepdim=True)]

    def prepare(self, features: Tensor, group: Group = ALONE, seed: int = 0) -> Fit:
        count, means, energies, modes = self._modes(features, group)

        def fit(row: int, targets: Tensor) -> Tensor:
            mean = group.mean(targets, 0)
            centred = targets - mean
            sums = torch.cat([centred @ features[row], centred.square().sum(0, keepdim=True)])
            moments = group.sum(sums) / count[row]
            along = moments[:-1] @ modes[row]
            penalty = self._choose(count[row], energies[row], along, moments[-1:])
            coefficients = modes[row] @ (along / (energies[row] + penalty))
            coefficients[0] += mean - means[row] @ coefficients
            return coefficients

        return fit

    def unexplained(self, features: Tensor, targets: Tensor) -> float:
        """As the function of that name, for these fits."""
        count, _, energies, modes = self._modes(features)
        centred = targets - targets.mean(-1, keepdim=True)
        variance = centred.square().mean(-1, keepdim=True)
        along = (centred.unsqueeze(1) @ features @ modes)[:, 0] / count
        damped = energies + self._choose(count, energies, along, variance)
        left = variance[:, 0] - (along.square() / damped * (2 - energies / damped)).sum(-1)
        return _pooled(left, variance[:, 0], (1 + (energies / damped).sum(-1)) / count[:, 0])


def _pooled(left: Tensor, variance: Tensor, freedom: Tensor | float) -> float:
    shares = (left / variance).where(variance > 0, 0).nan_to_num(torch.inf).clamp(min=0) + _EXACT
    return float(
        (shares / (1 - torch.as_tensor(freedom, device=left.device).clamp(max=0.99)) ** 2)
        .log()
        .mean()
        .exp()
    )


def _residuals(features: Tensor, columns: Tensor) -> Tensor:
    inverse = LeastSquares(1e-6).inverse(features)
    return columns - features @ (inverse @ (features.mT @ columns))


def unexplained(features: Tensor, targets: Tensor) -> float:
    """The share of variance that S least-squares fits leave, by generalised cross-validation.

    It is their geometric mean, for `features` (S, M, K) and `targets` (S, M).
    """
    centred = (targets - targets.mean(-1, keepdim=True)).unsqueeze(-1)
    left, variance = (
        part.square().mean((1, 2)) for part in (_residuals(features, centred), centred)
    )
    return _pooled(left, variance, features.shape[-1] / features.shape[-2])


def explained_by_each(features: Tensor, extras: Tensor, targets: Tensor) -> Tensor:
    """(E,): the mean share of what `features` leave that each of `extras` (S, M, E) explains."""
    both = _residuals(features, torch.cat([extras, targets.unsqueeze(-1)], -1))
    return torch.cosine_similarity(both[..., :-1], both[..., -1:], 1, 1e-100).square().mean(0)


_SMALL = 1e-4  # of the targets' variance: features that leave less are kept
_GAIN = 0.997  # A change of features must leave at most this share of what was unexplained.
_TRIAL_ORDER = 4  # low beside `ORDERS`, since there are many trials
_MOST_LINES = 4  # summaries that enter only linearly


def fixed_basis(equation: Equation) -> nn.Module:
    """Features of the terminal function, and polynomials whose order falls with the dimension."""
    dim = equation.state_dim
    if dim == 1 and equation.start is not None:  # Its paths are spread out from the first.
        return Concat(Chebyshev(14, bounded=True), Chebyshev(2))
    if dim == 1:  # A kink needs a high order only near the end. Earlier, that would fit noise.
        late = float(torch.lerp(equation.times[0], equation.times[-1], 0.7))
        return Piecewise(
            *(Concat(Chebyshev(k, bounded=True), Chebyshev(2)) for k in (7, 14)),
            switch_times=[late],
        )
    order = {2: 7, 3: 4, 4: 3, 5: 3}.get(dim, 2 if dim <= 10 else 0)
    polynomials = [Chebyshev(order, bounded=True)] if order else []
    return Concat(*polynomials, Chebyshev(2 if dim <= 3 else 1), Terminal())


def better_summaries(
    value: EquationValue, candidates: Summaries, samples: list[Sample]
) -> Summaries | None:
    """The `candidates` that explain the `samples` of a pass better than its own features."""
    targets = torch.stack([sample.targets for sample in samples])
    own = torch.stack([value.features(step, x) for step, x, _ in samples])
    judge = Smoothing(roughness(value.basis)).unexplained if value.summaries else unexplained
    to_beat = judge(own, targets)
    if to_beat < _SMALL:
        return None
    table = torch.stack([candidates(step, x) for step, x, _ in samples])
    search = _SummarySearch(table, targets, len(candidates.names))
    joint = search.joint()
    chosen, left = search.with_lines(joint)
    if not left < _GAIN * to_beat:
        return None
    return candidates.only([candidates.names[k] for k in chosen], len(joint))


class _SummarySearch:
    """A greedy choice among the first `count` columns of `table` (S, M, ·). The rest are states."""

    def __init__(self, table: Tensor, targets: Tensor, count: int) -> None:
        offsets = table - table.mean(1, keepdim=True)
        deviations = offsets.square().mean(1, keepdim=True).sqrt()
        varies = deviations > 1e-9 * table.abs().amax(1, keepdim=True)
        self._table = torch.where(varies, offsets / (CLOUD_RADIUS * deviations), 0.0)
        self._targets = targets
        self._states = list(range(count, table.shape[-1]))
        usable = table.isfinite().all(1).all(0) & varies.any(0)[0]
        some = self._table[:, :64].flatten(0, 1)
        alike = torch.cosine_similarity(some.unsqueeze(1), some.unsqueeze(2), 0)
        repeated = (alike > 1 - 1e-12).triu(1).any(0)
        self._open = [k for k in range(count) if usable[k] and not repeated[k]]

    def _features(self, joint: list[int], lines: Sequence[int] = ()) -> tuple[Tensor, float]:
        """(S, M, K), and the share of the targets' variance that they leave."""
        z = self._table[..., [*joint, *lines, *self._states]]
        basis = summary_basis(len(joint), z.shape[-1]).build(z[0])
        features = basis(z)
        return features, Smoothing(roughness(basis)).unexplained(features, self._targets)

    def joint(self) -> list[int]:
        """The columns that act together."""
        chosen: list[int] = []
        best = [0]
        least = torch.inf
        while len(chosen) < len(ORDERS) and (others := [k for k in self._open if k not in chosen]):
            trial = Chebyshev(_TRIAL_ORDER, bounded=True)
            trial.build(self._table[0, :, : len(chosen) + 1])

            def left_with(k: int, trial: Chebyshev = trial) -> float:
                z = self._table[..., [*chosen, k]]
                return unexplained(torch.cat([trial(z).mT, z.mT], 1).mT, self._targets)

            chosen.append(min(others, key=left_with))
            _, left = self._features(chosen)
            if not left < _GAIN * least:
                break
            best = list(chosen)
            least = left
        return best

    def with_lines(self, joint: list[int]) -> tuple[list[int], float]:
        """The `joint` columns and any that help as lines, with what they leave unexplained."""
        lines: list[int] = []
        features, least = self._features(joint)
        while len(lines) < _MOST_LINES and (others := sorted({*self._open} - {*joint, *lines})):
            gains = explained_by_each(features, self._table[..., others], self._targets)
            more = [*lines, others[int(gains.argmax())]]
            features, left = self._features(joint, more)
            if not left < _GAIN * least:
                break
            lines = more
            least = left
        return joint + lines, least


_PATHS = 512, 8  # The fewest paths in all, and per state.
_MOST_CURVED = 3e7  # numbers in the table of Hessians


class Sketch:
    """Fills the tables of all `Summaries`, from gradients. A gradient is n numbers per path.

    The directions are the principal axes of the paths' costates. The quadratic is that which best
    follows the gradient of one noise-free step of the equation from the next step's quadratic.
    For linear dynamics and quadratic costs, that is the Riccati recursion.
    """

    def __init__(self, equation: Equation) -> None:
        self.equation = equation
        n = equation.state_dim
        names = Summaries.candidates(equation)
        self._count = max(_PATHS[0], _PATHS[1] * n)
        if (equation.steps + 1) * n * n > _MOST_CURVED:
            names.remove("quadratic")
        self.summaries = Summaries(equation, names)

    def draw(self, paths: ForwardPaths, trend: Tensor) -> None:
        """Go back along the `paths`. `trend` (3, n) is that of the fixed features."""
        for cloud in paths.backward():
            if cloud.drive is None:
                self._begin(cloud.states[0])
                continue
            increments = cloud.drive[:, : self._count, : self.equation.noise_dim]
            for row in reversed(range(len(cloud.states))):
                self._step(cloud.first + row, cloud.states[row, : self._count], increments[row])
        self.summaries.widths[-1] = self.summaries.widths[-2]
        self.summaries.trend.copy_(trend)

    def _begin(self, x: Tensor) -> None:
        with torch.enable_grad():
            free = x.clone().requires_grad_()
            y = self.equation.terminal(free)
            gradient = gradient_of(y, free, keep_graph=False).nan_to_num(0, 0, 0)
        steepest = gradient.abs().amax(0)
        self.summaries.weights.copy_((steepest / steepest.max()).nan_to_num(1))
        self._final = x[: self._count]
        self._costates = gradient[: self._count]
        self._unit = torch.where(x.std(0) > 0, x.std(0), 1.0)
        self._record(self.equation.steps, self._final, y.detach()[: self._count], self._costates)

    def _quadratic(self, step: int, x: Tensor) -> tuple[Tensor, Tensor]:
        """Its value (M,) and gradient (M, n)."""
        tables = self.summaries
        offset = x - tables.centres[step]
        slope = tables.slopes[step]
        bend = offset @ tables.hessians[step] if tables.hessians.numel() else 0 * offset
        return self._level + (offset * (slope + bend / 2)).sum(-1), slope + bend

    def _step(self, step: int, x: Tensor, increment: Tensor) -> None:
        equation = self.equation
        tables = self.summaries
        t = equation.times[step]
        dt = equation.dt[step]
        with torch.enable_grad():
            free = x.clone().requires_grad_()
            y, gradient = self._quadratic(step + 1, free)
            diffusion = equation.diffusion(t, free, y)
            z = equation.pull(diffusion, gradient)
            uncontrolled = free + dt * equation.drift(t, free, y, z)
            backup = self._quadratic(step + 1, uncontrolled)[0] + dt * equation.driver(
                t, free, y, z
            )
            moved = ((uncontrolled + equation.push(diffusion, increment)) * self._costates).sum(-1)
            earned = moved + dt * equation.driver(t, free, y.detach(), z.detach())
            slopes, self._costates = (
                torch.autograd.grad(total.sum(), free, retain_graph=True)[0].nan_to_num(0, 0, 0)
                for total in (backup, earned)
            )
        self._record(step, x, backup.detach(), slopes)
        to_come = (self._final - x).var(0) * (tables.weights > 0) / (tables.weights > 0).sum()
        widths = torch.stack([to_come.sum(), to_come @ tables.weights.square()]).sqrt()
        tables.widths[step] = torch.where(widths > 0, widths, 1.0)

    def _record(self, step: int, x: Tensor, y: Tensor, gradient: Tensor) -> None:
        """Fit the step's quadratic to values (M,) and gradients (M, n), and find its directions."""
        tables = self.summaries
        tables.centres[step] = x.mean(0)
        tables.slopes[step] = gradient.mean(0)
        if tables.hessians.numel():
            offset = x - tables.centres[step]
            hessian = LeastSquares(1e-6).inverse(offset) @ (offset.T @ gradient)
            tables.hessians[step] = (hessian + hessian.T) / 2
        self._level: Tensor | float = 0.0
        self._level = (y - self._quadratic(step, x)[0]).mean()
        costates = self._costates * self._unit
        axes = torch.linalg.eigh((costates.T @ costates).nan_to_num(0, 0, 0)).eigenvectors
        leading = axes.flip(-1)[:, : tables.directions.shape[-1]]
        tables.directions[step, :, : leading.shape[-1]] = leading / self._unit.unsqueeze(-1)
