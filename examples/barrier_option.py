"""Price a call that is void once the spot touches 90, and take its Greeks by autograd."""

import matplotlib.pyplot as plt
import torch

import torch_fbsde as fb

volatility = torch.tensor(0.2, dtype=torch.float64, requires_grad=True)
equation = fb.FBSDE(
    drift=lambda t, x: 0.05 * x,
    diffusion=lambda t, x: volatility * x,
    driver=lambda t, x, y, z: -0.05 * y,
    terminal=lambda x: (x[..., 0] - 100).relu(),
    stop=lambda t, x: x[..., 0] - 90,
    stop_value=lambda t, x: torch.zeros_like(t),
    x0=[100.0],
    horizon=1.0,
    dt=0.02,
    noise="diagonal",
)
solution = fb.solve(equation, differentiable=True)

spot = torch.tensor([100.0], dtype=torch.float64, requires_grad=True)
price = solution.value(0.0, spot)
delta, vega = torch.autograd.grad(price, [spot, volatility], create_graph=True)
(gamma,) = torch.autograd.grad(delta, spot)
print(solution, f"delta {delta.item():.4f}, gamma {gamma.item():.4f}, vega {vega.item():.2f}")

spots = torch.linspace(85, 120, 141).double()
figure, axes = plt.subplots(figsize=(7, 3.4), layout="constrained")
for time in (0.0, 0.5, 1.0):
    axes.plot(spots, solution.value(time, spots[:, None]).detach(), label=f"t = {time:g}")
axes.set(xlabel="spot", ylabel="price")
axes.legend()
figure.savefig("barrier_option.png")
