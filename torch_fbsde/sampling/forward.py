"""Sample the forward process of a general FBSDE."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from torch_fbsde._core.group import Group
from torch_fbsde._core.random import derive_seed, stream
from torch_fbsde.problems.fbsde import Equation
from torch_fbsde.sampling.integrators import INTEGRATORS
from torch_fbsde.sampling.paths import Cloud, Noise, Paths, chunks, cloud_from

Shift = Callable[[int, Tensor], Tensor]
"""The Girsanov drift K (M, p) at a step and its states (M, n)."""

_BURN_IN_STEPS = 8


class SobolNoise(Noise):
    """Scrambled Sobol points, with one coordinate per step and channel.

    The first coordinates, which are the most even, set the slowest cosine modes of the path.
    """

    def __init__(self, paths: int, group: Group, equation: Equation, *key: object) -> None:
        super().__init__(paths, group, equation.device, *key)
        steps, channels = equation.steps, equation.noise_dim
        if steps * channels > SobolEngine.MAXDIM or steps * channels * paths > 2e8:
            raise ValueError(
                f"sampling='sobol' allows {SobolEngine.MAXDIM:,} steps × noise channels, and 2e8 "
                "of those × paths. Use sampling='antithetic', or fewer steps or paths."
            )
        engine = SobolEngine(steps * channels, scramble=True, seed=derive_seed(*key))
        uniform = engine.draw(paths, dtype=torch.float64)[self.own].clamp(1e-10, 1 - 1e-10)
        index = torch.arange(steps, dtype=torch.float64)
        modes = torch.cos(torch.pi * torch.outer(index + 0.5, index) / steps)
        normals = torch.special.ndtri(uniform).reshape(-1, steps, channels)
        self._table = torch.einsum("sk,mkp->smp", modes / modes.norm(dim=0), normals).to(
            self.device
        )

    def draw(self, name: object, steps: int, width: int) -> Tensor:
        return (
            self._table[name : name + steps]
            if isinstance(name, int)
            else super().draw(name, steps, width)
        )


class Forward:
    """Paths under one integrator and one kind of sampling."""

    def __init__(self, equation: Equation, integrator: str, sampling: str, group: Group) -> None:
        self.equation, self.sampling, self.group = equation, sampling, group
        self._integrate = INTEGRATORS[integrator]

    def sample(self, count: int, shift: Shift | None, spread: float, *key: object) -> Paths:
        """`count` paths. Their starts are diffused for up to `spread` × the horizon."""
        equation = self.equation
        if self.sampling == "sobol":
            noise: Noise = SobolNoise(count, self.group, equation, *key)
        else:
            noise = Noise(
                count, self.group, equation.device, *key, paired=self.sampling == "antithetic"
            )

        def advance(run: range, start: Tensor) -> Cloud:
            draws, x, following, drives = (
                noise.draw(run.start, len(run), equation.noise_dim),
                start,
                [],
                [],
            )
            for step, draw in zip(run, draws, strict=True):
                dt = equation.dt[step]
                drive = increment = draw * dt.sqrt()
                if shift is not None:
                    push = shift(step, x).expand_as(increment)
                    drive, increment = torch.cat([increment, push], -1), increment + dt * push
                x = equation.require_finite(
                    "drift or diffusion", self._integrate(equation, step, x, increment), step, x
                )
                following.append(x)
                drives.append(drive)
            return cloud_from(run.start, start, torch.stack(following), torch.stack(drives))

        runs = chunks(equation.steps, count * (equation.state_dim + 32))
        return Paths(advance, self._starts(noise, spread), runs)

    def _starts(self, noise: Noise, spread: float) -> Tensor:
        """A cloud around x0 that follows the noise, and so keeps to states that it can reach.

        In many dimensions a Gaussian cloud is a thin shell that misses its own centre, so each
        path is diffused for a different time, and half of them for none.
        """
        equation = self.equation
        x = equation.x0.expand(noise.own.stop - noise.own.start, -1)
        if not spread:
            return x
        deviation = (spread * equation.dt.sum() / _BURN_IN_STEPS).sqrt()
        if equation.state_dim > 2:
            levels = torch.rand((noise.paths + 1) // 2, 1, generator=stream(*noise.key, "levels"))
            deviation = deviation * (2 * levels - 1).clamp(min=0).repeat_interleave(2, 0)[
                noise.own
            ].to(x)
        for draw in noise.draw("start", _BURN_IN_STEPS, equation.noise_dim):
            x = x + equation.push(equation.diffusion(equation.times[0], x), deviation * draw)
        return x
