"""The check with which every control solve ends."""

from __future__ import annotations

import math

import torch

from torch_fbsde._core.status import Status, Verdict
from torch_fbsde.checking.fresh_paths import FreshPaths, Visits, is_random, run_fresh
from torch_fbsde.models.base import Model
from torch_fbsde.models.scales import Scales
from torch_fbsde.planning.shooting import Anchors, Shooting
from torch_fbsde.sampling.guess import calm_path
from torch_fbsde.sampling.simulator import COST_PATHS, Simulator, mean_and_error, paired_starts
from torch_fbsde.values.value import ValueFunction

# Parts of the cost are measured against `Examination.size`.
_AGREEMENT = 0.1  # how far the cost may exceed the value; standard errors may add as much again
_PESSIMISM = 2.5  # how many times further it may fall short, since wide fits err on the high side
_WIDE_RESOLUTION = 0.03  # of the cost scale: over a domain, smaller costs are not resolved
_NEGLIGIBLE = 1e-10  # of the cost scale: below this there is nothing left to gain
_THOROUGH_PATHS = 2048  # These miss a mishap of one path in 300 once in a thousand times.
_SCREEN_PATHS = 16  # at the least
_SCREEN_WORK = 100_000  # paths × steps × states², which is a small part of the quickest solve
_SCREEN_MOST = 256  # Where this many are that cheap, there is no need to screen.
_LOUD_PATHS = 70  # These miss a mishap of one path in 11 once in a thousand times.
_LOUDNESS = 2.0  # It makes a mishap of one in 300 one of about 11.
_LOUD_EXCESS = 0.25  # what louder noise may cost beyond the square of its size
_OUTLIER = 5.0  # A path this much dearer than the median suggests rarer and worse ones.
_RIVAL_PATHS = 256  # enough to dismiss a guess that is clearly worse
_TIE = 1e-3  # A guess that gains less than this part of its cost is as good as the solver's result.
_PLAN_SLACK = 0.1  # in state and control scales: the most that a plan in use may break its rules
_CURVED, FAR_FROM_AFFINE = 0.02, 0.2  # the relative change of ∂x'/∂u to look into, and to warn of
_CURVED_PASSES = 10  # of the planner, which finds most of any gain in the first few


class Examination:
    """Fresh paths under one controller: as many as it takes to be sure of its cost.

    Where the noise is light, a few paths decide, beside a few under louder noise that bring rare
    mishaps into view. Any doubt calls for more, and finally for those of `Solution.cost`.
    """

    def __init__(
        self, simulator: Simulator, value: ValueFunction, scales: Scales, seed: int
    ) -> None:
        self.simulator, self.value, self.scales, self.seed = simulator, value, scales, seed
        self.model = model = simulator.model
        self._start_value = float(value.at(0, model.x0))
        self.is_final = not is_random(simulator)  # whether `paths` are those of `Solution.cost`
        if self.is_final:
            self.paths = self.on_cost_paths(simulator)
            return
        if model.start.distribution is None and self._screen():
            return
        self.paths = self._run(simulator, _THOROUGH_PATHS, "check")
        if not self._is_clear():
            self.finalise()

    def _run(self, simulator: Simulator, paths: int, name: str) -> FreshPaths:
        starts = paired_starts(self.model, paths, self.seed, name)
        return run_fresh(simulator, self.scales, starts, (self.seed, name))

    def on_cost_paths(self, simulator: Simulator) -> FreshPaths:
        return self._run(simulator, COST_PATHS if is_random(simulator) else 1, "fresh")

    def loses_to(self, rival: Simulator) -> FreshPaths | None:
        """The rival's paths on the noise of `Solution.cost`, if they are the cheaper."""
        if not self.is_final:
            ours, theirs = (self._run(s, _RIVAL_PATHS, "check") for s in (self.simulator, rival))
            lead, error = mean_and_error(theirs.costs - ours.costs)
            if theirs.cost == math.inf or lead > 4 * error:
                return None
            self.finalise()
        theirs = self.on_cost_paths(rival)
        return theirs if theirs.cost + _TIE * abs(theirs.cost) < self.paths.cost else None

    def finalise(self) -> None:
        if not self.is_final:
            self.paths, self.is_final = self.on_cost_paths(self.simulator), True

    def _screen(self) -> bool:
        """Whether the noise is light. Then its cost grows with the square of its size."""
        model = self.model
        affordable = _SCREEN_WORK // (model.steps * model.state_dim**2) // 2 * 2
        count = max(_SCREEN_PATHS, affordable)
        if count >= _SCREEN_MOST:
            return False
        sizes = torch.tensor([count, _LOUD_PATHS, 2], device=model.device)
        loudness = model.x0.new_tensor([1, _LOUDNESS, 0]).repeat_interleave(sizes)
        starts = model.x0.expand(len(loudness), -1)
        both = run_fresh(self.simulator, self.scales, starts, (self.seed, "screen"), loudness)
        self.paths, loud, calm = both.select(slice(count)), both.costs[count:-2], both.costs[-1]
        expected = calm + _LOUDNESS**2 * (self.predicted - calm)
        return self._is_clear() and bool(loud.mean() - expected <= _LOUD_EXCESS * self.size)

    @property
    def predicted(self) -> float:
        if self.model.start.distribution is None:
            return self._start_value
        return float(self.value.at(0, self.paths.starts).mean())

    @property
    def size(self) -> float:
        """What differences of cost are measured against. It is never less than a fit resolves.

        Running and terminal costs count without their signs, so that they cannot cancel.
        """
        terminal = self.paths.terminal_costs
        size = float(((self.paths.costs - terminal).abs() + terminal.abs()).mean())
        return max(size, _WIDE_RESOLUTION * self.scales.cost * self.value.is_wide)

    def _excess(self) -> float:
        """The cost above the value, or a fraction of that below it."""
        excess = self.paths.cost - self.predicted
        return excess if excess > 0 else -excess / _PESSIMISM

    def _is_clear(self) -> bool:
        costs = self.paths.costs
        return (
            math.isfinite(self.paths.cost)
            and self._excess() + 3 * self.paths.error <= _AGREEMENT * self.size
            and float(costs.max() - costs.median()) <= _OUTLIER * self.size
        )

    def bears_out(self, promise: float) -> bool:
        """Whether the cost is not much more than `promise`."""
        return self.paths.cost - promise <= _AGREEMENT * self.size

    def divergence(self) -> Verdict | None:
        costs = self.paths.costs
        if costs.isfinite().all():
            return None
        lost = f"{int(costs.isinf().sum()):,} of {len(costs):,} fresh paths diverge"
        return Verdict(
            Status.DIVERGED,
            f"{lost if len(costs) > 1 else 'The path diverges'} under the controller. "
            f"{self.paths.mishap} Check that the functions are defined there and that the limits "
            "can hold the system. Try a smaller dt, or a domain if the noise is heavy.",
        )

    def mismatch(self) -> Verdict | None:
        allowed = _AGREEMENT * self.size
        negligible = self.size <= _NEGLIGIBLE * self.scales.cost
        if negligible or self._excess() <= allowed + min(3 * self.paths.error, allowed):
            return None
        remedy = (
            "Fit domain to the paths, or use a basis with more features."
            if self.value.is_wide
            else "Paths may leave the region where a local fit holds. Try a domain, an "
            "initial_control or another seed."
        )
        return Verdict(
            Status.VALUE_MISMATCH,
            f"The cost on fresh paths is {self.paths.cost:.4g}, but the predicted value is "
            f"{self.predicted:.4g}. {remedy}",
        )

    def curvature(self) -> float:
        """How much ∂x'/∂u along the paths differs from that at u = 0, which the controller uses."""
        if self.model.is_affine:
            return 0.0
        return _slope_change(self.model, self.scales, self.paths.visits)

    def forgone(self, curvature: float) -> Verdict | None:
        """Whether the true slopes lead from the controller's noise-free path to a cheaper plan."""
        if curvature <= (FAR_FROM_AFFINE if self.value.is_wide else _CURVED):
            return None
        model, (states, controls, cost) = self.model, calm_path(self.simulator)
        path, calm = Anchors.through(states, controls), float(cost)
        shooting, lowest = Shooting(model, self.scales, true_slopes=True), calm
        for _ in range(_CURVED_PASSES):
            path, progress = shooting.improve(path)
            lowest = min(lowest, float(progress.cost + progress.remaining))
        # A controller may rightly give up on the calm path as much as the noise costs.
        if calm - lowest <= _AGREEMENT * self.size + max(0.0, self.paths.cost - calm):
            return None
        return Verdict(
            Status.NOT_AFFINE,
            f"dynamics.step is not affine in u. Without noise the controller costs {calm:.4g}, "
            f"and a plan that allows for the curvature costs about {lowest:.4g}. Measure the "
            "controls from their usual values, or make them states and control their rates.",
        )


def _slope_change(model: Model, scales: Scales, visits: Visits) -> float:
    t, dt, x = model.times[visits.steps, None], model.dt[visits.steps, None], visits.states
    model.functions.require_deterministic(t, x, visits.controls, dt)  # It may draw only out here.
    width = 0.01 * scales.control  # The differences stay within the limits, where steps may clip.
    below, above = model.clip(visits.controls - width), model.clip(visits.controls + width)
    true, assumed = (
        (slopes / scales.state.unsqueeze(-1)).nan_to_num(0, 0, 0)
        for slopes in (
            model.slope_between(t, x, dt, below, above),
            model.control_terms(t, x, dt).slope,
        )
    )
    change, whole = (
        part.square().sum((0, 1, 2)) for part in (true - assumed, true.abs().maximum(assumed.abs()))
    )
    return float((change / whole).nan_to_num(0).max().sqrt())


def plan_fault(model: Model, scales: Scales, plan: Anchors) -> Verdict | None:
    """Whether a plan breaks the dynamics or the limits by enough to matter."""
    x, u = plan.states[:, 0], plan.controls[:, 0]
    gaps = (model.step(model.times[:-1], x[:-1], u, model.dt) - x[1:]).abs()
    excess = (u - model.clip(u)).abs() / scales.control
    if excess.max() > _PLAN_SLACK:
        step, k = divmod(int(excess.argmax()), model.control_dim)
        fault = f"the limits: u[{k}] is {u[step, k]:.4g} at t = {model.times[step]:g}"
    elif not (gaps.sum(0) / scales.state).max() <= _PLAN_SLACK:
        k = int((gaps.sum(0) / scales.state).argmax())
        fault = f"the dynamics: its jumps in x[{k}] add up to {gaps[:, k].sum():.4g}"
    else:
        return None
    return Verdict(
        Status.INFEASIBLE_PLAN,
        f"The plan behind the controller breaks {fault}. Pass an initial_control that does the "
        "task, or try another seed, wider limits or a milder terminal cost.",
    )
