"""The check with which every control solve ends."""

from __future__ import annotations

import math
import time

import torch

from torch_fbsde._algebra.linalg import wrap_angles
from torch_fbsde._core.clock import Clock
from torch_fbsde._core.status import Status, Verdict
from torch_fbsde.evaluation.fresh_paths import FreshPaths, is_random, run_fresh
from torch_fbsde.evaluation.objective import gain, is_better, predicted_by
from torch_fbsde.evaluation.tail_events import STRESS_SCALE, TAIL, upper_ranks
from torch_fbsde.models.scales import FAR_OFF, LEAST_COST, Scales
from torch_fbsde.models.sensed import Filtered
from torch_fbsde.problems.dynamics import has_own_step
from torch_fbsde.sampling.simulator import COST_PATHS, Simulator, paired_starts
from torch_fbsde.values.value import Value

# Parts of the cost are measured against `FinalCheck.size`.
_AGREEMENT = 0.1  # how far the cost may exceed the value; standard errors may add as much again
_PESSIMISM = 2.5  # how many times further it may fall short, since wide fits err on the high side
_NEGLIGIBLE = 1e-10  # of the cost scale: below this there is nothing left to gain
_THOROUGH_PATHS = 2048  # These miss a tail event of one path in 300 once in a thousand times.
_SCREEN_PATHS = 16  # at the least
_SCREEN_WORK = 100_000  # paths × steps × states², which is a small part of the quickest solve
_SCREEN_MOST = 256  # Where this many are that cheap, there is no need to screen.
_STRESSED_PATHS = 70  # These miss a tail event of one path in 11 once in a thousand times.
_STRESSED_EXCESS = 0.25  # what amplified noise may cost beyond the square of its size
_OUTLIER = 5.0  # A path this much dearer than the median suggests rarer and worse ones.
_RIVAL_PATHS = 256  # enough to dismiss a guess that is clearly worse
_TIE = 1e-3  # A guess that gains less than this part of its cost is as good as the solver's result.
_EXACT_TIE = 1e-6  # the same without noise
_LATE = 0.02  # what the last tenth of an infinite horizon's grid may add
_DOMINANT = 0.5  # of E exp(θ J): a path with this share shows that more paths would raise it
# A filter is lost if on this share of the paths it errs by so many deviations, and part of a scale.
_LOST, _SURE, _SLIGHT = 0.1, 6.0, 0.05
_ON_PLAN = 0.01  # how much more than its plan a controller may cost without noise
# Under a time limit the check begins with so many paths. They grow by this factor, as long as the
# next run would end within so many seconds of the limit.
_HURRIED_PATHS, _MORE, _GRACE = 16, 6, 0.5


class FinalCheck:
    """Fresh paths under one controller: as many as it takes to be sure of its cost.

    Where the noise is light, a few paths decide, beside a few under amplified noise that bring rare
    tail events into view. Any doubt calls for more, and finally for those of `Solution.cost`.
    """

    def __init__(
        self, simulator: Simulator, value: Value, scales: Scales, seed: int, clock: Clock
    ) -> None:
        self.simulator, self.value, self.scales, self.seed = simulator, value, scales, seed
        self._clock = clock
        self.model = model = simulator.model
        self._start_value = float(value.at(0, model.x0))
        self.is_final = not is_random(simulator)  # whether `paths` are those of `Solution.cost`
        self._cost_paths = COST_PATHS if model.constraints.size else model.budget.cost_paths
        # Risks take many paths, and a small budget leaves nothing to save.
        # Uncompiled paths cannot be put off, and have to keep within a time limit.
        is_due = clock.seconds is not None and not simulator.is_native
        if self.is_final or model.constraints.size or self._cost_paths < _THOROUGH_PATHS or is_due:
            self.paths, self.is_final = self._in_time(), True
            return
        is_plain = not (model.is_episodic or model.aversion or model.start.distribution)
        if is_plain and self._screen():
            return
        if clock.seconds is not None or model.aversion:
            self.finalise()
            return
        self.paths = self._run(simulator, _THOROUGH_PATHS, "check")
        if not self._is_clear():
            self.finalise()

    def _run(self, simulator: Simulator, paths: int, name: str) -> FreshPaths:
        starts = paired_starts(self.model, paths, self.seed, name)
        is_own = simulator is self.simulator  # The scales say nothing of where a guess may go.
        return run_fresh(simulator, self.scales, starts, (self.seed, name), may_escape=is_own)

    def _on_cost_paths(self, simulator: Simulator) -> FreshPaths:
        return self._run(simulator, self._cost_paths if is_random(simulator) else 1, "fresh")

    def _in_time(self) -> FreshPaths:
        """Those of `Solution.cost`: all of them, or as many as the time limit allows."""
        most = self._cost_paths
        if self._clock.seconds is not None:
            self._cost_paths = min(most, _HURRIED_PATHS)
        while True:
            began, paths = time.perf_counter(), self._on_cost_paths(self.simulator)
            more = min(most, _MORE * self._cost_paths)
            needed = (time.perf_counter() - began) * more / self._cost_paths
            if len(paths.costs) in (1, most) or needed > max(self._clock.left(), 0) + _GRACE:
                return paths
            self._cost_paths = more

    def loses_to(self, rival: Simulator) -> FreshPaths | None:
        """The rival's paths on the noise of `Solution.cost`, if they are the cheaper."""
        if not self.is_final:
            ours, theirs = (self._run(s, _RIVAL_PATHS, "check") for s in (self.simulator, rival))
            lead, error = gain(ours.costs, theirs.costs, self.model.aversion)
            if theirs.cost == math.inf or lead > 4 * error:
                return None
            self.finalise()
        theirs = self._on_cost_paths(rival)
        tie = (_TIE if len(self.paths.costs) > 1 else _EXACT_TIE) * abs(theirs.cost)
        is_ahead = theirs.score.is_feasible and is_better(theirs.score, self.paths.score, tie)
        return theirs if is_ahead else None

    def finalise(self) -> None:
        if not self.is_final:
            self.paths, self.is_final = self._in_time(), True

    def _screen(self) -> bool:
        """Whether the noise is light. Then its cost grows with the square of its size."""
        model = self.model
        affordable = _SCREEN_WORK // (model.steps * model.state_dim**2) // 2 * 2
        count = max(_SCREEN_PATHS, affordable)
        if count >= _SCREEN_MOST:
            return False
        sizes = torch.tensor([count, _STRESSED_PATHS, 2], device=model.device)
        noise_scale = model.x0.new_tensor([1, STRESS_SCALE, 0]).repeat_interleave(sizes)
        starts = model.x0.expand(len(noise_scale), -1)
        both = run_fresh(self.simulator, self.scales, starts, (self.seed, "screen"), noise_scale)
        self.paths, stressed, nominal = (
            both.select(slice(count)),
            both.costs[count:-2],
            both.costs[-1],
        )
        expected = nominal + STRESS_SCALE**2 * (self.predicted - nominal)
        return self._is_clear() and bool(stressed.mean() - expected <= _STRESSED_EXCESS * self.size)

    @property
    def predicted(self) -> float:
        if self.model.start.distribution is None:
            return self._start_value
        return predicted_by(self.value.at(0, self.paths.starts), self.model.aversion)

    @property
    def size(self) -> float:
        """What differences of cost are measured against. It is never less than a fit resolves.

        Running and terminal costs count without their signs, so that they cannot cancel.
        """
        terminal = self.paths.terminal_costs
        size = float(((self.paths.costs - terminal).abs() + terminal.abs()).mean())
        return max(size, self.value.region.resolution * self.scales.cost)

    def _excess(self) -> float:
        """The cost above the value, or a fraction of that below it."""
        excess = self.paths.cost - self.predicted
        return excess if excess > 0 else -excess / _PESSIMISM

    def _is_clear(self) -> bool:
        (middle, high, worst), size = upper_ranks(self.paths.costs), self.size
        return (
            math.isfinite(self.paths.cost)
            and self._excess() + 3 * self.paths.error <= _AGREEMENT * size
            and worst - middle - TAIL * (high - middle) <= _OUTLIER * size
        )

    def bears_out(self, promise: float) -> bool:
        """Whether the cost is not much more than `promise`."""
        return self.paths.cost - promise <= _AGREEMENT * self.size

    def off_plan(self, cost: float) -> Verdict | None:
        """Without noise: whether the controller costs more than its plan."""
        if self.paths.cost - cost <= _ON_PLAN * max(self.size, LEAST_COST * self.scales.cost):
            return None
        return Verdict(
            Status.VALUE_MISMATCH,
            f"The controller costs {self.paths.cost:.4g}, but its plan {cost:.4g}, since small "
            "errors grow along it. Try a smaller dt, wider limits or a shorter horizon.",
        )

    def divergence(self) -> Verdict | None:
        costs = self.paths.costs
        if costs.isfinite().all():
            return None
        lost = f"{int(costs.isinf().sum()):,} of {len(costs):,} fresh paths diverge"
        return Verdict(
            Status.DIVERGED,
            f"{lost if len(costs) > 1 else 'The path diverges'} under the controller. "
            f"{self.paths.failure} Check that the functions are defined there and that the limits "
            "can hold the system. Try a smaller dt, or a domain or method='learned' if the noise "
            "is heavy.",
        )

    def lost_track(self) -> Verdict | None:
        """Whether a filter ends far from the truth without knowing it, or knows next to nothing."""
        if not isinstance(model := self.model, Filtered):
            return None
        (errors, deviations), sizes = model.errors(self.paths.ends), model.truth(self.scales.state)
        errors = wrap_angles(errors, model.periodic).abs()
        names = [*model.transition.dynamics.state_names, *model.hidden.labels()]
        # Paths that the controller fails to hold may take a sound filter with them.
        is_vague = ~(deviations.nanquantile(_LOST, 0) < FAR_OFF * sizes)
        is_lost = (errors > _SURE * deviations + _SLIGHT * sizes).double().mean(0)
        if is_vague.any():
            what = f"its uncertainty in {names[int(is_vague.int().argmax())]} grows without bound"
        elif is_lost.max() > _LOST:
            what = (
                f"on {float(is_lost.max()):.0%} of fresh paths it ends over {_SURE:g} of its own "
                f"deviations from {names[int(is_lost.argmax())]}"
            )
        else:
            return None
        return Verdict(
            Status.FILTER_DIVERGED,
            f"The filter diverges: {what}. Check that the readings tell the states apart, and "
            "show every unstable one. Add a reading, or narrow the distribution of x0.",
        )

    def without_bound(self) -> Verdict | None:
        """Whether an objective that is finite on these paths would grow with more, or longer."""
        model, paths = self.model, self.paths
        if abs(paths.late_cost) > _LATE * self.size:
            cause = "Check that the controls can hold the system, or raise discount."
            if not model.discount:
                left = float(paths.stop_times.isinf().double().mean())
                cause = f"{left:.0%} of the paths have not stopped. Raise dt, or pass a discount."
            return Verdict(
                Status.DIVERGED if paths.late_cost > 0 else Status.UNBOUNDED,
                f"The cost still changes after {model.steps:,} steps. {cause}",
            )
        shares = (model.aversion * paths.costs).softmax(0)
        if (
            len(shares) < _THOROUGH_PATHS
            or shares.max() < _DOMINANT
            or self._excess() <= _AGREEMENT * self.size
        ):
            return None
        return Verdict(
            Status.INFINITE_OBJECTIVE,
            f"The objective seems to be infinite: one of {len(shares):,} fresh paths makes up "
            f"{float(shares.max()):.0%} of E exp(θ J). Lower risk_aversion.",
        )

    def mismatch(self) -> Verdict | None:
        allowed = _AGREEMENT * self.size
        negligible = self.size <= _NEGLIGIBLE * self.scales.cost
        if negligible or self._excess() <= allowed + min(3 * self.paths.error, allowed):
            return None
        return Verdict(
            Status.VALUE_MISMATCH,
            f"The cost on fresh paths is {self.paths.cost:.4g}, but the predicted value is "
            f"{self.predicted:.4g}. {self.value.region.remedy}",
        )

    def violation(self) -> Verdict | None:
        broken = next((each for each in self.paths.violations if not each.met), None)
        if broken is None:
            return None
        how = f"by up to {broken.worst:.4g}, at t = {broken.time:g}"
        if broken.allowed:
            how = (
                f"on {broken.risk:.2%} of fresh paths, where {broken.allowed:.2%} is allowed: {how}"
            )
        return Verdict(
            Status.CONSTRAINT_VIOLATED,
            f"The controller breaks {broken.name} {how}. The noise may be too strong for it. "
            "Allow more risk or wider limits, or start further from it.",
        )

    def require_deterministic(self) -> None:
        """A step of the user's own may draw random numbers only far from the start."""
        if has_own_step(self.model.transition.dynamics):
            self.model.require_deterministic(*self.paths.visits)
