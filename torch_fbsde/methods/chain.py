"""`Chain`."""

from __future__ import annotations

from torch_fbsde.methods.base import Method


class Chain(Method):
    """Methods in turn, each from the best result so far. The best of all is the result.

    A later result replaces an earlier one unless that is clearly better on common random numbers.
    A method that cannot take the problem is passed over with a `ProblemWarning`. The solve's
    `iterations` and `time_limit` are for the whole chain.

    Args:
        *methods: One or more.

    Raises:
        ValueError: If there is none, or one is no `Method`.

    Examples:
        >>> method = fb.methods.Chain(fb.methods.Girsanov(), fb.methods.Auto())
        >>> fb.solve(fb.systems.pendulum(dt=0.02), method=method).methods
        ('Girsanov', 'TrajectoryOptimisation')
    """

    def __init__(self, *methods: Method) -> None:
        if not methods or not all(isinstance(each, Method) for each in methods):
            raise ValueError(
                f"Chain was given {methods!r}. Pass one or more methods, as in "
                "Chain(Girsanov(), Auto())."
            )
        self.methods: tuple[Method, ...] = tuple(
            part for each in methods for part in members_of(each)
        )

    def __repr__(self) -> str:
        return f"Chain({', '.join(map(repr, self.methods))})"


def members_of(method: Method) -> tuple[Method, ...]:
    return method.methods if isinstance(method, Chain) else (method,)
