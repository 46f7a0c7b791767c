"""Dynamics learned from transitions."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_fbsde._algebra.linalg import wrap_angles
from torch_fbsde._core.arguments import as_count, as_periodic, as_positive, as_tensor
from torch_fbsde._core.random import normal, stream
from torch_fbsde.problems.dynamics import Dynamics


class NeuralDynamics(Dynamics):
    """A control-affine model: a small network gives f(x) and G(x), and Σ is a constant diagonal.

    Args:
        state_dim: n.
        control_dim: m.
        periodic: The coordinates that are angles. The network sees their sine and cosine.
        hidden: The widths of the network's layers.
        seed: For the starting weights.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> model = fb.systems.NeuralDynamics(state_dim=2, control_dim=1, periodic=[0])
    """

    is_euler_map = True  # `fit` matches one such step to each transition.

    input_mean: Tensor
    input_scale: Tensor
    rate_scale: Tensor
    control_scale: Tensor
    noise: Tensor

    def __init__(
        self,
        state_dim: int,
        control_dim: int,
        periodic: Sequence[int] = (),
        hidden: Sequence[int] = (24,),
        seed: int = 0,
    ) -> None:
        super().__init__(state_dim, control_dim)
        n = self.state_dim
        m = self.control_dim
        self.periodic = as_periodic(periodic, n)
        self.seed = as_count("seed", seed, 0)
        self.hidden = [as_count("A width in hidden", width, 1, 10_000) for width in hidden]
        inputs = n + len(self.periodic)
        generator = stream(seed, "dynamics")
        shapes = list(itertools.pairwise([inputs, *self.hidden, n * (1 + m)]))
        self.weights = nn.ParameterList(
            0.5 * normal(shape, generator) / shape[0] ** 0.5 for shape in shapes
        )
        self.biases = nn.ParameterList(0.1 * normal(shape[1:], generator) for shape in shapes)
        self.shortcut = nn.Parameter(
            torch.zeros(inputs, n * (1 + m), dtype=torch.float64, device="cpu")
        )
        for name, size in (("input_scale", inputs), ("rate_scale", n), ("control_scale", m)):
            self.register_buffer(name, torch.ones(size, dtype=torch.float64, device="cpu"))
        for name, size in (("input_mean", inputs), ("noise", n)):
            self.register_buffer(name, torch.zeros(size, dtype=torch.float64, device="cpu"))

    def _inputs(self, x: Tensor) -> Tensor:
        columns = [c.cos() if k in self.periodic else c for k, c in enumerate(x.unbind(-1))]
        return torch.stack(columns + [x[..., k].sin() for k in self.periodic], -1)

    def _fields(self, x: Tensor) -> Tensor:
        """(..., n, 1 + m): f, then G for scaled controls."""
        inputs = layer = (self._inputs(x) - self.input_mean) / self.input_scale
        for k, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            layer = (2 * layer.sigmoid() - 1 if k else layer) @ weight + bias
        return (layer + inputs @ self.shortcut).unflatten(
            -1, (self.state_dim, -1)
        ) * self.rate_scale.unsqueeze(-1)

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self._fields(x)[..., 0]

    def control_matrix(self, t: Tensor, x: Tensor) -> Tensor:
        return self._fields(x)[..., 1:] / self.control_scale

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.diag_embed(self.noise)

    def fit(
        self, states: Any, controls: Any, next_states: Any, dt: float, steps: int = 300
    ) -> float:
        """Fit Euler steps of `dt` to transitions (P, n), (P, m) and (P, n), by L-BFGS.

        What the model cannot explain becomes its noise. Solve with the same `dt`.

        Args:
            states: (P, n).
            controls: (P, m).
            next_states: (P, n).
            dt: The time between a state and the next.
            steps: The most iterations of L-BFGS.

        Returns:
            The root-mean-square error, relative to the deviation of the changes of state.

        Raises:
            ValueError: If the transitions have the wrong shapes, or are not finite.
        """
        with torch.inference_mode(False):
            arrays = {"states": states, "controls": controls, "next_states": next_states}
            x, u, following = (
                as_tensor(name, array).to(self.noise) for name, array in arrays.items()
            )
            count = len(x) if x.dim() else 0
            dt = as_positive("dt", dt)
            if (
                count < 2
                or not x.shape == following.shape == (count, self.state_dim)
                or u.shape != (count, self.control_dim)
            ):
                raise ValueError(
                    "states, controls and next_states have shapes "
                    f"{[tuple(a.shape) for a in (x, u, following)]}. "
                    f"Pass (P, {self.state_dim}), (P, {self.control_dim}) and (P, "
                    f"{self.state_dim}), with P of at least 2."
                )
            return self._fit(
                x, u, wrap_angles(following - x, self.periodic) / dt, dt, as_count("steps", steps)
            )

    def _fit(self, x: Tensor, u: Tensor, rates: Tensor, dt: float, steps: int) -> float:
        if (u.std(0) == 0).any():
            raise ValueError(
                "A control never varies in controls, so its effect cannot be learned. Collect "
                "transitions under random actions."
            )
        inputs = self._inputs(x)
        self.input_mean.copy_(inputs.mean(0))
        scaled = ((self.input_scale, inputs), (self.rate_scale, rates), (self.control_scale, u))
        for scale, data in scaled:
            deviation = data.std(0)
            scale.copy_(torch.where(deviation > 0, deviation, 1.0))
        drive = torch.cat([torch.ones_like(u[:, :1]), u / self.control_scale], -1)
        optimizer = torch.optim.LBFGS(
            self.parameters(), max_iter=steps, history_size=30, line_search_fn="strong_wolfe"
        )

        def errors() -> Tensor:
            return ((self._fields(x) * drive.unsqueeze(-2)).sum(-1) - rates) / self.rate_scale

        def closure() -> Tensor:
            optimizer.zero_grad()
            # Nearly an absolute error, so that rare clips and contacts do not bend the whole fit.
            loss = (errors().square() + 1e-4).sqrt().mean()
            loss.backward()
            return loss

        optimizer.step(closure)
        optimizer.zero_grad()
        with torch.no_grad():
            squares = errors().square()
            self.noise.copy_(squares.mean(0).sqrt() * self.rate_scale * dt**0.5)
            return float(squares.mean().sqrt())
