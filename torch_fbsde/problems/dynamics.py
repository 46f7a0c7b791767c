"""Noisy dynamics."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from torch import Tensor, nn

from torch_fbsde._algebra.linalg import matvec
from torch_fbsde._core.arguments import as_count
from torch_fbsde.problems.calls import call, takes_control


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


def has_control_matrix(dynamics: Dynamics) -> bool:
    """Whether its steps come from `drift` and `control_matrix`."""
    return not has_own_step(dynamics) and not takes_control(dynamics.drift)
