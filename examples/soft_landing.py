"""Land on little fuel. Each flight ends when it meets the ground."""

import torch_fbsde as fb

solution = fb.solve(fb.systems.soft_landing())
print(solution)
solution.plot().savefig("soft_landing.png")
