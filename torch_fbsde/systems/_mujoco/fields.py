"""Numbers of a model that parameters set, such as a body's mass or a mocap body's place."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

_ELEMENTS = ("body", "geom", "site", "joint", "tendon", "actuator", "pair", "equality")
_FORM = "Write it as 'body.NAME.mass', 'geom.NAME.friction' or 'opt.gravity'."


class Field(NamedTuple):
    """What `model.<element>(number).<attribute>` gives, or `model.opt.<attribute>`."""

    element: str
    number: int
    attribute: str

    @classmethod
    def named(cls, model: Any, name: str, text: object) -> Field:
        label = f"parameters[{name!r}] is {text!r}"
        element, _, rest = str(text).partition(".")
        own, _, attribute = rest.rpartition(".")
        if not isinstance(text, str) or element not in (("opt",) if not own else _ELEMENTS):
            raise ValueError(f"{label}. {_FORM}")
        try:
            field = cls(element, getattr(model, element)(own).id if own else 0, attribute)
        except KeyError as error:
            raise ValueError(f"{label}, but there is no such {element}. {error.args[0]}") from None
        value = np.asarray(getattr(field._owner(model), attribute, None))
        if value.dtype != np.float64 or attribute in ("timestep", "ctrlrange", "qpos0"):
            raise ValueError(f"{label}, which is no number that can vary. {_FORM}")
        return field

    def _owner(self, model: Any) -> Any:
        return getattr(model, self.element)(self.number) if self.element != "opt" else model.opt

    def read(self, model: Any) -> np.ndarray:
        """(size,)."""
        return np.ravel(getattr(self._owner(model), self.attribute))

    def write(self, model: Any, value: np.ndarray) -> None:
        shape = np.shape(getattr(owner := self._owner(model), self.attribute))
        setattr(owner, self.attribute, value.reshape(shape))

    def filled(self, model: Any, name: str, value: Any, x: Tensor) -> Tensor:
        """(..., size), for a parameter beside the states (..., n). It sets the first entries."""
        own, value = x.new_tensor(self.read(model)), torch.as_tensor(value, dtype=x.dtype).to(x)
        is_scalar = not value.dim() or (x.dim() > 1 and value.shape == x.shape[:-1])
        value = value.unsqueeze(-1) if is_scalar else value
        if (size := value.shape[-1]) > len(own):
            raise ValueError(f"{name} has {size} entries, and its field {len(own)}. Pass fewer.")
        value = value.expand(*x.shape[:-1], size)
        return torch.cat([value, own[size:].expand(*x.shape[:-1], -1)], -1)


def fields_of(model: Any, given: Any) -> dict[str, Field]:
    if not isinstance(given, Mapping | None):
        raise ValueError(f"parameters is {given!r}. Pass a field for each name. {_FORM}")
    return {name: Field.named(model, name, text) for name, text in (given or {}).items()}
