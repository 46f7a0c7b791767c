"""Noisy dynamics, and those whose steps are made outside PyTorch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_fbsde._algebra.linalg import matvec, wrap_angles
from torch_fbsde._core.arguments import as_count
from torch_fbsde.problems.calls import call, probe, probe_batch, takes_control, times_like


class Dynamics(nn.Module):
    """dx = (f(t, x) + G(t, x) u) dt + Σ(t, x) dW, with n states, m controls and p noise channels.

    Subclass it and define `drift`, `control_matrix` and `diffusion`. In each, `x` is (..., n)
    and `t` is (...). If the control acts in another way, define `drift(t, x, u)` and no
    `control_matrix`. If it changes the noise, define `diffusion(t, x, u)`. A system with its own
    integrator defines `step` and `diffusion` instead.

    Args:
        state_dim: n.
        control_dim: m.
        state_names: Labels for figures.
        observation_dim: The length of an environment's observation, if it is not the state.
            `state_from_observation` then converts it.

    Attributes:
        is_black_box: Whether steps are costly, so that the solver makes few. None means that they
            are if the state leaves PyTorch, as for NumPy, or if there are `step_jacobians`.

    Raises:
        ValueError: If a size is no positive whole number, or the names do not match it.

    Examples:
        >>> class Level(fb.Dynamics):
        ...     def drift(self, t, x, u):
        ...         return u - x
        ...
        ...     def diffusion(self, t, x):
        ...         return x.new_full((1, 1), 0.1)
        >>> level = Level(state_dim=1, control_dim=1)
    """

    is_black_box: bool | None = None

    is_euler_map = False  # whether its steps are Euler's by definition

    def __init__(
        self,
        state_dim: int,
        control_dim: int,
        *,
        state_names: Sequence[str] | None = None,
        observation_dim: int | None = None,
    ) -> None:
        super().__init__()
        self.state_dim = as_count("state_dim", state_dim)
        self.control_dim = as_count("control_dim", control_dim)
        self.observation_dim = as_count("observation_dim", observation_dim or state_dim)
        names = state_names or [f"x[{k}]" for k in range(self.state_dim)]
        self.state_names = tuple(map(str, names))
        if len(self.state_names) != self.state_dim:
            raise ValueError(f"state_names has {len(names)} entries. Pass {self.state_dim}.")

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        """The drift f. With a third parameter `u` (..., m), the whole rate of the state.

        Args:
            t: Times (...).
            x: States (..., n).

        Returns:
            f (..., n).
        """
        raise NotImplementedError

    def control_matrix(self, t: Tensor, x: Tensor) -> Tensor:
        """The input matrix G.

        Args:
            t: Times (...).
            x: States (..., n).

        Returns:
            G (..., n, m). A constant may be (n, m).
        """
        raise NotImplementedError

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        """The diffusion Σ. It may have a third parameter `u` (..., m).

        Args:
            t: Times (...).
            x: States (..., n).

        Returns:
            Σ (..., n, p), or zeros for a system without noise. A constant may be (n, p).
        """
        raise NotImplementedError

    if TYPE_CHECKING:  # A subclass may add the parameter `u`.
        drift: Any  # type: ignore[no-redef]
        diffusion: Any  # type: ignore[no-redef]

    def step(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        """One step without noise. By default it is Euler's.

        Args:
            t: Times (...).
            x: States (..., n).
            u: Controls (..., m).
            dt: The lengths of the steps (...).

        Returns:
            The next states (..., n).
        """
        return x + dt.unsqueeze(-1) * velocity(self, t, x, u)

    def step_jacobians(self, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> tuple[Any, Any]:
        """Optional, for a black box: the Jacobians of `step`.

        Args:
            t: Times (...).
            x: States (..., n).
            u: Controls (..., m).
            dt: The lengths of the steps (...).

        Returns:
            Those in x (..., n, n) and in u (..., n, m).
        """
        raise NotImplementedError

    def state_from_observation(self, observation: Tensor) -> Tensor:
        """The state behind an observation. By default they are the same.

        Args:
            observation: From an environment (..., observation_dim).

        Returns:
            States (..., n).
        """
        return observation


def velocity(dynamics: Dynamics, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
    """The whole drift (..., n) under the controls (..., m)."""
    if takes_control(dynamics.drift):
        return call(dynamics.drift, x, t, x, u)
    return call(dynamics.drift, x, t, x) + matvec(call(dynamics.control_matrix, x, t, x), u)


def has_own_step(dynamics: Dynamics) -> bool:
    """Whether it defines `step`, in place of `drift` and `control_matrix`."""
    return type(dynamics).step is not Dynamics.step


def is_discrete(dynamics: Dynamics) -> bool:
    """Whether its own steps are the plant, so that no finer ones are truer."""
    return has_own_step(dynamics) or dynamics.is_euler_map


def has_control_matrix(dynamics: Dynamics) -> bool:
    """Whether its steps come from `drift` and `control_matrix`."""
    return not has_own_step(dynamics) and not takes_control(dynamics.drift)


_EXITS = {"numpy", "__array__", "__dlpack__", "data_ptr", "tolist", "item", "__float__"}
_WIDTH = 1e-3  # of the differences that a user's Jacobians are compared with
_AGREEMENT = 0.05  # of their size


class _Exits(TorchFunctionMode):
    """Counts the numbers that are taken out of tensors."""

    count = 0

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if getattr(function, "__name__", "") in _EXITS:
            self.count += args[0].numel()
        return function(*args, **(kwargs or {}))


def has_jacobians(dynamics: Dynamics) -> bool:
    return type(dynamics).step_jacobians is not Dynamics.step_jacobians


def is_black_box(dynamics: Dynamics, t: Tensor, x0: Tensor, u: Tensor, dt: Tensor) -> bool:
    """Whether it says so, supplies Jacobians, or takes the whole state out of PyTorch."""
    if dynamics.is_black_box is not None or has_jacobians(dynamics):
        return dynamics.is_black_box is not False
    x = probe_batch(x0, len(u))
    arguments = times_like(t, x), x, u.expand(*x.shape[:-1], -1), times_like(dt, x)
    with _Exits() as exits:
        call(dynamics.step, x, *arguments)
    return exits.count >= x.numel()


def jacobians(dynamics: Dynamics, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
    """The user's ∂x'/∂(x, u), side by side (..., n, n + m)."""

    def joined(*arguments: Tensor) -> Tensor:
        parts = (torch.as_tensor(part).to(x) for part in dynamics.step_jacobians(*arguments))
        return torch.cat([part.expand(*x.shape, part.shape[-1]) for part in parts], -1)

    return call(joined, x, times_like(t, x), x, u, times_like(dt, x))


def check_jacobians(
    dynamics: Dynamics, t: Tensor, x: Tensor, u: Tensor, dt: Tensor, periodic: tuple[int, ...]
) -> None:
    """Compare them with differences at one state (n,) and control (m,)."""
    n = len(x)
    m = len(u)
    batch = probe_batch(x, len(u))
    at = {"t": times_like(t, batch), "x": batch, "u": u.expand(*batch.shape[:-1], -1)}
    at["dt"] = times_like(dt, batch)
    for k, size in enumerate((n, m)):
        name = f"dynamics.step_jacobians(...)[{k}]"
        probe(name, lambda *given, k=k: dynamics.step_jacobians(*given)[k], at, (n, size), True)
    z = torch.cat([x, u])
    widths = _WIDTH * z.abs().clamp(min=0.1)
    xs, us = (z + torch.stack([widths.diag(), 0 * widths.diag(), -widths.diag()])).split([n, m], -1)
    ends = call(dynamics.step, xs, times_like(t, xs), xs, us, times_like(dt, xs))
    sides = wrap_angles(-ends.diff(dim=0), periodic).mT / widths
    given = jacobians(dynamics, t, x[None], u[None], dt)[0]
    # Where the step has a kink, anything between the two sides is right.
    miss = (given - given.clamp(*sides.aminmax(dim=0))).abs()
    own = sides.mean(0) - torch.eye(n, n + m).to(x)
    wrong = miss > _AGREEMENT * own.abs().amax(0) + 1e-6 * ends[1].abs().T / widths
    if wrong.any():
        row, column = wrong.nonzero()[0].tolist()
        by = f"x[{column}]" if column < n else f"u[{column - n}]"
        raise ValueError(
            f"dynamics.step_jacobians gives {given[row, column]:.4g} for the slope of the next "
            f"x[{row}] in {by} near the start, but step has {sides[:, row, column].mean():.4g}. "
            "Return the derivatives of the whole step, with a row per entry of the next state."
        )
