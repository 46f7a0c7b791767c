"""The method of Exarchos and Theodorou (arXiv:1509.02195), in plain PyTorch.

This file is for reading and copying, and needs nothing else of the package but a problem.
`fb.methods.Girsanov` is the same iteration, compiled and with more safeguards than the three here.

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
move to where the optimal paths go, and there a quadratic fits v well. The iteration is local, so
its first sample decides which manoeuvre it finds. `first_values` tries several.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

TRIES = 6  # values of the damping μ, on one sample
SEARCH_ROUNDS = 6  # iterations from each first sample
TREE_PATHS = 512
BRANCHINGS = 30

Regression = Callable[[Tensor, Tensor], Tensor]
"""From features (M, K) and targets (M,) to coefficients (K,)."""


class System:
    """The functions of an `fb.ControlProblem`, for times `t` () and states `x` (M, n)."""

    def __init__(self, problem: Any) -> None:
        self.dynamics, self.cost, *_ = problem.checked_functions("cpu")
        self.x0 = problem.x0
        self.times = problem.times
        self.dt = problem.times.diff()
        extras = problem.extras
        try:
            _, G, sigma, _, _ = self.terms(self.times[0], self.x0[None])
        except (TypeError, NotImplementedError):  # Some function needs u, or there is only `step`.
            extras.append("other functions")
        if not self.cost.has_plain_effort():
            extras.append("another control cost")
        if extras:
            raise ValueError(
                "The paper needs drift(t, x), control_matrix(t, x), diffusion(t, x) and the "
                "control cost ½ uᵀRu, on fixed Euler steps from one start. This problem has "
                f"{' and '.join(extras)}. Use fb.solve."
            )
        self.control_dim = G.shape[2]
        self.noise_dim = sigma.shape[2]
        if not torch.allclose(sigma @ torch.linalg.pinv(sigma) @ G, G):
            raise ValueError(
                "The paper needs G = ΣΓ, and a control here has no noise. Use fb.solve."
            )

    def terms(self, t: Tensor, x: Tensor) -> tuple[Tensor, ...]:
        """f (M, n), G (M, n, m), Σ (M, n, p), q (M,) and R (M, m, m)."""
        t = t.expand(len(x))
        dynamics = self.dynamics
        matrices = dynamics.control_matrix, dynamics.diffusion, self.cost.control_weight
        G, sigma, R = (matrix(t, x).expand(len(x), -1, -1) for matrix in matrices)
        return dynamics.drift(t, x), G, sigma, self.cost.running(t, x), R

    def step(self, i: int, x: Tensor, u: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Equation (3) by Euler-Maruyama, for standard normal `noise` (M, p), and its cost (M,)."""
        f, G, sigma, q, R = self.terms(self.times[i], x)
        dt = self.dt[i]
        following = x + dt * (f + product(G, u)) + dt.sqrt() * product(sigma, noise)
        return following, dt * (q + 0.5 * (u * product(R, u)).sum(1))


def product(matrices: Tensor, vectors: Tensor) -> Tensor:
    """(M, a), from (M, a, b) and (M, b)."""
    return (matrices * vectors[:, None]).sum(2)


def normal(generator: torch.Generator, *shape: int) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float64)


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
        before = alpha
        alpha = ahead - rate * phi.T @ (phi @ ahead - targets)
        ahead = alpha + k / (k + 3) * (alpha - before)
    return alpha


def fit_quadratic(x: Tensor, targets: Tensor, fit: Regression) -> Quadratic:
    """Regress `targets` (M,) on φ(z), where z is `x` (M, n) with its mean and deviation removed."""
    if not (x.isfinite().all() and targets.isfinite().all()):
        raise FloatingPointError("The iteration diverges. Try a smaller dt, or use fb.solve.")
    n = x.shape[1]
    mean = x.mean(0)
    deviation = x.std(0)
    alpha = fit(features((x - mean) / deviation), targets)
    i, j = torch.triu_indices(n, n)
    upper = alpha.new_zeros(n, n).index_put((i, j), alpha[1 + n :] * torch.where(i == j, 4, 1))
    # First safeguard: drop negative curvature. In (1) it would feed on itself until it overflows.
    curvatures, axes = torch.linalg.eigh(upper, UPLO="U")
    H = axes @ curvatures.clamp(min=0).diag() @ axes.T / deviation.outer(deviation)
    b = alpha[1 : 1 + n] / deviation - H @ mean
    shape, _ = Quadratic(alpha.new_zeros(()), b, H)(x)
    return Quadratic((targets - shape).mean(), b, H)


def optimal_control(system: System, i: int, later: Quadratic, x: Tensor) -> Tensor:
    """Equation (2) for one step: u* (M, m) minimises ½ Δt uᵀRu + v_{i+1}(x + Δt (f + G u)).

        u* = −(R + Δt GᵀHG)⁻¹ Gᵀ∇v_{i+1}(x + Δt f)

    Without the term in H, a steep v would make it overshoot within the step.
    """
    f, G, _, _, R = system.terms(system.times[i], x)
    dt = system.dt[i]
    _, gradient = later(x + dt * f)
    return -torch.linalg.solve_ex(R + dt * G.mT @ later.H @ G, product(G.mT, gradient)).result


class Paths(NamedTuple):
    """M samples of each of the N steps."""

    states: Tensor  # (N, M, n): X_i
    controls: Tensor  # (N, M, m): ū_i
    following: Tensor  # (N, M, n): X_{i+1}
    cost: float  # their mean


def sample(
    system: System, values: list[Quadratic], starts: Tensor, exploration: float | None, seed: int
) -> Paths:
    """Equation (3). ū is the control of `values`, plus white noise of the size `exploration`.

    If that is None, the paths have no noise at all.
    """
    generator = torch.Generator().manual_seed(seed)
    states = [starts]
    controls = []
    costs = starts.new_zeros(len(starts))
    for i, later in enumerate(values[1:]):
        x = states[-1]
        u = optimal_control(system, i, later, x)
        noise = x.new_zeros(len(x), system.noise_dim)
        if exploration is not None:
            noise = normal(generator, *noise.shape)
            u = u + exploration * normal(generator, *u.shape)
        following, cost = system.step(i, x, u, noise)
        costs = costs + cost
        states.append(following)
        controls.append(u)
    mean = float((costs + system.cost.terminal(states[-1])).mean().nan_to_num(torch.inf))
    return Paths(torch.stack(states[:-1]), torch.stack(controls), torch.stack(states[1:]), mean)


def regress(system: System, paths: Paths, fit: Regression, damping: float = 0.0) -> list[Quadratic]:
    """Equation (4), from the last step to the first. Returns v at each of the N + 1 times.

        Y_i = E[Y_{i+1} + Δt (h − ZᵀΓ ū) | X_i]

    The conditional expectation is a regression on φ(X_i). Since ΓᵀZ = Gᵀ∇v = −R u*,

        Δt (h − ZᵀΓ ū) = Δt (q + ½ u*ᵀR u*) + ∇vᵀs,    where s = Δt G (u* − ū),

    and Γ itself is never needed. The last term is Girsanov's: it moves X_{i+1} to where u* would
    have led. Its series goes on with ½ sᵀHs, which matters while ū is far from u*.

    Second safeguard: a fit holds only near its samples, so the `damping` μ adds ½ μ |X − E X|² to
    q. That keeps the new policy's paths near them.
    """
    last = paths.following[-1]
    values = [fit_quadratic(last, system.cost.terminal(last), fit)]
    for i in reversed(range(len(paths.states))):
        x = paths.states[i]
        dt = system.dt[i]
        later = values[-1]
        _, G, _, q, R = system.terms(system.times[i], x)
        best = optimal_control(system, i, later, x)
        rate = q + 0.5 * (best * product(R, best)).sum(1)
        price = 0.5 * damping * (x - x.mean(0)).square().sum(1)

        y, gradient = later(paths.following[i])
        shift = dt * product(G, best - paths.controls[i])
        girsanov = ((gradient + 0.5 * shift @ later.H) * shift).sum(1)
        values.append(fit_quadratic(x, y + dt * (rate + price) + girsanov, fit))
    return values[::-1]


class PaperIterate(NamedTuple):
    values: list[Quadratic]
    paths: Paths  # under their policy
    damping: float  # for the next fit


def improve(
    system: System,
    old: PaperIterate,
    samples: Paths,
    simulate: Callable[[list[Quadratic]], Paths],
    fit: Regression,
) -> PaperIterate:
    """One iteration. μ rises until the new policy costs less, and then falls for the next one."""
    damping = old.damping
    for _ in range(TRIES):
        with contextlib.suppress(FloatingPointError):
            values = regress(system, samples, fit, damping)
            paths = simulate(values)
            if paths.cost < old.paths.cost:
                return PaperIterate(values, paths, damping / 4)
        damping = max(5 * damping, 0.1)
    return old


def branching_path(system: System, generator: torch.Generator) -> Paths:
    """The cheapest of many paths without noise, under smooth random controls.

    At some times the dearer half of them is dropped, and the others are doubled. The idea is that
    of Hawkins, Pakniyat, Theodorou and Tsiotras (arXiv:2210.10534).
    """
    steps = len(system.dt)
    horizon = system.dt.sum()
    x = system.x0.expand(TREE_PATHS, -1)
    _, _, _, q, R = system.terms(system.times[0], x)
    rate = q[0] if q[0] > 0 else system.cost.terminal(x)[0].abs() / horizon
    size = 0.6 * (2 * rate / R[0].diagonal()).sqrt()  # Such a control costs about what x0 does.
    kept = (-system.dt / (0.03 * horizon)).exp()  # of a control, from one step to the next

    states = x.new_zeros(steps + 1, *x.shape)
    states[0] = x
    controls = size * normal(generator, steps, TREE_PATHS, system.control_dim)
    costs = x.new_zeros(TREE_PATHS)
    for i in range(steps):
        if i and i % max(1, steps // BRANCHINGS) == 0:
            outlook = costs + 0.3 * horizon * system.terms(system.times[i], states[i])[3]
            parents = outlook.argsort()[torch.arange(TREE_PATHS) // 2]
            states[: i + 1] = states[: i + 1, parents]
            controls[:i] = controls[:i, parents]
            costs = costs[parents]
        if i:
            controls[i] = kept[i] * controls[i - 1] + (1 - kept[i] ** 2).sqrt() * controls[i]
        no_noise = x.new_zeros(TREE_PATHS, system.noise_dim)
        states[i + 1], cost = system.step(i, states[i], controls[i], no_noise)
        costs = costs + cost
    costs = (costs + system.cost.terminal(states[-1])).nan_to_num(torch.inf)
    best = costs.argmin()[None]
    return Paths(states[:-1, best], controls[:, best], states[1:, best], float(costs[best]))


def around(system: System, path: Paths, spread: float, generator: torch.Generator) -> Paths:
    """A cloud at each step of one `path`, each of which makes that one step without noise."""
    n = len(system.x0)
    offsets = spread * normal(generator, 2 * (n + 1) * (n + 2), n)
    states = path.states + torch.cat([offsets, -offsets])
    count = states.shape[1]
    controls = path.controls.expand(-1, count, -1)
    no_noise = states.new_zeros(count, system.noise_dim)
    following = [system.step(i, x, controls[i], no_noise)[0] for i, x in enumerate(states)]
    return Paths(states, controls, torch.stack(following), path.cost)


def first_values(
    system: System, count: int, spread: float, fit: Regression, generator: torch.Generator
) -> list[Quadratic]:
    """Third safeguard: iterate from no control and from `count` branching paths. Keep the best.

    That is done without noise, under which weak early feedback would make a good path look bad.
    """
    n = len(system.x0)
    zero = Quadratic(system.x0.new_zeros(()), system.x0.new_zeros(n), system.x0.new_zeros(n, n))
    idle = [zero] * len(system.times)
    if not count:
        return idle

    def simulate(values: list[Quadratic]) -> Paths:
        return sample(system, values, system.x0[None], None, 0)

    rivals = [PaperIterate(idle, simulate(idle), 0.0)]
    rivals += [PaperIterate(idle, branching_path(system, generator), 10.0) for _ in range(count)]
    for number in range(SEARCH_ROUNDS):
        rivals = [
            improve(system, each, around(system, each.paths, spread, generator), simulate, fit)
            for each in rivals
        ]
        rivals.sort(key=lambda each: torch.inf if each.values is idle else each.paths.cost)
        if number % 2:
            rivals = rivals[: max(2, len(rivals) // 2)]
    return rivals[0].values


def solve(
    problem: Any,
    paths: int = 2000,
    iterations: int = 15,
    spread: float = 0.1,
    exploration: float = 1.0,
    fit: Regression = least_squares,
    seed: int = 0,
    first_samples: int = 8,
) -> tuple[Callable[[Tensor, Tensor], Tensor], list[Quadratic]]:
    """Iterate from no guess.

    Args:
        problem: An `fb.ControlProblem` that meets the assumptions above.
        paths: M.
        iterations: The most to run. It ends earlier if no step lowers the cost.
        spread: The deviation of the starts around x0. From one point, no slope could be fitted.
        exploration: The deviation of the noise on the sampling control.
        fit: `least_squares` or `gradient_descent`.
        seed: Of the samples.
        first_samples: How many branching paths are tried. With 0 it begins at a zero control.

    Returns:
        The policy, from a time and states (..., n) to controls (..., m), and v at each time.

    Raises:
        ValueError: If the problem does not meet the assumptions.
        FloatingPointError: If the paths diverge under every policy that was found.
    """
    system = System(problem)
    generator = torch.Generator().manual_seed(seed)
    n = len(system.x0)
    starts = system.x0 + spread * normal(generator, paths, n)

    def simulate(values: list[Quadratic]) -> Paths:
        return sample(system, values, starts, exploration, seed + 1)

    values = first_values(system, first_samples, spread / 10, fit, generator)
    best = PaperIterate(values, simulate(values), 0.0)
    for _ in range(iterations):
        before = best
        best = improve(system, before, before.paths, simulate, fit)
        if best is before:
            break
    if not best.paths.cost < torch.inf:
        raise FloatingPointError("The paths diverge. Try a smaller dt, or use fb.solve.")
    values = best.values

    def policy(t: Tensor, x: Tensor) -> Tensor:
        t = torch.as_tensor(t, dtype=x.dtype).flatten()[0]
        rows = x.reshape(-1, n)
        step = int((system.times[1:-1] - 1e-3 * system.dt[1:] <= t).sum())
        return optimal_control(system, step, values[step + 1], rows).reshape(*x.shape[:-1], -1)

    return policy, values
