"""The iteration for a controller that works all over a domain."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.linalg import wrap_angles
from torch_fbsde._core.group import Group
from torch_fbsde._core.limits import require_memory
from torch_fbsde._core.random import normal, sobol, stream
from torch_fbsde._core.status import Verdict
from torch_fbsde._core.warn import warn
from torch_fbsde.backward.backups.control import Logarithmic
from torch_fbsde.backward.designs.cloud import SharedDesign
from torch_fbsde.backward.designs.grid import GridDesign
from torch_fbsde.backward.recursion import Target, backward_pass
from torch_fbsde.bases.base import Basis
from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.bases.concat import Concat
from torch_fbsde.bases.mlp import MLP
from torch_fbsde.bases.spline import Spline
from torch_fbsde.checking.examination import Examination
from torch_fbsde.methods.candidate import Candidate
from torch_fbsde.methods.context import ControlIteration, scoring_numbers
from torch_fbsde.methods.local import LocalIteration
from torch_fbsde.methods.options import Options
from torch_fbsde.models.scales import resting_cost
from torch_fbsde.planning.search import cost_unit
from torch_fbsde.problems.contract import blame
from torch_fbsde.problems.control import ControlProblem, Model
from torch_fbsde.regression.learning import Lesson, is_learnable, learn_features
from torch_fbsde.regression.least_squares import LeastSquares
from torch_fbsde.sampling.paths import Cloud, Noise, chunks
from torch_fbsde.sampling.simulator import paired_starts
from torch_fbsde.values.frames import Frames
from torch_fbsde.values.log_value import LogValueFunction
from torch_fbsde.values.value import ValueFunction

_SCORING_PATHS = 512  # from the start, and as many from all over the domain
_MARGIN = 0.2  # The fit extends this part of the domain's half-width beyond each side.
_SPLINE_REACH = 1.2
_MAX_PROBE = 0.06  # of the box: the farthest that a tried control moves the state
_HEADROOM = 0.03  # of the cost scale; see `Logarithmic`
_SPLINE_FEATURES = {1: 160, 2: 96**2, 3: 27_000, 4: 27_000}
_SPLINE_NUMBERS = 2e7  # for all steps together
_HOLDS = 0.1  # A local controller whose value errs by less than this all over the domain suits it.
_LESSON_TIMES, _LESSON_STEPS = 8, 150


def default_basis(model: Model, box: Tensor) -> nn.Module:
    """Splines while a grid is affordable, and learned features beyond."""
    dim = model.state_dim
    if dim not in _SPLINE_FEATURES:
        return Concat(Chebyshev(2), MLP(64, hidden=()))
    shares = torch.ones(dim)
    if dim > 2:  # Splines are scarce, so most go to the coordinates in which the dynamics bend.
        x, nudges = _within(box, 64).unsqueeze(1), (box[1] - box[0]).diag() / 100
        u = model.clip(x.new_ones(model.control_dim))
        plus, centre, minus = (
            model.transition.advance(model.times[0], x + k * nudges, u, model.dt[0])
            for k in (1, 0, -1)
        )
        bend = ((plus + minus - 2 * centre) / (box[1] - box[0])).abs().nan_to_num(1).amax((0, 2))
        shares = torch.where(bend.cpu() > 1e-12, 2.4, 1.0)
    unit = (min(_SPLINE_FEATURES[dim], _SPLINE_NUMBERS / model.steps) / shares.prod()) ** (1 / dim)
    return Spline((unit * shares).round().clamp(min=6).long().tolist())


class WideIteration(ControlIteration):
    """Each iteration adapts features and samples to the best controller, then regresses."""

    default_iterations = 30
    default_tolerance = 5e-3

    def __init__(self, problem: ControlProblem, options: Options, group: Group) -> None:
        super().__init__(problem, options, group)
        if self.target == "published" or options.initial_control is not None:
            raise ValueError(
                "With a domain, samples cover it and follow no control, so target='published' and "
                "initial_control do not apply. Use target='one_step' and no guess, or remove "
                "domain."
            )
        model = self.model
        self._box, self._margin = self._padded_domain()
        self.basis = default_basis(model, self._box) if options.basis is None else options.basis
        require_memory(
            scoring_numbers(model, 2 * _SCORING_PATHS),
            f"Scoring controllers over {model.steps:,} steps",
            "Raise dt, or shorten the horizon.",
        )
        self._begin()
        size = self.trial.value.basis.size
        self._on_grid = isinstance(self.trial.value.basis, Spline) and isinstance(
            options.regressor, LeastSquares
        )
        if self._on_grid:
            self.paths = options.paths or round(
                size * (1.5 if model.state_dim < 3 else 1.25) ** model.state_dim
            )
        else:
            self.paths = options.paths or max(1024 * min(model.state_dim, 4), 8 * size)
        per_sample = 8 * model.state_dim * (1 + model.control_dim + model.noise_dim)
        per_sample += 6 * 4**model.state_dim if self._on_grid else 12 * size
        require_memory(
            self.paths * per_sample
            + (0 if self._on_grid else 8 * size**2)
            + 4 * model.steps * size
            + scoring_numbers(model, 2 * _SCORING_PATHS),
            f"Fitting {size:,} features to {self.paths:,} samples at {model.steps:,} steps",
            "Lower paths, use a smaller basis, or raise dt.",
        )
        assert model.domain is not None
        anywhere = _within(
            model.domain, _SCORING_PATHS // 2, options.seed, "score"
        ).repeat_interleave(2, 0)
        self.starts = torch.cat(
            [paired_starts(model, _SCORING_PATHS, options.seed, "score"), anywhere]
        )

    def _begin(self) -> None:
        self.best, self.trial = self._candidate(), self._candidate()
        self._stalls, self._scouted = 0, False

    def _padded_domain(self) -> tuple[Tensor, float]:
        """Paths from the domain's edge leave it, so fit a margin if the problem is defined."""
        model = self.model
        assert model.domain is not None
        for margin in (_MARGIN, 0.0):
            box = model.domain.clone()
            box += margin * (box - box.mean(0))
            for k in model.periodic:
                box[:, k] = box[:, k].mean() + box.new_tensor([-math.pi, math.pi])
            x = _within(box, 512)
            x = torch.cat([x, torch.where(x > box.mean(0), box[1], box[0])])
            t, dt, u = model.times[0], model.dt[0], model.clip(x.new_zeros(model.control_dim))
            parts = (
                model.noisy_step(t, x, u, dt, x.new_ones(model.noise_dim)),
                model.step_cost(t, x, u, dt),
                model.cost.terminal(x),
            )
            faulty = ~(parts[0].sum(-1) + parts[1] + parts[2]).isfinite()
            if not faulty.any():
                return box, margin
        state = x[int(faulty.int().argmax())]
        cause = blame(model, 0, state, u) or blame(model, model.steps, state, u)
        raise ValueError(
            f"The dynamics or the cost is NaN or infinite in part of domain. {cause} Shrink domain."
        )

    def _candidate(self) -> Candidate:
        model = self.model
        # Beyond the box the value is held constant, since extrapolated errors feed back and grow.
        # A fine spline's ends can only rise (see `GridDesign`), so it may continue a little.
        fine = isinstance(self.basis, Spline) and min(self.basis.per_axis) >= 48
        inset = (1 + self._margin / 3) / (1 + self._margin)
        reaches = (
            (None, None)
            if getattr(self.basis, "_is_quadratic", False)
            else (_SPLINE_REACH if fine else 1.0, inset)
        )
        frames = Frames(1, model.state_dim, True, model.periodic, *reaches)
        frames.cover(self._box.cpu())
        kind = ValueFunction if reaches[0] is None else LogValueFunction
        candidate = Candidate(
            model,
            kind(model.times, frames, self.basis, self.options.seed),
            "one_step",
            damped=False,
        )
        if kind is LogValueFunction:
            candidate.controller._spacings = self._spacings(candidate.value.basis)
        return candidate

    def _spacings(self, basis: Basis) -> Tensor | None:
        """(stages, m): how far apart the controller tries controls, or None to use derivatives."""
        model = self.model
        farthest = float(
            resting_cost(model, _within(self._box, 64)).max()
            - resting_cost(model, self.scales.goal[-1])
        )
        typical = self.scales.control * max(1, farthest / self.scales.cost) ** 0.5
        if model.limits is not None:
            typical = torch.minimum(typical, (model.limits[1] - model.limits[0]) / 2)
        gain = model.transition.affine(model.times[0], _within(self._box, 64), model.dt.max())[1]
        reach = (
            (gain.abs() / (self._box[1] - self._box[0]).unsqueeze(-1))
            .reshape(-1, model.control_dim)
            .amax(0)
        )
        crossing = 1 / (
            reach * basis.size ** (1 / model.state_dim)
        )  # the control that moves one feature
        crossing = torch.where(reach > 0, crossing, typical)
        first = torch.minimum(
            torch.maximum(typical, crossing), torch.where(reach > 0, _MAX_PROBE / reach, typical)
        )
        if (typical > 0.35 * crossing).any():
            return torch.stack([first, 0.35 * first])
        return first.unsqueeze(0) if isinstance(basis, Spline) else None

    def _scout(self) -> None:
        """Where the basis has to be coarse, start from the local solution as the one to beat."""
        local = LocalIteration(
            self.problem.replace(domain=None),
            Options(self.options.seed, device=self.options.device),
            Group(),
        )
        local.model.eager_because = self.model.eager_because
        local._begin()
        while not local.done:
            local.step()
        self.best, self._scouted = local.best, True

    def _gain(self) -> float:
        """How much better the trial is than the best: from the start, and from anywhere."""
        old, new = (
            c.costs.nan_to_num(1e300, 1e300, 1e300).reshape(2, -1).mean(1).tolist()
            for c in (self.best, self.trial)
        )
        near = (old[0] - new[0]) / cost_unit(min(old[0], new[0]), self.scales)
        far = (old[1] - new[1]) / max(abs(old[1]), abs(new[1]), 1e-4 * self.scales.cost)
        return self.group.agree(near + 0.25 * far)

    def _visited(self, count: int) -> Tensor:
        """(count, n) states from the best controller's paths, mostly those from the start."""
        states, generator = self.best.states, stream(*self._key("visited"))
        steps = (torch.rand(count, generator=generator) * len(states)).long()
        lanes = (torch.rand(count, generator=generator) ** 2 * states.shape[1]).long()
        centre = self._box.mean(0)
        points = states[steps, lanes].nan_to_num(0)
        return (centre + wrap_angles(points - centre, self.model.periodic)).clamp(
            self._box[0], self._box[1]
        )

    def _samples(self) -> Tensor:
        """(M, n): half cover the box, and half lie around visited states once there are any."""
        gathered = self.paths // 2 if self.history or self._scouted else 0
        blur = normal((gathered, self.model.state_dim), stream(*self._key("blur"))).to(self._box)
        near = self._visited(gathered) + 0.04 * (self._box[1] - self._box[0]) * blur
        return torch.cat(
            [
                _within(self._box, self.paths - gathered, *self._key("cover")),
                near.clamp(self._box[0], self._box[1]),
            ]
        )

    def _lesson(self, states: Tensor) -> Lesson:
        """The best controller's cost-to-go from `states` (M, n) at several times.

        One step's target lies almost in the span of the present features and teaches little, so
        these look many steps ahead. Subtracting ∇v·ΣΔW removes most of their noise.
        """
        model, best = self.model, self.best
        ahead = max(1, model.steps // _LESSON_TIMES)
        noise = Noise(len(states), Group(), model.device, *self._key("lesson"))
        columns = [model.cost.terminal(states)]
        for first in range(0, model.steps - ahead + 1, ahead):
            run, draws = range(first, first + ahead), noise.draw(first, ahead, model.noise_dim)
            both = best.simulator.advance(run, states.repeat(2, 1), torch.cat([draws, -draws], 1))
            assert both[0].following is not None
            total = both[1] + best.value.at(run.stop, both[0].following[-1])
            columns.append(total.reshape(2, -1).mean(0))
        targets = torch.stack(columns, -1)
        usable = targets.isfinite().all(-1)
        targets = (targets[usable] - targets[usable].amin(0) + _HEADROOM * self.scales.cost).log()
        return Lesson(self.trial.value.inputs(0, states[usable]).unsqueeze(0), targets.unsqueeze(0))

    def _design(self) -> GridDesign | SharedDesign:
        """Adapt the trial's features to the best controller, and choose samples for them."""
        value, regressor = self.trial.value, self.options.regressor
        if self.history and isinstance(value.basis, Spline) and value.basis.learn:
            for axis, z in zip(
                value.basis._axes, value.inputs(0, self._visited(20_000)).unbind(-1), strict=True
            ):
                axis.gather(z)
        if self._on_grid:
            assert isinstance(regressor, LeastSquares)
            return GridDesign(value, regressor, self.paths, self.group)
        states = self._samples()
        if (self.history or self._scouted) and is_learnable(value.basis):
            learn_features(value.basis, self._lesson(states), regressor, Group(), _LESSON_STEPS)
        return SharedDesign(value, regressor, states, self.group, self.options.seed)

    def _target(self) -> Target:
        value = self.trial.value
        if isinstance(value, LogValueFunction):
            return Logarithmic(self.trial.target, value, _HEADROOM * self.scales.cost, self.group)
        return self.trial.target

    def _step(self) -> dict[str, float]:
        model, trial = self.model, self.trial
        if not self.history:
            if self.options.basis is None and self.options.warmup and model.state_dim > 2:
                self._scout()
            self._score(self.best)
        design = self._design()
        states = design.states.unsqueeze(0)
        runs = [
            range(model.steps, model.steps + 1),
            *reversed(chunks(model.steps, self.paths * model.state_dim**2)),
        ]
        clouds = (Cloud(run.start, states.expand(len(run), -1, -1)) for run in runs)
        report = backward_pass(clouds, design, self._target(), model.steps, self.group)
        if math.isnan(report.residual):
            self._diagnose(Cloud(run.start, states.expand(len(run), -1, -1)) for run in runs)
        self._score(trial)
        gain = self._gain()
        self._stalls = 0 if gain > self.tolerance or not self.history else self._stalls + 1
        if gain > 0:
            self.best, self.trial = trial, self._candidate() if self._scouted else self.best
            self.trial.value.basis.load_state_dict(trial.value.basis.state_dict())
            self._scouted = False
        self.at_rest = self._stalls >= (
            1 if self._on_grid else 4 if is_learnable(trial.value.basis) else 2
        )
        costs, states = self.best.costs[:_SCORING_PATHS], self.best.states
        if self.at_rest or len(self.history) + 1 >= self.limit:
            fitted = self._scouted or self.best.value.coefficients.any() or gain > -self.tolerance
            if not fitted or not self.group.agree(float(costs.isfinite().all())):
                self._give_up()
        states = states[:, : states.shape[1] // 2]
        value = float(self.best.value.at(0, states[0]).mean())
        return self._record(costs, states, value, float(gain > 0), report)

    def _doubt(self, examination: Examination) -> Verdict | None:
        if self._scouted:
            costs, starts = self.best.costs[_SCORING_PATHS:], self.starts[_SCORING_PATHS:]
            cost, value = float(costs.mean()), float(self.best.value.at(0, starts).mean())
            if not abs(cost - value) <= _HOLDS * abs(value):
                warn(
                    "No controller for the whole domain was better than the local one, so the "
                    "result is local, and works only near its paths from x0. From elsewhere in "
                    f"the domain it costs {cost:.4g} on average and predicts {value:.4g}."
                )
        return examination.mismatch()

    def state_dict(self) -> dict[str, Any]:
        own = {"best": self.best.state_dict(), "basis": self.trial.value.basis.state_dict()}
        return super().state_dict() | own | {"stalls": self._stalls, "scouted": self._scouted}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        if state["scouted"]:
            self._scout()
        self.best.load_state_dict(state["best"])
        self.trial.value.basis.load_state_dict(state["basis"])
        self._stalls = state["stalls"]


def _within(box: Tensor, count: int, *key: object) -> Tensor:
    """(count, n) points spread evenly over a box (2, n)."""
    return torch.lerp(box[0], box[1], (1 + sobol(count, box.shape[1], *key).to(box)) / 2)
