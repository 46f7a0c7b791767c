"""The natural size of controls that act, and are paid for, in any way."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import identity
from torch_fbsde.models.base import Model
from torch_fbsde.models.goal import resting_cost
from torch_fbsde.models.ladder import rungs
from torch_fbsde.models.transition import SimulatedTransition

_TRAVEL = 0.4  # The part of the horizon in which a control is taken to bring a state to its goal.
_SATURATED = 0.5  # Within its scale, a control's effect is linear to within this fraction.
_IDLE_LIMIT = 100  # A limit beyond this multiple of the needed control does not set its scale.
_MOSTLY = 10  # A control's noise sets its scale if it costs this many times the control itself.
_STIFF = 3.0  # time constants
_ABOVE_ROUNDING = 1e-9  # of a state, or of a cost: smaller changes are not measured


class ControlScale(NamedTuple):
    control: Tensor  # (m,)
    cost: float
    shift: Tensor  # (n,): how far such controls move the mean in one step,
    shake: Tensor  # (n,): and how much noise they add


def control_scale(model: Model, distance: Tensor, cost: float) -> ControlScale:
    """The least of: half the limits, what costs as much as the states do, and what saturates.

    Where the states cost nothing or the control is free, it is what covers their `distance` (n,)
    to the goal, or what is worth its noise. `cost` is the scale of the states' cost, or 0.
    """
    sizes, m = rungs(model.x0), model.control_dim
    horizon, t, dt = model.dt.sum(), model.times[0], model.dt[0]
    largest = sizes[-1].expand(m)
    if model.limits is not None:
        largest = torch.minimum(largest, (model.limits[1] - model.limits[0]) / 2)

    def tried(size: Tensor) -> tuple[Tensor, Tensor]:
        """Each control pushed by `size` (..., m) to its roomier side: (..., m, n), (..., m, m)."""
        up, down = (model.clip(model.rest + k * largest) - model.rest for k in (2, -2))
        side = torch.where(up >= -down, 1.0, -1.0)
        u = model.rest + (side * size.minimum(largest)).unsqueeze(-1) * identity(m, size)
        return model.x0.expand(*u.shape[:-1], -1), u

    x, u = tried(sizes.unsqueeze(-1))
    idle = model.cost(t, model.x0, model.rest, dt)
    prices = (model.cost(t, x, u, dt) - idle).abs()
    prices = torch.where(prices > _ABOVE_ROUNDING * idle.abs(), prices * horizon / dt, 0.0)
    uncontrolled = model.step(t, model.x0, model.rest, dt)
    effects = model.step(t, x, u, dt) - uncontrolled
    effects = torch.where(effects.abs() <= _ABOVE_ROUNDING * uncontrolled.abs(), 0.0, effects)
    control = largest
    if not isinstance(model.transition, SimulatedTransition):  # Its contacts look like that.
        control = torch.minimum(largest, _saturation(sizes, effects, largest))
    priced = _crossing(sizes, prices / cost) if cost else torch.full_like(control, torch.inf)
    needed = _needed(model, sizes, effects, distance)
    needed = torch.where(largest < _IDLE_LIMIT * needed, largest, needed)
    control = torch.minimum(control, torch.where(priced.isfinite(), priced, needed))
    if model.control_makes_noise:
        noise = model.noise_factor(t, x, dt, u) - model.noise_factor(t, model.x0, dt)
        noise = noise.expand(*effects.shape, -1).norm(dim=-1)
        control = control.minimum(_worth_its_noise(model, sizes, effects, noise, prices))
    control = torch.where(control < sizes[-1], control, 1.0)

    x, u = tried(control)
    paid = float((model.cost(t, x, u, dt) - idle).nan_to_num(0, 0, 0).abs().max() * horizon / dt)
    shift = (model.step(t, x, u, dt) - uncontrolled).nan_to_num(0, 0, 0).abs().sum(0)
    added = model.noise_factor(t, x, dt, u) - model.noise_factor(t, model.x0, dt)
    shake = added.nan_to_num(0, 0, 0).norm(dim=-1).expand(m, -1).sum(0)
    return ControlScale(control, cost or paid or 1.0, shift, shake)


def _crossing(sizes: Tensor, ratios: Tensor) -> Tensor:
    """(m,): where `ratios` (R, m) first reach 1, as a power law between two rungs, or infinity."""
    over = ~(ratios < 1)
    row = over.int().argmax(0, keepdim=True).clamp(min=1)
    below, above = (ratios.gather(0, k)[0].log() for k in (row - 1, row))
    part = (below / (below - above)).nan_to_num(0, 0, 0).clamp(0, 1)
    return torch.where(over.any(0), sizes[row[0] - 1] * 2**part, torch.inf)


def _saturation(sizes: Tensor, effects: Tensor, largest: Tensor) -> Tensor:
    """(m,): where the `effects` (R, m, n) stop growing in proportion, in some state."""
    earlier, later = effects[:-1], effects[1:]
    lag = torch.where(earlier != 0, 1 - later / (2 * earlier), 0.0)
    lag = torch.where((sizes[1:, None] <= largest).unsqueeze(-1), lag, 0.0)
    return _crossing(sizes[:-1], lag.amax(-1) / _SATURATED)


def _worth_its_noise(
    model: Model, sizes: Tensor, effects: Tensor, noise: Tensor, prices: Tensor
) -> Tensor:
    """(m,): where a control's noise costs what its push gains, if little else is paid for it.

    `effects` and `noise` (R, m, n) are those of one step, and `prices` (R, m) of the horizon.
    """
    steps, here = model.dt.sum() / model.dt[0], resting_cost(model, model.x0)
    ahead, behind, up, down = (
        resting_cost(model, model.x0 + sign * move)
        for move in (steps * effects, steps.sqrt() * noise)
        for sign in (1, -1)
    )
    gain, loss = (ahead - behind).abs() / 2, (up + down) / 2 - here
    seen = ~(gain.minimum(loss) <= _ABOVE_ROUNDING * here.abs()) & ~(loss <= _MOSTLY * prices)
    return _crossing(sizes, torch.where(seen, loss / gain, 0.0))


def lasting_steps(growth: Tensor, steps: Tensor | float) -> Tensor:
    """(n,): for how many of the `steps` a push adds up in states of this `growth` (n,) per step.

    One that decays far sooner, as each node of a diffusion does, only follows what drives it.
    """
    return torch.where(growth * steps < -_STIFF, -1 / growth, steps)


def _needed(model: Model, sizes: Tensor, effects: Tensor, distance: Tensor) -> Tensor:
    """(m,): the control that moves the states by `distance` (n,), along the shortest chains."""
    x0, t, dt = model.x0, model.times[0], model.dt[0]
    steps = _TRAVEL * model.dt.sum() / dt
    nudges = 1e-4 * torch.where(distance + x0.abs() > 0, distance + x0.abs(), 1.0)
    moved = model.step(t, x0 + nudges.diag(), model.rest, dt) - model.step(t, x0, model.rest, dt)
    coupling = ((moved - nudges.diag()) / nudges.unsqueeze(-1)).nan_to_num(0, 0, 0)
    lasting = lasting_steps(coupling.diagonal(), steps)
    # The slope of each effect, at the first rung that shows it.
    first = (effects != 0).int().argmax(0, keepdim=True)
    reach = link = steps * (effects.gather(0, first)[0] / sizes[first[0]]).nan_to_num(0, 0, 0).abs()
    for depth in range(2, len(x0) + 1):
        link = link @ coupling.abs() * lasting.clamp(max=steps / depth)
        reach = torch.where(reach > 0, reach, link)
    needed = torch.where(reach > 0, distance / reach, 0.0).amax(-1)
    return torch.where(needed > 0, needed, torch.inf)
