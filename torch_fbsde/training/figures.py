"""Figures of a solve. They use no pyplot state, and so need no display."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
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
    grid_of_panels,
    plain,
    progress,
    successive,
    trajectories,
    whole_ticks,
)
from torch_fbsde.figures.paths import draw_constraints, noisy_paths, shown_steps
from torch_fbsde.models.goal import targeted
from torch_fbsde.planning.passes import Pass
from torch_fbsde.training.equation_figures import draw_equation
from torch_fbsde.values.region import Region


def draw(run: Run) -> dict[str, Figure]:
    """Every figure that suits the run, by name."""
    if isinstance(run, EquationRun):
        return draw_equation(run)
    assert isinstance(run, ControlRun)
    model = run.model
    names, history = model.transition.dynamics.state_names, run.loop.history
    named = targeted(model) if model.plant_dim == model.state_dim else torch.tensor(False)
    goal, (x, u) = run.context.scales.goal[-1].where(named, math.nan), _scoring_paths(run)
    offset = (goal - run.loop.mean_paths[-1][-1].to(goal)).nan_to_num(0, 0, 0)
    nearest = goal - offset + wrap_angles(offset, model.periodic)  # of the goal's whole turns
    risks = [history[-1].get(f"risk_{k}") for k in range(len(model.constraints.each))]
    figures = {
        "trajectories": trajectories(model.times, run.loop.mean_paths, names, nearest),
        "cost": _costs(history, run.passes),
        "paths": noisy_paths(model, x, u, risks),
    }
    if run.passes:
        figures["passes"] = _passes(run.passes, names, goal)
    names = tuple(map(plain, names))
    if (before := run.loop.best().result.before) is not None:
        figures["before_and_after"] = _before_and_after(model.times, before, run.best.states, names)
    if model.constraints.size:
        figures["constraints"], panels = grid_of_panels(min(len(risks), MAX_PANELS))
        draw_constraints(panels, model, x, u, risks)
    if model.domain is not None:
        figures["value_and_policy"] = _slices(run, names)
    return figures


def _scoring_paths(run: ControlRun) -> tuple[Tensor, Tensor]:
    """The states and controls of the best controller's paths from the start, as are shown."""
    model, best = run.model, run.best
    steps, calls = shown_steps(model), model.transition.calls
    has_far_paths = model.domain is not None and (
        best.value.region is Region.DOMAIN or best.states.shape[1] > 64
    )
    x = best.states[steps, : max(1, best.states.shape[1] // (1 + has_far_paths))]
    x = x if x.diff(dim=1).any() else x[:, :1]
    seen = model.seen(x[:-1].nan_to_num(0, 0, 0))
    u = model.clip(best.policy(steps[:-1].unsqueeze(1) * (not model.is_endless), seen))
    model.transition.calls = calls  # Drawing is no part of the solve.
    return x, u.where(x[:-1].isfinite().all(-1, keepdim=True), math.nan)


def _passes(passes: list[Pass], names: Sequence[str], goal: Tensor) -> Figure:
    """How the plan grew from its guess."""
    figure, panels = grid_of_panels(min(len(names), MAX_PANELS))
    successive(panels, passes[0].times, [each.states for each in passes], names, goal)
    figure.suptitle("The planner's passes, from its guess in light grey to red", fontsize="medium")
    return figure


def _costs(history: list[dict[str, float]], passes: list[Pass]) -> Figure:
    """The whole course of the solve: the planner's passes, and then the iterations."""
    learned = [record for record in history if "trial_cost" in record]
    planning = 2 if passes else 0
    figure, panels = grid_of_panels(planning + (2 if learned else 1))
    if passes:
        _planning(panels[0], panels[1], passes)
    if learned:
        _learning(panels[-2], panels[-1], learned)
    else:
        progress(panels[-1], history, "cost", "cost_std", "cost ± 3 deviations")
    panels[planning].set_title("Simulating the controller", fontsize="medium")
    return figure


def _planning(costs: Axes, defects: Axes, passes: list[Pass]) -> None:
    costs.plot([each.cost for each in passes], "o-", color="tab:red", markersize=3)
    defects.semilogy(
        [max(each.defect, 1e-16) for each in passes], "o-", color="tab:red", markersize=3
    )
    for axes, label in ((costs, "estimated cost"), (defects, "largest defect in the dynamics")):
        axes.set(xlabel="pass", ylabel=label)
        axes.set_title("Planning without noise", fontsize="medium")
        whole_ticks(axes)


def _learning(course: Axes, agreement: Axes, rows: list[dict[str, float]]) -> None:
    """The actor-critic's costs on held-out paths, and its value against them."""
    numbers, cost, error, low, middle, high, trial, value = (
        np.ma.masked_invalid([record[name] for record in rows])
        for name in (
            "iteration cost cost_stderr cost_q05 cost_q50 cost_q95 trial_cost trial_value".split()  # noqa: SIM905
        )
    )
    course.fill_between(numbers, low, high, color="0.88", label="5% to 95% of paths")
    course.plot(numbers, middle, color="0.4", label="median")
    course.errorbar(numbers, cost, 2 * error, color="tab:red", label="mean ± 2 standard errors")
    limits = course.get_ylim()
    course.plot(numbers, trial, ".", color="tab:blue", label="policy in training")
    course.set(xlabel="iteration", ylabel="cost of the best controller", ylim=limits)
    whole_ticks(course)
    course.legend(fontsize="small")
    agreement.figure.colorbar(agreement.scatter(trial, value, c=numbers), label="iteration")
    if trial.count():
        agreement.axline((trial.min(), trial.min()), slope=1, color="0.6", linewidth=0.8)
    agreement.set(xlabel="cost of the policy in training", ylabel="its fitted value")


def _before_and_after(times: Tensor, before: Tensor, after: Tensor, names: Sequence[str]) -> Figure:
    """Paths (N + 1, M, n) on the same noise. The axes leave out those that run far away."""
    figure, panels = grid_of_panels(min(len(names), MAX_PANELS))
    for k, axes in enumerate(panels):
        both = [
            paths[..., k].nan_to_num(math.nan).clamp(-1e30, 1e30).cpu() for paths in (before, after)
        ]
        for paths, colour in zip(both, ("0.6", "tab:red"), strict=True):
            axes.plot(times.cpu(), paths, color=colour, linewidth=0.5, alpha=0.6)
        low, high = float(both[1].nan_to_num(0).min()), float(both[1].nan_to_num(0).max())
        room = (high - low) / 2 or 1
        axes.set(xlabel="time", ylabel=names[k], ylim=(low - room, high + room))
    figure.suptitle("The local controller (grey) and the learned one (red)", fontsize="medium")
    return figure


def _slices(run: ControlRun, names: Sequence[str]) -> Figure:
    """Over the two coordinates that move most, at the first time, with the others at the goal."""
    model, best = run.model, run.best
    assert model.domain is not None
    low, high = model.domain
    middle = (low + high) / 2
    paths = best.states[:, : max(1, best.states.shape[1] // 4)]
    visited = (
        (middle + wrap_angles(paths - middle, model.periodic)).flatten(0, 1).nan_to_num(0, 0, 0)
    )
    shown = sorted((visited.std(0) / (high - low)).argsort(descending=True)[:2].tolist())
    ticks = [torch.linspace(float(low[k]), float(high[k]), 121).to(low) for k in shown]
    x = run.context.scales.goal[-1].repeat(*(len(axis) for axis in ticks), 1)
    x[..., shown] = torch.stack(torch.meshgrid(*ticks, indexing="ij"), -1)
    fields = {
        "value at the start": best.value.at(0, x),
        "control u[0] at the start": best.policy(x.new_zeros((), dtype=torch.long), x)[..., 0],
    }
    figure, panels = grid_of_panels(2)
    for axes, (title, field), colours in zip(
        panels, fields.items(), ("viridis", "coolwarm"), strict=True
    ):
        if len(shown) == 1:
            axes.plot(ticks[0].cpu(), field.cpu(), color="tab:red")
            axes.plot(visited[:, 0].cpu(), field.min().cpu().expand(len(visited)), "k|", alpha=0.05)
            axes.set(xlabel=names[0], ylabel=title)
            continue
        extent = tuple(float(bound[k]) for k in shown for bound in (low, high))
        pixels = field.T.cpu().numpy()
        image = axes.imshow(pixels, colours, origin="lower", extent=extent, aspect="auto")  # type: ignore[arg-type]
        axes.plot(
            *visited[:, shown].T.cpu(),
            ".",
            color="white" if colours == "viridis" else "black",
            markersize=0.6,
            alpha=0.5,
        )
        axes.set(
            xlabel=names[shown[0]],
            ylabel=names[shown[1]],
            title=title,
            xlim=extent[:2],
            ylim=extent[2:],
        )
        figure.colorbar(image)
    figure.suptitle("Dots are visited states", fontsize="medium")
    return figure
