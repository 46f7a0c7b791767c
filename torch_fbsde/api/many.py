"""Solve variations of one problem together."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._core.group import Group
from torch_fbsde.api.solution import Solution
from torch_fbsde.api.solve import start
from torch_fbsde.methods.local import LocalIteration
from torch_fbsde.methods.options import Options
from torch_fbsde.planning.shooting import Anchors
from torch_fbsde.problems.control import ControlProblem


def solve_many(problems: Sequence[ControlProblem], **options: Any) -> list[Solution]:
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
        iteration = start(problem, chosen, Group())
        if local := isinstance(iteration, LocalIteration) and iteration:
            model, scales = local.model, local.scales
            ends = torch.stack([model.x0, scales.goal[-1]])
            others = solved.setdefault((model.steps, model.state_dim, model.control_dim), [])
            if others:
                distances = (
                    ((torch.stack([other for other, _ in others]) - ends) / scales.state)
                    .square()
                    .sum((1, 2))
                )
                states, controls, *_ = others[int(distances.argmin())][1]
                local.near = Anchors.through(
                    torch.cat([model.x0[None, None], states[1:]]), controls
                )
        while not iteration.done:
            iteration.step()
        if local and local.plan is not None:
            others.append((ends, local.plan))
        solutions.append(iteration.finish())
    return solutions
