"""The box over which a wide value is fitted, and the candidates that suit it."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from torch_fbsde._core.random import points_within, sobol
from torch_fbsde.bases.base import Basis, is_quadratic
from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.bases.concat import Concat
from torch_fbsde.bases.mlp import MLP
from torch_fbsde.bases.spline import Spline
from torch_fbsde.evaluation.candidate import Candidate
from torch_fbsde.models.affine import AffineModel
from torch_fbsde.models.base import Model
from torch_fbsde.models.goal import resting_cost
from torch_fbsde.models.penalty import Penalty
from torch_fbsde.models.structure import constraint_units
from torch_fbsde.parts.task import Task
from torch_fbsde.policies.lookahead import (
    ClosedForm,
    LookaheadPolicy,
    Minimiser,
    Search,
    SecantForm,
)
from torch_fbsde.values.frames import Frames
from torch_fbsde.values.value import FittedValue, LogValueFunction

MARGIN = 0.2  # the default of `ValueIteration.margin`
_SPLINE_FEATURES = {1: 160, 2: 96**2, 3: 27_000, 4: 27_000}  # by dimension: what is affordable
_SPLINE_NUMBERS = 2e7  # for all steps together, which bounds the size of a file
_FINE_SPLINE = 48  # per axis. The ends of such a spline can only rise (see `GridDesign`),
_SPLINE_REACH = 1.2  # so it may continue this far. Other fits are constant beyond the box.
_LEAST_SPLINES = 24  # per axis, however coarse the steps are
_MAX_PROBE = 0.06  # of the box: the farthest that a tried control moves the state
_SECOND_STAGE = 0.35  # of the first spacing, where controls can cross that much of a feature
_SCAN = 8  # controls that a general policy tries first, for each that the problem has,
_SCAN_REACH = 3.0  # within this many typical ones
# A step's noise is coarse if it covers this part of the box. The second part holds beside a wall,
# and with one state, where a quadrature costs little.
_COARSE_NOISE = 0.04
_SLIGHTLY_COARSE = 0.015
_UNDONE = 1.5  # deviations of that noise
_DIRECT = (
    0.05  # A control acts on a state if its typical size moves that by this part of the noise.
)
# Of the quadrature for one state. With three, an inventory orders up to the mean of its demand.
# More states get three all the same, since each node costs as much as a whole sweep without any.
_NODES = 9
_WINDOW = 32  # steps of an infinite horizon in one backward pass
PENALTY_WIDTH = 0.005  # in a constraint's scale, which is about half of a fine spline's
_PRICE = 0.05  # of the cost scale, per such width. A steeper wall would make the fit ring.


class Domain:
    """`box` (2, n) is the `domain` with a margin, where the problem is defined there.

    `fitted` is the model on the steps that a value has, which are few if the horizon is infinite.
    """

    def __init__(self, task: Task, domain: Tensor, basis: nn.Module | None, margin: float) -> None:
        model = task.model
        self._task = task
        self._given = basis
        self.box, self._margin = _padded(model, domain, margin)
        self.fitted = model.shortened(_WINDOW) if model.ending.is_endless else model
        self.basis = _default_basis(self.fitted, self.box) if basis is None else basis
        self.penalty = self._penalty() if model.constraints.size else None

    def _penalty(self) -> Penalty:
        model = self._task.model
        scales = self._task.scales
        constraints = model.constraints
        widths = PENALTY_WIDTH * constraint_units(model, scales)
        horizon = float(model.dt.sum())
        rates = constraints.per_entry(lambda c: 1 if c.is_terminal else 1 / horizon, widths)
        return Penalty(constraints, widths, _PRICE * scales.cost * rates, 0 * widths)

    def candidate(self) -> Candidate:
        """A blank one."""
        model = self._task.model
        kind: type[FittedValue] = FittedValue
        reaches: tuple[float, ...] = ()
        if not is_quadratic(self.basis):  # Extrapolated errors feed back and grow.
            is_fine = isinstance(self.basis, Spline) and min(self.basis.per_axis) >= _FINE_SPLINE
            inset = (1 + self._margin / 3) / (1 + self._margin)
            kind = LogValueFunction
            reaches = _SPLINE_REACH if is_fine else 1.0, inset
        frames = Frames(1, model.state_dim, True, model.periodic, *reaches)
        frames.cover(self.box.cpu())
        value = kind(self.fitted.times, frames, self.basis, self._task.seed)
        minimiser: Minimiser
        if isinstance(model, AffineModel) and not self._needs_a_search():
            spacings = self._spacings(value.basis) if reaches else None
            minimiser = ClosedForm() if spacings is None else SecantForm(spacings)
        else:
            minimiser = self._search()
        policy = LookaheadPolicy.on(model, value, minimiser=minimiser)
        return Candidate(model, value, policy, self._given)

    def _needs_a_search(self) -> bool:
        """Whether a closed form would miss a penalty, or the tails of a coarse noise."""
        if self.penalty is not None:
            return True
        return isinstance(self.basis, Spline) and bool(self._against_coarse_noise().any())

    def _search(self) -> Search:
        """It scans the controls, and then refines the best of them."""
        model = self._task.model
        m = model.control_dim
        crosses_a_stop = bool(_noise_across(model, self.box).any())
        # Beside a stop, the spline is itself no finer than the noise.
        against_noise = 0 * model.rest if crosses_a_stop else self._against_coarse_noise()
        # Jumps are always weighed, and they blur the kinks more than the rest of the noise does.
        is_coarse = bool(against_noise.any()) and not model.triggers
        reach = _SCAN_REACH * self._typical().maximum(against_noise)
        lower = model.clip(model.rest - reach)
        upper = model.clip(model.rest + reach)
        points = torch.linspace(0, 1, _SCAN)[:, None] if m == 1 else (1 + sobol(_SCAN * m, m)) / 2
        scan = torch.lerp(lower, upper, points.to(reach)) - model.rest
        cell = (upper - lower) / (_SCAN * m) ** (1 / m)
        rounds = torch.stack([cell.minimum((upper - lower) / 2.1), _SECOND_STAGE * cell])
        return Search.on(
            self.fitted,
            self.penalty if self.penalty and self.penalty.reads_control else None,
            weighs_noise=crosses_a_stop or is_coarse,
            nodes=_NODES if is_coarse and model.state_dim == 1 else 0,
            scan=torch.cat([0 * scan[:1], scan]),
            spacings=rounds,
            reaches=rounds * reach.new_tensor([[_SCAN], [1]]),
            fractions=reach.new_ones(1),
        )

    def _against_coarse_noise(self) -> Tensor:
        """(m,): the controls that undo a step's noise, where that covers much of the box. Or 0.

        Such noise carries a path across the value's kinks, which the policy then has to weigh.
        """
        model = self._task.model
        x = points_within(self.box, 64)
        t = model.times[0]
        dt = model.dt[0]
        noise = (
            model.noise_factor(t, x, dt).norm(dim=-1).expand_as(x).nan_to_num(0).median(0).values
        )
        coarse = _SLIGHTLY_COARSE if self.penalty or model.state_dim == 1 else _COARSE_NOISE
        noise = noise.where(noise > coarse * (self.box[1] - self.box[0]), 0.0)
        typical = self._typical()
        pushed = model.clip(model.rest + torch.stack([typical.diag(), -typical.diag()]))
        ends = model.step(t, model.x0.expand(2, len(typical), -1), pushed, dt)
        effects = (ends[0] - ends[1]).abs() / (pushed[0] - pushed[1]).diagonal().unsqueeze(-1)
        needed = (_UNDONE * noise / effects).where(
            effects > _DIRECT * noise / typical[:, None], 0.0
        )
        return needed.nan_to_num(0, 0, 0).amax(-1)

    def _typical(self) -> Tensor:
        """(m,): the size of the controls far from the goal."""
        model = self._task.model
        scales = self._task.scales
        x = points_within(self.box, 64)
        farthest = float(resting_cost(model, x).max() - resting_cost(model, scales.goal[-1]))
        typical = scales.control * max(1, farthest / scales.cost) ** 0.5
        if model.limits is None:
            return typical
        half = (model.limits[1] - model.limits[0]) / 2
        # A control whose cost falls all the way to a limit has no other size than its range.
        moved = model.rest + ((model.limits - model.rest).nan_to_num(0, 0, 0)).diag_embed()
        tried = torch.cat([model.rest.expand(1, len(half), -1), moved])
        paid = model.cost(model.times[0], model.x0.expand(3, len(half), -1), tried, model.dt[0])
        return half.where((paid[1:] < paid[0]).any(0) & half.isfinite(), typical.minimum(half))

    def _spacings(self, basis: Basis) -> Tensor | None:
        """(stages, m): how far apart the policy tries controls, or None to use derivatives."""
        model = self._task.model
        typical = self._typical()
        x = points_within(self.box, 64)
        assert isinstance(model, AffineModel)
        slope = model.control_terms(model.times[0], x, model.dt.max()).slope
        effect = slope.abs() / (self.box[1] - self.box[0]).unsqueeze(-1)
        effect = effect.reshape(-1, model.control_dim).amax(0)  # in boxes per unit of control
        crossing = 1 / (effect * basis.size ** (1 / model.state_dim))  # It moves one feature.
        crossing = torch.where(effect > 0, crossing, typical)
        most = torch.where(effect > 0, _MAX_PROBE / effect, typical)
        first = torch.minimum(torch.maximum(typical, crossing), most)
        if (typical > _SECOND_STAGE * crossing).any():
            return torch.stack([first, _SECOND_STAGE * first])
        return first.unsqueeze(0) if isinstance(basis, Spline) else None


def _padded(model: Model, domain: Tensor, wanted: float) -> tuple[Tensor, float]:
    for margin in (wanted, 0.0):
        box = domain.clone()
        box += margin * (box - box.mean(0))
        for k in model.periodic:
            box[:, k] = box[:, k].mean() + box.new_tensor([-math.pi, math.pi])
        undefined = undefined_states(model, box)
        if not len(undefined):
            return box, margin
    state = undefined[0]
    cause = model.blame(0, state, model.rest) or model.blame(model.steps, state, model.rest)
    raise ValueError(
        f"The dynamics or the cost is NaN or infinite in part of domain. {cause} Shrink domain."
    )


def undefined_states(model: Model, box: Tensor) -> Tensor:
    """(P, n): trial states in the `box` and at its corners at which a function is not finite."""
    x = points_within(box, 512)
    x = torch.cat([x, torch.where(x > box.mean(0), box[1], box[0])])
    at = (model.times[0], x, model.rest, model.dt[0])
    following = model.sample(*at, x.new_ones(model.noise_dim))
    return x[~(following.sum(-1) + model.cost(*at) + model.final_cost(x)).isfinite()]


def _default_basis(model: Model, box: Tensor) -> nn.Module:
    """Splines while a grid is affordable, and learned features beyond."""
    dim = model.state_dim
    if dim not in _SPLINE_FEATURES:
        return Concat(Chebyshev(2), MLP(64, hidden=()))
    features = min(_SPLINE_FEATURES[dim], _SPLINE_NUMBERS / model.steps)
    return spline_within_noise(model, box, torch.full((dim,), features ** (1 / dim)))


def spline_within_noise(model: Model, box: Tensor, counts: Tensor) -> Spline:
    """With about these `counts` (n,), but no finer than a step's noise across a stop's boundary.

    The value jumps there. A policy that saw the jump sharply would aim at it, whatever the noise.
    """
    most = ((box[1] - box[0]) / _noise_across(model, box)).clamp(min=_LEAST_SPLINES).to(counts)
    sizes = counts.minimum(most).round().clamp(min=6).long().tolist()
    return Spline(sizes, learn=bool((counts <= most).all()))


def _noise_across(model: Model, box: Tensor) -> Tensor:
    """(n,): a typical step's noise in each state on which stopping depends, and 0 in the others."""
    x = points_within(box, 64)
    t = model.times[0]
    nudged = model.margin(t, x + (box[1] - box[0]).diag().unsqueeze(1) / 100)
    matters = (nudged - model.margin(t, x)).nan_to_num(0).any(1)
    if not matters.any():
        return torch.zeros_like(model.x0)
    noise = model.noise_factor(t, x, model.dt[0]).norm(dim=-1).expand_as(x)
    return matters * noise.nan_to_num(0).median(0).values
