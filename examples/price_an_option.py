"""Price a European call as an FBSDE, with its delta."""

import torch_fbsde as fb

rate, volatility, spot = 0.05, 0.2, 100.0
equation = fb.FBSDE(
    drift=lambda t, x: rate * x,
    diffusion=lambda t, x: volatility * x,
    driver=lambda t, x, y, z: -rate * y,
    terminal=lambda x: (x[..., 0] - 100).relu(),
    x0=[spot],
    horizon=1.0,
    dt=0.04,
    noise="diagonal",
)
solution = fb.solve(equation)
price = solution.value(0.0, [spot]).item()
delta = solution.z(0.0, [spot]).item() / (volatility * spot)
print(f"price {price:.3f} +/- {solution.value_stderr:.3f}, delta {delta:.3f}")
