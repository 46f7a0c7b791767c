"""An ordinary problem that the planner solves in place of one that stops or never ends."""

from __future__ import annotations

from torch import Tensor

from torch_fbsde.models.base import Model, Wrapper
from torch_fbsde.models.ending import Ending
from torch_fbsde.problems.calls import probe_batch
from torch_fbsde.problems.constraints import Constraint, Constraints

_CLEARANCE = 1e-3  # of the start's distance from stopping


class Unstopped(Wrapper):
    """The first `steps` of the `base`, through which a path must not stop.

    If it `arrives`, it must stop at the last of them, and pays for that.
    """

    def __init__(self, base: Model, steps: int, arrives: bool = False) -> None:
        super().__init__(base.shortened(steps))
        self.ending = Ending()
        self.native_steps = min(Model.native_steps, base.native_steps)
        self._arrives = arrives
        stopping = base.ending.stopping
        if stopping is None:
            return
        clearance = _CLEARANCE * float(stopping.margin(base.times[0], base.x0))
        if arrives:  # One that takes u does not apply at the final time.
            going = Constraint(lambda t, x, u: clearance - stopping.margin(t, x), name="stop")
            ending = Constraint(lambda t, x: clearance + stopping.margin(t, x), name="stop")
            ending.is_terminal, added = True, [going, ending]
        else:
            added = [Constraint(lambda t, x: clearance - stopping.margin(t, x), name="stop")]
        x = probe_batch(base.x0, base.control_dim)
        u = base.trial.expand(*x.shape[:-1], -1)
        self.constraints = Constraints([*base.constraints.each, *added], base.times[0], x, u)

    def terminal(self, x: Tensor, time: Tensor | None = None) -> Tensor:
        if self._arrives:
            return self.inner.stop_cost(self.times[-1] if time is None else time, x)
        return self.inner.terminal(x, time)
