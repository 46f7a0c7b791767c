"""Problems that stop or never end, and the Greeks of an option, beside their reference values."""

from __future__ import annotations

import functools

import torch
from scipy import stats

import torch_fbsde as fb
from benchmarks.episodes import mean_return
from benchmarks.measure import one_thread, over_seeds, span, table

_SEEDS = 3
# By dynamic programming on fine grids of states.
_OPTIMA = {"soft_landing": 9.425, "pendulum_forever": 30.36}


def _call_greeks(seed: int) -> list[float]:
    """Delta, gamma and vega of a call at the money, as ratios to Black and Scholes's."""
    spot, volatility = (torch.tensor([x]).double().requires_grad_() for x in (100, 0.2))
    equation = fb.FBSDE(
        lambda t, x: 0.05 * x,
        lambda t, x: volatility * x,
        lambda t, x, y, z: -0.05 * y,
        lambda x: (x[..., 0] - 100).relu(),
        [100.0],
        1.0,
        0.02,
        noise="diagonal",
    )
    value = fb.solve(equation, seed=seed, differentiable=True, progress=False).value(0.0, spot)
    delta, vega = torch.autograd.grad(value, [spot, volatility], create_graph=True)
    (gamma,), density = torch.autograd.grad(delta, spot), stats.norm.pdf(0.35)
    exact = stats.norm.cdf(0.35), density / 20, 100 * density
    return [ours.item() / true for ours, true in zip((delta, gamma, vega), exact, strict=True)]


@one_thread()
def endings() -> None:
    """Stops, an infinite horizon, a barrier and the Greeks, on one core."""
    row = table("Problem", "Figure", "Ours", "Reference", "Time")

    def solved(name: str) -> tuple[object, list]:
        problem = getattr(fb.systems, name)()
        timing, solutions = over_seeds(functools.partial(fb.solve, problem, progress=False), _SEEDS)
        assert all(each.converged for each in solutions)
        return timing, solutions

    for name, optimum in _OPTIMA.items():
        timing, solutions = solved(name)
        costs = [each.cost for each in solutions]
        row(f"`{name}`", "cost", span(costs), str(optimum), timing)
    timing, solutions = solved("gym_mountain_car_flag")
    policies = (fb.rl.Policy(each.controller) for each in solutions)
    returns = [mean_return(policy, "MountainCarContinuous-v0", 100) for policy in policies]
    row("`gym_mountain_car_flag`", "return", span(returns, 1), "90 counts as solved", timing)
    timing, solutions = solved("down_and_out")
    prices = [float(each.value(0.0, [100.0])) for each in solutions]
    row("`down_and_out`", "price", span(prices, 4), "8.6655", timing)
    timing, ratios = over_seeds(_call_greeks, _SEEDS)
    for name, each in zip(("delta", "gamma", "vega"), zip(*ratios, strict=True), strict=True):
        row("a European call", f"{name} / Black and Scholes's", span(list(each), 3), "1", timing)
