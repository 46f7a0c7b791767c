"""A problem's goal and its natural units, from which every default size follows.

They are a dimensional analysis at the start x₀, over a *manoeuvre* of a tenth of the horizon T.
With the goal x*, the cost rate q and the terminal cost g, staying at x costs about
r(x) = T q(x) + g(x) / 10. Then:

    cost      C = the most by which r differs from r(x*), at x₀ and where the noise takes that
    control   the u that costs C if it is held for T. For ½ uᵀRu that is √(2 C / (T R)).
    state     the largest of |x* − x₀|, and of how far the noise, the drift, that control or the
              other states move it in a manoeuvre. It shrinks while an excursion costs more than C.

So a change of units, in a state, a control or the cost, changes no result.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import identity
from torch_fbsde._core.limits import require_memory
from torch_fbsde.models.affine import AffineModel
from torch_fbsde.models.base import Model
from torch_fbsde.models.goal import (
    further,
    onto_terminal_set,
    resting_cost,
    search_goal,
    targeted,
    within_constraints,
)
from torch_fbsde.models.ladder import rungs
from torch_fbsde.models.transition import SimulatedTransition
from torch_fbsde.problems.costs import QuadraticCost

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
    sizes = rungs(model.x0)
    m = model.control_dim
    horizon = model.dt.sum()
    t = model.times[0]
    dt = model.dt[0]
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
    # An engine's contacts would be mistaken for saturation.
    if not isinstance(model.transition, SimulatedTransition):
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
    earlier = effects[:-1]
    later = effects[1:]
    lag = torch.where(earlier != 0, 1 - later / (2 * earlier), 0.0)
    lag = torch.where((sizes[1:, None] <= largest).unsqueeze(-1), lag, 0.0)
    return _crossing(sizes[:-1], lag.amax(-1) / _SATURATED)


def _worth_its_noise(
    model: Model, sizes: Tensor, effects: Tensor, noise: Tensor, prices: Tensor
) -> Tensor:
    """(m,): where a control's noise costs what its push gains, if little else is paid for it.

    `effects` and `noise` (R, m, n) are those of one step, and `prices` (R, m) of the horizon.
    """
    steps = model.dt.sum() / model.dt[0]
    here = resting_cost(model, model.x0)
    ahead, behind, up, down = (
        resting_cost(model, model.x0 + sign * move)
        for move in (steps * effects, steps.sqrt() * noise)
        for sign in (1, -1)
    )
    gain = (ahead - behind).abs() / 2
    loss = (up + down) / 2 - here
    seen = ~(gain.minimum(loss) <= _ABOVE_ROUNDING * here.abs()) & ~(loss <= _MOSTLY * prices)
    return _crossing(sizes, torch.where(seen, loss / gain, 0.0))


def lasting_steps(growth: Tensor, steps: Tensor | float) -> Tensor:
    """(n,): for how many of the `steps` a push adds up in states of this `growth` (n,) per step.

    One that decays far sooner, as each node of a diffusion does, only follows what drives it.
    """
    return torch.where(growth * steps < -_STIFF, -1 / growth, steps)


def _needed(model: Model, sizes: Tensor, effects: Tensor, distance: Tensor) -> Tensor:
    """(m,): the control that moves the states by `distance` (n,), along the shortest chains."""
    x0 = model.x0
    t = model.times[0]
    dt = model.dt[0]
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


_MANOEUVRE = 0.1  # The part of the horizon over which a rate is taken to move a state.
_ESCAPE = 1e4  # A path this many state scales from the start has diverged.
_ROUNDING = 1e-9  # A size that is this part of another is no size at all.
_BALANCED = 1e-13  # of the largest state or drift: a smaller drift is none
_NUDGE = 0.01  # of a scale: the width of differences here
_STARVED = 0.05  # A state whose scale is below this part of what drives it takes that size.
_SHRINK = 0.7  # A scale that the cost forbids shrinks by this factor,
_SHRINKS = 16  # at most so often.
FAR_OFF = 30.0  # A scale that differs from a plan's size by this factor is replaced.
LEAST_COST = 1e-9  # of the cost scale. A stiff terminal cost can be a million times the optimum.


class Scales(NamedTuple):
    """Rescaling a state, a control or the cost rescales these alike.

    A constant that is added to the cost changes only the `baseline`, by as much.
    """

    goal: Tensor  # (N + 1, n): where the cost is least
    state: Tensor  # (n,)
    control: Tensor  # (m,)
    cost: float
    baseline: Tensor  # (N + 1,): what each step, and then the end, costs at the goal

    def size_of(self, cost: float) -> float:
        """How far a path's total `cost` is from the baseline. Relative tolerances refer to this."""
        return abs(cost - float(self.baseline.sum()))

    def size_of_paths(self, costs: Tensor, terminal_costs: Tensor) -> float:
        """The same in the mean of `costs` (M,), whose running and terminal parts cannot cancel."""
        running = costs - terminal_costs - self.baseline[:-1].sum()
        terminal = terminal_costs - self.baseline[-1]
        return float((running.abs() + terminal.abs()).mean())


def measure(model: Model) -> Scales:
    n = model.state_dim
    m = model.control_dim
    model = model.priced_at_start()
    # The search for a goal takes second differences, at about n² points around each of 16 states.
    probes = 160 * (n + m) if type(model.cost_function) is QuadraticCost else 64 * (n + m) ** 2
    require_memory(
        probes * n + 8 * model.steps * n,
        f"Measuring the scales of {n:,} states over {model.steps:,} steps",
        "Use fewer states or a larger dt.",
        model.device,
    )
    scales = _first_scales(model)
    if type(model.cost_function) is not QuadraticCost:
        scales = _revised(model, scales)
    if any(each.is_terminal for each in model.constraints.each):
        end = scales.goal[-1]
        shift = onto_terminal_set(model, end, scales.state) - end
        if shift.any():
            return _scales(model, scales.goal + shift)._replace(baseline=scales.baseline)
    return scales


def _first_scales(model: Model) -> Scales:
    """The scales of the nearest goal."""
    start = model.x0.expand(model.steps + 1, -1)
    if type(model.cost_function) is QuadraticCost:
        goal = start - model.cost_function.error(model.times, start) * targeted(model)
    else:
        goal = search_goal(model, _scales(model, start).state)
        goal = within_constraints(model, goal).expand_as(start)
    return _scales(model, goal)


def _revised(model: Model, scales: Scales) -> Scales:
    """Allow for a goal beyond the search, for a cost without any, and for one that varies in time.

    A state that is better the further it goes keeps its start as its goal.
    """
    rates = model.state_cost(model.times[:-1], model.x0.expand(model.steps, -1))
    passing = model.discounted(model.times[:-1], model.dt) * (rates - rates[-1]).abs()
    least = float(passing.nan_to_num(0, 0, 0).sum())
    goal, falls_for_ever = further(model, scales.goal[-1])
    if falls_for_ever.any() and resting_cost(model, goal) > resting_cost(model, model.x0):
        # The search slid down a saddle. It is made again among the states that have a minimum.
        near = _scales(model, model.x0.expand_as(scales.goal)).state
        goal = search_goal(model, near.where(~falls_for_ever, _ROUNDING * near))
        return _scales(model, within_constraints(model, goal).expand_as(scales.goal), least)
    if torch.allclose(goal, scales.goal[-1]):
        return scales if least <= scales.cost else _scales(model, scales.goal, least)
    scales = _scales(model, goal.expand_as(scales.goal), least)
    if not falls_for_ever.any():
        goal = within_constraints(model, search_goal(model, scales.state))
        return _scales(model, goal.expand_as(scales.goal), least)
    return scales


def cost_unit(cost: float, scales: Scales) -> float:
    """What changes of `cost` are measured against: its size, but at most the cost scale."""
    return max(min(scales.size_of(cost), scales.cost), LEAST_COST * scales.cost)


def _baseline(model: Model, goal: Tensor) -> Tensor:
    """(N + 1,): what each step costs at the least rate, and then the least terminal cost.

    Those are the least at the `goal` (N + 1, n) and at the start, at any time. Where a policy
    decides how long a path lasts, a constant rate is a price of time, and is no part of this.
    """

    def least(costs: Tensor) -> Tensor:
        return costs.where(costs.isfinite(), math.inf).min().nan_to_num(0, 0, 0)

    states = torch.stack([goal, model.x0.expand_as(goal)])
    rate = least(model.state_cost(model.times[:-1], states[:, :-1]))
    last = least(model.terminal(states[:, -1]))
    if not model.has_fixed_length:
        rate = torch.zeros_like(rate)
        last = torch.zeros_like(last) if model.ending.is_endless else last
    return torch.cat([rate * model.discounted(model.times[:-1], model.dt), last[None]])


def has_escaped(model: Model, scales: Scales, x: Tensor) -> Tensor:
    """(...): whether the states `x` (..., n) belong to paths that have diverged."""
    return ~((x - model.x0).abs() < _ESCAPE * scales.state).all(-1)


def _steered(model: Model, state: Tensor, control: Tensor) -> Tensor:
    """(n,): how far the controls move each state in one step, once the others have moved."""
    x = torch.cat([model.x0[None], model.x0 + _NUDGE * state.diag()])
    u = model.clip(model.rest + torch.cat([0 * control[None], control.diag(), -control.diag()]))
    x, u = x.unsqueeze(1).expand(-1, len(u), -1), u.expand(len(x), -1, -1)
    ends = model.step(model.times[0], x, u, model.dt[0])
    effects = ends[:, 1:] - ends[:, :1]
    changes = (effects[1:] - effects[:1]).nan_to_num(0, 0, 0).abs()
    return changes.where(changes > _ROUNDING * model.x0.abs(), 0.0).amax((0, 1)) / _NUDGE


def _scales(model: Model, goal: Tensor, least_cost: float = 0.0) -> Scales:
    """For a `goal` (N + 1, n)."""
    x0 = model.x0
    if model.domain is not None:  # A cost may go on falling far beyond it.
        inside = goal.clamp(model.domain[0], model.domain[1])
        inside[:, list(model.periodic)] = goal[:, list(model.periodic)]
        goal = inside
    t = model.times[0]
    dt = model.dt[0]
    manoeuvre = max(1.0, _MANOEUVRE * float(model.times[-1] - t) / float(dt))  # in steps
    idle = torch.zeros_like(model.rest) if isinstance(model, AffineModel) else model.rest
    drift = model.step(t, x0, idle, dt) - x0
    wander = model.noise_factor(t, x0, dt).norm(dim=-1) * manoeuvre**0.5
    if model.start.distribution is not None:
        wander = wander + model.start.sample(256, "scales").to(x0).std(0)
    unavoidable = torch.maximum((goal - x0).abs().amax(0), wander)

    # At a balance, such as sin(π), the drift is rounding. What that costs is no scale.
    is_moving = drift.abs() > _BALANCED * x0.abs().maximum(drift.abs()).max()
    drifted = x0 + drift.where(is_moving, 0.0)
    places = torch.stack([goal[-1], x0, x0 + wander, x0 - wander, goal[0], drifted])
    resting = resting_cost(model, places)
    cost = max(least_cost, float((resting - resting[0]).nan_to_num(0, 0, 0).abs().max()))
    cost = max(cost, _saved_by_stopping(model))
    control, cost, steered = _sizes_of_control(model, unavoidable, cost, manoeuvre)

    state = unavoidable.maximum(drift.abs() * manoeuvre).maximum(steered)
    state = _with_driven_states(model, state, control, idle, manoeuvre)
    state = state.where(state > _ROUNDING * x0.abs(), x0.abs().where(x0 != 0, 1.0))
    state = _within_the_cost(model, state, goal[-1], float(resting[0]), cost).maximum(unavoidable)

    # A servo's control is a pose, however wide its range.
    poses = (model.holding(x0 + state.diag()) - model.rest).abs().amax(0)
    control = control.minimum(poses.where(poses > 0, control))
    return Scales(goal, state, control, cost, _baseline(model, goal))


def _saved_by_stopping(model: Model) -> float:
    """To stop saves all that it would cost to stay at the start."""
    if model.ending.stopping is None:
        return 0.0
    t = model.times[0]
    staying = model.discounted(model.times[:-1], model.dt).sum() * model.state_cost(t, model.x0)
    saved = staying + model.terminal(model.x0) - model.stop_cost(t, model.x0)
    return float(saved.abs().nan_to_num(0, 0, 0))


def _sizes_of_control(
    model: Model, distance: Tensor, cost: float, manoeuvre: float
) -> tuple[Tensor, float, Tensor]:
    """The control scale (m,), a cost scale above zero, and how far (n,) such controls steer."""
    if not isinstance(model, AffineModel) or (model.constraints.size and not cost):
        control, cost, shift, shake = control_scale(model, distance, cost)
        return control, cost, torch.maximum(manoeuvre * shift, manoeuvre**0.5 * shake)
    t = model.times[0]
    cost = cost or 1.0
    weight = model.cost_function.control_weight(t, model.x0).diagonal()
    control = (2 * cost / (float(model.times[-1] - t) * weight)).sqrt()
    if model.limits is not None:
        control = torch.minimum(control, (model.limits[1] - model.limits[0]) / 2)
    slope = model.control_terms(t, model.x0, model.dt[0]).slope
    return control, cost, manoeuvre * (slope.abs() @ control)


def _with_driven_states(
    model: Model, state: Tensor, control: Tensor, idle: Tensor, manoeuvre: float
) -> Tensor:
    """(n,): a state that nothing moves directly takes its size from those that drive it.

    Each round follows one more link of a chain, as from a force to a speed to a position.
    """
    t = model.times[0]
    dt = model.dt[0]
    drift = model.step(t, model.x0, idle, dt) - model.x0
    is_settled = torch.zeros_like(state, dtype=torch.bool)
    for _ in range(model.state_dim):
        nudged = model.x0 + _NUDGE * state.diag()
        response = (model.step(t, nudged, idle, dt) - nudged - drift).nan_to_num(0, 0, 0) / _NUDGE
        lasting = lasting_steps(response.diagonal() / state, manoeuvre)
        driven = (lasting * response.abs()).amax(0)
        if state.min() <= _ROUNDING * state.max():  # as for a thrust times cos(π / 2)
            steered = manoeuvre * _steered(model, state, control)
            driven = driven.maximum(steered.where(state <= _ROUNDING * steered, 0.0))
        is_starved = ~is_settled & (state < _STARVED * driven)
        if not is_starved.any():
            break
        state = torch.where(is_starved, driven, state)
        is_settled = is_settled | is_starved
    return state


def _within_the_cost(
    model: Model, state: Tensor, goal: Tensor, at_goal: float, cost: float
) -> Tensor:
    """(n,): a policy does not go where the cost forbids, however far the controls could take it."""
    fractions = _SHRINK ** torch.arange(_SHRINKS).to(state)
    excursions = fractions[:, None, None] * state.diag()  # (shrinks, n, n)
    either_way = resting_cost(model, goal + torch.stack([excursions, -excursions])).mean(0)
    too_costly = (either_way - at_goal > cost).sum(0)
    return state * _SHRINK ** too_costly.to(state)


def revised_along(
    model: Model, scales: Scales, states: Tensor, controls: Tensor, is_optimal: bool
) -> Scales | None:
    """The scales of a plan (N + 1, n), (N, m), if the present `scales` are far off.

    They were measured near the start, which says little of a plan that goes far. Only a plan that
    `is_optimal` can show that one is too large. One that diverges at a great loss shows nothing.
    """
    at = (model.times[:-1], states[:-1], controls, model.dt)
    x0 = model.x0
    n = model.state_dim
    staying = model.cost(model.times[:-1], x0.expand_as(states[1:]), model.rest, model.dt)
    changes = torch.cat([model.cost(*at) - staying, model.terminal(states[[0, -1]]).diff()])
    old = torch.cat([scales.state, scales.control, x0.new_tensor([scales.cost])])
    moves = (states - x0).abs().amax(0), (controls - model.rest).abs().amax(0)
    seen = torch.cat([*moves, changes.nan_to_num(0, 0, 0).abs().sum()[None]])
    is_off = seen > FAR_OFF * old
    if is_optimal:
        is_off |= (seen < old / FAR_OFF) & (seen > _ROUNDING * old)
    is_lost = changes.sum() > _ESCAPE * scales.cost and has_escaped(model, scales, states[-1])
    if is_lost or not is_off.any():
        return None
    wander = model.noise_factor(*at[:2], model.dt, controls).square().sum(-1)
    seen[:n] += wander.expand_as(states[1:]).nan_to_num(0, 0, 0).sum(0).sqrt()
    state, control, cost = seen.where(is_off, old).split([n, model.control_dim, 1])
    goal = states if is_optimal else scales.goal
    return Scales(goal, state, control, float(cost), scales.baseline)
