"""Turn a finite-horizon law into one for a task without end."""

from __future__ import annotations

from torch_fbsde._algebra.linalg import wrap_angles
from torch_fbsde._core.group import Group
from torch_fbsde.methods.base import Progress
from torch_fbsde.methods.choose import local_chain
from torch_fbsde.methods.context import Context
from torch_fbsde.methods.options import Options
from torch_fbsde.models.base import Model
from torch_fbsde.models.choose import model_of
from torch_fbsde.models.scales import measure
from torch_fbsde.policy.laws.greedy import GreedyLaw
from torch_fbsde.problems.control import ControlProblem


def make_stationary(law: GreedyLaw, problem: ControlProblem, model: Model, seed: int) -> None:
    """A law's last step holds for ever, so end `law` on a step that was made far from the end.

    A local law follows its plan to the closest approach to the goal, and then acts as for a start
    at the goal.
    """
    if law.value.is_wide:
        law.truncate(1)
        return
    if not law.value.basis.is_quadratic:
        raise ValueError(
            "stationary() needs a domain, or the default quadratic basis. Solve with one of them."
        )
    scales = measure(model)
    there = model_of(problem.replace(x0=scales.goal[-1], domain=None), model.device)
    holding = local_chain(Context(there, Options(seed, device=model.device), Group())).run()
    if holding.progress in (Progress.MOVING, Progress.FAILED):
        raise RuntimeError(
            "No controller that holds the goal was found. Solve the problem from a start at the "
            "goal to see why."
        )
    offsets = wrap_angles(law.value.frames.centre - scales.goal[-1], model.periodic)
    law.truncate(max(1, int((offsets / scales.state).norm(dim=-1).argmin())))
    ours, theirs = law.rows(), holding.result().best.law.rows()
    slope = model.control_terms(model.times[0], there.x0, model.dt[0]).slope
    theirs.setdefault("slopes", slope.expand(2, -1, -1))
    for name in ours.keys() - {"value.times"}:
        ours[name][-1] = theirs[name][1]
