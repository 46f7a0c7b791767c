"""A policy without a clock, for a pendulum that gusts knock over again and again."""

import math

import matplotlib.pyplot as plt
import torch

import torch_fbsde as fb

solution = fb.solve(fb.systems.pendulum_forever())
print(solution)

angles, speeds = torch.linspace(-math.pi, math.pi, 120), torch.linspace(-8, 8, 120)
states = torch.stack(torch.meshgrid(angles, speeds, indexing="xy"), -1)
fields = {"value": solution.value(0.0, states), "torque": solution.controller(0.0, states)[..., 0]}
figure, panels = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
for axes, (name, field), colours in zip(
    panels, fields.items(), ("viridis", "coolwarm"), strict=True
):
    figure.colorbar(axes.pcolormesh(angles, speeds, field, cmap=colours), label=name)
    axes.set(xlabel="angle", ylabel="angular velocity")
figure.savefig("balance_for_ever.png")
