"""Solve Pendulum-v1, save the controller, and score it with Stable-Baselines3."""

from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

import torch_fbsde as fb

fb.solve(fb.systems.gym_pendulum()).controller.save("controller.safetensors")

env = make_vec_env("Pendulum-v1", n_envs=10, seed=0)
policy = fb.rl.load_policy("controller.safetensors", action_space=env.action_space)
mean, deviation = evaluate_policy(policy, env, n_eval_episodes=50)
print(f"return {mean:.1f} +/- {deviation:.1f}")
