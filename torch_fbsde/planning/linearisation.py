"""The slopes of a black box along plans."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_fbsde.planning.patterns import along, rough
from torch_fbsde.planning.program import Program
from torch_fbsde.problems.black_box import jacobians

_NEARBY, _ABRUPT = 0.01, 0.05  # Over that width, smooth slopes change by far less than this part.


def kinked_share(program: Program, z: Tensor) -> float:
    """The part of the steps of a plan (N + 1, 1, d) at which slopes change abruptly nearby."""
    idle = torch.eye(program.model.state_dim, program.dim).to(z)
    here, around = (linearise(p, z)[..., 1:] - idle for p in (program, program.widened(_NEARBY)))
    change, *sizes = (slopes.norm(dim=(-2, -1)) for slopes in (here - around, here, around))
    return float((change > _ABRUPT * sum(sizes)).double().mean())


def linearise(program: Program, z: Tensor) -> Tensor:
    """(N, L, n, 1 + d): the next states along plans (N + 1, L, d), and their slopes."""
    model, n = program.model, program.model.state_dim
    dynamics = model.transition.dynamics
    if not model.has_jacobians:
        stencil = rough(program.dim, program.width, model.limits is not None, z.device)
        values = program.evaluate(z, z, stencil.pattern)[:-1, :, 1 : 1 + n]
        return torch.cat([values[..., :1], *stencil.derivatives(values)], -1)
    following = program.evaluate(z, z, along(z.new_zeros(1), program.dim))[:-1]
    x, u = (z[:-1] * program.unit).split([n, model.control_dim], -1)
    slopes = jacobians(dynamics, model.times[:-1, None], x, model.clip(u), model.dt[:, None])
    scaled = slopes * program.unit / program.scales.state.unsqueeze(-1)
    return torch.cat([following[:, :, 1 : 1 + n], scaled], -1)
