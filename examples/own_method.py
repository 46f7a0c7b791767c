"""A method of your own: the cross-entropy method, over the gains of a linear feedback."""

from dataclasses import dataclass

import torch

import torch_fbsde as fb


@dataclass
class CrossEntropy(fb.methods.Method):
    samples: int = 24
    elite: int = 6
    tolerance: float = 0.05

    def init(self, problem, start):
        shape = problem.dynamics.control_dim, problem.dynamics.state_dim
        return {"mean": torch.zeros(shape), "spread": torch.full(shape, 20.0)}

    def step(self, problem, state, seed):
        generator = torch.Generator().manual_seed(seed)
        draws = torch.randn(self.samples, *state["mean"].shape, generator=generator)
        gains = state["mean"] + state["spread"] * draws
        costs = [
            fb.evaluate(problem, lambda t, x, K=K: x @ K.T.to(x), paths=16, seed=seed)[0]
            for K in gains
        ]
        best = gains[torch.tensor(costs).argsort()[: self.elite]]
        state = {"mean": best.mean(0), "spread": state["spread"].lerp(best.std(0), 0.7)}
        spread = float(state["spread"].norm() / state["mean"].norm())
        return fb.methods.Step(state, spread < self.tolerance, {"spread": spread})

    def policy(self, problem, state):
        return fb.methods.LinearFeedback(state["mean"])


if __name__ == "__main__":
    problem = fb.systems.pendulum(x0=[0.3, 0], dt=0.1)
    solution = fb.solve(problem, method=CrossEntropy())
    print(f"cost {solution.cost:.3f}, where the default finds {fb.solve(problem).cost:.3f}")
