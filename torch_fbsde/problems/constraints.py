"""What paths must obey."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_fbsde._core.arguments import as_box, as_number, as_tensor
from torch_fbsde._core.copies import keep_gradients
from torch_fbsde.problems.calls import call, control_argument, probe, show, times_like

DEFAULT_RISK = 0.01


class Constraint(nn.Module):
    """c(t, x) ≤ 0 at every grid time, or c(t, x, u) ≤ 0 at every step.

    Args:
        function: c, from (...), (..., n) and (..., m) to (...) or (..., k). It is given `u` if it
            has a required parameter for it.
        risk: Under noise, the allowed probability that a path ever breaks any entry. None means
            1%. Without noise the constraint is hard.
        name: For messages, metrics and figures.

    Raises:
        ValueError: If the function is not callable, or the risk is no probability.

    Examples:
        >>> wall = fb.Constraint(lambda t, x: x[..., 0] - 1.0, risk=0.02, name="wall")
    """

    is_terminal = equal = False

    def __init__(
        self, function: Callable[..., Tensor], risk: float | None = None, name: str | None = None
    ) -> None:
        super().__init__()
        if not callable(function):
            raise ValueError(
                f"A constraint's function is {function!r}. Pass a function, or use StateLimits."
            )
        self.function = function
        self.name = name if name is None else str(name)
        self.risk = DEFAULT_RISK if risk is None else as_number("risk", risk)
        if not 0 < self.risk < 1:
            raise ValueError(
                f"risk is {self.risk:g}. Pass a probability above 0 and below 1, such as 0.02 for "
                "2%. Without noise a constraint is hard whatever its risk."
            )
        self.size = 0
        self.reads_control = False
        self._is_scalar = False

    def _arguments(self, t: Tensor, x: Tensor, u: Tensor) -> dict[str, Tensor]:
        return {"t": times_like(t, x), "x": x} | control_argument(self.function, u)

    def fit_to_problem(self, label: str, t: Tensor, x: Tensor, u: Tensor) -> None:
        """Try a problem's own copy on `x` (a, b, n) and `u` (a, b, m), and note its form."""
        arguments = self._arguments(t, x, u)
        try:
            result = probe(label, self.function, arguments, ()).unsqueeze(-1)
            self._is_scalar = True
        except ValueError:
            result = probe(label, self.function, arguments, (None,))
        self.name = label
        self.size = result.shape[-1]
        self.reads_control = "u" in arguments

    def forward(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """The entries (..., k)."""
        u = u.expand(*x.shape[:-1], -1)
        values = call(self.function, x, *self._arguments(t, x, u).values())
        return values.unsqueeze(-1) if self._is_scalar else values


class TerminalConstraint(Constraint):
    """h(x) ≤ 0 at the final time, or h(x) = 0 with `equal`.

    Args:
        function: h, from (..., n) to (...) or (..., k).
        equal: Under noise, an equality holds in the mean.
        risk: As for `Constraint`. An equality has none.
        name: As for `Constraint`.

    Raises:
        ValueError: As for `Constraint`, or if an equality is given a risk.

    Examples:
        >>> at_rest = fb.TerminalConstraint(lambda x: x[..., 1], equal=True)
    """

    is_terminal = True

    def __init__(
        self,
        function: Callable[..., Tensor],
        equal: bool = False,
        risk: float | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(function, risk, name)
        if not isinstance(equal, bool):
            raise ValueError(f"equal is {equal!r}. Pass true or false.")
        if equal and risk is not None:
            raise ValueError(
                "Under noise no path meets an equality, so it holds in the mean and has no risk. "
                "Leave risk out, or pass two inequalities for a band."
            )
        self.equal = equal

    def _arguments(self, t: Tensor, x: Tensor, u: Tensor) -> dict[str, Tensor]:
        return {"x": x}


class _Excess(nn.Module):
    """By how much states pass the finite sides of a box."""

    bounds: Tensor
    lower: Tensor | None = None  # These two are set by a differentiable solve, if they have
    upper: Tensor | None = None  # gradients.

    def __init__(self, lower: Any, upper: Any) -> None:
        super().__init__()
        self.sides = [_side("lower", lower, -math.inf), _side("upper", upper, math.inf)]
        self.fit(max(torch.tensor(side).numel() for side in self.sides))
        keep_gradients(self, lower=_filled(lower, -math.inf), upper=_filled(upper, math.inf))

    def fit(self, size: int) -> None:
        box = as_box("StateLimits", self.sides, size, allow_infinite=True)
        self._finite = box.isfinite().nonzero().tolist()
        if not self._finite:
            raise ValueError(
                "StateLimits has no finite side. Pass lower or upper, or leave it out."
            )
        given = zip((self.lower, self.upper), box, strict=True)
        box = torch.stack(
            [own if twin is None else twin.to(own).expand(size) for twin, own in given]
        )
        self.register_buffer("bounds", box[box.isfinite()])

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        pairs = zip(self._finite, self.bounds.unbind(), strict=True)
        return torch.stack([x[..., k] - b if up else b - x[..., k] for (up, k), b in pairs], -1)


def _filled(side: Any, missing: float) -> Any:
    if isinstance(side, Sequence) and not isinstance(side, str):
        return [missing if entry is None else entry for entry in side]
    return missing if side is None else side


def _side(name: str, side: Any, missing: float) -> Any:
    return as_tensor(name, _filled(side, missing), allow_infinite=True).tolist()


class StateLimits(Constraint):
    """lower ≤ x ≤ upper at every grid time.

    Args:
        lower: A number, or one per state. None and infinity leave a state free.
        upper: Likewise.
        risk: As for `Constraint`, and for all the limits together.
        name: As for `Constraint`.

    Raises:
        ValueError: If no side is finite, or a lower one is not below its upper one.

    Examples:
        >>> speed = fb.StateLimits(lower=[None, -2.0], upper=[None, 2.0])
    """

    function: _Excess

    def __init__(
        self,
        lower: Any = None,
        upper: Any = None,
        risk: float | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(_Excess(lower, upper), risk, name)

    def fit_to_problem(self, label: str, t: Tensor, x: Tensor, u: Tensor) -> None:
        self.function.fit(x.shape[-1])
        self.function.to(x.device)
        super().fit_to_problem(label, t, x, u)


def as_constraints(value: Any) -> tuple[Constraint, ...]:
    listed = [value] if isinstance(value, Constraint) else [] if value is None else value
    if not isinstance(listed, Sequence) or not all(isinstance(c, Constraint) for c in listed):
        raise ValueError(
            f"constraints is {value!r}. Pass a list of Constraint, StateLimits and "
            "TerminalConstraint objects."
        )
    return tuple(listed)


class Constraints(nn.Module):
    """All of a problem's constraints, as K entries side by side in their order."""

    def __init__(self, constraints: Sequence[Constraint], t: Tensor, x: Tensor, u: Tensor) -> None:
        """`constraints` are the problem's own copies. The rest is as for `fit_to_problem`."""
        super().__init__()
        self._modules.update({str(k): each for k, each in enumerate(constraints)})
        self.each = tuple(constraints)
        self.spans: list[slice] = []
        self.size = 0
        for k, each in enumerate(constraints):
            each.fit_to_problem(each.name or f"constraints[{k}]", t, x, u)
            self.spans.append(slice(self.size, self.size + each.size))
            self.size += each.size

    def per_entry(self, read: Callable[[Constraint], Any], like: Tensor) -> Tensor:
        """(K,): what `read` gives for the constraint of each entry."""
        entries = [read(each) for each in self.each for _ in range(each.size)]
        return torch.tensor(entries, dtype=like.dtype, device=like.device)

    def applies(self, steps: int, like: Tensor) -> Tensor:
        """(N + 1, K): whether each entry is asked for at each grid time."""
        before = self.per_entry(lambda each: not each.is_terminal, like).expand(steps, -1)
        last = self.per_entry(lambda each: not each.reads_control, like)
        return torch.cat([before, last.unsqueeze(0)]) > 0

    def forward(self, t: Tensor, x: Tensor, u: Tensor, final: bool = False) -> Tensor:
        """(..., K) at a step, or at the `final` time. An entry that does not apply there is 0."""
        parts = [
            x.new_zeros(*x.shape[:-1], each.size)
            if (each.reads_control if final else each.is_terminal)
            else each(t, x, u)
            for each in self.each
        ]
        return torch.cat(parts, -1) if parts else x[..., :0]

    def along(self, times: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """(N + 1, ..., K) at the `times`, states (N + 1, ..., n) and controls (N, ..., m)."""
        last = self(times[-1], x[-1:], u[-1:], final=True)
        return torch.cat([self(times[:-1], x[:-1], u), last])

    def require_met(self, t: Tensor, x0: Tensor, near: Tensor, controls: Tensor) -> None:
        """Refuse a start (n,) that breaks an entry whatever the control.

        States `near` (P, n) the start show what is only rounding, and `controls` (P, m) are tried.
        """
        values = self(t, x0.expand_as(near), controls)
        rounding = 1e-3 * (self(t, near, controls) - values).nan_to_num(0, 0, 0).abs().amax(0)
        broken = (values[0] > rounding) & (values == values[0]).all(0)
        for each, span in zip(self.each, self.spans, strict=True):
            if broken[span].any():
                raise ValueError(
                    f"x0 is {show(x0)}, which breaks {each.name} by "
                    f"{float(values[0, span][broken[span]].max()):.4g}. Start where it holds, or "
                    "make it depend on t so that it begins later."
                )


class WrappedConstraints(Constraints):
    """The constraints of a wrapped model, which `evaluate` gives at the wrapper's states."""

    def __init__(self, inner: Constraints, evaluate: Callable[..., Tensor]) -> None:
        nn.Module.__init__(self)
        self.inner = inner
        self.each = inner.each
        self.spans = inner.spans
        self.size = inner.size
        self._evaluate = evaluate

    def forward(self, t: Tensor, x: Tensor, u: Tensor, final: bool = False) -> Tensor:
        return self._evaluate(t, x, u, final)
