"""Solve variations of one problem together."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.solver.solution import Solution
from torch_fbsde.solver.solve import solve


def solve_many(problems: Sequence[ControlProblem], **options: Any) -> list[Solution]:
    return [solve(p, **options) for p in problems]
