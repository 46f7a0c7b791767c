"""One step of the Bellman equation."""

from __future__ import annotations

from torch import Tensor

from torch_fbsde._algebra.linalg import quadratic_form
from torch_fbsde.backward.backups.affine import AffineBackup
from torch_fbsde.models.transition import ControlTerms
from torch_fbsde.sampling.paths import Cloud


class OneStep(AffineBackup):
    """dt (q + ½ uᵀRu) + E v(x + dt (f + G u) + Σ ΔW), which holds at any sample point x."""

    def _per_sample(self, cloud: Cloud) -> list[Tensor]:
        return [cloud.states]

    def _target(self, step: Tensor, t: Tensor, dt: Tensor, *per_sample: Tensor) -> tuple[Tensor]:
        running, uncontrolled, slope, factor, weight, x = per_sample
        terms = ControlTerms(uncontrolled, slope, weight)
        u = self.policy.decide(step, terms)
        mean = self.model.step(t, x, u, dt, terms)
        expected = self.value.expected(step, mean, factor if self._noisy else None)
        return (running + quadratic_form(weight, u) + expected,)
