"""Bring the solver's part of a checkpoint to format version 5.

The run goes on in the stage that wrote the checkpoint, from that stage's best controller. It does
so with today's algorithms, and need not reach the numbers of the release that began it.
"""

from __future__ import annotations

import dataclasses
import json
import re
from typing import Any

import torch_fbsde.migrations.checkpoint_1 as checkpoint_1
from torch_fbsde._core.warn import warn
from torch_fbsde.methods import ActorCritic, Girsanov, TrajectoryOptimisation, ValueIteration

# The stages, by their earlier names, with the method of which each is a part:
_STAGES = {
    "warm_up": ("TrajectoryStage", "EpisodeStage", "ScheduleStage"),
    "tightening": ("BackOffStage",),
    "local": ("Girsanov",),
    "wide": ("ValueIterationStage",),
    "learned": ("ActorCriticStage",),
    "equation": ("EquationStage",),
}
_METHODS = {
    "warm_up": TrajectoryOptimisation,
    "tightening": TrajectoryOptimisation,
    "local": Girsanov,
    "wide": ValueIteration,
    "learned": ActorCritic,
}
# The descriptions of the methods that were strings:
_STRINGS = {
    "auto": "Auto()",
    "local": "Auto(learn=False)",
    "learned": "Auto(learn=True)",
    "wide": "ValueIteration()",
}
# Keys at any depth of a stage's state, and what each is now:
_KEYS = {
    "caution": "back_offs",
    "cooling_from": "decay_from",
    "law": "policy",
    "pressure": "shadow_prices",
    "survey": "normalisation",
    "tightenings": "shrinks",
}
# By a key that shows what a dictionary is the state of: what it means by leaving others out.
_DEFAULTS: dict[str, dict[str, Any]] = {
    "is_fragile": {"is_hopeless": False, "ideal": None},
    "has_tail_risk": {"is_hopeless": False, "ideal": None},
    "learner": {"rivals": []},
    "usual_gradient": {"ends": None},
    "z_correction": {"summaries": None, "status": "fit_failed", "damping": {}},
    "tables": {"is_local_quadratic": False},
}
_WITHOUT_ORIGIN = {"origin": None, "fitted": False, "plan": None}
_UNKNOWN_RULE = "An earlier release chose it."
_KEPT_RULE = "An earlier release began the run with it, as "


def upgraded(saved: dict[str, Any], run: Any) -> dict[str, Any]:
    """What `saved` would be, had this release written it for the `run`.

    If the run's method has no stage like the checkpoint's, it is replaced by one that has.
    """
    version = saved["version"]
    state = saved["state"]
    if version >= 5:
        rule = state["ran"][0][1]
        if rule.startswith(_KEPT_RULE):  # It has been resumed before, under that replacement.
            _replace_method(run, rule.removeprefix(_KEPT_RULE))
        return saved
    saved = {"seconds": 0.0, "own_code": run.own_code} | saved
    if version == 1:
        warn("This checkpoint is too old to show a change to its problem, so none is checked.")
        saved |= {"fingerprint": run.fingerprint(), "initial_control": run.guess_fingerprint()}
        state = checkpoint_1.named_state(state)
    if version < 3:
        state = state | {"state": _with_renamed_keys(state["state"])}
    then = json.loads(saved["settings"])
    was_a_chain = then.get("method", "").startswith("Chain")
    is_same_method = _upgrade_settings(then, run)
    if was_a_chain and state["position"] in _positions(state["method"], run):
        state = state if is_same_method else state | {"upcoming": None}
    elif version < 3 or not is_same_method:
        state = _in_one_stage(state, run)
    state = {"finished": [], "scales": None, "horizon": None, "design": {}} | state
    return saved | {"settings": json.dumps(then), "state": _completed(state, run)}


def _upgrade_settings(then: dict[str, Any], run: Any) -> bool:
    """Keep those that can still be compared. Returns whether the run's stages are as they were."""
    now = run.settings()
    if "method" not in now:  # For an FBSDE, the solver may have chosen these.
        for name in ("sampling", "tolerance") if run.options.paths is None else ():
            then.pop(name)
        return True
    options = then.pop("warmup"), then.pop("target"), then.pop("exploration")
    method = then.get("method", "auto")
    then["method"] = re.sub(r"(?<=[( ])auto(?=[,)])", "Auto()", _STRINGS.get(method, method))
    # A method that was an object must be the same one. One that was a string may have to differ.
    is_comparable = method not in _STRINGS or then["method"] == now["method"]
    names_a_default = "target='one_step'" in method or "exploration=1.0" in method
    if is_comparable and not names_a_default and options == (True, "one_step", 1):
        return True
    # The method has been written in another way, and so may not fill in the same settings.
    for name in ("method", "basis", "paths", "tolerance"):
        if name == "method" or now[name] is None or then[name] is None:
            del then[name]
    return False


def _replace_method(run: Any, name: str) -> None:
    run.options = dataclasses.replace(run.options, method=_METHODS[name]())
    run.begin(run.model)


def _positions(name: str, run: Any) -> list[int]:
    """Of the stages that had this name, among those of the `run`."""
    stages = _STAGES.get(name, ("ProtocolStage",))
    present = [
        "Girsanov" if isinstance(entry.method, Girsanov) else type(entry.stage).__name__
        for entry in run.loop.entries
    ]
    return [k for k, stage in enumerate(present) if stage in stages]


def _in_one_stage(state: dict[str, Any], run: Any) -> dict[str, Any]:
    """The state of a loop in which no stage ran before the checkpoint's own."""
    name = state["method"]
    rule = _UNKNOWN_RULE
    if not _positions(name, run):
        warn(f"The run goes on by {_METHODS[name].__name__}, which wrote its checkpoint.")
        _replace_method(run, name)
        rule = _KEPT_RULE + name
    position = _positions(name, run)[-1]
    # Before version 3 all stages had one count of iterations, which the actor-critic's raised.
    before = sum("trial_cost" not in record for record in state["history"])
    began = state.get("began", [before if name == "learned" else 0, 0])
    return state | {
        "ran": [[position, rule]],
        "position": position,
        "began": began,
        "upcoming": None,
        "incumbent": None,
        "finished": [],
    }


def _with_renamed_keys(value: Any) -> Any:
    if isinstance(value, dict):
        return {_KEYS.get(key, key): _with_renamed_keys(item) for key, item in value.items()}
    return [_with_renamed_keys(item) for item in value] if isinstance(value, list) else value


def _completed(value: Any, run: Any) -> Any:
    """With what the present algorithms read, at any depth, and without what only old ones did."""
    if isinstance(value, list):
        return [_completed(item, run) for item in value]
    if not isinstance(value, dict):
        return value
    if "own" in value:  # The state of a user's method is theirs.
        return _WITHOUT_ORIGIN | value
    own = {key: _completed(item, run) for key, item in value.items() if key != "is_wary"}
    if "module" in own and "moments" in own:  # Adam's are of no use to SOAP.
        return {"module": own["module"], "count": 0, "layers": []}
    if "tables" in own:  # A policy that took the problem for affine may now minimise, from rest.
        own["tables"] = {"starts": run.model.rest} | own["tables"]
    for key in _DEFAULTS.keys() & own.keys():
        own = _DEFAULTS[key] | own
    return _of_girsanov(own) if "step_control" in own else own


def _of_girsanov(state: dict[str, Any]) -> dict[str, Any]:
    """Its best candidate becomes the origin from which today's iteration begins."""
    kept = ("progress", "fitted", "plan", "promise", "ideal")
    fresh = {"own": None, "best": None, "origin": state["best"], "failure": state["undefined"]}
    return fresh | {name: state[name] for name in kept}
