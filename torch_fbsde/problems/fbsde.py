"""A general decoupled forward-backward SDE."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.linalg import matvec
from torch_fbsde._core.arguments import as_tensor
from torch_fbsde._core.copies import working_copy
from torch_fbsde._core.grid import time_grid
from torch_fbsde._core.random import sobol
from torch_fbsde.problems.calls import (
    call,
    draws_random_numbers,
    probe,
    probe_batch,
    show,
    times_like,
)

Field = Callable[[Tensor, Tensor], Tensor]
NOISE_FORMS = ("general", "diagonal", "scalar")


class FBSDE:
    """dX = b dt + Σ dW and dY = −h dt + Zᵀ dW, with X₀ = x0 and Y_T = g(X_T).

    Y = v(t, X) and Z = Σᵀ∇v, where v solves v_t + ½ tr(ΣΣᵀ v_xx) + bᵀ∇v + h = 0. In every
    function `t` and `y` are (...), `x` is (..., n) and `z` is (..., p).

    Args:
        drift: b(t, x): (..., n).
        diffusion: Σ(t, x), in the form that `noise` names. A constant needs no leading dimensions.
        driver: h(t, x, y, z): (...).
        terminal: g(x): (...).
        x0: The start (n,).
        horizon: The final time. The grid starts at zero.
        dt: The time step.
        times: Any increasing grid, in place of `horizon` and `dt`.
        noise: "general" for a matrix (..., n, p), "diagonal" for the diagonal (..., n) of a square
            one, or "scalar" for the one number (...) on that diagonal.
        girsanov_drift: K(t, x): (..., p). Paths are sampled with drift b + ΣK, and the
            backward pass undoes that, so v is unchanged. By default K = ∂h/∂z of the latest fit.
    """

    def __init__(
        self,
        drift: Field,
        diffusion: Field,
        driver: Callable[[Tensor, Tensor, Tensor, Tensor], Tensor],
        terminal: Callable[[Tensor], Tensor],
        x0: Any,
        horizon: float | None = None,
        dt: float | None = None,
        *,
        times: Any = None,
        noise: str = "general",
        girsanov_drift: Field | None = None,
    ) -> None:
        self.drift, self.diffusion, self.driver, self.terminal = drift, diffusion, driver, terminal
        self.noise, self.girsanov_drift = noise, girsanov_drift
        if noise not in NOISE_FORMS:
            raise ValueError(f"noise is {noise!r}. Pass one of {NOISE_FORMS}.")
        self.x0 = torch.atleast_1d(as_tensor("x0", x0))
        if self.x0.dim() != 1 or not len(self.x0):
            raise ValueError(f"x0 has shape {tuple(self.x0.shape)}. Pass one state, of shape (n,).")
        self.times = time_grid(horizon, dt, times)
        with torch.inference_mode(False), torch.no_grad():
            if draws_random_numbers(Equation(self).fingerprint):
                raise ValueError(
                    "A function of the FBSDE draws random numbers, or gives different results for "
                    "the same arguments. Make it deterministic: the solver draws the noise itself."
                )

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
        """With a torchsde-style Itô object (`f`, `g`, `noise_type`) as the forward process."""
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


class _SdeField(nn.Module):
    """Calls a torchsde method, which takes one time and one batch dimension."""

    def __init__(self, sde: Any, method: str) -> None:
        super().__init__()
        self.sde, self.method = sde, method

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        t, flat = t.flatten(), x.reshape(-1, x.shape[-1])
        moments = t.unique() if (t != t[0]).any() else t[:1]
        parts = [
            getattr(self.sde, self.method)(moment, flat[t == moment] if len(moments) > 1 else flat)
            for moment in moments
        ]
        result = parts[0] if len(parts) == 1 else torch.cat(parts)[t.argsort(stable=True).argsort()]
        return result.reshape(*x.shape[:-1], *result.shape[1:])


class Equation:
    """A checked float64 view of an `FBSDE` on one device: what the solver works on."""

    def __init__(self, problem: FBSDE, device: torch.device | str = "cpu") -> None:
        self.device, self.noise = torch.device(device), problem.noise
        self.x0, self.times = problem.x0.to(device, copy=True), problem.times.to(device, copy=True)
        self.dt, self.steps, self.state_dim = self.times.diff(), len(self.times) - 1, len(self.x0)
        self._functions: dict[str, Any] = {}
        for name in ("drift", "diffusion", "driver", "terminal", "girsanov_drift"):
            function = getattr(problem, name)
            if not callable(function) and not (function is None and name == "girsanov_drift"):
                raise ValueError(f"{name} is {function!r}. Pass a function.")
            own = isinstance(function, nn.Module)
            self._functions[name] = (
                working_copy(function, torch.float64, self.device) if own else function
            )
        self.has_girsanov_drift = problem.girsanov_drift is not None
        self.noise_dim = self._check()

    def _check(self) -> int:
        n, functions = self.state_dim, self._functions
        x = probe_batch(self.x0)
        t = times_like(self.times[0], x)
        probe("drift", functions["drift"], {"t": t, "x": x}, (n,), constant=True)
        tail = {"general": (n, None), "diagonal": (n,), "scalar": ()}[self.noise]
        name = f"diffusion (with noise={self.noise!r}; the forms are {NOISE_FORMS})"
        diffusion = probe(name, functions["diffusion"], {"t": t, "x": x}, tail, constant=True)
        channels = diffusion.shape[-1] if self.noise == "general" else n
        x = probe_batch(self.x0, channels)
        t, z = times_like(self.times[0], x), x.new_zeros(*x.shape[:-1], channels)
        y = probe(f"terminal (time step {self.steps})", functions["terminal"], {"x": x}, ())
        probe("driver (time step 0)", functions["driver"], {"t": t, "x": x, "y": y, "z": z}, ())
        if self.has_girsanov_drift:
            probe(
                "girsanov_drift",
                functions["girsanov_drift"],
                {"t": t, "x": x},
                (channels,),
                constant=True,
            )
        return channels

    def _field(self, name: str, t: Tensor, x: Tensor) -> Tensor:
        return call(self._functions[name], x, times_like(t, x), x)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self._field("drift", t, x)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        """A matrix (..., n, p), or a diagonal that broadcasts against (..., n)."""
        diffusion = self._field("diffusion", t, x)
        return diffusion.unsqueeze(-1) if self.noise == "scalar" else diffusion

    def girsanov_drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self._field("girsanov_drift", t, x)

    def push(self, diffusion: Tensor, increment: Tensor) -> Tensor:
        """Σ w: (..., n), for `diffusion` from `diffusion` and w (..., p)."""
        return matvec(diffusion, increment) if self.noise == "general" else diffusion * increment

    def pull(self, diffusion: Tensor, gradient: Tensor) -> Tensor:
        """Σᵀ∇v: (..., p)."""
        return matvec(diffusion.mT, gradient) if self.noise == "general" else diffusion * gradient

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return call(self._functions["driver"], x, times_like(t, x), x, y, z)

    def terminal(self, x: Tensor) -> Tensor:
        return call(self._functions["terminal"], x, x)

    def fingerprint(self) -> Tensor:
        """Numbers that change when the equation does."""
        points = sobol(8, self.state_dim + self.noise_dim).to(self.x0)
        offsets, z = points.split([self.state_dim, self.noise_dim], -1)
        t = torch.lerp(self.times[0], self.times[-1], torch.linspace(0, 1, 8).to(points))
        x = self.x0 + 0.3 * offsets * (1 + self.x0.abs())
        y = self.terminal(x)
        fields = (
            self.drift(t, x).expand_as(x),
            self.push(self.diffusion(t, x), z),
            y,
            self.driver(t, x, y, z),
        )
        return torch.cat([part.flatten() for part in (self.x0, self.times, *fields)]).cpu()

    def require_finite(self, name: str, result: Tensor, step: int, x: Tensor) -> Tensor:
        """Name the user's function whose `result` on the states `x` (M, n) is unusable."""
        where = f"at time step {step} (t = {float(self.times[step]):g})"
        if result.shape[:1] != x.shape[:1]:
            raise ValueError(
                f"{name} returned shape {tuple(result.shape)} {where}. Return one value per state."
            )
        if not result.sum().isfinite():
            state = x[(~result.isfinite()).reshape(len(x), -1).any(-1).int().argmax()]
            raise ValueError(
                f"{name} returned NaN or infinity {where}, at the state "
                f"{show(state)}. Define it for all states that paths can reach, or lower dt."
            )
        return result
