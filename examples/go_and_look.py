"""A rover reads its position well only far east, so it goes there before it drives home."""

import torch_fbsde as fb

solution = fb.solve(fb.systems.light_and_dark())
print(solution)
solution.plot().savefig("go_and_look.png")
