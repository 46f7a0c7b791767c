"""A model whose functions pass gradients to the tensors of the user's modules."""

from __future__ import annotations

import copy

import torch
from torch import nn

from torch_fbsde._core.attached import Link, attached_copy
from torch_fbsde.models.base import Model
from torch_fbsde.models.integrators import transition_of
from torch_fbsde.problems.calls import probe_batch
from torch_fbsde.problems.constraints import Constraints, as_constraints
from torch_fbsde.problems.control import ControlProblem


def attached_problem(
    problem: ControlProblem, device: torch.device
) -> tuple[ControlProblem, list[Link]]:
    """A copy whose modules hold float64 twins of the user's tensors, and which twin is whose."""
    twin = copy.copy(problem)
    twin.dynamics, of_dynamics = attached_copy(problem.dynamics, device)
    twin.cost, of_cost = attached_copy(problem.cost, device)
    constraints, of_constraints = attached_copy(nn.ModuleList(problem.constraints), device)
    twin.constraints = as_constraints(list(constraints))
    return twin, of_dynamics + of_cost + of_constraints


def attached_model(frozen: Model, twin: ControlProblem, links: list[Link]) -> Model:
    """The `frozen` model, with the functions of that `twin` of its problem."""
    model = copy.copy(frozen)
    memo = {id(tensor): tensor for _, tensor in links}
    model.transition = transition_of(twin.dynamics, model.periodic, twin.integrator, twin.discount)
    model.cost_function = copy.deepcopy(twin.cost, memo)
    x = probe_batch(model.x0, model.control_dim)
    u = model.rest.expand(*x.shape[:-1], -1)
    model.cost_function.fit_to_problem(model.times, x, u, model.periodic)
    model.constraints = Constraints(copy.deepcopy(twin.constraints, memo), model.times[0], x, u)
    return model
