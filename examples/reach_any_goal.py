"""One controller takes a two-link arm to any goal that it is told."""

import matplotlib.pyplot as plt

import torch_fbsde as fb

problem = fb.systems.reach(lower=(0.2, -0.6), upper=(1.3, 1.3))
solution = fb.solve(problem)
print(solution)

paths = fb.simulate(problem, solution.controller, paths=30)
hand, goals = fb.systems.TwoLinkArm.hand(paths.states), paths.parameters["goal"]
figure, axes = plt.subplots(figsize=(4.5, 4.5), layout="constrained")
axes.plot(hand[..., 0], hand[..., 1], color="C0", linewidth=1)
axes.plot(*goals.T, "x", color="C3", label="goals")
axes.set(aspect="equal", xlabel="east", ylabel="north")
axes.legend()
figure.savefig("reach_any_goal.png")
