"""One backward sweep of fitted value iteration, on samples x that fill a box:

    v_N ← g,     v_i ← the regression of  min_u [Δt ℓ(x, u) + E v_{i+1}(x′)]  on φ(x).

Over an infinite horizon, sweeps of a few steps are repeated until the value stays.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_fbsde._algebra.linalg import wrap_angles
from torch_fbsde._core.random import normal, points_within, stream
from torch_fbsde.backward.backups import ControlBackup, GeneralOneStep, Logarithmic, OneStep
from torch_fbsde.backward.designs import GridDesign, SharedDesign
from torch_fbsde.backward.recursion import Backup, Report, regress_backward
from torch_fbsde.bases.spline import Spline
from torch_fbsde.evaluation.candidate import Candidate
from torch_fbsde.evaluation.rollout import live_along
from torch_fbsde.methods.blanks import fitted_of
from torch_fbsde.methods.value_iteration.domain import Domain
from torch_fbsde.models.affine import AffineModel
from torch_fbsde.parts.backward import divergence
from torch_fbsde.parts.task import Task
from torch_fbsde.policies.lookahead import LookaheadPolicy
from torch_fbsde.regression.base import LeastSquares, Regressor
from torch_fbsde.regression.learning import TrainingSet, is_learnable, learn_features
from torch_fbsde.sampling.paths import Cloud, Noise, chunks
from torch_fbsde.values.value import LogValueFunction, Region

_GRID_DENSITY = (1.5, 1.25)  # samples per spline along each axis: in up to two states, and beyond
_SAMPLES_PER_FEATURE = 8  # of a dense basis,
_SAMPLES_PER_STATE = 1024  # or so many for each of up to four states, if those are more
_BLUR = 0.04  # of the box, around visited states, so that the fit knows their neighbours too
_KNOT_SAMPLES = 20_000  # visited states, from which knots are placed
_HEADROOM = 0.03  # of the cost scale; see `Logarithmic`
_TRAINING_TIMES = 8  # Features learn from rollouts over this part of the horizon,
_TRAINING_STEPS = 500  # in this many steps per iteration.
_FIXED = 2e-3  # of the mean value: how near its fixed point an infinite horizon's is taken


class Sweep:
    """It fills in a blank `trial`, whose `value` is on the basis of the `domain`."""

    def __init__(
        self,
        task: Task,
        domain: Domain,
        regressor: Regressor | None = None,
        paths: int | None = None,
    ) -> None:
        self._task = task
        self._domain = domain
        self._regressor = regressor or LeastSquares()
        self.trial = domain.candidate()
        self.value = fitted_of(self.trial)
        basis = self.value.basis
        n = task.model.state_dim
        self.is_on_grid = isinstance(basis, Spline) and isinstance(self._regressor, LeastSquares)
        if self.is_on_grid:
            usual = round(basis.size * _GRID_DENSITY[n > 2] ** n)
        else:
            usual = max(_SAMPLES_PER_STATE * min(n, 4), _SAMPLES_PER_FEATURE * basis.size)
        self.paths = paths or usual

    @property
    def numbers(self) -> int:
        """About how many it holds at once."""
        model = self._task.model
        n = model.state_dim
        size = self.value.basis.size
        per_sample = 8 * n * (1 + model.control_dim + model.noise_dim)
        per_sample += 6 * 4**n if self.is_on_grid else 12 * size
        tables = size * (4 * self._domain.fitted.steps + (0 if self.is_on_grid else 8 * size))
        return self.paths * per_sample + tables

    def run(self, best: Candidate | None, number: int) -> tuple[Report, str]:
        """Fit, with features and samples that suit the `best` policy of so many earlier sweeps.

        Also returns why the fit is not finite, or "".
        """
        task = self._task
        design = self._design(best, (task.seed, number))
        report = self._fit(design, best)
        if math.isnan(report.residual):
            return report, divergence(task.model, task.scales, self._clouds(design.states))
        return report, ""

    def _fit(self, design: GridDesign | SharedDesign, best: Candidate | None) -> Report:
        task = self._task
        model = task.model
        fitted = self._domain.fitted
        value = self.value
        policy = self.trial.policy
        assert isinstance(policy, LookaheadPolicy)
        step: ControlBackup
        if isinstance(fitted, AffineModel) and policy.is_affine:
            step = OneStep(fitted, value, policy)
        else:
            step = GeneralOneStep(fitted, value, policy, self._domain.penalty)
        backup: Backup = step
        if isinstance(value, LogValueFunction):
            backup = Logarithmic(step, value, _HEADROOM * task.scales.cost)
        if not model.ending.is_endless:
            return regress_backward(self._clouds(design.states), design, backup, fitted.steps)

        if best and best.value.region is Region.DOMAIN and fitted_of(best).coefficients.any():
            step.continuation = fitted_of(best)
        # What is left to change is about the latest change over this.
        rate = max(
            -math.expm1(-model.discount * float(fitted.times[-1])), fitted.steps / model.steps
        )
        before = torch.zeros_like(design.states[:, 0])
        for _ in task.clock.rounds(math.ceil(model.steps / fitted.steps)):
            report = regress_backward(self._clouds(design.states), design, backup, fitted.steps)
            step.continuation = value
            values = value.at(0, design.states)
            above = values - task.scales.baseline.sum()
            change, size = torch.stack([values - before, above]).abs().mean(1)
            if not change > _FIXED * rate * size:
                break
            before = values
        return report

    def _clouds(self, states: Tensor) -> Iterator[Cloud]:
        """The same samples (M, n) at every step, last first."""
        model = self._domain.fitted
        runs = chunks(model.steps, self.paths * model.state_dim**2)
        if model.is_black_box:  # A call for many steps would be long, and cannot be abandoned.
            runs = [range(step, step + 1) for step in range(model.steps)]
        for run in reversed([*runs, range(model.steps, model.steps + 1)]):
            yield Cloud(run.start, states.expand(len(run), -1, -1))

    def _design(self, best: Candidate | None, key: tuple[int, int]) -> GridDesign | SharedDesign:
        """Adapt the features to the best policy, and choose samples for them."""
        value = self.value
        if best and key[1] and isinstance(value.basis, Spline) and value.basis.learn:
            value.basis.gather(value.inputs(0, self._visited(best, _KNOT_SAMPLES, key)))
        if self.is_on_grid:
            assert isinstance(self._regressor, LeastSquares)
            return GridDesign(value, self._regressor, self.paths)
        box = self._domain.box
        gathered = self.paths // 2 if best else 0  # So many lie around visited states.
        states = points_within(box, self.paths - gathered, *key, "cover")
        if best:
            blur = normal((gathered, box.shape[1]), stream(*key, "blur")).to(box)
            near = self._visited(best, gathered, key) + _BLUR * (box[1] - box[0]) * blur
            states = torch.cat([states, near.clamp(box[0], box[1])])
        if best and is_learnable(value.basis):
            generator = stream(*key, "training", device=states.device)
            training_set = self._training_set(best, states, key)
            learn_features(value.basis, training_set, generator, _TRAINING_STEPS)
        return SharedDesign(value, self._regressor, states, self._task.seed)

    def _visited(self, best: Candidate, count: int, key: tuple[int, int]) -> Tensor:
        """(count, n) states from the best controller's paths, mostly those from the start."""
        states = best.visited
        box = self._domain.box
        generator = stream(*key, "visited")
        steps = (torch.rand(count, generator=generator) * len(states)).long()
        lanes = (torch.rand(count, generator=generator) ** 2 * states.shape[1]).long()
        # A path that has stopped visits nothing.
        made = live_along(self._task.model, states).sum(0).clamp(max=len(states) - 1)
        steps = steps.to(made) * (made[lanes] + 1) // len(states)
        offsets = states[steps, lanes].nan_to_num(0) - box.mean(0)
        return (box.mean(0) + wrap_angles(offsets, self._task.model.periodic)).clamp(box[0], box[1])

    def _training_set(self, best: Candidate, states: Tensor, key: tuple[int, int]) -> TrainingSet:
        """The best controller's cost-to-go from `states` (M, n) at several times.

        One step's targets lie almost in the span of the present features and teach little, so
        these look many steps ahead. Each is the mean of a ± pair, which cancels most noise.
        """
        model = self._domain.fitted
        ahead = max(1, model.steps // _TRAINING_TIMES)
        noise = Noise(len(states), model.device, *key, "features")
        columns = [model.terminal(states)]
        for first in range(0, model.steps - ahead + 1, ahead):
            run = range(first, first + ahead)
            draws = noise.draw(first, ahead, model.noise_dim)
            both = torch.cat([draws, -draws], 1)
            cloud, cost = best.simulator.advance(run, states.repeat(2, 1), both)
            assert cloud.following is not None
            later = best.value.at(run.stop, cloud.following[-1])
            total = cost + (later if cloud.live is None else later.where(cloud.live[-1], 0.0))
            columns.append(total.reshape(2, -1).mean(0))
        targets = torch.stack(columns, -1)
        usable = targets.isfinite().all(-1)
        heights = targets[usable] - targets[usable].amin(0) + _HEADROOM * self._task.scales.cost
        return TrainingSet(self.value.inputs(0, states[usable])[None], heights.log()[None])
