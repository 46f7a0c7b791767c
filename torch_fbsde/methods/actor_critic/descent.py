"""Steps of Adam that a bad batch cannot spoil."""

from __future__ import annotations

import copy
import math
from typing import Any

import torch
from torch import Tensor, nn

from torch_fbsde._core.mode import on_own_device


class Descent:
    """For the parameters of `module` that ask for gradients."""

    def __init__(self, module: nn.Module) -> None:
        self._module, self._parameters = module, [p for p in module.parameters() if p.requires_grad]
        self._adam = on_own_device(
            torch.optim.Adam(self._parameters, betas=(0.9, 0.99), fused=True)
        )

    def step(self, outputs: Tensor, gradient: Tensor, rate: float) -> None:
        """Lower a mean loss over the `outputs` (B, ...), each of which has this `gradient`.

        The parameters' gradient is cut to unit length, and dropped if it is not finite.
        """
        found = torch.autograd.grad(outputs, self._parameters, gradient, materialize_grads=True)
        length = float(torch.cat([each.flatten() for each in found]).norm())
        if not math.isfinite(length):
            return
        for parameter, each in zip(self._parameters, found, strict=True):
            parameter.grad = each.contiguous() / max(length, len(outputs))
        self._adam.param_groups[0]["lr"] = rate
        self._adam.step()

    def state_dict(self) -> dict[str, Any]:
        return {"module": self._module.state_dict(), "moments": self._adam.state_dict()["state"]}

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        self._module.load_state_dict(stored["module"])
        moments = {"state": copy.deepcopy(stored["moments"])}
        self._adam.load_state_dict(self._adam.state_dict() | moments)
