"""Named random streams, which also serve users' code. Nothing touches the global random state."""

from __future__ import annotations

import functools
import hashlib
from typing import Any

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine
from torch.utils._python_dispatch import TorchDispatchMode

from torch_fbsde._core.limits import require_memory


def derive_seed(*key: object) -> int:
    """A seed that depends on `key` alone, so a resumed run draws what an unbroken one does."""
    return int.from_bytes(hashlib.blake2b(repr(key).encode(), digest_size=7).digest(), "little")


def stream(*key: object, device: torch.device | str = "cpu") -> torch.Generator:
    """A generator of its own for each key.

    Args:
        *key: Numbers and strings. Equal keys give equal samples.
        device: Where it draws. Each kind of device gives other samples.

    Returns:
        The generator.

    Examples:
        >>> fb.tools.stream(0, "a").initial_seed() == fb.tools.stream(0, "a").initial_seed()
        True
    """
    return torch.Generator(device).manual_seed(derive_seed(*key))


def normal(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Standard normal float64 samples, drawn in float32, which is several times faster.

    Args:
        shape: Of the result.
        generator: From `stream`.

    Returns:
        The samples, on the generator's device.

    Examples:
        >>> fb.tools.normal((3, 2), fb.tools.stream(0, "weights")).shape
        torch.Size([3, 2])
    """
    device = generator.device
    return torch.randn(shape, generator=generator, dtype=torch.float32, device=device).double()


def integers(high: int, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Uniform from 0 to `high` − 1, on the generator's device."""
    return torch.randint(high, shape, generator=generator, device=generator.device)


def sobol(count: int, dim: int, *key: object) -> Tensor:
    """(count, dim) scrambled Sobol points in [-1, 1)."""
    require_memory(3 * count * dim, f"{count:,} points in {dim:,} dimensions", "Use fewer of them.")
    engine = SobolEngine(dim, scramble=True, seed=derive_seed(*key))
    return 2 * engine.draw(count, dtype=torch.float64) - 1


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


def points_within(box: Tensor, count: int, *key: object) -> Tensor:
    """(count, n) points that fill a box (2, n) evenly."""
    return torch.lerp(box[0], box[1], (1 + sobol(count, box.shape[1], *key).to(box)) / 2)
