"""The backup of Exarchos and Theodorou, along sampled paths."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import matvec, quadratic_form
from torch_fbsde.backward.backups.affine import AffineBackup
from torch_fbsde.models.affine import AffineModel
from torch_fbsde.models.base import Model
from torch_fbsde.models.transition import ControlTerms
from torch_fbsde.sampling.paths import Cloud


class Published(AffineBackup):
    """Y + dt (h − ZᵀK) along the sampled paths, where K = Γū for the sampling control ū.

    At the minimising u, h − ZᵀK = q + ½ uᵀRu + ∇vᵀG (u − ū). The term in (u − ū)² is the next of
    its series: exploration noise grows as the step shrinks, so that term does not vanish.
    """

    def _per_sample(self, cloud: Cloud) -> list[Tensor]:
        assert cloud.following is not None and cloud.drive is not None
        return [cloud.following, cloud.drive]

    def _target(self, step: Tensor, t: Tensor, dt: Tensor, *per_sample: Tensor) -> tuple[Tensor]:
        running, uncontrolled, slope, _, weight, following, applied = per_sample
        u = self.policy.decide(step, ControlTerms(uncontrolled, slope, weight))
        shift = matvec(slope, u - applied)
        value, gradient, hessian = self.value.jet(step, following)
        girsanov = (gradient * shift).sum(-1) + quadratic_form(hessian, shift)
        return (value + running + quadratic_form(weight, u) + girsanov,)


def require_noise_in_controls(model: Model, states: Tensor) -> None:
    """Refuse the published target unless G = ΣΓ at `states` (M, n), at several times."""
    if not isinstance(model, AffineModel) or not model.is_exact:
        raise ValueError(
            "target='published' needs drift(t, x) and control_matrix(t, x), where drift(t, x, u) "
            "or step will not do. It also needs noise that ignores u, the control cost ½ uᵀRu and "
            "no discount. Write the problem so, or use target='one_step'."
        )
    steps = torch.linspace(0, model.steps - 1, 5, device=model.device).long().unsqueeze(1)
    t, dt, x = model.times[steps], model.dt[steps], states.expand(5, -1, -1)
    slope, factor = model.control_terms(t, x, dt).slope, model.noise_factor(t, x, dt)
    # Rows are scaled alike, so that the test does not depend on the states' units.
    rows = slope.norm(dim=-1, keepdim=True) + factor.norm(dim=-1, keepdim=True) + 1e-300
    slope, factor = (slope / rows).nan_to_num(), (factor / rows).nan_to_num()
    missed = slope - factor @ torch.linalg.pinv(factor, rtol=1e-9) @ slope
    if (missed.norm(dim=-2) > 1e-5 * slope.norm(dim=-2)).any():
        raise ValueError(
            "target='published' needs G = ΣΓ, which means noise in every controlled direction, "
            "and this system has a control without any. Use target='one_step', which accepts it."
        )
