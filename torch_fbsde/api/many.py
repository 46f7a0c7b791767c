"""Solve variations of one problem together."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Mapping, Sequence
from typing import Any

from typing_extensions import Unpack

from torch_fbsde._core.arguments import as_tensor
from torch_fbsde._core.compatibility import add_note
from torch_fbsde._core.group import Group
from torch_fbsde._core.mode import solver_mode
from torch_fbsde.api.solution import Solution
from torch_fbsde.api.solve import start
from torch_fbsde.methods.context import Context
from torch_fbsde.methods.design import free_numbers
from torch_fbsde.methods.options import ControlOptions, Options
from torch_fbsde.methods.trajectory.options import TrajectoryOptimisation
from torch_fbsde.planning.interior import Planner
from torch_fbsde.planning.search import find_plans, search_numbers
from torch_fbsde.planning.stack import Stack, structure
from torch_fbsde.problems.control import ControlProblem

_STACKED_NUMBERS = 4_000_000  # Larger stacks outgrow the processor's caches.


def solve_many(
    problems: Sequence[ControlProblem] | ControlProblem,
    *,
    parameters: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    differentiable: bool = False,
    **options: Unpack[ControlOptions],
) -> list[Solution]:
    """Solve variations of one problem (other starts, targets or parameters) with `solve`'s options.

    Problems of the same sizes are planned side by side. Each result is that of a separate `solve`,
    to within its tolerance, with a status of its own.

    A problem that is refused stops the call before any work. If a function raises later, the other
    problems are solved first, and the error has their results as `solutions`, with None for the
    rest.

    Args:
        problems: A list of `ControlProblem` objects, or one with a table of `parameters`.
        parameters: A column of values for each name, or a list of dictionaries. Each row is solved
            as `problem.at(**row)`.
        differentiable: As for `solve`.
        **options: As for `solve`.

    Returns:
        A solution for each problem, in their order.

    Raises:
        ValueError: If a problem or an option is refused.

    Examples:
        >>> problems = [fb.systems.pendulum(mass=mass, dt=0.1) for mass in (0.8, 1.2)]
        >>> [each.converged for each in fb.solve_many(problems)]
        [True, True]
    """
    if parameters is not None:
        problems = _members(problems, parameters)
    if not isinstance(problems, Sequence) or not all(
        isinstance(p, ControlProblem) for p in problems
    ):
        raise ValueError(
            "problems must be a list of ControlProblem objects. Make them with "
            "problem.replace(...), or pass one problem and a table as parameters=."
        )
    chosen = Options.of(options)
    runs: dict[int, Any] = {}
    spent: list[float] = []  # in starting each. The time limit is for each problem's own work.
    for k, problem in enumerate(problems):
        began = time.perf_counter()
        try:
            runs[k] = start(problem, chosen, Group(), differentiable)
        except Exception as error:
            add_note(error, f"This is problems[{k}].")
            raise
        spent.append(time.perf_counter() - began)
    plans_by_default = chosen.method is None
    with solver_mode():
        if chosen.initial_control is None and plans_by_default and not chosen.time_limit:
            local = [
                run.context
                for run in runs.values()
                if run.model.domain is None
                and not (
                    free_numbers(run.problem) or run.model.is_episodic or run.problem.is_family
                )
            ]
            _plan_together(local, chosen.seed)
    solutions: list[Any] = [None] * len(problems)
    errors: dict[int, Any] = {}
    for k in range(len(problems)):
        run = runs.pop(k)  # A finished run's scratch space is freed before the next begins.
        run.loop.clock.start(time.perf_counter() - spent[k])
        try:
            while not run.loop.done:
                run.step()
            solutions[k] = run.finish(f"The solve of problems[{k}]")
        except Exception as error:
            errors[k] = error
    for k, first in errors.items():
        first.solutions = solutions
        add_note(
            first,
            f"This is problems[{k}], one of {len(errors)} that raised an error. The other results "
            "are in this error's attribute `solutions`.",
        )
        raise first
    return solutions


def _members(problem: Any, table: Any) -> list[ControlProblem]:
    if not isinstance(problem, ControlProblem):
        raise ValueError("A table of parameters belongs to one ControlProblem. Pass that alone.")
    if isinstance(table, Mapping):
        columns = {name: as_tensor(name, each) for name, each in table.items()}
        lengths = {name: len(each) if each.dim() else 0 for name, each in columns.items()}
        if len(set(lengths.values())) != 1 or not all(lengths.values()):
            raise ValueError(
                f"The columns of parameters have the lengths {lengths}. Pass a list for each name, "
                "with one value per problem."
            )
        table = [
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        ]
    if not isinstance(table, Sequence) or not all(isinstance(row, Mapping) for row in table):
        raise ValueError(f"parameters is {table!r}. Pass a list of values for each name.")
    return [problem.at(**row) for row in table]


def _plan_together(contexts: list[Context], seed: int) -> None:
    groups: dict[object, list[Context]] = {}
    for context in contexts:
        groups.setdefault(structure(context.model), []).append(context)
    for group in groups.values():
        size = max(1, _STACKED_NUMBERS // search_numbers(group[0].model))
        for part in (group[first : first + size] for first in range(0, len(group), size)):
            with contextlib.suppress(Exception):  # Each then plans alone, and the culprit raises.
                planner = Planner(Stack([context.planner.layout for context in part]))
                effort = TrajectoryOptimisation().effort(part[0].model)
                for context, plans in zip(
                    part, find_plans(planner, seed, effort=effort), strict=True
                ):
                    context.shared.plans = plans
