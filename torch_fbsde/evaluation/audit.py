"""Compare compiled loops with the user's own functions."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_fbsde._core.status import warn
from torch_fbsde.models.base import Model
from torch_fbsde.planning.program import Program
from torch_fbsde.sampling.simulator import Simulator, paired_starts

_PATHS = 4
_RUNAWAY, _FIRST_STEPS = 1e8, 4  # A state so many times those of the first steps is all rounding.
_RELATIVE = (
    1e-7  # Loops add in another order than PyTorch, and their sines differ in the last bits.
)
# An entry that cancels, such as a filter's error in a state that it knows, holds only the rounding
# of larger ones. So none counts as smaller than this part of the largest beside it.
_CANCELLED = 1e-5


def are_close(ours: Tensor, theirs: Tensor, sizes: Tensor, counted: Tensor | bool = True) -> bool:
    """Whether two results are equal where `counted`, up to the rounding of these `sizes`."""
    close = (ours - theirs).abs() <= _RELATIVE * sizes
    if close.all():
        return True
    return not (~close & (ours.isfinite() | theirs.isfinite()) & counted).any()


def simulates_truly(simulator: Simulator, seed: int) -> bool:
    """Whether some compiled paths have the transitions and costs of one batched, eager call."""
    model = simulator.model
    rounding = model.transition.rounding
    usual = None
    live = None
    for cloud, cost, noise in simulator.runs(paired_starts(model, _PATHS, seed), seed, "audit"):
        if not simulator.is_native or (live is not None and not live.any()):
            return True
        assert cloud.following is not None and cloud.drive is not None
        at = (model.times[cloud.span, None], cloud.states, cloud.drive, model.dt[cloud.span, None])
        following = model.sample(*at, noise)
        costs = model.cost(*at)
        if cloud.live is not None:
            was_live = cloud.live.roll(1, 0)
            was_live[0] = True if live is None else live
            live = cloud.live[-1]
            stops = was_live & model.has_stopped(*at[:2])
            if not torch.equal(cloud.live, was_live & ~stops):
                return False
            following = following.where(cloud.live.unsqueeze(-1), cloud.states)
            costs = costs.where(cloud.live, model.stop_cost(*at[:2]).where(stops, 0.0))
        sizes = cloud.states.abs() + following.abs()
        usual = sizes[:_FIRST_STEPS].nan_to_num(0, 0, 0).max() if usual is None else usual
        tame = cloud.states.abs().amax(-1) <= _RUNAWAY * usual
        largest = torch.cat([sizes, cloud.drive.abs()], -1).nan_to_num(0, 0, 0).amax(-1, True)
        sizes = sizes + _CANCELLED * largest
        sizes = sizes + (sizes * tame.unsqueeze(-1)).nan_to_num(0, 0, 0).mean(0)
        if not are_close(cloud.following, following, rounding * sizes, tame.unsqueeze(-1)):
            return False
        if not are_close(cost, costs.sum(0), rounding * costs.abs().sum(0), tame.all(0)):
            return False
    return True


def plans_truly(program: Program, states: Tensor, controls: Tensor) -> bool:
    """Whether compiled costs, steps and constraints are the user's, along a plan to its end."""
    if not program.model.compiles():
        return True
    ours, theirs = program.both_ways(program.scaled(states, controls))
    known = theirs.nan_to_num(0, 0, 0).abs()
    # The numbers of a program are near one, and each step has its share of the cost.
    sizes = known + known.mean(0) + 1 / len(known)
    return are_close(ours, theirs, program.model.transition.rounding * sizes)


def distrust(model: Model) -> None:
    """Stop compiling this model's functions, and say so."""
    model.eager_because = "its compiled form differed from PyTorch's"
    warn(
        "The compiled dynamics or cost differ from your own functions on states that were "
        "visited, or a constraint does. The work is done again without compiling, which is slower. "
        "Check that the functions treat each state alike whatever the batch's shape, and that "
        "nothing they read changes meanwhile. TORCH_FBSDE_NATIVE=0 never compiles."
    )


def checked(simulator: Simulator, seed: int) -> Simulator:
    """`simulator`, or an eager one if its compiled form is wrong."""
    if simulates_truly(simulator, seed):
        return simulator
    distrust(simulator.model)
    return Simulator(simulator.model, simulator.rule)
