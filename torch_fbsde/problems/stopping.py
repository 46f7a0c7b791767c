"""The event that ends a path."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch_fbsde.problems.calls import call, probe, probe_batch, show, times_like

Field = Callable[..., Tensor]  # of (t, x), and any parameters


class Stopping(nn.Module):
    """A path has stopped where `margin` is at most zero. It then pays `payment`, if that is given.

    Args:
        payment_name: That of the user's argument, for messages.
    """

    def __init__(self, stop: Field, payment: Field | None, payment_name: str) -> None:
        super().__init__()
        self.stop = stop
        self.payment = payment
        self.payment_name = payment_name

    @classmethod
    def of(cls, stop: Any, payment: Any, payment_name: str) -> Stopping | None:
        if stop is None and payment is not None:
            raise ValueError(f"{payment_name} was passed without stop. Pass both, or neither.")
        for name, function in (("stop", stop), (payment_name, payment)):
            if function is not None and not callable(function):
                raise ValueError(f"{name} is {function!r}. Pass a function of (t, x).")
        return None if stop is None else cls(stop, payment, payment_name)

    def margin(self, t: Tensor, x: Tensor) -> Tensor:
        """(...) at the states (..., n)."""
        return call(self.stop, x, times_like(t, x), x)

    def paid(self, t: Tensor, x: Tensor) -> Tensor:
        """(...), if there is a `payment`."""
        assert self.payment is not None
        return call(self.payment, x, times_like(t, x), x).expand(x.shape[:-1])

    def by_name(self, t: Tensor, x: Tensor) -> dict[str, Callable[[], Tensor]]:
        own = {} if self.payment is None else {self.payment_name: lambda: self.paid(t, x)}
        return {"stop": lambda: self.margin(t, x)} | own

    def check(self, t: Tensor, x0: Tensor) -> None:
        """Refuse wrong results, and a start `x0` (n,) that has stopped."""
        at = {"t": times_like(t, x := probe_batch(x0)), "x": x}

        def is_boolean(t: Tensor, x: Tensor) -> bool:
            return torch.as_tensor(self.stop(t, x)).dtype == torch.bool

        margin = float(probe("stop", self.stop, at, ())[0, 0])
        if call(is_boolean, x, *at.values()):
            raise ValueError(
                "stop returned booleans. Return a number that is positive while a path goes on, "
                "such as x[..., 0] for 'until x[..., 0] <= 0'."
            )
        if margin <= 0:
            raise ValueError(
                f"x0 is {show(x0)}, where stop is {margin:.4g}, so every path has stopped before "
                "it begins. Start where stop is above 0, or check its sign."
            )
        if self.payment is not None:
            probe(self.payment_name, self.payment, at, (), constant=True)
