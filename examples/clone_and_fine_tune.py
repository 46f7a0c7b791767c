"""Clone the controller into a Stable-Baselines3 policy, then go on training that with PPO."""

import math

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

import torch_fbsde as fb

# A network without a clock needs a teacher without one.
endless = fb.systems.gym_pendulum().replace(horizon=math.inf, discount=0.2)
teacher = fb.rl.Policy(fb.solve(endless).controller)
env = make_vec_env("Pendulum-v1", n_envs=8, seed=0)
student = PPO(
    "MlpPolicy", env, learning_rate=1e-5, n_steps=256, policy_kwargs={"log_std_init": -1.5}, seed=0
)

# The teacher answers anywhere in its domain, so no rollouts are needed.
optimizer = torch.optim.Adam(student.policy.parameters(), lr=3e-3)
for _ in range(3000):
    angle, speed = (2 * torch.rand(2, 256) - 1) * torch.tensor([[torch.pi], [8.0]])
    observations = torch.stack([angle.cos(), angle.sin(), speed], -1)
    guess = student.policy.get_distribution(observations).mode()
    loss = (guess - teacher.predict(observations)[0]).square().mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
cloned, _ = evaluate_policy(student, env, n_eval_episodes=40)

student.learn(4096)
tuned, _ = evaluate_policy(student, env, n_eval_episodes=40)
print(f"return after cloning {cloned:.1f}, after fine-tuning {tuned:.1f}")
