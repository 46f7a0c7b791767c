"""`load`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

from torch import nn

from torch_fbsde._core.copies import duplicate
from torch_fbsde._core.mode import solver_mode
from torch_fbsde.fbsde.solution import restore_solution
from torch_fbsde.migrations.files import upgraded_archive
from torch_fbsde.parts.greedy import LoadedValue
from torch_fbsde.policies.controller import Controller
from torch_fbsde.policies.restore import UsersCode
from torch_fbsde.policies.saved import restore_controller
from torch_fbsde.policies.stored_dynamics import built_in_system
from torch_fbsde.problems.costs import Cost
from torch_fbsde.problems.dynamics import Dynamics
from torch_fbsde.problems.fbsde import FBSDE
from torch_fbsde.problems.jumps import Jumps, as_jumps, with_jumps
from torch_fbsde.problems.sensor import Sensor
from torch_fbsde.storage.archive import read_archive
from torch_fbsde.values.stored import restore_value


def load(
    path: str | os.PathLike[str],
    dynamics: Dynamics | None = None,
    *,
    cost: Cost | None = None,
    basis: nn.Module | None = None,
    equation: FBSDE | None = None,
    initial_control: Any = None,
    constraints: Any = None,
    sensor: Sensor | None = None,
    jumps: Jumps | Sequence[Jumps] | None = None,
) -> Any:
    """Read a `Controller`, a `ValueFunction` or an `FBSDESolution`, on the CPU.

    A file holds no code, and nothing in it is unpickled or imported. So pass again whatever you
    wrote yourself. It is checked against the file, for a controller at every grid time.

    Args:
        path: A file from the `save` of one of those.
        dynamics: Your own `Dynamics`. Built-in systems need none.
        cost: The problem's cost, if what it charges for the control involves a function.
        basis: The basis as you passed it to `solve`, if it contains a module of your own.
        equation: The `FBSDE`, for the solution of one.
        initial_control: Your feedback policy, if the solve returned it as the best controller.
        constraints: The problem's, if it has a domain and one of them takes `u`.
        sensor: The problem's, unless it only picks, scales and adds states, with constant noise.
        jumps: The problem's, if it has any.

    Returns:
        What the file holds.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If it is damaged, foreign or newer, or needs code that is missing or differs.

    Examples:
        >>> fb.solve(fb.systems.pendulum(dt=0.1)).controller.save("swing.safetensors")
        >>> fb.load("swing.safetensors").kind
        'LookaheadPolicy'
    """
    with solver_mode():
        archive = read_archive(path)
        try:
            archive = upgraded_archive(archive)
            if archive.kind == "fbsde":
                return restore_solution(archive, equation, basis)
            if archive.kind == "value":
                facts = archive.header["discount"], archive.header["is_timeless"]
                return LoadedValue(restore_value(archive, basis), *facts)
            if jumps is not None and "dynamics" in archive.header:
                dynamics = built_in_system(archive) if dynamics is None else dynamics
                kinds = [duplicate(each) for each in as_jumps(jumps)]
                dynamics = (
                    with_jumps(dynamics, kinds) if isinstance(dynamics, Dynamics) else dynamics
                )
            code = UsersCode(dynamics, cost, basis, initial_control, constraints, sensor)
            return Controller(*restore_controller(archive, code)).eval().requires_grad_(False)
        except (KeyError, TypeError, IndexError, OverflowError) as error:
            raise ValueError(
                f"{path} is damaged, or is from a newer release: {error!r}. Upgrade torch-fbsde, "
                "or save it again."
            ) from error
