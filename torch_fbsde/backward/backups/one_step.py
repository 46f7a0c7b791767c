"""One step of the Bellman equation."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import quadratic_form
from torch_fbsde.backward.backups.control import ControlBackup
from torch_fbsde.models.transition import ControlTerms
from torch_fbsde.sampling.paths import Cloud


class OneStep(ControlBackup):
    """dt (q + ½ uᵀRu) + E v(x + dt (f + G u) + Σ ΔW), which holds at any sample point x."""

    def _per_sample(self, cloud: Cloud) -> list[Tensor]:
        return [cloud.states]

    def _target(self, step: Tensor, t: Tensor, dt: Tensor, *per_sample: Tensor) -> tuple[Tensor]:
        running, coast, slope, factor, weight, x = per_sample
        terms = ControlTerms(coast, slope, weight)
        u = self.law.decide(step, terms)
        mean = self.model.step(t, x, u, dt, terms)
        if self.value.basis.is_quadratic:
            value, _, hessian = self.value.jet(step, mean)
            expected = value + 0.5 * ((hessian @ factor) * factor).sum((-2, -1))
        elif self._noisy:
            # A ± pair along each noise channel has the right mean and covariance.
            channels = factor.shape[-1]
            offsets = math.sqrt(channels) * factor.mT
            points = mean.unsqueeze(-2) + torch.cat([offsets, -offsets], -2)
            expected = self.value.at(step, points).sum(-1) / (2 * channels)
        else:
            expected = self.value.at(step, mean)
        return (running + quadratic_form(weight, u) + expected,)
