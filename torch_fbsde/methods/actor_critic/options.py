"""`ActorCritic`."""

from __future__ import annotations

from dataclasses import dataclass

from torch import nn

from torch_fbsde.methods.built_in import BuiltIn
from torch_fbsde.regression.base import Regressor


@dataclass(frozen=True, kw_only=True, repr=False)
class ActorCritic(BuiltIn):
    """A network policy (the actor), improved beside a value on learnable features (the critic).

    The critic regresses TD(λ) targets along sampled paths. The actor descends pathwise gradients of
    the cost-to-go, which fade into the critic's. It starts by cloning the policy before it in a
    `Chain`, and alone from a zero control. An option that is None is that of the solve, or is
    chosen from the problem.

    Args:
        paths: Sampled in each iteration, in rounds of 128. By default 4,096.
        basis: The critic's features. By default a network like the actor's.
        regressor: Refits the critic's coefficients once per iteration.
        tolerance: The relative gain below which the learning rates begin to decay. By default 0.02.
        iterations: The most to run. By default 150.
        width: Of the two hidden layers of each network.
        batch_size: States in each step of the optimiser, SOAP.
        actor_rate: Its learning rate for the actor.
        critic_rate: The same for the critic.
        td_horizon: TD(λ) has λ = exp(−dt / (td_horizon × T)), for the horizon T.
        costate_horizon: The same for the pathwise gradient.
        cloning_steps: Those in which the actor first imitates its start.

    Raises:
        ValueError: If an option is out of range.

    Examples:
        >>> planned, learned = fb.methods.TrajectoryOptimisation(), fb.methods.ActorCritic(width=32)
        >>> fb.methods.Chain(planned, learned)
        Chain(TrajectoryOptimisation(), ActorCritic(width=32))
    """

    _MAY_BE_ZERO = ("cloning_steps",)

    paths: int | None = None
    basis: nn.Module | None = None
    regressor: Regressor | None = None
    tolerance: float | None = None
    iterations: int | None = None
    width: int = 64
    batch_size: int = 1024
    actor_rate: float = 1.2e-2
    critic_rate: float = 1.2e-2
    td_horizon: float = 0.15
    costate_horizon: float = 0.5
    cloning_steps: int = 250
