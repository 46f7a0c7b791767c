"""Turn a finite-horizon solution into a controller for a task without end."""

from __future__ import annotations

from typing import TYPE_CHECKING

from torch import Tensor

from torch_fbsde._algebra.linalg import wrap_angles
from torch_fbsde._core.copies import duplicate
from torch_fbsde._core.group import Group
from torch_fbsde.methods.chain import solver_mode
from torch_fbsde.methods.local import LocalIteration
from torch_fbsde.methods.options import Options
from torch_fbsde.models.scales import measure
from torch_fbsde.policy.controller import Controller
from torch_fbsde.policy.laws.given import GivenController

if TYPE_CHECKING:
    from torch_fbsde.api.solution import Solution


def stationary_controller(solution: Solution) -> Controller:
    """A controller's last law holds for ever, so this one ends on a law made far from the end."""
    with solver_mode():
        given = solution._controller
        if isinstance(given, GivenController) and given._law is not None:
            return duplicate(given)
        controller = duplicate(solution._passed_over or given)
        if controller._value.frames.count == 1:
            return _truncated(controller, 1)
        if not controller._value.basis._is_quadratic:
            raise ValueError(
                "stationary() needs a domain, or the default quadratic basis. Solve with one of "
                "them."
            )
        return _then_hold(controller, solution)


def _tables(controller: Controller) -> dict[str, Tensor]:
    """The buffers that have a row per grid time."""
    names = ["_value.times", "_value.coefficients", "_value.base", "_gains"]
    if controller._value.frames.count > 1:
        names += ["_value.frames.centre", "_value.frames.whitening"]
    return {name: table for name, table in controller.named_buffers() if name in names}


def _truncated(controller: Controller, steps: int) -> Controller:
    for name, table in _tables(controller).items():
        owner, _, attribute = name.rpartition(".")
        setattr(controller.get_submodule(owner), attribute, table[: steps + 1].clone())
    controller._value.frames.count = len(controller._value.frames.centre)
    return controller


def _then_hold(controller: Controller, solution: Solution) -> Controller:
    """Follow the plan to its closest approach to the goal. Then use the law for a start there."""
    model = solution._model
    scales = measure(model)
    problem = solution.problem.replace(x0=scales.goal[-1], domain=None)
    holding = LocalIteration(problem, Options(solution._seed, device=model.device), Group())
    while not holding.done:
        holding.step()
    if holding.unrest:
        raise RuntimeError(f"No controller that holds the goal was found. {holding.unrest.reason}")
    offsets = wrap_angles(controller._value.frames.centre - scales.goal[-1], model.periodic)
    switch = max(1, int((offsets / scales.state).norm(dim=-1).argmin()))
    ours, theirs = _tables(_truncated(controller, switch)), _tables(holding.best.controller)
    theirs.setdefault(
        "_gains",
        model.transition.affine(model.times[0], problem.x0.to(model.x0), model.dt[0])[1].expand(
            2, -1, -1
        ),
    )
    for name in ours.keys() - {"_value.times"}:
        ours[name][-1] = theirs[name][1]
    return controller
