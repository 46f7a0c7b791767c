"""Controllers in Gymnasium, Stable-Baselines3 and TorchRL. The libraries are imported on use."""

from torch_fbsde.rl._adapters import make_env, prepare_for_forks, to_torchrl
from torch_fbsde.rl._policy import Policy, load_policy

__all__ = ["Policy", "load_policy", "make_env", "to_torchrl"]

prepare_for_forks()
