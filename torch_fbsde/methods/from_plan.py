"""Fill a quadratic candidate from the problem around a plan."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_fbsde._algebra.jets import Jet
from torch_fbsde._algebra.linalg import matvec, to_go
from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.methods.candidate import Candidate
from torch_fbsde.planning.lq_approximation import Feedback, Vicinity
from torch_fbsde.planning.riccati import Values
from torch_fbsde.policies.linear import LinearLaw
from torch_fbsde.policies.minimising import MinimisingLaw
from torch_fbsde.policies.tracking import TrackingLaw


def write_greedy(vicinity: Vicinity, candidate: Candidate) -> None:
    """The law minimises the cost-to-go of the plan, in which saturated controls stay so."""
    plan, law = vicinity.plan, candidate.law
    values = vicinity.values(plan.stiffness, convex=not isinstance(law, MinimisingLaw))
    noise = 0.5 * (values.later_hessians[:, 0] * vicinity.noise[1:]).sum((-2, -1))
    _write_value(vicinity, candidate, values, to_go(torch.cat([noise, 0 * noise[:1]])))
    candidate.acted_on.coefficients[:] = candidate.value.coefficients
    if isinstance(law, MinimisingLaw):
        law.starts[1:] = plan.controls


def write_tracker(vicinity: Vicinity, feedback: Feedback, candidate: Candidate) -> None:
    """The law applies the plan's own controls, with linear feedback, within the limits."""
    plan, law, values = vicinity.plan, candidate.law, feedback.values
    scales = vicinity.program.scales
    held = 0.5 * (values.hessians[:, 0] * feedback.covariances).sum((-2, -1))
    jet = _write_value(vicinity, candidate, values, to_go(feedback.excess) - held)
    if isinstance(law, LinearLaw):
        law.states[:], law.controls[:] = plan.states[:-1], plan.controls
        law.gains[:] = values.laws[:, 0, :, :-1] * scales.control.unsqueeze(-1) / scales.state
        return
    assert isinstance(law, TrackingLaw) and isinstance(law.value.basis, Chebyshev)
    n = len(scales.state)
    slope, price = vicinity.slopes[:, 0, :, n:], scales.cost * vicinity.cost_slopes[:-1, n:]
    law.slopes[1:] = slope * scales.state.unsqueeze(-1) / scales.control
    # The least gradient for which the plan's control is greedy.
    least = -matvec(torch.linalg.pinv(slope.mT.nan_to_num(0, 0, 0)), price)
    jet = jet._replace(gradient=torch.cat([jet.gradient[:1], least]))
    law.value.coefficients[:] = law.value.basis.collapse(jet)


def _write_value(vicinity: Vicinity, candidate: Candidate, values: Values, noise: Tensor) -> Jet:
    """`noise` (N + 1,) is what that adds to the cost-to-go, in cost scales."""
    model, scales, value = candidate.model, vicinity.program.scales, candidate.value
    x, u = vicinity.plan[:2]
    costs = torch.cat([model.cost(model.times[:-1], x[:-1], u, model.dt), model.terminal(x[-1:])])
    derivatives = (scales.cost * table[:, 0] for table in (values.gradients, values.hessians))
    jet = Jet(to_go(costs) + scales.cost * noise, *derivatives)
    assert isinstance(value.basis, Chebyshev)
    value.frames.centre[:], value.frames.whitening[:] = x, (1 / scales.state).diag()
    value.coefficients[:] = value.basis.collapse(jet)
    return jet
