"""What a method hands on, and how any policy becomes that."""

from __future__ import annotations

import copy
import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_fbsde._core.arguments import as_tensor
from torch_fbsde._core.copies import working_copy
from torch_fbsde._core.random import points_within
from torch_fbsde._core.status import Progress, Verdict
from torch_fbsde.evaluation.candidate import DOMAIN_WEIGHT, Candidate, Comparison
from torch_fbsde.evaluation.fresh_paths import run_fresh
from torch_fbsde.methods.base import LinearFeedback
from torch_fbsde.methods.blanks import match_value, quadratic, resting
from torch_fbsde.methods.chance_constraints import meets_constraints
from torch_fbsde.methods.checkpoint import storable
from torch_fbsde.models.structure import is_linear_quadratic_along
from torch_fbsde.parts.greedy import Greedy, greedy_candidate, task_for
from torch_fbsde.parts.task import MORE_SCORING_PATHS, Task
from torch_fbsde.planning.plan import Plan
from torch_fbsde.policies.base import FeedbackPolicy
from torch_fbsde.policies.controller import Controller
from torch_fbsde.policies.interface import interface_of
from torch_fbsde.policies.linear import LinearPolicy
from torch_fbsde.policies.restore import given_on
from torch_fbsde.problems.feeding import taken_by
from torch_fbsde.sampling.simulator import checked_control, paired_starts
from torch_fbsde.values.value import FittedValue, Region

_HOLDS = 0.1  # A local controller whose value errs by less than this all over the domain suits it.


@storable
class Forecast(NamedTuple):
    """What the best plan says of the optimum."""

    planned: float  # its cost without noise
    linear: float  # its cost under the noise, if the problem were linear around it


@storable
@dataclass(frozen=True, eq=False)
class Result:
    """A scored policy, with what its method knows of it. `Method.policy` may return one.

    Attributes:
        best: The policy with its value.
        plan: The one that it grew from.
        forecast: That of the best plan.
        predicted_cost: What the feedback around its plan was to cost.
        fitted: Whether a regression gave it.
        predicts: Whether its value is a prediction. If not, it was only shifted to match the cost.
        is_feasible: False if it is known to diverge or to break a constraint.
        is_exact: Whether it is the optimum, provided that `Structure.is_gaussian` is right.
        hopeless: A verdict that shows the problem to have no solution.
        caveat: What the user should be warned of.
        advice_if_beaten: If its method began with no plan: what to try if a plan does far better.
        before: (N + 1, M, n): paths of the policy that learning replaced.
        method: The name of that method. The solver fills in this field and the next two.
        progress: Where that stands.
        failure: Why it could not go on, if it has said.
    """

    best: Candidate
    plan: Plan | None = None
    forecast: Forecast | None = None
    predicted_cost: float = 0.0
    fitted: bool = False
    predicts: bool = True
    is_feasible: bool = True
    is_exact: bool = False
    hopeless: Verdict | None = None
    caveat: str = ""
    advice_if_beaten: str = ""
    before: Tensor | None = None
    method: str = ""
    progress: Progress = Progress.AT_REST
    failure: str = ""

    @property
    def is_solvable(self) -> bool:
        """Whether nothing shows that the problem has no solution."""
        return not self.hopeless and (self.plan is None or self.plan.is_solvable)

    def is_surely_exact(self) -> bool:
        """Whether it `is_exact`, and its paths have met nothing that spoils that."""
        model = self.best.model.nominal
        states = self.best.states[..., : model.state_dim]
        return self.is_exact and is_linear_quadratic_along(model, states)


class Handover(Controller):
    """The `start` of a method: a copy of the best controller so far, and its `result`."""

    def __init__(self, result: Result) -> None:
        policy = result.best.policy
        model = result.best.model
        interface = interface_of(model) if model.columns or model.sensor else None
        super().__init__(copy.deepcopy(policy, policy.shared_parts()), None, interface)
        self.result = result


def result_of(task: Task, start: Controller | None) -> Result | None:
    """For the `start` of a method."""
    if start is None:
        return None
    return start.result if isinstance(start, Handover) else as_result(task, start, "start")


def as_result(task: Task, policy: Any, name: str) -> Result:
    """Score what `Method.policy` may return. `name` is for messages."""
    if isinstance(policy, Greedy):  # Its method may go on changing the value.
        value = working_copy(policy.value, torch.float64, task.model.device)
        best = task.scored(greedy_candidate(task_for(task.problem, value, name), value))
    else:
        best = task.scored(_without_value(task, policy, name))
        match_value(task, best, best.cost)
    has_value = isinstance(policy, Greedy)
    return Result(
        best,
        predicted_cost=math.inf,
        fitted=has_value,
        predicts=has_value,
        is_feasible=meets_constraints(task, best),
        advice_if_beaten="Tighten its test of convergence, or chain it with Auto().",
    )


def _without_value(task: Task, policy: Any, name: str) -> Candidate:
    model = task.model
    blank = resting(task)
    if isinstance(policy, LinearFeedback):
        _fill(blank.policy, policy, model.plant_dim)
        return blank
    probed = policy
    if callable(policy) and model.columns:  # It is tried at the nominal parameters.
        nominal = model.parameters.nominal()
        names = taken_by(name, policy, [k for k in nominal if k not in model.parameters.hidden])
        probed = functools.partial(policy, **{k: nominal[k].to(model.x0) for k in names})
    checked = checked_control(model.nominal, probed, name)
    record = blank.value
    if not isinstance(record, FittedValue):  # A file needs the grid, and where the paths begin.
        known = model.known()
        record = quadratic(known)
        record.frames.centre[:] = known.x0
        record.frames.whitening[:] = (1 / task.scales.state[: known.state_dim]).diag()
    given = given_on(model, record, policy if callable(policy) else checked)
    return Candidate(model, blank.value, given)


def _fill(policy: FeedbackPolicy, given: LinearFeedback, size: int) -> None:
    """The plant has so many states. The gains in any parameters after them stay zero."""
    assert isinstance(policy, LinearPolicy)
    for name, whole in policy.rows().items():
        table = whole if name == "controls" else whole[..., :size]
        part = as_tensor(f"LinearFeedback's {name}", getattr(given, name))
        if part.shape not in ((), table.shape, table.shape[1:]):
            raise ValueError(
                f"LinearFeedback's {name} has shape {tuple(part.shape)}. Pass shape "
                f"{tuple(table.shape[1:])}, or {tuple(table.shape)} with a row per step."
            )
        table.copy_(part)


def compare(task: Task, new: Result, old: Result) -> Comparison:
    """On the scoring paths of the `new` one."""
    theirs = old.best
    if len(theirs.costs) != len(new.best.costs):
        theirs = task.scored(theirs, new.best.starts)
    return task.compare(new.best.costs, theirs.costs, (new.is_feasible, old.is_feasible))


def stays(task: Task, earlier: Result, later: Result) -> bool:
    """Whether the `earlier` of two methods' results is the better, on fresh noise.

    A tie goes to the later, unless only the earlier has a fitted value. Each process judges alone.
    """
    if earlier.best.policy is later.best.policy:
        return False
    pair = earlier.best, later.best
    found = task.findings.once("stays", pair, lambda: _on_fresh_noise(task.inner(), *pair))
    return not found.is_gain() if earlier.fitted and not later.fitted else not found.is_no_loss()


def _on_fresh_noise(task: Task, earlier: Candidate, later: Candidate) -> Comparison:
    model = task.model
    key = task.seed, "compare"
    count = min(MORE_SCORING_PATHS, model.budget.cost_paths)
    if task.clock.left() <= 0:
        count = model.budget.scoring_paths

    def tried(candidate: Candidate) -> tuple[Tensor, bool]:
        near = run_fresh(candidate.simulator, task.scales, paired_starts(model, count, *key), key)
        costs = near.costs
        if model.domain is not None:
            anywhere = points_within(model.domain, count // 2, *key).repeat_interleave(2, 0)
            far = run_fresh(candidate.simulator, task.scales, anywhere, key)
            costs = (costs + DOMAIN_WEIGHT * far.costs) / (1 + DOMAIN_WEIGHT)
        return costs, near.score.is_feasible and bool(costs.isfinite().all())

    new, is_feasible = tried(later)
    old, was_feasible = tried(earlier)
    return task.compare(new, old, (is_feasible, was_feasible))


def local_caveat(task: Task, best: Candidate) -> str:
    """What to say of a local policy that was scored from all over a domain, or ""."""
    if best.far is None or best.value.region is Region.DOMAIN:
        return ""
    cost = float(best.far.costs.mean())
    value = float(best.value.at(0, best.far.starts).mean())
    if abs(cost - value) <= _HOLDS * task.scales.size_of(value) and not best.model.constraints.size:
        return ""
    return (
        "No controller for the whole domain was better than the local one, so the result is "
        "local, and works only near its paths from x0. From elsewhere in the domain it costs "
        f"{cost:.4g} on average and predicts {value:.4g}."
    )
