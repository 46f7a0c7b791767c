"""An investor's wealth, in a market that may crash."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.problems.costs import Cost
from torch_fbsde.problems.dynamics import Dynamics
from torch_fbsde.problems.jumps import Jumps
from torch_fbsde.tools import as_number, as_positive


class Wealth(Dynamics):
    """dx = x (r + u (μ − r)) dt + x u σ dW, where u is the share that is held in a stock.

    Args:
        interest: r.
        growth: μ, the stock's return between crashes.
        volatility: σ.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> fb.systems.Wealth().state_dim
        1
    """

    def __init__(
        self, interest: float = 0.02, growth: float = 0.1, volatility: float = 0.2
    ) -> None:
        super().__init__(1, 1, state_names=["wealth"])
        self.interest = as_number("interest", interest)
        self.growth = as_number("growth", growth)
        self.volatility = as_number("volatility", volatility, 0)

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:  # type: ignore[override]
        return x * (self.interest + u * (self.growth - self.interest))

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:  # type: ignore[override]
        return (self.volatility * x * u).unsqueeze(-1)


def _loss(t: Tensor, x: Tensor, u: Tensor, mark: Tensor) -> Tensor:
    return -x * u * mark.unsqueeze(-1)


def _lost_utility(x: Tensor) -> Tensor:
    return x[..., 0] ** -2 / 2


def crashes(
    rate: float = 0.1,
    worst: float = 0.4,
    interest: float = 0.02,
    growth: float = 0.1,
    volatility: float = 0.2,
    horizon: float = 5.0,
    dt: float = 0.05,
) -> ControlProblem:
    """Choose the share of wealth to hold in a stock that may crash. The cost is 1 / (2 x²).

    Args:
        rate: Of crashes, per year.
        worst: A crash takes a part of the stock's price that is uniform from 0 to this.
        interest: r.
        growth: μ, the stock's return between crashes.
        volatility: σ.
        horizon: The final time.
        dt: The time step.

    Returns:
        The problem.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> len(fb.systems.crashes().jumps)
        1
    """
    if as_positive("worst", worst) >= 1:
        raise ValueError(f"worst is {worst!r}. Pass a number below 1.")
    return ControlProblem(
        Wealth(interest, growth, volatility),
        Cost(terminal=_lost_utility, control=0),
        [1.0],
        horizon,
        dt,
        control_limits=(0, 1),
        integrator="euler",
        jumps=Jumps(
            rate, _loss, torch.distributions.Uniform(*torch.tensor([0, worst], device="cpu"))
        ),
    )
