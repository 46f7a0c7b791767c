"""Benchmark FBSDEs from finance and physics, with early exercise and barriers."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._core.arguments import as_count, as_number, as_positive
from torch_fbsde.problems.fbsde import FBSDE


def two_rates(
    x0: float = 100.0,
    growth: float = 0.05,
    volatility: float = 0.2,
    lending: float = 0.01,
    borrowing: float = 0.06,
    low_strike: float = 95.0,
    high_strike: float = 105.0,
    horizon: float = 0.25,
    dt: float = 0.005,
) -> FBSDE:
    """The price of one call bought and two sold, when borrowing costs more than lending pays.

    Args:
        x0: The spot.
        growth: The price's drift.
        volatility: Of the price, per root of time.
        lending: The rate that cash earns.
        borrowing: The rate that debt costs.
        low_strike: Of the call that is bought.
        high_strike: Of the two that are sold.
        horizon: The final time.
        dt: The time step.

    Returns:
        The equation.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> len(fb.systems.two_rates().x0)
        1
    """
    mu = as_number("growth", growth)
    sigma = as_positive("volatility", volatility)
    rate = as_number("lending", lending)
    surcharge = as_number("borrowing", borrowing) - float(lending)
    low = as_number("low_strike", low_strike)
    high = as_number("high_strike", high_strike)
    return FBSDE(
        partial(_proportional, mu),
        partial(_proportional, sigma),
        partial(_two_rates_driver, mu, sigma, rate, surcharge),
        partial(_call_spread, low, high),
        x0,
        horizon,
        dt,
        noise="diagonal",
    )


def _proportional(factor: float, t: Tensor, x: Tensor) -> Tensor:
    return factor * x


def _two_rates_driver(
    mu: float,
    sigma: float,
    rate: float,
    surcharge: float,
    t: Tensor,
    x: Tensor,
    y: Tensor,
    z: Tensor,
) -> Tensor:
    stock = z[..., 0] / sigma
    return -rate * y - (mu - rate) * stock + surcharge * (stock - y).relu()


def _call_spread(low: float, high: float, x: Tensor) -> Tensor:
    return (x[..., 0] - low).relu() - 2 * (x[..., 0] - high).relu()


def _constant(shape: tuple[int, ...], value: float, t: Tensor, x: Tensor) -> Tensor:
    return x.new_full(shape, value)


def _heat(
    driver: Callable[..., Tensor],
    terminal: Callable[[Tensor], Tensor],
    dim: int,
    horizon: float,
    dt: float,
) -> FBSDE:
    """dX = √2 dW from the origin."""
    x0 = [0.0] * as_count("dim", dim, 1, 100_000)
    return FBSDE(
        partial(_constant, (len(x0),), 0.0),
        partial(_constant, (), 2**0.5),
        driver,
        terminal,
        x0,
        horizon,
        dt,
        noise="scalar",
    )


def hjb100(dim: int = 100, strength: float = 1.0, horizon: float = 1.0, dt: float = 0.05) -> FBSDE:
    """v_t + Δv − strength × |∇v|² = 0 with g = ln((1 + |x|²) / 2) (Han, Jentzen and E, 2018).

    Args:
        dim: The number of states.
        strength: Of the nonlinear term.
        horizon: The final time.
        dt: The time step.

    Returns:
        The equation.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> len(fb.systems.hjb100().x0)
        100
    """
    half = as_number("strength", strength) / 2
    return _heat(partial(_hjb_driver, half), _hjb_terminal, dim, horizon, dt)


def _hjb_driver(half: float, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
    return -half * z.square().sum(-1)


def _hjb_terminal(x: Tensor) -> Tensor:
    return ((1 + x.square().sum(-1)) / 2).log()


def coupled_sines(
    dim: int = 4, noise: float = 0.4, rate: float = 0.1, horizon: float = 1.0, dt: float = 0.025
) -> FBSDE:
    """dX = noise × Y dW, where v = exp(−rate (T − t)) Σ sin x (after Bender and Zhang, 2008).

    Args:
        dim: The number of states.
        noise: The factor of Y in the diffusion.
        rate: The rate of discount.
        horizon: The final time.
        dt: The time step.

    Returns:
        The equation.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> len(fb.systems.coupled_sines().x0)
        4
    """
    sigma = as_number("noise", noise)
    end = as_positive("horizon", horizon)
    return FBSDE(
        partial(_proportional, 0.0),
        partial(_sines_diffusion, sigma),
        partial(_sines_driver, sigma, as_number("rate", rate), end),
        _sines,
        [math.pi / 2] * as_count("dim", dim, 1, 100_000),
        horizon,
        dt,
        noise="scalar",
    )


def _sines(x: Tensor) -> Tensor:
    return x.sin().sum(-1)


def _sines_diffusion(sigma: float, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
    return sigma * y


def _sines_driver(
    sigma: float, rate: float, end: float, t: Tensor, x: Tensor, y: Tensor, z: Tensor
) -> Tensor:
    return 0.5 * sigma**2 * (3 * rate * (t - end)).exp() * _sines(x) ** 3 - rate * y


def allen_cahn100(dim: int = 100, horizon: float = 0.3, dt: float = 0.015) -> FBSDE:
    """v_t + Δv + v − v³ = 0 with g = 1 / (2 + 0.4 |x|²) (Han, Jentzen and E, 2018).

    Args:
        dim: The number of states.
        horizon: The final time.
        dt: The time step.

    Returns:
        The equation.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> len(fb.systems.allen_cahn100().x0)
        100
    """
    return _heat(_allen_cahn_driver, _allen_cahn_terminal, dim, horizon, dt)


def _allen_cahn_driver(t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
    return y - y**3


def _allen_cahn_terminal(x: Tensor) -> Tensor:
    return 1 / (2 + 0.4 * x.square().sum(-1))


def american_put(
    x0: Any = 100.0,
    strike: float = 100.0,
    rate: float = 0.05,
    volatility: float = 0.2,
    horizon: float = 1.0,
    dt: float = 0.02,
) -> FBSDE:
    """A put that may be exercised at every grid time. `x0` is a spot, or a distribution of them.

    Args:
        x0: The spot, or a distribution of spots.
        strike: The strike price.
        rate: The rate of interest.
        volatility: Of the price, per root of time.
        horizon: The final time.
        dt: The time step.

    Returns:
        The equation.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> len(fb.systems.american_put().x0)
        1
    """
    payoff = partial(_put, as_number("strike", strike))
    return _option(
        payoff, x0, rate, 0.0, volatility, horizon, dt, obstacle=partial(_at_any_time, payoff)
    )


def max_call(
    dim: int = 2,
    spot: float = 100.0,
    strike: float = 100.0,
    rate: float = 0.05,
    dividend: float = 0.1,
    volatility: float = 0.2,
    horizon: float = 3.0,
    dates: int = 9,
    steps_per_date: int = 1,
) -> FBSDE:
    """A Bermudan call on the best of `dim` independent assets (Andersen and Broadie, 2004).

    Args:
        dim: The number of assets.
        spot: Each asset's price at the start.
        strike: The strike price.
        rate: The rate of interest.
        dividend: Each asset's rate of dividends.
        volatility: Of the price, per root of time.
        horizon: The final time.
        dates: The number of evenly spaced exercise dates.
        steps_per_date: Time steps from one date to the next.

    Returns:
        The equation.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> len(fb.systems.max_call().x0)
        2
    """
    x0 = [as_positive("spot", spot)] * as_count("dim", dim, 1, 100_000)
    gap = as_positive("horizon", horizon) / as_count("dates", dates, 1, 1_000_000)
    dt = gap / as_count("steps_per_date", steps_per_date)
    payoff = partial(_best_call, as_number("strike", strike))
    times = gap * torch.arange(1, dates + 1, dtype=torch.float64, device="cpu")
    exercise = {"obstacle": partial(_at_any_time, payoff), "exercise_times": times}
    return _option(payoff, x0, rate, dividend, volatility, horizon, dt, **exercise)


def down_and_out(
    x0: Any = 100.0,
    strike: float = 100.0,
    barrier: float = 90.0,
    rate: float = 0.05,
    volatility: float = 0.2,
    horizon: float = 1.0,
    dt: float = 0.02,
) -> FBSDE:
    """A call that is void as soon as the price touches a barrier below.

    Args:
        x0: The spot, or a distribution of spots.
        strike: The strike price.
        barrier: It is watched at all times.
        rate: The rate of interest.
        volatility: Of the price, per root of time.
        horizon: The final time.
        dt: The time step.

    Returns:
        The equation.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> len(fb.systems.down_and_out().x0)
        1
    """
    payoff = partial(_best_call, as_number("strike", strike))
    stop = partial(_above, as_positive("barrier", barrier))
    return _option(payoff, x0, rate, 0.0, volatility, horizon, dt, stop=stop, stop_value=_nothing)


def _above(barrier: float, t: Tensor, x: Tensor) -> Tensor:
    return x[..., 0] - barrier


def _nothing(t: Tensor, x: Tensor) -> Tensor:
    return torch.zeros_like(t)


def _option(
    payoff: Callable[[Tensor], Tensor],
    x0: Any,
    rate: float,
    dividend: float,
    volatility: float,
    horizon: float,
    dt: float,
    **ending: Any,
) -> FBSDE:
    """On geometric Brownian motions. The `ending` has further arguments of `FBSDE`."""
    rate = as_number("rate", rate)
    return FBSDE(
        partial(_scaled, rate - as_number("dividend", dividend)),
        partial(_scaled, as_positive("volatility", volatility)),
        partial(_interest, rate),
        payoff,
        x0,
        horizon,
        dt,
        noise="diagonal",
        **ending,
    )


def _scaled(factor: float, t: Tensor, x: Tensor) -> Tensor:
    return factor * x


def _interest(rate: float, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
    return -rate * y


def _at_any_time(payoff: Callable[[Tensor], Tensor], t: Tensor, x: Tensor) -> Tensor:
    return payoff(x)


def _put(strike: float, x: Tensor) -> Tensor:
    return (strike - x[..., 0]).relu()


def _best_call(strike: float, x: Tensor) -> Tensor:
    return (x.amax(-1) - strike).relu()
