"""Bring the solver's part of a checkpoint to format version 7.

A control solve stays on the steps that it had, which were Euler's unless it named others. Before
version 6 it begins again, from the best policy that the checkpoint has. That stands until a
method does better. A user's own method keeps its state, and an FBSDE its fit.

Versions 2 to 5 stored a policy's tensors without its kind. So each blank candidate that the solve
could have made is tried in turn, until one takes them.
"""

from __future__ import annotations

import contextlib
import json
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from torch import nn

from torch_fbsde._core.status import Progress, warn
from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.evaluation.candidate import Candidate
from torch_fbsde.methods.actor_critic.method import ActorCritic
from torch_fbsde.methods.actor_critic.normalisation import Normalisation
from torch_fbsde.methods.actor_critic.training import Training
from torch_fbsde.methods.blanks import Points, linear, scheduled, tracking
from torch_fbsde.methods.built_in import BuiltIn
from torch_fbsde.methods.chance_constraints import meets_constraints
from torch_fbsde.methods.result import Handover, Result, as_result, stays
from torch_fbsde.methods.succession import Chain, Turn, Turns
from torch_fbsde.methods.value_iteration.domain import Domain
from torch_fbsde.methods.value_iteration.method import ValueIteration
from torch_fbsde.parts.greedy import lookahead_policy
from torch_fbsde.parts.task import Task
from torch_fbsde.policies.learned import LearnedPolicy
from torch_fbsde.policies.linear import LinearPolicy
from torch_fbsde.policies.lookahead import LookaheadPolicy
from torch_fbsde.storage.archive import within
from torch_fbsde.values.local import corrected_value, default_basis, local_value


def named_state(old: dict[str, Any]) -> dict[str, Any]:
    """Version 1 has one flat dictionary, whose keys show the method."""
    state = {
        "progress": "failed" if old["failure"] else "at_rest" if old["converged"] else "moving"
    }
    own: dict[str, Any]
    if "result" in old:
        method = "equation"
        own = dict(zip(("estimate", "error", "z_correction"), old["result"], strict=True))
        own |= {"value": old["value"], "training_set": old["lesson"]}
        own |= {"size": math.inf, "failure": old["failure"]}
    else:
        method = "control"
        own = {"best": old["best"] | {"tables": {}}}
        own["fitted"] = "stalls" in old or old["counters"][-1]
    kept = {name: old[name] for name in ("history", "mean_paths")}
    return kept | {"method": method, "state": state | own}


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
        "Cannot resume: the checkpoint's controller is on another basis. Use the original "
        "settings, or start a new run in another folder."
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
        assert model.domain is not None
        yield Domain(task, model.domain, basis, next(sweeps, ValueIteration()).margin).candidate()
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
    for name, table in list(owner.named_buffers()):
        name = name.removeprefix("penalty.")
        if tables.get(name) is None:
            continue
        if name in ("spacings", "reaches", "fractions"):  # A search may have had other rounds.
            owner.register_buffer(name, tables[name].to(table))
        else:
            table.copy_(tables[name])
    return candidate


# The descriptions of the methods that were strings:
_STRINGS = {
    "auto": "Auto()",
    "local": "Auto(learn=False)",
    "learned": "Auto(learn=True)",
    "wide": "ValueIteration()",
}
# Keys at any depth of a state, and what each is now:
_KEYS = {"law": "policy", "survey": "normalisation"}
# What the state of an FBSDE means by leaving these out:
_OF_EQUATIONS: dict[str, Any] = {"summaries": None, "status": "fit_failed", "damping": {}}


def upgraded(saved: dict[str, Any], run: Any) -> dict[str, Any]:
    """With the settings that can still be compared. `turns_from` takes a control solve's state."""
    version = saved["version"]
    saved = saved | {"state": {"steps": None} | saved["state"]}
    if version >= 6:
        return saved
    state = saved["state"]
    saved = {"seconds": 0.0, "own_code": run.own_code} | saved
    if version == 1:
        warn("This checkpoint is too old to show a change to its problem, so none is checked.")
        saved |= {"fingerprint": run.fingerprint(), "initial_control": run.guess_fingerprint()}
        state = named_state(state)
    if version < 3:
        state = state | {"state": _with_renamed_keys(state["state"])}
    then = json.loads(saved["settings"])
    if "method" in run.settings():
        _upgrade_settings(then, run, version)
        state = dict.fromkeys(["scales", "horizon", "incumbent", "steps"]) | {"design": {}} | state
    else:
        for name in ("sampling", "tolerance") if run.options.paths is None else ():
            then.pop(name)  # The solver has chosen these.
        own = {key: value for key, value in state["state"].items() if key != "is_wary"}
        state = state | {"state": _OF_EQUATIONS | own}
    return saved | {"settings": json.dumps(then), "state": state}


def _upgrade_settings(then: dict[str, Any], run: Any, version: int) -> None:
    for name in ("basis", "paths", "tolerance"):
        if getattr(run.options, name) is None or then[name] is None:  # The method has chosen it.
            del then[name]
    if version == 5:  # It names the fields that differ from their defaults, and those have changed.
        then["method"] = re.sub(r"\(.*\)$", "", then["method"])
        if run.settings()["method"].startswith(then["method"]):
            del then["method"]
        return
    options = then.pop("warmup"), then.pop("target"), then.pop("exploration")
    method = then.get("method", "auto")
    then["method"] = re.sub(r"(?<=[( ])auto(?=[,)])", "Auto()", _STRINGS.get(method, method))
    # A method that was an object must be the same one. One that was a string may have to differ.
    is_comparable = method not in _STRINGS or then["method"] == run.settings()["method"]
    names_a_default = "target='one_step'" in method or "exploration=1.0" in method
    if not is_comparable or names_a_default or options != (True, "one_step", 1):
        del then["method"]


def _with_renamed_keys(value: Any) -> Any:
    if isinstance(value, dict):
        return {_KEYS.get(key, key): _with_renamed_keys(item) for key, item in value.items()}
    return [_with_renamed_keys(item) for item in value] if isinstance(value, list) else value


def turns_from(stored: dict[str, Any], task: Task, chain: Chain, bases: list[nn.Module]) -> Turns:
    """The state of the `chain`, from that of an earlier release."""
    states = [stored["incumbent"][1]] if stored["incumbent"] else []
    found = [_result(state, task, chain, bases) for state in (*states, stored["state"])]
    best = found[0] if len(found) > 1 and stays(task, *found) else found[-1]
    turns = chain.init(task.problem, Handover(best))
    own = _own_method(stored["state"], chain, stored.get("method"))
    if own is not None:
        state = stored["state"]
        progress = Progress(state["progress"])
        result = replace(found[-1], progress=progress, method=type(chain.methods[own]).__name__)
        turn = Turn(own, "It was asked for.", found[0] if states else None, state["own"], result)
        turn.best_state = state["best"]
        turn.iterations = len(stored["history"]) - stored["began"][0]
        turns = Turns(None, [turn])
        turns.upcoming = chain.choose(task, turns) if progress != Progress.MOVING else None
    return turns


def _own_method(state: dict[str, Any], chain: Chain, name: str | None = None) -> int | None:
    """If the state is that of a user's method: its position in the chain."""
    if "own" not in state or "lanes" in (state["own"] or {"lanes"}):
        return None
    own = [k for k, method in enumerate(chain.methods) if not isinstance(method, BuiltIn)]
    return next((k for k in own if type(chain.methods[k]).__name__ == name), own[0])


def _result(state: dict[str, Any], task: Task, chain: Chain, bases: list[nn.Module]) -> Result:
    own = _own_method(state, chain)
    if own is not None:
        return as_result(task, chain.methods[own].policy(task.problem, state["best"]), "policy")
    best = task.scored(candidate_from(state, task, chain, bases))
    is_at_rest = state["progress"] == Progress.AT_REST
    return Result(
        best,
        predicted_cost=math.inf,
        fitted=not isinstance(best.policy, LinearPolicy),
        predicts=False,
        is_feasible=meets_constraints(task, best),
        progress=Progress.AT_REST if is_at_rest else Progress.STALLED,
    )
