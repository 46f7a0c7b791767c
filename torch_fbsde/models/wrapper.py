"""The base of the models that add parameters, a sensor or free numbers to a plant."""

from __future__ import annotations

import copy
from typing import Any

from torch_fbsde.models.base import Model
from torch_fbsde.models.schemes import StepScheme


class Wrapper(Model):
    """A model that holds another. What it does not define for itself is that of the `inner` one."""

    def __init__(self, inner: Model) -> None:
        self.inner = inner
        self.is_quadratic = False  # Its state or its terminal cost is not that of the user's cost.
        self.domain = None

    def __getattr__(self, name: str) -> Any:
        if name == "inner" or name.startswith("__"):  # as while it is being copied
            raise AttributeError(name)
        return getattr(self.inner, name)

    def on_scheme(self, scheme: StepScheme) -> Model:
        other = copy.copy(self)
        other.inner = self.inner.on_scheme(scheme)
        return other
