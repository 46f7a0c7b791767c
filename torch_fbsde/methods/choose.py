"""The one place that picks a problem's methods."""

from __future__ import annotations

from typing import Any

import torch_fbsde.methods.equation as equation
import torch_fbsde.methods.local as local
import torch_fbsde.methods.wide as wide
from torch_fbsde._core.group import Group
from torch_fbsde.methods.base import Method
from torch_fbsde.methods.chain import Chain
from torch_fbsde.methods.context import Context
from torch_fbsde.methods.nested import Nested
from torch_fbsde.methods.options import Options
from torch_fbsde.methods.tightening import Tightening
from torch_fbsde.methods.warm_up import WarmUp
from torch_fbsde.problems.fbsde import Equation

_FINE_STATES = 2  # With more, a basis over a domain has to be coarse, and may lose to a local one.


def local_chain(context: Context) -> Chain:
    options = context.options
    methods: list[Method[Any]] = [*[WarmUp(context)] * options.warmup, local.Local(context)]
    methods += [Tightening(context)] if context.model.constraints.size else []
    return Chain(methods, options.iterations or local.ITERATIONS, options.early_stopping)


def control_chain(context: Context) -> Chain:
    model, options = context.model, context.options
    if model.domain is None:
        return local_chain(context)
    limit = options.iterations or wide.ITERATIONS
    methods: list[Method[Any]] = [wide.Wide(context, limit)]
    coarse = options.basis is None and model.state_dim > _FINE_STATES
    if options.warmup and (coarse or model.constraints.size):
        methods.insert(0, Nested(lambda: local_chain(context.with_defaults())))
    return Chain(methods, limit, options.early_stopping)


def equation_chain(problem: Equation, options: Options, group: Group) -> Chain:
    method = equation.EquationMethod(problem, options, group)
    return Chain([method], options.iterations or equation.ITERATIONS, options.early_stopping)
