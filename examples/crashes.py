"""A portfolio in a market that may crash. The investor holds less stock than Merton's would."""

import torch_fbsde as fb

calm = fb.solve(fb.systems.crashes(rate=0))
solution = fb.solve(fb.systems.crashes())
for name, each in (("without", calm), ("with", solution)):
    print(f"share in the stock {name} crashes: {each.controller(0.0, [1.0]).item():.3f}")
solution.plot().savefig("crashes.png")
