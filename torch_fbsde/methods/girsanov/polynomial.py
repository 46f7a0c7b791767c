"""One iteration on a polynomial: the paper's, with Levenberg and Marquardt's step control.

sample paths under the best policy so far
repeat:
    regress the value backward, with a price μ on the distance from the paths
    if its greedy policy costs no more than the best: keep it, lower μ, and stop
    raise μ
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.bases.custom import is_quadratic
from torch_fbsde.methods.base import Step
from torch_fbsde.methods.girsanov.scoring import Change, change_of, costs_of
from torch_fbsde.parts.backward import DIVERGES, backward_pass
from torch_fbsde.parts.fit import BackwardFit
from torch_fbsde.parts.greedy import Greedy
from torch_fbsde.parts.paths import SampledPaths, sample_paths
from torch_fbsde.parts.polynomials import REACH
from torch_fbsde.parts.simulate import simulate
from torch_fbsde.parts.task import task_of
from torch_fbsde.parts.value import ValueFunction
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.regression.base import Regressor
from torch_fbsde.regression.least_squares import LeastSquares

TOLERANCE = 1e-3  # of the cost, which is near the error of scoring on common noise
_TRIES = 5  # values of μ, on one sample
_LEAST_DAMPING = 0.1  # The first μ after a failure. A smaller one is rounded down to none.
_RAISE = 5.0  # the factor on μ after a failure
_WILD = 10.0  # A step that loses so many times the cost raises μ twice.
_LOWER = 4.0  # and its divisor after a success
_NARROW = 0.3  # the factor on exploration once there is a policy. Tight samples bias a fit least.
_NARROWEST = 0.1  # the same for a quadratic
# How far samples may lie from their median, in state scales. A quadratic fits a tighter cloud
# better, so each iteration in which no step helps moves on to the next of these.
_REACHES = (1.0, 0.1, 0.01)
_PATIENCE = 2  # iterations without a gain, after which a near miss ends it
_NEAR_MISS = 0.05  # of the cost: a step that loses less than this still speaks of an optimum
_FEW_PATHS = 32  # or 4 for each state: enough for the mean and the covariance of a cloud
_FIRST_PATHS = (128, 512)  # of a first sample: enough for a steady fit, and few for a checkpoint


@dataclass(frozen=True)
class Settings:
    """The options of `Girsanov`, with the defaults for its problem."""

    basis: nn.Module
    is_stepwise: bool  # see `ValueFunction`
    regressor: Regressor
    target: str
    paths: int
    exploration: float
    start_spread: float
    tolerance: float
    learning_steps: int | None
    learning_rate: float
    seed: int  # of a basis's first weights
    is_noisy: bool = True  # If not, the sample and the score are one path without noise.
    is_quick: bool = False  # whether a quadratic stands in for the basis that was asked for


@dataclass(frozen=True)
class Lane:
    """One line of iterations.

    Attributes:
        weights: The `state_dict` of its best value. Without any, the value is zero.
        is_quick: Whether that is a quadratic which only stands in for the basis.
        costs: (M,): those of its cheapest policy, or of what a first fit has to beat.
        sample: The states and the controls of paths for its first fit, if it was given any.
        damping: μ for its next fit.
        idle: How many iterations in a row have gained nothing.
        tightness: Which of the `_REACHES` its samples have.
    """

    weights: dict[str, Tensor] | None = None
    is_quick: bool = True
    costs: Tensor | None = None
    sample: list[Tensor] | None = None
    damping: float = 0.0
    idle: int = 0
    tightness: int = 0

    def value(self, problem: ControlProblem, settings: Settings) -> ValueFunction:
        value = blank_value(problem, Chebyshev(2) if self.is_quick else settings.basis)
        if self.weights:
            value.load_state_dict(self.weights)
        return value


def blank_value(problem: ControlProblem, basis: nn.Module, seed: int = 0) -> ValueFunction:
    return ValueFunction(problem, basis, seed).to(task_of(problem).model.device)


def _narrowed(settings: Settings) -> float:
    """The exploration around a policy. Only a quadratic can be trusted beyond its samples."""
    return settings.exploration * (_NARROWEST if is_quadratic(settings.basis) else _NARROW)


def few_paths(problem: ControlProblem) -> int:
    return max(_FEW_PATHS, 4 * len(problem.x0))


def quick(problem: ControlProblem, settings: Settings) -> Settings:
    """For the cheapest fit: a quadratic, by least squares, to one-step targets on few paths."""
    return dataclasses.replace(
        settings,
        basis=Chebyshev(2),
        is_stepwise=True,
        regressor=LeastSquares(),
        target="one_step",
        paths=few_paths(problem),
        tolerance=min(settings.tolerance, TOLERANCE),
        is_quick=True,
    )


def lane_under(problem: ControlProblem, policy: Any, settings: Settings) -> Lane:
    """One whose first fit is along the paths of a policy that has no value."""
    is_usual = settings.is_stepwise and settings.target == "one_step"
    least, most = _FIRST_PATHS
    count = min(max(settings.paths, least), most) if is_usual else few_paths(problem)
    paths = simulate(problem, policy, count, exploration=_narrowed(settings))
    return Lane(sample=[paths.states, paths.controls], costs=costs_of(problem, policy))


def improve(
    problem: ControlProblem, lane: Lane, settings: Settings, seed: int
) -> tuple[Lane, Step]:
    """The lane after one iteration, and a report of that, which has no state."""
    if lane.sample and settings.target == "published":  # It would need thousands of paths.
        settings = dataclasses.replace(settings, target="one_step")
    policy = Greedy(problem, lane.value(problem, settings))
    paths = _sample(problem, lane, policy, settings, seed)
    before = lane.costs
    if before is None:
        before = costs_of(problem, policy, settings.is_noisy)

    damping = lane.damping
    # Any other basis can be trusted only where its samples lie, so those stay where the paths go.
    reach = _REACHES[lane.tightness] if is_quadratic(settings.basis) else REACH
    trials: list[tuple[Change, float, ValueFunction, Tensor, BackwardFit]] = []
    for _ in range(_TRIES):
        value = blank_value(problem, settings.basis)
        fit = backward_pass(
            problem,
            paths,
            value,
            settings.regressor,
            target=settings.target,
            damping=damping,
            reach=reach,
            seed=seed,
        )
        costs = costs_of(problem, Greedy(problem, value), settings.is_noisy)
        costs = costs + math.inf if fit.failure else costs
        change = change_of(problem, before, costs, settings.tolerance)
        last = trials[-1][0] if trials else None
        is_overdamped = last is not None and _is_near(last) and change.gain < last.gain
        trials.append((change, damping, value, costs, fit))
        if change.is_no_loss or is_overdamped:
            break
        damping = max(_RAISE * damping, _LEAST_DAMPING)
        if change.gain < -_WILD * change.unit:
            damping *= _RAISE
    change, damping, value, costs, fit = max(trials, key=lambda trial: trial[0].gain)

    is_taken = change.is_no_loss
    idle = 0 if change.is_gain else lane.idle + 1
    stands_in = lane.weights is not None and lane.is_quick and not is_quadratic(settings.basis)
    is_first = lane.sample is not None or stands_in
    if is_first and not is_taken:
        # The lane has no policy on this basis yet, from which to go on.
        is_taken = _is_near(change) if settings.is_noisy else not fit.failure
    following = damping / _LOWER if change.is_no_loss and damping > _LEAST_DAMPING else 0.0
    tightness = min(lane.tightness + (not change.is_no_loss), len(_REACHES) - 1)
    lane = dataclasses.replace(
        lane, costs=before, damping=following, idle=idle, tightness=tightness
    )
    if is_taken:
        weights = value.state_dict()
        if change.gain < 0 and not is_first:  # Small losses must not add up.
            costs = before
        lane = dataclasses.replace(
            lane, weights=weights, is_quick=settings.is_quick, costs=costs, sample=None
        )

    is_near = _is_near(change) and lane.weights is not None
    is_spent = idle >= (_PATIENCE if is_near else len(_REACHES))
    converged = not change.is_gain and (
        (change.is_no_loss and not damping) or (is_spent and is_near)
    )
    diverged = is_spent and change.gain == -math.inf
    return lane, Step(
        {},
        converged,
        {"residual": fit.residual, "condition": fit.condition or math.nan},
        step_size=is_taken / (1 + (damping if change.is_no_loss else 0)),
        stalled=is_spent and not converged,
        failure=(fit.failure or DIVERGES) if diverged else "",
    )


def _is_near(change: Change) -> bool:
    return change.gain >= -_NEAR_MISS * change.unit


def _sample(
    problem: ControlProblem, lane: Lane, policy: Greedy, settings: Settings, seed: int
) -> SampledPaths:
    if lane.sample:
        return SampledPaths.of(problem, *(each.to(policy.value.times) for each in lane.sample))
    if not settings.is_noisy:
        path = simulate(problem, policy, noise_scale=0)
        return SampledPaths.of(problem, path.states, path.controls)
    exploration = settings.exploration
    if settings.target == "published":  # Its samples cannot be pulled in, so they explore less.
        exploration *= _NARROW**lane.tightness
    elif lane.weights is not None:
        exploration = _narrowed(settings)
    return sample_paths(
        problem, policy, settings.paths, seed, exploration, settings.start_spread, shared=True
    )
