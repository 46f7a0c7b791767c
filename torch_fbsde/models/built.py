"""Keep the latest problem's model, so that solving it again need not check and measure it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch

from torch_fbsde._native import Watch
from torch_fbsde.models.base import Model
from torch_fbsde.models.choose import model_of
from torch_fbsde.models.scales import Scales, measure
from torch_fbsde.problems.control import ControlProblem

Finding = TypeVar("Finding")


class _Built(NamedTuple):
    key: tuple[object, ...]
    watch: Watch
    model: Model
    scales: Scales
    findings: dict[str, Any]


_latest: list[_Built] = []


def built(problem: ControlProblem, device: torch.device | str) -> tuple[Model, Scales]:
    """Its model and scales. Earlier solves may hold the same ones, so they must not be changed."""
    key = (problem, device, torch.get_default_dtype())
    for known, watch, model, scales, _ in _latest:
        is_same = known == key and not watch.changed()
        if is_same and not (model.eager_because or model.recordings.are_stale()):
            return model, scales
    model = model_of(problem, device)
    scales = measure(model)
    _latest[:] = (
        [] if model.is_black_box else [_Built(key, Watch(problem, exact=True), model, scales, {})]
    )
    return model, scales


def found(model: Model, scales: Scales, name: str, find: Callable[[], Finding]) -> Finding:
    """What `find` says of the model and its scales alone. For the kept ones, it is asked once."""
    kept = (each.findings for each in _latest if each.model is model and each.scales is scales)
    findings = next(kept, {})
    if name not in findings:
        findings[name] = find()
    return findings[name]
