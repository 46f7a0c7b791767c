"""Named random streams. Nothing here touches the global random state."""

from __future__ import annotations

import hashlib

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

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
