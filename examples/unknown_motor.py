"""Right a body with a motor whose gain is hidden, and compare with the design for its mean."""

import matplotlib.pyplot as plt

import torch_fbsde as fb

problem = fb.systems.unknown_motor()
solution = fb.solve(problem)
nominal = fb.solve(problem.at(gain=1.0)).controller
laws = {"for all gains": solution.controller, "for the mean gain": lambda t, x: nominal(t, x)}

figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
costs = {}
for name, law in laws.items():
    paths = fb.simulate(problem, law, paths=2000)
    costs[name] = float(paths.costs.mean())
    axes.plot(paths.parameters["gain"], paths.costs, ".", markersize=2, label=name)
axes.set(xlabel="true gain", ylabel="cost", yscale="log")
axes.legend(markerscale=5)
figure.savefig("unknown_motor.png")
print(costs)
