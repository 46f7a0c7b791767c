"""A controller under construction, with the loops that read it."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_fbsde._core.status import Verdict
from torch_fbsde.backward.backups.control import ControlBackup
from torch_fbsde.backward.backups.general import GeneralOneStep
from torch_fbsde.backward.backups.one_step import OneStep
from torch_fbsde.bases.assemble import describe
from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.evaluation.objective import Estimate, objective, predicted_by
from torch_fbsde.methods.stage import Progress
from torch_fbsde.models.affine import AffineModel
from torch_fbsde.models.base import Model
from torch_fbsde.models.penalty import Penalty
from torch_fbsde.models.scales import Scales
from torch_fbsde.planning.plan import Plan
from torch_fbsde.policies.base import FeedbackPolicy
from torch_fbsde.policies.greedy import GreedyPolicy
from torch_fbsde.policies.learned import LearnedPolicy
from torch_fbsde.policies.minimising import MinimisingPolicy
from torch_fbsde.policies.tracking import TrackingPolicy
from torch_fbsde.policies.valued import ValuedPolicy
from torch_fbsde.sampling.simulator import policy_simulator
from torch_fbsde.values.learned import LearnedValue
from torch_fbsde.values.region import Region
from torch_fbsde.values.value import FittedValue, Value

_HOLDS = 0.1  # A local controller whose value errs by less than this all over the domain suits it.


class Scored:
    """A policy, the `value` that predicts its cost, and what it did on the scoring paths."""

    penalty: Penalty | None = None

    def __init__(self, model: Model, value: Value, policy: FeedbackPolicy) -> None:
        self.model, self.value, self.policy = model, value, policy
        self.simulator = policy_simulator(model, policy)
        self.costs = model.x0.new_full((2,), torch.inf)  # of the scoring paths
        self.states = model.x0.expand(model.steps + 1, 1, -1)  # (N + 1, M, n): some of those paths

    @property
    def estimate(self) -> Estimate:
        return objective(self.costs, self.model.aversion)

    @property
    def cost(self) -> float:
        return self.estimate.mean

    @functools.cached_property
    def predicted(self) -> float:
        """The objective by the value at the starts of `states`."""
        return predicted_by(self.value.at(0, self.states[0]), self.model.aversion)

    def note(self, costs: Tensor, states: Tensor) -> None:
        """Keep the result of scoring the present coefficients."""
        self.costs = costs
        self.states = states
        vars(self).pop("predicted", None)

    def state_dict(self) -> dict[str, Any]:
        own = {"costs": self.costs, "states": self.states}
        return own | {"value": self.value.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.value.load_state_dict(state["value"])
        self.note(state["costs"].to(self.costs), state["states"].to(self.costs))


class LearnedCandidate(Scored):
    value: LearnedValue
    policy: LearnedPolicy

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"network": self.policy.network.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.policy.network.load_state_dict(state["network"])


class Candidate(Scored):
    """Its tensors are overwritten in place from pass to pass, so its loops are recorded once.

    The policy has its own copy of `value`, which may differ from it in a stored candidate.
    """

    value: FittedValue
    given_basis: nn.Module | None = None  # of which the value has a copy

    def __init__(
        self,
        model: Model,
        value: FittedValue,
        policy: FeedbackPolicy,
        penalty: Penalty | None = None,
    ) -> None:
        super().__init__(model, value, policy)
        self.penalty = penalty

    @functools.cached_property
    def backup(self) -> ControlBackup:
        model, policy = self.model, self.policy
        if model.is_endless:  # Its value has only the first few steps.
            model = model.shortened(len(self.value.times) - 1)
        if isinstance(policy, GreedyPolicy) and isinstance(model, AffineModel):
            return OneStep(model, self.value, policy)
        assert isinstance(policy, MinimisingPolicy)
        return GeneralOneStep(model, self.value, policy, self.penalty)

    @property
    def form(self) -> str:
        """ "greedy" or "tracking" on a value function, or "linear" around a plan."""
        if not isinstance(self.policy, ValuedPolicy):
            return "linear"
        return "tracking" if isinstance(self.policy, TrackingPolicy) else "greedy"

    @property
    def is_local_quadratic(self) -> bool:
        """Such a candidate can be rebuilt without knowing which method made it."""
        return (
            self.value.description == describe(Chebyshev(2)) and self.value.region is Region.PATHS
        )

    @staticmethod
    def form_of(state: dict[str, Any]) -> str:
        """That of the candidate whose `state_dict` this is."""
        if state["policy"] is None:
            return "linear"
        return "greedy" if state["gains"] is None else "tracking"

    @property
    def acted_on(self) -> FittedValue:
        return self.policy.value if isinstance(self.policy, ValuedPolicy) else self.value

    def _tables(self) -> dict[str, Tensor]:
        """What methods write beside the value functions and a tracker's slopes."""
        policy = self.policy
        if isinstance(policy, MinimisingPolicy):
            own = {} if self.penalty is None else {"margins": self.penalty.margins}
            return own | {"starts": policy.starts}
        return {} if isinstance(policy, ValuedPolicy) else dict(policy.named_buffers(recurse=False))

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "policy": None if self.form == "linear" else self.acted_on.coefficients,
            "gains": self.policy.slopes if isinstance(self.policy, TrackingPolicy) else None,
            "tables": self._tables(),
            "is_local_quadratic": self.is_local_quadratic,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        if state["policy"] is not None:
            self.acted_on.coefficients.copy_(state["policy"])
        if isinstance(self.policy, TrackingPolicy):
            self.policy.slopes.copy_(state["gains"])
        for name, table in self._tables().items():
            table.copy_(state["tables"][name])


def local_caveat(local: Scored, scales: Scales, starts: Tensor, costs: Tensor) -> str:
    """What to say of a local result with these `costs` (M,) from `starts` all over the domain."""
    cost, value = float(costs.mean()), float(local.value.at(0, starts).mean())
    if abs(cost - value) <= _HOLDS * scales.size_of(value) and not local.model.constraints.size:
        return ""
    return (
        "No controller for the whole domain was better than the local one, so the result is "
        "local, and works only near its paths from x0. From elsewhere in the domain it costs "
        f"{cost:.4g} on average and predicts {value:.4g}."
    )


class Result(NamedTuple):
    """What a control method hands on."""

    best: Any  # a `Candidate`, or from the actor-critic any `Scored`
    plan: Plan | None = None  # that it grew from
    promise: float = 0.0  # what the controller of that plan was to cost
    fitted: bool = False  # whether a regression gave `best`
    undefined: str = ""  # why its method could not go on, if it has said
    caveat: str = ""  # what the user should be warned of
    is_as_predicted: bool = False  # whether a plan's policy costs what that plan predicts
    predicts: bool = True  # If not, its value was only matched to its cost, and shows nothing.
    ideal: tuple[float, float] | None = None  # the best plan's cost, and its feedback's prediction
    before: Tensor | None = None  # (N + 1, M, n): paths of the policy that learning replaced
    progress: Progress = Progress.AT_REST  # with which its stage ended
    is_flawed: bool = False  # whether the final check found that it diverges or breaks a constraint
    is_exact: bool = (
        False  # whether it is the optimum if the guess of `Shared.is_gaussian` is right
    )
    hopeless: Verdict | None = None  # if one shows that there is none
