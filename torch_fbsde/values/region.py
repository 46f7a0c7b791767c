"""Where a value function, and so its policy, can be trusted."""

from __future__ import annotations

import enum


class Region(enum.Enum):
    """Near the paths from the start, or all over a domain.

    Attributes:
        resolution: The fraction of the cost scale below which a fit does not resolve costs.
        remedy: What a user can do if the value is wrong.
    """

    PATHS = (
        0.0,
        "Paths may leave the region where the fit holds. Try Auto(learn=True), a domain, an "
        "initial_control or another seed.",
    )
    DOMAIN = 0.03, "Fit domain to the paths, or use a basis with more features."

    def __init__(self, resolution: float, remedy: str) -> None:
        self.resolution, self.remedy = resolution, remedy
