"""The cart-pole, with its masses and its length as parameters."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

import torch_fbsde as fb

_NOMINAL = {"cart_mass": 1.0, "pole_mass": 0.1, "length": 0.5}
_GRAVITY = 9.81


class AnyCartPole(fb.Dynamics):
    """The equations of `systems.CartPole`."""

    def __init__(self) -> None:
        super().__init__(4, 1)

    def drift(
        self, t: Tensor, x: Tensor, *, cart_mass: Tensor, pole_mass: Tensor, length: Tensor
    ) -> Tensor:
        _, angle, velocity, spin = x.unbind(-1)
        sin, cos = angle.sin(), angle.cos()
        cart = (
            pole_mass * sin * (_GRAVITY * cos - length * spin**2) / (cart_mass + pole_mass * sin**2)
        )
        return torch.stack([velocity, spin, cart, (cart * cos + _GRAVITY * sin) / length], -1)

    def control_matrix(
        self, t: Tensor, x: Tensor, *, cart_mass: Tensor, pole_mass: Tensor, length: Tensor
    ) -> Tensor:
        cart = 1 / (cart_mass + pole_mass * x[..., 1].sin() ** 2)
        zero = torch.zeros_like(cart)
        return torch.stack([zero, zero, cart, cart * x[..., 1].cos() / length], -1).unsqueeze(-1)

    def diffusion(self, t: Tensor, x: Tensor, **parameters: Tensor) -> Tensor:
        return self.control_matrix(t, x, **parameters)


def cartpole_family(count: int) -> tuple[fb.ControlProblem, list[dict[str, float]]]:
    """The problem, and a table of so many rows, with each parameter from half to double."""
    problem = fb.systems.cartpole().replace(dynamics=AnyCartPole(), parameters=_NOMINAL)
    factors = 2 ** np.random.default_rng(0).uniform(-1, 1, (count, len(_NOMINAL)))
    rows = factors * list(_NOMINAL.values())
    return problem, [dict(zip(_NOMINAL, row, strict=True)) for row in rows.tolist()]
