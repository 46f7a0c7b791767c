"""The one place that picks a problem's model."""

from __future__ import annotations

import torch

from torch_fbsde.models.affine import AffineModel
from torch_fbsde.models.base import Model
from torch_fbsde.problems.control import ControlProblem


def model_of(problem: ControlProblem, device: torch.device | str = "cpu") -> Model:
    return AffineModel(problem, device)
