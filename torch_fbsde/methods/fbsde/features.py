"""The default features of a general FBSDE: fixed ones, or summaries that explain its value."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_fbsde.backward.recursion import Sample
from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.bases.concat import Concat, Piecewise
from torch_fbsde.bases.terminal import Terminal
from torch_fbsde.problems.equation import Equation
from torch_fbsde.regression.smoothing import Smoothing, explained_by_each, unexplained
from torch_fbsde.values.equation import EquationValue
from torch_fbsde.values.frames import CLOUD_RADIUS
from torch_fbsde.values.summaries import ORDERS, Summaries, roughness, summary_basis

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
    """Those `candidates` that explain the `samples` of a pass better than its own features."""
    targets = torch.stack([sample.targets for sample in samples])
    own = torch.stack([value.features(step, x) for step, x, _ in samples])
    judge = Smoothing(roughness(value.basis)).unexplained if value.summaries else unexplained
    if (to_beat := judge(own, targets)) < _SMALL:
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
        self._targets, self._states = targets, list(range(count, table.shape[-1]))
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
        best, least = [0], torch.inf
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
            best, least = list(chosen), left
        return best

    def with_lines(self, joint: list[int]) -> tuple[list[int], float]:
        """Those and the columns that help as linear terms, with what all leave unexplained."""
        lines: list[int] = []
        features, least = self._features(joint)
        while len(lines) < _MOST_LINES and (others := sorted({*self._open} - {*joint, *lines})):
            gains = explained_by_each(features, self._table[..., others], self._targets)
            more = [*lines, others[int(gains.argmax())]]
            features, left = self._features(joint, more)
            if not left < _GAIN * least:
                break
            lines, least = more, left
        return joint + lines, least
