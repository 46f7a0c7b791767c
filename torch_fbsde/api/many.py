"""Solve variations of one problem together."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Unpack

import torch
from torch import Tensor

from torch_fbsde._core.group import Group
from torch_fbsde._core.mode import solver_mode
from torch_fbsde.api.control_run import ControlRun
from torch_fbsde.api.solution import Solution
from torch_fbsde.methods.options import ControlOptions, Options
from torch_fbsde.planning.shooting import Anchors
from torch_fbsde.problems.control import ControlProblem


def solve_many(
    problems: Sequence[ControlProblem], **options: Unpack[ControlOptions]
) -> list[Solution]:
    """Solve variations of one problem (other starts, targets or parameters) with `solve`'s options.

    Each warm-up starts from the plan of the solved variation whose start and goal are nearest,
    and searches afresh only if that plan does not settle quickly. So where a problem has several
    local optima, the result can differ from that of a separate `solve`.
    """
    if not isinstance(problems, Sequence) or not all(
        isinstance(p, ControlProblem) for p in problems
    ):
        raise ValueError(
            "problems must be a list of ControlProblem objects. Make them with "
            "problem.replace(...)."
        )
    chosen, solutions = Options.of(options), []
    solved: dict[tuple[int, ...], list[tuple[Tensor, Anchors]]] = {}
    for problem in problems:
        with solver_mode():
            chosen.refuse(Options.FOR_EQUATIONS, "a ControlProblem")
            run = ControlRun(problem, chosen, Group())
        model, scales = run.model, run.context.scales
        ends = torch.stack([model.x0, scales.goal[-1]])
        others = solved.setdefault((model.steps, model.state_dim, model.control_dim), [])
        if others and model.domain is None:
            offsets = (torch.stack([other for other, _ in others]) - ends) / scales.state
            states, controls, *_ = others[int(offsets.square().sum((1, 2)).argmin())][1]
            states = torch.cat([model.x0[None, None], states[1:]])
            run.context.similar_plan = Anchors.through(states, controls)
        while not run.chain.done:
            run.step()
        if plan := run.chain.result().plan:
            others.append((ends, plan.anchors))
        solutions.append(run.finish())
    return solutions
