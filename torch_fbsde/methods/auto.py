"""The one place that picks a problem's methods."""

from __future__ import annotations

from typing import Any

import torch_fbsde.methods.fbsde.stage as equation
import torch_fbsde.methods.girsanov.stage as local
import torch_fbsde.methods.value_iteration.stage as wide
from torch_fbsde._core.clock import Clock
from torch_fbsde._core.group import Group
from torch_fbsde.bases.custom import is_quadratic
from torch_fbsde.bases.spline import Spline
from torch_fbsde.methods.context import Context
from torch_fbsde.methods.nested import Nested
from torch_fbsde.methods.options import Options
from torch_fbsde.methods.outer_loop import Chain
from torch_fbsde.methods.stage import Method
from torch_fbsde.methods.trajectory.back_off import Tightening
from torch_fbsde.methods.trajectory.stage import WarmUp
from torch_fbsde.problems.equation import Equation

_FINE_STATES = 2  # With more, a basis over a domain has to be coarse, and learning does better.


def is_wide(context: Context) -> bool:
    """Whether the wide method solves the problem, and not the local and the learned ones."""
    model, options = context.model, context.options
    if options.method == "wide" and model.domain is None:
        raise ValueError("method is 'wide', but the problem has no domain. Give it one.")
    if options.method != "auto" or model.domain is None:
        return options.method == "wide"
    basis = options.basis
    suited = basis is not None and (isinstance(basis, Spline) or is_quadratic(basis))
    return model.state_dim <= _FINE_STATES or suited or not options.warmup


def local_context(context: Context) -> Context:
    """If learning is sure to follow, the options of a regression are for that alone."""
    model, method = context.model, context.options.method
    sure = method == "learned" or (method == "auto" and model.domain is not None)
    return context.with_defaults("warmup", "initial_control", "target") if sure else context


def local_chain(context: Context, given: Options | None = None) -> Chain:
    """The `given` options say when it ends, if those of `context` do not."""
    options = given or context.options
    methods: list[Method[Any]] = [*[WarmUp(context)] * options.warmup, local.Local(context)]
    methods += [Tightening(context)] if context.model.constraints.size else []
    limit = options.iterations or local.ITERATIONS
    return Chain(methods, limit, options.early_stopping, context.clock)


def wide_chain(context: Context) -> Chain:
    options = context.options
    limit = options.iterations or wide.ITERATIONS
    methods: list[Method[Any]] = [wide.Wide(context, limit)]
    if options.warmup and context.model.constraints.size:
        methods.insert(0, Nested(lambda: local_chain(context.with_defaults())))
    return Chain(methods, limit, options.early_stopping, context.clock)


def equation_chain(problem: Equation, options: Options, group: Group) -> Chain:
    method = equation.EquationMethod(problem, options, group)
    limit = options.iterations or equation.ITERATIONS
    return Chain([method], limit, options.early_stopping, Clock(options.time_limit, group))
