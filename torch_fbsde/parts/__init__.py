"""The paper's method as parts: a value, its greedy policy, forward paths and the backward pass."""
