"""Fit a basis to a problem's coordinates, and describe it so that a file can rebuild it."""

from __future__ import annotations

import copy
from typing import Any

import torch
from torch import Tensor, nn

from torch_fbsde.bases.base import Basis
from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.bases.circle import OnCircle
from torch_fbsde.bases.concat import Concat, Piecewise
from torch_fbsde.bases.custom import as_basis
from torch_fbsde.bases.fourier import Fourier
from torch_fbsde.bases.mlp import MLP
from torch_fbsde.bases.radial import Radial
from torch_fbsde.bases.spline import Spline
from torch_fbsde.bases.terminal import SUMMARIES, OnColumns, Terminal

KINDS: dict[str, type[Basis]] = {
    kind.__name__: kind
    for kind in (Chebyshev, Concat, Fourier, MLP, Piecewise, Radial, Spline, Terminal)
}


def uses_terminal(basis: nn.Module) -> bool:
    return any(isinstance(part, Terminal) for part in basis.modules())


def assemble(
    basis: nn.Module, points: Tensor, generator: torch.Generator, periodic: tuple[int, ...] = ()
) -> Basis:
    """A built copy of `basis` for inputs like `points` (P, d).

    `periodic` inputs have period 2. If the basis has `Terminal` features, the inputs end with
    their summaries.
    """
    summarised = uses_terminal(as_basis(basis))

    def adapt(part: Basis, outermost: bool) -> Basis:
        if isinstance(part, Piecewise) and not outermost:
            raise ValueError("Piecewise is inside another basis. Put the Concat inside Piecewise.")
        if isinstance(part, Concat):
            part.set_parts([adapt(inner, False) for inner in part.members])
        elif summarised:
            own = slice(-SUMMARIES, None) if isinstance(part, Terminal) else slice(-SUMMARIES)
            return OnColumns(part, own)
        elif isinstance(part, Spline):
            part.periodic = periodic
        elif periodic:
            return OnCircle(part, periodic)
        return part

    return adapt(as_basis(copy.deepcopy(basis)), True).build(points, generator)


def describe(basis: nn.Module) -> dict[str, Any]:
    """A JSON description of a basis as the user made it."""
    if not isinstance(basis, Basis) or type(basis) not in KINDS.values():
        return {"kind": "custom", "options": {}, "parts": []}
    parts = [describe(part) for part in basis.members] if isinstance(basis, Concat) else []
    return {"kind": type(basis).__name__, "options": basis.arguments(), "parts": parts}


def is_custom(description: dict[str, Any]) -> bool:
    """Whether any part of that basis is the user's own. All of those have one description."""
    return description["kind"] == "custom" or any(map(is_custom, description["parts"]))


def from_description(description: dict[str, Any]) -> Basis:
    if description["kind"] == "custom":
        raise ValueError(
            "This file uses a basis of your own, and files hold no code. Pass a new instance of "
            "it as basis=; its weights are then loaded from the file."
        )
    parts = [from_description(part) for part in description["parts"]]
    return KINDS[description["kind"]](*parts, **description["options"])
