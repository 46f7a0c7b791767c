"""One forward step of a general FBSDE, given the Brownian increment (M, p)."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_fbsde.problems.equation import Equation


def euler(equation: Equation, step: int, x: Tensor, increment: Tensor) -> Tensor:
    """Euler–Maruyama: weak order 1 and strong order ½."""
    drift, diffusion = equation.drift_at(step, x), equation.diffusion_at(step, x)
    return x + equation.dt[step] * drift + equation.push(diffusion, increment)


def platen(equation: Equation, step: int, x: Tensor, increment: Tensor) -> Tensor:
    """Platen's derivative-free scheme: weak order 2 and strong order 1.

    Those orders hold for additive noise, for one noise channel, and for diagonal noise whose k-th
    entry depends on x_k alone. Other noise keeps the orders of Euler–Maruyama.
    """
    later, dt = step + 1, equation.dt[step]
    drift, diffusion = equation.drift_at(step, x), equation.diffusion_at(step, x)
    uncontrolled, kick = x + dt * drift, equation.push(diffusion, increment)
    following = x + 0.5 * dt * (drift + equation.drift_at(later, uncontrolled + kick))
    general = equation.noise == "general"
    if diffusion.dim() <= 1 + general:  # The same at every state.
        return following + equation.push(
            0.5 * (diffusion + equation.diffusion_at(later, x)), increment
        )
    if general and equation.noise_dim > 1:
        return following + equation.push(
            0.5 * (diffusion + equation.diffusion_at(later, uncontrolled)), increment
        )
    nudge = dt.sqrt() * equation.push(diffusion, torch.ones_like(increment))
    plus, minus = (
        equation.diffusion_at(later, uncontrolled + nudge),
        equation.diffusion_at(later, uncontrolled - nudge),
    )
    average = equation.push(plus + minus + 2 * diffusion, increment)
    return following + 0.25 * (
        average + equation.push(plus - minus, (increment.square() - dt) / dt.sqrt())
    )


INTEGRATORS = {"euler": euler, "platen": platen}
