"""The ways to solve a control problem. Pass one to `solve` or `FBSDEModule` as `method=`."""

from torch_fbsde.methods.actor_critic.method import ActorCritic
from torch_fbsde.methods.auto import Auto
from torch_fbsde.methods.base import LinearFeedback, Method, Step
from torch_fbsde.methods.girsanov.method import Girsanov
from torch_fbsde.methods.succession import Chain
from torch_fbsde.methods.trajectory.method import TrajectoryOptimisation
from torch_fbsde.methods.value_iteration.method import ValueIteration

__all__ = [
    "ActorCritic",
    "Auto",
    "Chain",
    "Girsanov",
    "LinearFeedback",
    "Method",
    "Step",
    "TrajectoryOptimisation",
    "ValueIteration",
]
