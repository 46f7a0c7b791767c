"""A whole chain as one step of another."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch_fbsde.methods.outer_loop import Chain
from torch_fbsde.methods.stage import History, Method, Progress, State


@dataclass(kw_only=True)
class NestedState(State):
    result: Any = None


class Nested(Method[NestedState]):
    """Runs a chain to its end within the next iteration, and hands on its result."""

    name = "nested"

    def __init__(self, make: Callable[[], Chain]) -> None:
        self._make = make

    def init(self, start: None) -> NestedState:
        return NestedState()

    def step(self, state: NestedState, history: History) -> None:
        state.result, state.progress = self._make().run().result(), Progress.AT_REST

    def result(self, state: NestedState) -> Any:
        return state.result
