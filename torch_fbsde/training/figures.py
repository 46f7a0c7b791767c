"""Figures of a solve. They use no pyplot state, and so need no display."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torch_fbsde._algebra.linalg import wrap_angles
from torch_fbsde.api.control_run import ControlRun
from torch_fbsde.api.equation_run import EquationRun
from torch_fbsde.api.run import Run
from torch_fbsde.figures.panels import (
    MAX_PANELS,
    THIN,
    columns,
    course,
    finite,
    grid_of_panels,
    keep_limits,
    plain,
    successive,
)
from torch_fbsde.figures.paths import draw_constraints, noisy_paths, shown_paths
from torch_fbsde.models.goal import targeted
from torch_fbsde.planning.passes import Pass
from torch_fbsde.training.equation_figures import draw_equation
from torch_fbsde.training.slices import around_the_paths, learned_features, over_the_domain


def draw(run: Run) -> dict[str, Figure]:
    """Every figure that suits the run, by name."""
    if isinstance(run, EquationRun):
        return draw_equation(run)
    assert isinstance(run, ControlRun)
    model = run.model
    names, history = model.transition.dynamics.state_names, run.history
    named = targeted(model) if model.plant_dim == model.state_dim else torch.tensor(False)
    goal = run.task.scales.goal[-1].where(named, math.nan)
    x, u = shown_paths(model, run.best.policy, model.budget.shown_paths, run.options.seed)
    offset = (goal - run.mean_paths[-1][-1].to(goal)).nan_to_num(0, 0, 0)
    nearest = goal - offset + wrap_angles(offset, model.periodic)  # of the goal's whole turns
    risks = [history[-1].get(f"risk_{k}") for k in range(len(model.constraints.each))]
    figures = {
        "trajectories": successive(model.times, run.mean_paths, names, nearest),
        "cost": _costs(history, run.passes),
        "paths": noisy_paths(model, x, u, risks),
    }
    if run.passes:
        title = "The planner's passes, from its guess in light grey to red"
        plans = [each.states for each in run.passes]
        figures["passes"] = successive(run.passes[0].times, plans, names, goal, title)
    names = tuple(map(plain, names))
    if (before := run.result.before) is not None:
        figures["before_and_after"] = _before_and_after(model.times, before, run.best.states, names)
    if model.constraints.size:
        figures["constraints"], panels = grid_of_panels(min(len(risks), MAX_PANELS))
        draw_constraints(panels, model, x, u, risks)
    if model.domain is not None:
        figures["value_and_policy"] = over_the_domain(run, names)
    elif run.learning is not None:
        figures["value_and_policy"] = around_the_paths(run, names)
    if run.learning is not None:
        figures["features"] = learned_features(run, run.learning, names)
    return figures


def _costs(history: list[dict[str, float]], passes: list[Pass]) -> Figure:
    """The whole course of the solve: the planner's passes, and then the iterations."""
    learned = [record for record in history if "trial_value" in record]
    planning = 2 if passes else 0
    figure, panels = grid_of_panels(planning + (2 if learned else 1))
    if passes:
        labels: dict[str, Any] = {"xlabel": "pass", "title": "Planning without noise"}
        numbers = range(len(passes))
        costs = [each.cost for each in passes]
        course(panels[0], numbers, costs, ylabel="estimated cost", **labels)
        defects = [max(each.defect, 1e-16) for each in passes]
        course(
            panels[1],
            numbers,
            defects,
            ylabel="largest defect in the dynamics",
            yscale="log",
            **labels,
        )
    axes = panels[planning]
    if learned:
        _learning(axes, panels[-1], learned)
    else:
        numbers, cost, deviation, value = columns(history, "iteration cost cost_std value")
        course(axes, numbers, cost, 3 * deviation, ylabel="cost ± 3 deviations")
        keep_limits(axes)
        axes.plot(numbers, value, "kx", zorder=3, label="predicted value")
    axes.set_title("Simulating the controller")
    axes.legend(fontsize="small")
    return figure


def _learning(axes: Axes, agreement: Axes, history: list[dict[str, float]]) -> None:
    """The actor-critic's costs on held-out paths, and its value against them."""
    names = "iteration cost cost_stderr cost_q05 cost_q50 cost_q95 trial_cost trial_value"
    numbers, cost, error, low, middle, high, trial, value = columns(history, names)
    axes.fill_between(numbers, low, high, color="0.88", label="5% to 95% of paths")
    axes.plot(numbers, middle, color="grey", label="median")
    course(axes, numbers, cost, 2 * error, ylabel="mean cost ± 2 standard errors")
    keep_limits(axes)
    axes.plot(numbers, trial, ".", color="tab:blue", label="policy in training")
    agreement.figure.colorbar(agreement.scatter(trial, value, c=numbers), label="iteration")
    if trial.count():
        agreement.axline((trial.min(), trial.min()), slope=1, color="grey")
    agreement.set(xlabel="cost of the policy in training", ylabel="its fitted value")


def _before_and_after(times: Tensor, before: Tensor, after: Tensor, names: Sequence[str]) -> Figure:
    """Paths (N + 1, M, n) on the same noise. The axes leave out those that run far away."""
    title = "The local controller (grey) and the learned one (red)"
    figure, panels = grid_of_panels(min(len(names), MAX_PANELS), title)
    times = times.cpu()
    for k, axes in enumerate(panels):
        axes.plot(times, finite(after[..., k]), color="tab:red", linewidth=THIN, zorder=3)
        axes.set(xlabel="time", ylabel=names[k], ymargin=0.5)
        keep_limits(axes)
        axes.plot(times, finite(before[..., k]), color="grey", linewidth=THIN)
    return figure
