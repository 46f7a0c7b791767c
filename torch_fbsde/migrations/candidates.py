"""The best policy in a checkpoint of version 2 to 5.

Those stored only tensors. So each blank candidate that the solve could have made is tried in turn.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

from torch import nn

from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.evaluation.candidate import Candidate
from torch_fbsde.methods.actor_critic.method import ActorCritic
from torch_fbsde.methods.actor_critic.normalisation import Normalisation
from torch_fbsde.methods.actor_critic.training import Training
from torch_fbsde.methods.blanks import Points, linear, scheduled, tracking
from torch_fbsde.methods.chain import Chain
from torch_fbsde.methods.value_iteration.domain import Domain
from torch_fbsde.methods.value_iteration.method import ValueIteration
from torch_fbsde.parts.greedy import lookahead_policy
from torch_fbsde.parts.task import Task
from torch_fbsde.policies.learned import LearnedPolicy
from torch_fbsde.policies.lookahead import LookaheadPolicy
from torch_fbsde.storage.archive import within
from torch_fbsde.values.local import corrected_value, default_basis, local_value


def candidate_from(
    state: dict[str, Any], task: Task, chain: Chain, bases: list[nn.Module]
) -> Candidate:
    """From the `state` of one of their stages."""
    stored = state["best"]
    if "own" in state:  # Girsanov's in version 5
        stored = state["origin"] or _of_lanes(stored)
    if "points" in stored:
        candidate = scheduled(task, Points(*(each.to(task.model.x0) for each in stored["points"])))
        candidate.value.get_buffer("shift").copy_(stored["shift"])
        return candidate
    is_quadratic_first = stored.get("is_local_quadratic") or not state.get("fitted", True)
    for basis in [None, *bases] if is_quadratic_first else [*bases, None]:
        for candidate in _blanks(stored, state, task, chain, basis):
            with contextlib.suppress(RuntimeError):  # It is on another basis.
                return _filled(candidate, stored)
    raise ValueError(
        "Cannot resume: the checkpoint's controller is on another basis. Use the original settings, "
        "or start a new run in another folder."
    )


def _of_lanes(own: dict[str, Any]) -> dict[str, Any]:
    weights = (own["learning"] and own["learning"]["best"]) or own["lanes"][0]["weights"]
    value = within(weights, "fitted.")
    tables = {"starts": weights["controls"]}
    return {"value": value, "policy": value["coefficients"], "gains": None, "tables": tables}


def _blanks(
    stored: dict[str, Any], state: dict[str, Any], task: Task, chain: Chain, basis: nn.Module | None
) -> Iterator[Candidate]:
    model = task.model
    tensors = stored["value"]
    if "network" in stored:
        learners = (m for m in chain.methods if isinstance(m, ActorCritic))
        method = next(learners, ActorCritic())
        found = Normalisation(*(each.to(model.x0) for each in state["learner"]["normalisation"]))
        training = Training(task, method.hyperparameters, found, basis, None, None)
        yield Candidate(model, *training.learner.snapshot(), basis)
    elif len(tensors["frames.centre"]) == 1 and "curvature" not in tensors:
        sweeps = (m for m in chain.methods if isinstance(m, ValueIteration))
        yield Domain(task, basis, next(sweeps, ValueIteration()).margin).candidate()
    elif stored["policy"] is None:
        yield linear(model)
    elif stored["gains"] is not None:
        yield tracking(model)
    else:
        kind = corrected_value if "curvature" in tensors else local_value
        for each in (
            (Chebyshev(2), default_basis(model, task.scales)) if basis is None else (basis,)
        ):
            value = kind(model, each, task.seed)
            yield Candidate(model, value, lookahead_policy(task, value.twin()), basis)


def _filled(candidate: Candidate, stored: dict[str, Any]) -> Candidate:
    policy = candidate.policy
    candidate.value.load_state_dict(stored["value"])
    if isinstance(policy, LearnedPolicy):
        policy.network.load_state_dict(stored["network"])
        return candidate
    owner: nn.Module = policy
    tables = stored["tables"]
    if isinstance(policy, LookaheadPolicy):
        policy.value.coefficients.copy_(stored["policy"])
        owner = policy.minimiser
        tables = tables | {"slopes": stored["gains"]}
    for name, table in owner.named_buffers():
        name = name.removeprefix("penalty.")
        if tables.get(name) is not None:
            table.copy_(tables[name])
    return candidate
