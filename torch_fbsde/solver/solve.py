"""`solve`."""

from __future__ import annotations

import time
from typing import Any, overload

import torch
from torch import nn

from torch_fbsde._group import Group
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.regression.base import Regressor
from torch_fbsde.solver.iteration import Iteration, solver_mode
from torch_fbsde.solver.local import LocalIteration
from torch_fbsde.solver.options import Options
from torch_fbsde.solver.solution import Solution
from torch_fbsde.solver.wide import WideIteration


def start(problem, options: Options, group: Group) -> Iteration:
    with solver_mode():
        return (LocalIteration if problem.domain is None else WideIteration)(problem, options, group)

def solve(problem, **options):
    iteration = start(problem, Options(**options), Group())
    while not iteration.done:
        iteration.step()
    return iteration.finish()
