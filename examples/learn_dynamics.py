"""Learn Pendulum-v1's dynamics from 2,000 random transitions, and control it with them."""

import gymnasium
import numpy as np
import torch

import torch_fbsde as fb


def to_state(observation: torch.Tensor) -> torch.Tensor:
    cos, sin, speed = observation.unbind(-1)
    return torch.stack([torch.atan2(sin, cos), speed], -1)


def learn_policy(seed: int = 0) -> fb.rl.Policy:
    env, transitions = gymnasium.make("Pendulum-v1"), []
    env.action_space.seed(seed)
    for episode in range(50):
        observation, _ = env.reset(seed=10_000 + 100 * seed + episode)
        for _ in range(40):
            action = env.action_space.sample()
            following = env.step(action)[0]
            transitions.append((observation, action, following))
            observation = following
    before, actions, after = (
        torch.tensor(np.array(column)) for column in zip(*transitions, strict=True)
    )

    dynamics = fb.systems.NeuralDynamics(
        state_dim=2, control_dim=1, periodic=[0], hidden=[8], seed=seed
    )
    dynamics.fit(to_state(before), actions, to_state(after), dt=0.05)
    # The cost, limits and domain are the built-in problem's. Its dynamics are not used.
    solution = fb.solve(fb.systems.gym_pendulum().replace(dynamics=dynamics), seed=seed)
    return fb.rl.Policy(solution.controller, env.action_space, to_state, observation_dim=3)


if __name__ == "__main__":
    policy = learn_policy()
    print("action when hanging at an angle:", policy.predict([-0.8, 0.6, 0.0])[0])
