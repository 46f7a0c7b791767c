"""Solve variations of one problem."""

from __future__ import annotations

import pickle
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

from typing_extensions import Unpack

from torch_fbsde._core.arguments import as_tensor
from torch_fbsde._core.status import ConvergenceWarning, add_note, warn
from torch_fbsde.api.solution import Solution
from torch_fbsde.api.solve import start
from torch_fbsde.methods.built_in import ControlOptions, Options
from torch_fbsde.problems.control import ControlProblem


def solve_many(
    problems: Sequence[ControlProblem] | ControlProblem,
    *,
    parameters: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    executor: Executor | None = None,
    differentiable: bool = False,
    **options: Unpack[ControlOptions],
) -> list[Solution]:
    """Solve variations of one problem (other starts, targets or parameters) with `solve`'s options.

    Each result is that of a separate `solve`, with a status of its own.

    Without an `executor`, a problem that is refused stops the call before any is solved. After any
    other error the other problems are solved first, and the error has their results as
    `solutions`, with None for the rest.

    Args:
        problems: A list of `ControlProblem` objects, or one with a table of `parameters`.
        parameters: A column of values for each name, or a list of dictionaries. Each row is solved
            as `problem.at(**row)`.
        executor: Any `concurrent.futures.Executor`, or one of submitit's, which then runs the
            solves. With processes, the problems must pickle. By default they run here, in turn.
        differentiable: As for `solve`. It takes no `executor`.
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
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise ValueError(f"executor is {executor!r}. Pass a concurrent.futures.Executor.")
    if executor and differentiable:
        raise ValueError("Gradients cannot follow a solve into an executor. Leave executor out.")
    chosen = Options.of(options)
    futures = []
    if executor:
        futures = [executor.submit(_solved, _ByValue((each, chosen))) for each in problems]
    jobs: list[Callable[[], _ByValue]] = [future.result for future in futures]
    for k, problem in enumerate([] if executor else problems):
        try:
            jobs.append(_prepared(problem, chosen, differentiable))
        except Exception as error:
            add_note(error, f"This is problems[{k}].")
            raise
    solutions: list[Any] = [None] * len(problems)
    errors: dict[int, Any] = {}
    try:
        for k in range(len(problems)):
            try:
                solutions[k] = jobs.pop(0)().content  # That frees the scratch space of its run.
                if not solutions[k].converged:
                    text = f"The solve of problems[{k}] did not converge. {solutions[k].reason}"
                    warn(text, ConvergenceWarning)
            except Exception as error:
                errors[k] = error
    finally:  # After Ctrl-C, the solves that have not begun never do.
        for future in futures:
            if not future.done():
                future.cancel()
    for k, first in errors.items():
        first.solutions = solutions
        add_note(
            first,
            f"This is problems[{k}], one of {len(errors)} that raised an error. The other results "
            "are in this error's attribute `solutions`.",
        )
        raise first
    return solutions


@dataclass
class _ByValue:
    """Between processes, PyTorch would keep an open file for each of the `content`'s tensors."""

    content: Any

    def __getstate__(self) -> bytes:
        return pickle.dumps(self.content)

    def __setstate__(self, state: bytes) -> None:
        self.content = pickle.loads(state)


def _solved(job: _ByValue) -> _ByValue:
    problem, options = job.content
    return _prepared(problem, options, False)()


def _prepared(
    problem: ControlProblem, options: Options, differentiable: bool
) -> Callable[[], _ByValue]:
    """Set up a solve, and return the rest of it. Its time limit counts both, but not the wait."""
    began = time.perf_counter()
    run = start(problem, options, differentiable=differentiable)
    spent = time.perf_counter() - began

    def finish() -> _ByValue:
        run.clock.start(time.perf_counter() - spent)
        while not run.done:
            run.step()
        return _ByValue(run.solution())

    return finish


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
