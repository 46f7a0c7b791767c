"""`solve`."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any, overload

import torch
from typing_extensions import Unpack

from torch_fbsde._core.group import Group
from torch_fbsde._core.mode import solver_mode
from torch_fbsde.api.control_run import ControlRun
from torch_fbsde.api.differentiable import DifferentiableRun
from torch_fbsde.api.equation_run import EquationRun
from torch_fbsde.api.equation_solution import FBSDESolution
from torch_fbsde.api.run import Run
from torch_fbsde.api.solution import Solution
from torch_fbsde.methods.options import ControlOptions, EquationOptions, Options
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.problems.fbsde import FBSDE

_QUIET_SECONDS = 3.0


def start(
    problem: ControlProblem | FBSDE,
    options: Options,
    group: Group,
    differentiable: bool = False,
) -> Run:
    """The run that suits `problem`, before its first step."""
    if not isinstance(differentiable, bool | None):
        raise ValueError(f"differentiable is {differentiable!r}. Pass True or False.")
    keep_graph = torch.is_grad_enabled()
    with solver_mode():
        if differentiable:
            options.refuse(Options.FOR_EQUATIONS, "a differentiable solve")
            return DifferentiableRun(problem, options, keep_graph)
        if isinstance(problem, FBSDE):
            options.refuse(Options.FOR_CONTROL, "an FBSDE")
            return EquationRun(problem, options, group)
        if not isinstance(problem, ControlProblem):
            raise ValueError(f"problem is {problem!r}. Pass a ControlProblem or an FBSDE.")
        options.refuse(Options.FOR_EQUATIONS, "a ControlProblem")
        return ControlRun(problem, options, group)


@overload
def solve(
    problem: ControlProblem,
    *,
    progress: bool | None = None,
    differentiable: bool = False,
    **options: Unpack[ControlOptions],
) -> Solution: ...
@overload
def solve(
    problem: FBSDE, *, progress: bool | None = None, **options: Unpack[EquationOptions]
) -> FBSDESolution: ...
def solve(
    problem: ControlProblem | FBSDE,
    *,
    progress: bool | None = None,
    differentiable: bool = False,
    **options: Any,
) -> Any:
    """Solve a control problem or an FBSDE. Options that are left out are chosen from the problem.

    If the solve does not converge it warns, and returns its best result with `converged=False`.

    Args:
        problem: What to solve.
        progress: Show a progress bar. By default one appears on a terminal after a few seconds.
        differentiable: Give the controller's output and the value gradients in the tensors of
            the dynamics and the cost. See docs/gradients.md.
        **options: For any problem: `seed`, `basis`, `regressor`, `paths`, `iterations` (the most
            to run), `tolerance`, `early_stopping`, `time_limit`, `exploration` and `device`. For
            control problems: `method`, `target`, `warmup` and `initial_control`. For an FBSDE:
            `integrator`, `scheme`, `sampling`, `control_variate` and `step_bias`.
            docs/configuration.md describes each.
    """
    run = start(problem, Options.of(options), Group(), differentiable)
    with _progress_bar(progress) as show:
        while not run.loop.done:
            show(run.step())
    return run.finish()


@contextlib.contextmanager
def _progress_bar(wanted: bool | None) -> Iterator[Callable[[dict[str, float]], None]]:
    began = time.perf_counter()
    bars: list[Any] = []
    with contextlib.ExitStack() as stack:

        def show(record: dict[str, float]) -> None:
            due = wanted or (wanted is None and time.perf_counter() - began > _QUIET_SECONDS)
            if due and not bars:
                from tqdm.auto import tqdm

                bar = tqdm(
                    desc="solve",
                    initial=record["iteration"],
                    disable=None if wanted is None else False,
                )
                bars.append(stack.enter_context(bar))
            for bar in bars:
                bar.set_postfix(
                    {name: record[name] for name in ("cost", "value") if name in record},
                    refresh=False,
                )
                bar.update()

        yield show
