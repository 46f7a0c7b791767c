"""Options that may be exercised early, or knocked out."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_fbsde._core.arguments import as_count, as_number, as_positive
from torch_fbsde.problems.fbsde import FBSDE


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
