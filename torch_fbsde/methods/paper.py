"""The method of Exarchos and Theodorou (arXiv:1509.02195), in plain PyTorch.

This file is for reading and copying, and needs nothing else of the package but a problem.
`fb.methods.Girsanov` is the same iteration, compiled and with more safeguards than the two here.

The problem is to minimise E[g(X_T) + ∫ q(t, X) + ½ uᵀRu dt], where

    dX = (f + G u) dt + Σ dW,    with G = ΣΓ: there is noise wherever the control acts.

Its value function v solves the Hamilton-Jacobi-Bellman equation

    v_t + ½ tr(ΣΣᵀ v_xx) + fᵀ∇v + q − ½ ∇vᵀG R⁻¹ Gᵀ∇v = 0,    v(T, x) = g(x),          (1)

and the optimal control is

    u* = −R⁻¹Gᵀ∇v.                                                                       (2)

By the nonlinear Feynman-Kac formula, Y = v(t, X) and Z = Σᵀ∇v solve a forward-backward SDE along
uncontrolled paths. By Girsanov's theorem, the paths may follow any control ū instead, if the
backward equation makes up for it:

    dX = (f + G ū) dt + Σ dW,                                                            (3)
    dY = −(h − ZᵀΓ ū) dt + Zᵀ dW,    Y_T = g(X_T),    h = q − ½ ZᵀΓ R⁻¹ ΓᵀZ.              (4)

One iteration samples (3) under the last control (2), and regresses (4) backward. The samples so
move to where the optimal paths go, and there a quadratic fits v well.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

Regression = Callable[[Tensor, Tensor], Tensor]
"""From features (M, K) and targets (M,) to coefficients (K,)."""


class System:
    """The functions of an `fb.ControlProblem`, for times `t` () and states `x` (M, n)."""

    def __init__(self, problem: Any) -> None:
        self.dynamics, self.cost, *_ = problem.checked_functions("cpu")
        self.x0, self.times, self.dt = problem.x0, problem.times, problem.times.diff()
        extras = [problem.constraints, problem.discount, problem.control_limits is not None]
        extras += [problem.free_horizon, problem.integrator != "euler"]
        extras += [problem.stop, problem.risk_aversion, problem.domain is not None]
        extras += [problem.start.distribution, problem.is_family, problem.parameter_table.free]
        extras += [type(self.dynamics).step.__qualname__ != "Dynamics.step"]  # a step of its own
        try:
            _, G, sigma, _, _ = self.terms(self.times[0], self.x0[None])
        except (TypeError, NotImplementedError):  # Some function needs u, or there is only `step`.
            extras = [True]
        if any(extras) or not self.cost.has_plain_effort():
            raise ValueError(
                "The paper needs drift(t, x), control_matrix(t, x), diffusion(t, x) and the "
                "control cost ½ uᵀRu, on fixed Euler steps, from one start, and with no "
                "limits, constraints, discount, stop, risk aversion, domain, sensor, or parameters "
                "that are drawn or free. Use fb.solve."
            )
        if not torch.allclose(sigma @ torch.linalg.pinv(sigma) @ G, G):
            raise ValueError(
                "The paper needs G = ΣΓ, and a control here has no noise. Use fb.solve."
            )

    def terms(self, t: Tensor, x: Tensor) -> tuple[Tensor, ...]:
        """f (M, n), G (M, n, m), Σ (M, n, p), q (M,) and R (M, m, m)."""
        t, dynamics = t.expand(len(x)), self.dynamics
        matrices = dynamics.control_matrix, dynamics.diffusion, self.cost.control_weight
        G, sigma, R = (matrix(t, x).expand(len(x), -1, -1) for matrix in matrices)
        return dynamics.drift(t, x), G, sigma, self.cost.running(t, x), R


class Quadratic(NamedTuple):
    """v(x) = c + bᵀx + ½ xᵀHx, at one time."""

    c: Tensor  # ()
    b: Tensor  # (n,)
    H: Tensor  # (n, n)

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """v (M,) and ∇v (M, n)."""
        return self.c + x @ self.b + 0.5 * ((x @ self.H) * x).sum(1), self.b + x @ self.H


def features(z: Tensor) -> Tensor:
    """φ (M, K): the Chebyshev polynomials of z (M, n) up to order two."""
    i, j = torch.triu_indices(z.shape[1], z.shape[1])
    products = z[:, i] * z[:, j]
    second = torch.where(i == j, 2 * products - 1, products)
    return torch.cat([torch.ones_like(z[:, :1]), z, second], 1)


def least_squares(phi: Tensor, targets: Tensor) -> Tensor:
    """α = argmin |φα − targets|², in closed form."""
    return torch.linalg.lstsq(phi, targets[:, None], driver="gelsd").solution[:, 0]


def gradient_descent(phi: Tensor, targets: Tensor, steps: int = 500) -> Tensor:
    """The same by steepest descent with Nesterov's momentum."""
    rate = 1 / torch.linalg.matrix_norm(phi, 2) ** 2  # The largest that is sure to descend.
    alpha = ahead = phi.new_zeros(phi.shape[1])
    for k in range(steps):
        before, alpha = alpha, ahead - rate * phi.T @ (phi @ ahead - targets)
        ahead = alpha + k / (k + 3) * (alpha - before)
    return alpha


def fit_quadratic(x: Tensor, targets: Tensor, fit: Regression) -> Quadratic:
    """Regress `targets` (M,) on φ(z), where z is `x` (M, n) with its mean and deviation removed."""
    if not (x.isfinite().all() and targets.isfinite().all()):
        raise FloatingPointError("The iteration diverges. Try a smaller dt, or use fb.solve.")
    n, mean, deviation = x.shape[1], x.mean(0), x.std(0)
    alpha = fit(features((x - mean) / deviation), targets)
    i, j = torch.triu_indices(n, n)
    upper = alpha.new_zeros(n, n).index_put((i, j), alpha[1 + n :] * torch.where(i == j, 4, 1))
    # First safeguard: drop negative curvature. In (1) it would feed on itself until it overflows.
    curvatures, axes = torch.linalg.eigh(upper, UPLO="U")
    H = axes @ curvatures.clamp(min=0).diag() @ axes.T / deviation.outer(deviation)
    b = alpha[1 : 1 + n] / deviation - H @ mean
    shape, _ = Quadratic(alpha.new_zeros(()), b, H)(x)
    return Quadratic((targets - shape).mean(), b, H)


def optimal_control(gradient: Tensor, G: Tensor, R: Tensor) -> Tensor:
    """Equation (2): u* (M, m), from ∇v (M, n)."""
    return -torch.linalg.solve(R, (G.mT @ gradient[..., None])[..., 0])


class Paths(NamedTuple):
    states: Tensor  # (N + 1, M, n)
    controls: Tensor  # (N, M, m)
    cost: float  # their mean


def sample(
    system: System, values: list[Quadratic], starts: Tensor, exploration: float, seed: int
) -> Paths:
    """Equation (3) by Euler-Maruyama. ū is the control of `values`, plus white noise."""
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=starts.dtype)

    states, controls, costs = [starts], [], starts.new_zeros(len(starts))
    for t, dt, value in zip(system.times, system.dt, values, strict=False):
        x = states[-1]
        f, G, sigma, q, R = system.terms(t, x)
        u = optimal_control(value(x)[1], G, R)
        costs = costs + dt * (q + 0.5 * (u[:, None] @ R @ u[..., None])[:, 0, 0])
        u = u + exploration * normal(*u.shape)
        dW = dt.sqrt() * normal(len(x), sigma.shape[-1], 1)
        states.append(x + dt * f + (dt * G @ u[..., None] + sigma @ dW)[..., 0])
        controls.append(u)
    cost = float((costs + system.cost.terminal(states[-1])).mean())
    return Paths(torch.stack(states), torch.stack(controls), cost)


def regress(system: System, paths: Paths, fit: Regression) -> list[Quadratic]:
    """Equation (4), from the last step to the first:

        Y_i = E[Y_{i+1} + Δt (h − ZᵀΓ ū) | X_i],    with h and Z taken at t_{i+1}.

    The conditional expectation is a regression on φ(X_i). Since ΓᵀZ = Gᵀ∇v = −R u*, the driver is
    q − ½ u*ᵀR u* + u*ᵀR ū, and Γ itself is never needed.
    """
    terminal, final, values = system.cost.terminal, paths.states[-1], []
    y, gradient = terminal(final), torch.func.grad(lambda x: terminal(x).sum())(final)
    for i in reversed(range(len(paths.controls))):
        _, G, _, q, R = system.terms(system.times[i + 1], paths.states[i + 1])
        best = optimal_control(gradient, G, R)
        driver = q + ((R @ best[..., None])[..., 0] * (paths.controls[i] - best / 2)).sum(1)
        values.append(fit_quadratic(paths.states[i], y + system.dt[i] * driver, fit))
        y, gradient = values[-1](paths.states[i])
    return values[::-1]


def solve(
    problem: Any,
    paths: int = 2000,
    iterations: int = 15,
    spread: float = 0.1,
    exploration: float = 1.0,
    fit: Regression = least_squares,
    seed: int = 0,
) -> tuple[Callable[[Tensor, Tensor], Tensor], list[Quadratic]]:
    """Iterate from a zero control.

    Args:
        problem: An `fb.ControlProblem` that meets the assumptions above.
        paths: M.
        iterations: The most to run. It ends earlier if no step lowers the cost.
        spread: The deviation of the starts around x0. From one point, no slope could be fitted.
        exploration: The deviation of the noise on the sampling control.
        fit: `least_squares` or `gradient_descent`.
        seed: Of the samples.

    Returns:
        The policy, from a time and states (..., n) to controls (..., m), and v at each step.

    Raises:
        ValueError: If the problem does not meet the assumptions.
        FloatingPointError: If the backward pass diverges.
    """
    system, generator = System(problem), torch.Generator().manual_seed(seed)
    x0, n = system.x0, len(system.x0)
    starts = x0 + spread * torch.randn(paths, n, generator=generator, dtype=x0.dtype)
    values = [Quadratic(x0.new_zeros(()), x0.new_zeros(n), x0.new_zeros(n, n))] * len(system.dt)
    sampled = sample(system, values, starts, exploration, seed + 1)
    for _ in range(iterations):
        fitted = regress(system, sampled, fit)
        # Second safeguard: the fit holds only near its samples, so a step that costs more is
        # halved.
        for size in (0.5**k for k in range(8)):
            blend = [
                Quadratic(*(old.lerp(new, size) for old, new in zip(*pair, strict=True)))
                for pair in zip(values, fitted, strict=True)
            ]
            trial = sample(system, blend, starts, exploration, seed + 1)
            if trial.cost < sampled.cost:
                values, sampled = blend, trial
                break
        else:
            break

    def policy(t: Tensor, x: Tensor) -> Tensor:
        t, rows = torch.as_tensor(t, dtype=x.dtype).flatten()[0], x.reshape(-1, n)
        step = int((system.times[1:-1] - 1e-3 * system.dt[1:] <= t).sum())
        _, G, _, _, R = system.terms(t, rows)
        return optimal_control(values[step](rows)[1], G, R).reshape(*x.shape[:-1], -1)

    return policy, values
