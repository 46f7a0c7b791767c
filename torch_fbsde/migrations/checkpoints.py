"""Bring the solver's part of a checkpoint to format version 6.

A control solve begins again, from the best policy that the checkpoint has. That stands until a
method does better. A user's own method keeps its state, and an FBSDE its fit.
"""

from __future__ import annotations

import json
import math
import re
from dataclasses import replace
from typing import Any

from torch import nn

import torch_fbsde.migrations.checkpoint_1 as checkpoint_1
from torch_fbsde._core.status import Progress
from torch_fbsde._core.warn import warn
from torch_fbsde.methods.built_in import BuiltIn
from torch_fbsde.methods.chain import Chain
from torch_fbsde.methods.chance_constraints import meets_constraints
from torch_fbsde.methods.result import Handover, Result, as_result, stays
from torch_fbsde.methods.succession import Turn, Turns
from torch_fbsde.migrations.candidates import candidate_from
from torch_fbsde.parts.task import Task
from torch_fbsde.policies.linear import LinearPolicy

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
    if version >= 6:
        return saved
    state = saved["state"]
    saved = {"seconds": 0.0, "own_code": run.own_code} | saved
    if version == 1:
        warn("This checkpoint is too old to show a change to its problem, so none is checked.")
        saved |= {"fingerprint": run.fingerprint(), "initial_control": run.guess_fingerprint()}
        state = checkpoint_1.named_state(state)
    if version < 3:
        state = state | {"state": _with_renamed_keys(state["state"])}
    then = json.loads(saved["settings"])
    if "method" in run.settings():
        _upgrade_settings(then, run, version)
        state = {"scales": None, "horizon": None, "design": {}, "incumbent": None} | state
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
    if version == 5:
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
        promise=math.inf,
        fitted=not isinstance(best.policy, LinearPolicy),
        predicts=False,
        is_feasible=meets_constraints(task, best),
        progress=Progress.AT_REST if is_at_rest else Progress.STALLED,
    )
