"""A general forward-backward SDE."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torch_fbsde._core.arguments import as_tensor
from torch_fbsde._core.grid import ROUNDING, step_at, time_grid
from torch_fbsde._core.mode import solver_mode
from torch_fbsde.problems.calls import (
    ElsewhereError,
    counted,
    draws_random_numbers,
    of_grid,
    of_start,
    summary,
)
from torch_fbsde.problems.equation import NOISE_FORMS, Equation
from torch_fbsde.problems.jumps import Jumps, as_jumps
from torch_fbsde.problems.start import Start

Field = Callable[[Tensor, Tensor], Tensor]


class FBSDE:
    """dX = b dt + Σ dW and dY = −h dt + Zᵀ dW, with X₀ = x0 and Y_T = g(X_T).

    Y = v(t, X) and Z = Σᵀ∇v, where v solves v_t + ½ tr(ΣΣᵀ v_xx) + bᵀ∇v + h = 0. In every
    function `t` and `y` are (...), `x` is (..., n) and `z` is (..., p).

    Args:
        drift: b(t, x): (..., n). With required parameters for them, it gets `y`, or `y` and `z`.
        diffusion: Σ(t, x), in the form that `noise` names. A constant needs no leading dimensions.
            With a required parameter for it, it gets `y`.
        driver: h(t, x, y, z): (...).
        terminal: g(x): (...).
        x0: The start (n,), or a `torch.distributions.Distribution` of starts. The attribute `x0` is
            then its mean.
        horizon: The final time. The grid starts at zero.
        dt: The time step.
        times: Any increasing grid, in place of `horizon` and `dt`.
        noise: "general" for a matrix (..., n, p), "diagonal" for the diagonal (..., n) of a square
            one, or "scalar" for the one number (...) on that diagonal.
        girsanov_drift: K(t, x): (..., p). Paths are sampled with drift b + ΣK, and the
            backward pass undoes that, so v is unchanged. By default K = ∂h/∂z of the latest fit.
        obstacle: L(t, x): (...). A path may stop and take L, so Y ≥ L at the exercise times.
        exercise_times: Times of the grid. By default all of them, the first included.
        stop: A function of (t, x) to (...). A path ends as soon as it is at most 0, between grid
            times too, as at a barrier.
        stop_value: A function of (t, x) to (...), which is Y where a path ends so. By default it is
            `terminal`.
        jumps: A `Jumps` or a list of them, which move X. The equation for v then gains the term
            rate × E[v(x + effect) − v(x)] for each.

    Raises:
        ValueError: If a function has the wrong signature or shape, is not finite at the start, or
            is random.

    Examples:
        >>> heat = fb.FBSDE(
        ...     drift=lambda t, x: 0 * x,
        ...     diffusion=lambda t, x: torch.ones_like(x),
        ...     driver=lambda t, x, y, z: 0 * y,
        ...     terminal=lambda x: x[..., 0] ** 2,
        ...     x0=[0.0], horizon=1.0, dt=0.25, noise="diagonal",
        ... )
        >>> round(float(fb.solve(heat, paths=4096).value(0.0, [0.0])), 1)
        1.0
    """

    @solver_mode()
    def __init__(
        self,
        drift: Callable[..., Tensor],
        diffusion: Callable[..., Tensor],
        driver: Callable[[Tensor, Tensor, Tensor, Tensor], Tensor],
        terminal: Callable[[Tensor], Tensor],
        x0: Any,
        horizon: float | None = None,
        dt: float | None = None,
        *,
        times: Any = None,
        noise: str = "general",
        girsanov_drift: Field | None = None,
        obstacle: Field | None = None,
        exercise_times: Any = None,
        stop: Field | None = None,
        stop_value: Field | None = None,
        jumps: Jumps | Sequence[Jumps] | None = None,
    ) -> None:
        self.jumps = as_jumps(jumps)
        self.start: Start | None = None
        self.exercise_times: Tensor | None = None
        self.stop = stop
        self.stop_value = stop_value
        self.drift = drift
        self.diffusion = diffusion
        self.driver = driver
        self.terminal = terminal
        self.noise = noise
        self.girsanov_drift = girsanov_drift
        self.obstacle = obstacle
        if noise not in NOISE_FORMS:
            raise ValueError(f"noise is {noise!r}. Pass one of {NOISE_FORMS}.")
        if isinstance(x0, Distribution):
            self.start = Start(x0, (x0.batch_shape + x0.event_shape).numel())
        self.x0 = self.start.mean if self.start else torch.atleast_1d(as_tensor("x0", x0))
        if self.x0.dim() != 1 or not len(self.x0):
            raise ValueError(f"x0 has shape {tuple(self.x0.shape)}. Pass one state, of shape (n,).")
        self.times = time_grid(horizon, dt, times)
        if exercise_times is not None:
            if obstacle is None:
                raise ValueError("exercise_times was passed without obstacle. Pass both.")
            self.exercise_times = _on_grid(exercise_times, self.times)
        # Functions that live on another device are tried by the solve, which knows its own.
        with contextlib.suppress(ElsewhereError):
            if draws_random_numbers(Equation(self).fingerprint):
                raise ValueError(
                    "A function of the FBSDE draws random numbers, or gives different results for "
                    "the same arguments. Make it deterministic: the solver draws the noise itself."
                )

    def __repr__(self) -> str:
        dates = self.exercise_times
        when = "at any time" if dates is None else f"at {counted(len(dates), 'time')}"
        rows: dict[str, object] = {
            "states": len(self.x0),
            "x0": of_start(self.x0, self.start),
            "times": of_grid(self.times),
            "noise": self.noise,
            "jumps": self.jumps and counted(len(self.jumps), "kind"),
            "exercise": "" if self.obstacle is None else when,
            "stop": self.stop and getattr(self.stop, "__name__", type(self.stop).__name__),
        }
        return summary("FBSDE", rows)

    @classmethod
    def from_sde(
        cls,
        sde: Any,
        driver: Any,
        terminal: Any,
        x0: Any,
        horizon: float | None = None,
        dt: float | None = None,
        **options: Any,
    ) -> FBSDE:
        """With a torchsde-style Itô object (`f`, `g`, `noise_type`) as the forward process.

        Args:
            sde: It has `f(t, y)`, `g(t, y)` and `noise_type`.
            driver: As for `FBSDE`.
            terminal: As for `FBSDE`.
            x0: The start.
            horizon: The final time.
            dt: The time step.
            **options: The other arguments of `FBSDE`.

        Returns:
            The equation.

        Raises:
            ValueError: If `sde` is not in Itô's form, or its noise type is unknown.
        """
        if getattr(sde, "sde_type", "ito") != "ito":
            raise ValueError(f"sde.sde_type is {sde.sde_type!r}. Convert its drift to 'ito' form.")
        kind = getattr(sde, "noise_type", None)
        if kind not in ("diagonal", "scalar", "additive", "general"):
            raise ValueError(
                f"sde.noise_type is {kind!r}. Set it to 'diagonal', 'scalar', 'additive' or "
                "'general'."
            )
        noise = "diagonal" if kind == "diagonal" else "general"
        return cls(
            _SdeField(sde, "f"),
            _SdeField(sde, "g"),
            driver,
            terminal,
            x0,
            horizon,
            dt,
            noise=noise,
            **options,
        )


def _on_grid(exercise_times: Any, times: Tensor) -> Tensor:
    """The grid times (K,) that `exercise_times` are, up to rounding."""
    dates = as_tensor("exercise_times", exercise_times).flatten()
    if not len(dates):
        raise ValueError("exercise_times is empty. Pass one or more times, or leave it out.")
    nearest = times[step_at(times, dates)]
    for date in dates[(dates - nearest).abs() > ROUNDING * times.diff().min()][:1]:
        raise ValueError(
            f"exercise_times has {date:g}, which is not on the time grid from {times[0]:g} to "
            f"{times[-1]:g}. The nearest grid time is {times[(times - date).abs().argmin()]:g}. "
            "Choose a dt that divides every exercise time, or pass times= with them all."
        )
    return nearest.unique()


class _SdeField(nn.Module):
    """Calls a torchsde method, which takes one time and one batch dimension."""

    def __init__(self, sde: Any, method: str) -> None:
        super().__init__()
        self.sde = sde
        self.method = method

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        t = t.flatten()
        flat = x.reshape(-1, x.shape[-1])
        moments = t.unique() if (t != t[0]).any() else t[:1]
        parts = [
            getattr(self.sde, self.method)(moment, flat[t == moment] if len(moments) > 1 else flat)
            for moment in moments
        ]
        result = parts[0] if len(parts) == 1 else torch.cat(parts)[t.argsort(stable=True).argsort()]
        return result.reshape(*x.shape[:-1], *result.shape[1:])
