"""When value iteration is at rest."""

from __future__ import annotations

from dataclasses import dataclass

from torch_fbsde.methods.stage import Progress


@dataclass
class Patience:
    """For a method that takes full steps on fresh samples, and keeps the better controller."""

    idle_steps: int = 0  # in a row, that improved too little

    def judge(self, improvement: float, tolerance: float, allowed: int) -> Progress:
        self.idle_steps = 0 if improvement > tolerance else self.idle_steps + 1
        return Progress.AT_REST if self.idle_steps >= allowed else Progress.MOVING
