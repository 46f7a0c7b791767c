"""Serve the random draws of users' code from generators of our own."""

from __future__ import annotations

import functools
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode


class PrivateDraws(TorchDispatchMode):
    """While it is active, this thread's draws come from `seed`, and not from the global state.

    `torch.distributions` accepts no generator, and `fork_rng` would rewind other threads' draws
    and read every GPU.
    """

    supports_higher_order_operators = True

    def __init__(self, seed: int) -> None:
        super().__init__()
        self._seed = seed
        self._generators: dict[torch.device, torch.Generator] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Otherwise the first call imports torch._dynamo, which takes seconds.

    @property
    def has_drawn(self) -> bool:
        """Whether any number has been drawn."""
        return any(
            not torch.equal(used.get_state(), self._new(device).get_state())
            for device, used in self._generators.items()
        )

    def _new(self, device: torch.device) -> torch.Generator:
        return torch.Generator(device).manual_seed(self._seed)

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        given = any(isinstance(value, torch.Generator) for value in (*args, *kwargs.values()))
        if given or not (seeded := _with_generator(op)):
            return op(*args, **kwargs)
        like = next((value.device for value in args if isinstance(value, Tensor)), "cpu")
        device = torch.device(kwargs.get("device") or like)
        if device not in self._generators:
            self._generators[device] = self._new(device)
        return seeded(*args, **kwargs | {"generator": self._generators[device]})


@functools.cache
def _with_generator(op: Any) -> Any:
    """The form of a random operation that takes a generator, or None."""

    def names(overload: Any) -> set[str]:
        return {argument.name for argument in overload._schema.arguments}  # noqa: SLF001

    if torch.Tag.nondeterministic_seeded not in getattr(op, "tags", ()):
        return None
    packet = op.overloadpacket
    forms = [op, *(getattr(packet, name) for name in packet.overloads())]
    return next((form for form in forms if names(form) == names(op) | {"generator"}), None)
