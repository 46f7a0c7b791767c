"""`TrajectoryOptimisation`."""

from __future__ import annotations

from dataclasses import dataclass

from torch_fbsde.methods.built_in import BuiltIn
from torch_fbsde.methods.chance_constraints import RISK_SHARE
from torch_fbsde.models.base import Model
from torch_fbsde.planning.multi_start import Effort


@dataclass(frozen=True, kw_only=True, repr=False)
class TrajectoryOptimisation(BuiltIn):
    """The best plan without noise, with the feedback of the linear-quadratic problem around it.

    An interior-point method improves several first guesses side by side. The best few plans become
    policies, and the one that does best under the noise is kept. With constraints and noise,
    further iterations back the plan off until each chance constraint holds.

    For parameters that are drawn, it plans at many operating points and schedules their feedback.
    With a sensor, that feedback acts on the filter's estimate.

    Args:
        tolerance: The part of the cost that may be left to gain when a plan counts as settled.
        passes: The most Newton steps from one guess. Most plans settle within 30.
        detours: The number of further guesses, in pairs, if the first ones disagree or get stuck.
        contenders: How many distinct plans are scored, since noise may change their order.
        limit_back_off: The most that a plan keeps from its control limits, in standard deviations
            of the feedback. A plan that rides them has nothing left to correct the noise with.
        risk_share: The part of each allowed risk that is used. The rest is room for the error of
            measuring it.
        back_off_rounds: The most iterations in which the back-offs from constraints are adjusted.
        rollouts: How many paths a search may simulate through a black box's contacts. With a
            `time_limit`, it goes on until the time is up or its plan has settled.
        operating_points: The most values of drawn parameters for which a plan is made.
        searched_points: So many of those get a whole search. The others start from a neighbour.
        regret: Their number doubles until no new one gains more than this part of the cost.

    Raises:
        ValueError: If an option is out of range.

    Examples:
        >>> method = fb.methods.TrajectoryOptimisation()
        >>> round(fb.solve(fb.systems.pendulum(), method=method).cost)
        66
    """

    _MAY_BE_ZERO = ("limit_back_off",)
    _SHARES = ("tolerance", "risk_share")

    tolerance: float = Effort().tolerance
    passes: int = Effort().passes
    detours: int = Effort().detours
    contenders: int = Effort().contenders
    limit_back_off: float = 4.0
    risk_share: float = RISK_SHARE
    back_off_rounds: int = 12
    rollouts: int = Effort().rollouts
    operating_points: int = 1024
    searched_points: int = 128
    regret: float = 5e-3

    def effort(self, model: Model) -> Effort:
        """That of a search for this model's plans."""
        figures = self.tolerance, self.passes, self.detours, self.contenders
        return Effort(*figures, certifies=model.is_one_path, rollouts=self.rollouts)
