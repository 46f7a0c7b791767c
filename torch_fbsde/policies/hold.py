"""What a controller does past its horizon, where it has brought its system to rest."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.linalg import matvec, rows_of
from torch_fbsde._algebra.quaternions import offset_from
from torch_fbsde._core.grid import ROUNDING
from torch_fbsde.policies.base import FeedbackPolicy
from torch_fbsde.problems.dynamics import Dynamics
from torch_fbsde.storage.archive import Record
from torch_fbsde.values.coverage import Coverage


class Stabiliser(nn.Module):
    """u = ū + K (x − x̄) around an equilibrium: the `state` x̄ (n,) under the `control` ū (m,)."""

    TABLES = ("state", "control", "gains")

    state: Tensor
    control: Tensor
    gains: Tensor  # K (m, n)

    def __init__(
        self, *tables: Tensor, periodic: tuple[int, ...], quaternions: tuple[int, ...]
    ) -> None:
        super().__init__()
        for name, table in zip(self.TABLES, tables, strict=True):
            self.register_buffer(name, table, persistent=False)
        self.periodic = periodic
        self.quaternions = quaternions

    def forward(self, x: Tensor) -> Tensor:
        """Controls (..., m). It reads the first n of its inputs, which are states or estimates."""
        offset = offset_from(x[..., : len(self.state)], self.state, self.periodic, self.quaternions)
        return self.control + matvec(self.gains, offset)


class Hold(nn.Module):
    """The policy of one `step` of the grid goes on for ever, or a `stabiliser` takes over.

    Its `coverage` is where the paths of its trial went.
    """

    def __init__(
        self, step: int, stabiliser: Stabiliser | None = None, coverage: Coverage | None = None
    ) -> None:
        super().__init__()
        self.step = step
        self.stabiliser = stabiliser
        self.coverage = coverage

    def forward(self, policy: FeedbackPolicy, x: Tensor) -> Tensor:
        """The controls (..., m) past the horizon of the `policy`, which would be given `x`."""
        if self.stabiliser is not None:
            return policy.clip(self.stabiliser(x))
        return policy(torch.full((), self.step, device=x.device), x)


class HeldPolicy(FeedbackPolicy):
    """The `inner` policy on a grid with one more step, which is that of the `hold`."""

    def __init__(self, inner: FeedbackPolicy, hold: Hold) -> None:
        nn.Module.__init__(self)  # Its limits are those of the inner one.
        self.inner = inner
        self.hold = hold

    @property
    def limits(self) -> Tensor | None:  # type: ignore[override]
        return self.inner.limits

    @property
    def times(self) -> Tensor:
        times = self.inner.times
        return torch.cat([times, 2 * times[-1:] - times[-2:-1]])

    @property
    def dynamics(self) -> Dynamics:
        return self.inner.dynamics

    @property
    def last_step(self) -> int:
        return self.inner.last_step + 1

    def time_and_length(self, step: Tensor) -> tuple[Tensor, Tensor]:
        _, dt = self.inner.time_and_length(step.clamp(max=self.inner.last_step))
        return rows_of(self.inner.times, step), dt

    def row(self, step: Tensor) -> Tensor:
        return torch.where(self._is_past(step), self.hold.step, step)

    def _is_past(self, step: Tensor) -> Tensor:
        return step >= self.last_step

    def forward(self, step: Tensor, x: Tensor) -> Tensor:
        u = self.inner(self.row(step), x)
        if self.hold.stabiliser is None:
            return u
        return torch.where(self._is_past(step).unsqueeze(-1), self.hold(self.inner, x), u)

    def extent(self, steps: Tensor) -> tuple[Tensor, Tensor]:
        return self.inner.extent(steps.clamp(max=self.inner.last_step))

    def record(self) -> Record:
        return self.inner.record()

    def truncate(self, steps: int) -> None:
        self.inner.truncate(steps)

    def users_code(self) -> list[object]:
        return self.inner.users_code()

    def suits_loops(self) -> bool:
        return self.inner.suits_loops()


def held(policy: FeedbackPolicy, hold: Hold | None) -> FeedbackPolicy:
    """The policy whose last step is the one for all times past the horizon."""
    if hold is None or (hold.stabiliser is None and hold.step == policy.last_step):
        return policy
    return HeldPolicy(policy, hold)


def is_past(times: Tensor, t: Tensor) -> Tensor:
    """(...): whether `t` (...) is after the end of the grid `times` (N + 1,), beyond rounding."""
    return t > times[-1] + ROUNDING * (times[-1] - times[-2])


def past_the_horizon(times: Tensor) -> ValueError:
    """The error for such a call of a controller that has no hold."""
    return ValueError(
        f"This controller's horizon ends at t = {float(times[-1]):g}, and it was called later. It "
        "has not brought the system to a rest that it can hold, or the problem goes on changing "
        "with time. Solve with a longer horizon or with horizon=math.inf, or use a Replanner."
    )
