"""A first controller for a problem that stops or never ends."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch

from torch_fbsde._core.status import Status, Verdict
from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.methods.candidate import Candidate, Result
from torch_fbsde.methods.context import Context
from torch_fbsde.methods.from_plan import time_left
from torch_fbsde.methods.stage import History, Iteration, Progress, Stage, State
from torch_fbsde.methods.trajectory.guides import Guide, find_guides
from torch_fbsde.methods.trajectory.options import TrajectoryOptimisation
from torch_fbsde.models.scales import Scales
from torch_fbsde.planning.steady import Regulator, regulator
from torch_fbsde.policies.linear import LinearPolicy

_WIDTH = 1e-3  # in scales: of differences, unless the problem is linear and quadratic
_CANNOT_HOLD = Verdict(
    Status.DIVERGED,
    "No policy can hold this system: its cost grows faster than the discount shrinks it, whatever "
    "the controls do. Check that they reach every unstable state, or raise discount.",
)


@dataclass(kw_only=True)
class EpisodeState(State):
    best: Candidate | None = None
    lowest: float = math.inf  # what the best plan costs under its own feedback, or without noise
    promise: float = math.inf  # the first of those
    is_hopeless: bool = False


class EpisodeStage(Stage[EpisodeState]):
    """One step: give each plan linear feedback, and keep the one that does best.

    A policy without a clock cannot follow a plan, so it regulates the plan's steady state.
    """

    repeats = False

    def __init__(self, context: Context, method: TrajectoryOptimisation) -> None:
        self.context, self._effort = context, method.effort(context.model)
        self._is_exact = context.model.stopping is None and context.shared.is_regulator

    def init(self, start: Result | None) -> EpisodeState:
        return EpisodeState()

    def restore(self, stored: dict[str, Any], start: Result | None) -> EpisodeState:
        own: dict[str, Any] = {"best": self.context.restored(stored["best"], False)}
        own["progress"] = Progress(stored["progress"])
        return EpisodeState(**(stored | own))

    def result(self, state: EpisodeState) -> Result:
        return Result(
            state.best,
            promise=state.promise,
            predicts=self._is_exact,
            ideal=(state.lowest, state.lowest),
            is_exact=self._is_exact,
            hopeless=_CANNOT_HOLD if state.is_hopeless else None,
        )

    def step(self, state: EpisodeState, history: History) -> Iteration:
        context, model, tried = self.context, self.context.model, list[Candidate]()
        if self._is_exact:
            found = regulator(model, context.scales, model.x0, model.rest, 0 * model.x0, 1.0)
            tried += [self._regulating(found, context.scales)] if found else []
            state.is_hopeless, is_settled = not found, True
        else:
            guides = context.shared.guides = find_guides(context, self._effort)
            tried = [each for guide in guides if (each := self._candidate(guide))]
            is_settled = any(guide.plan.settled for guide in guides)
            expected = (g.tracker.predicted if model.is_endless else g.plan.cost for g in guides)
            state.lowest = min(expected, default=-math.inf)
            state.promise = min((guide.tracker.predicted for guide in guides), default=math.inf)
        tried = tried or [context.local_candidate(form="linear")]
        costs = [context.score(each, context.starts()) for each in tried]
        state.best = best = tried[costs.index(min(costs))]
        if self._is_exact:
            state.lowest = best.predicted
        elif math.isfinite(best.cost):  # Its plan knew nothing of stops.
            best.value.coefficients[:, 0] += (best.cost - best.predicted) * time_left(model)
            best.note(best.costs, best.states)
        state.progress = Progress.AT_REST if is_settled else Progress.STALLED
        return context.iteration(best.costs, best.states, best.predicted, 0.0, None)

    def _candidate(self, guide: Guide) -> Candidate | None:
        model, (plan, scales, tracker, arrives) = self.context.model, guide
        if not model.is_endless:
            return self._extended(tracker)
        k = len(plan.controls) - 1 if arrives else len(plan.controls) // 2
        costate = plan.costates[k] / model.discounted(model.times[k], torch.ones_like(model.dt[0]))
        found = regulator(model, scales, plan.states[k], plan.controls[k], costate, _WIDTH)
        return found and self._regulating(found, scales)

    def _extended(self, tracker: Candidate) -> Candidate:
        """On the whole grid, along which its last step holds."""
        whole = self.context.local_candidate(form="linear")
        for ours, theirs in zip(_rows(whole), _rows(tracker), strict=True):
            ours[: len(theirs)], ours[len(theirs) :] = theirs, theirs[-1]
        return whole

    def _regulating(self, found: Regulator, scales: Scales) -> Candidate:
        whole = self.context.local_candidate(form="linear")
        write_regulator(found, scales, whole)
        return whole


def write_regulator(found: Regulator, scales: Scales, blank: Candidate) -> None:
    """Into every step of a linear candidate."""
    assert isinstance(blank.value.basis, Chebyshev)
    value = blank.value.basis.collapse(found.value)
    rows = *found[:3], found.state, (1 / scales.state).diag(), value
    for table, row in zip(_rows(blank), rows, strict=True):
        table[:] = row


def _rows(candidate: Candidate) -> list[torch.Tensor]:
    """The tables of a linear one that have a row per step."""
    policy, value = candidate.policy, candidate.value
    assert isinstance(policy, LinearPolicy)
    return [
        *policy.rows().values(),
        value.frames.centre,
        value.frames.whitening,
        value.coefficients,
    ]
