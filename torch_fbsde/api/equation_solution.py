"""What solving a general FBSDE returns."""

from __future__ import annotations

import os
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_fbsde._algebra.jets import gradient_of
from torch_fbsde._core.arguments import as_count
from torch_fbsde._core.group import Group
from torch_fbsde._core.limits import MAX_PATHS, require_memory
from torch_fbsde._core.mode import solver_mode
from torch_fbsde._core.status import Status, status_of_version_1
from torch_fbsde.policy.restore import restore_basis
from torch_fbsde.problems.fbsde import FBSDE, Equation
from torch_fbsde.sampling.forward import Forward
from torch_fbsde.storage.archive import Archive, Record, write_archive
from torch_fbsde.values.equation import EquationValue
from torch_fbsde.values.value import query


class SampledPaths(NamedTuple):
    """`x` (N + 1, M, n), `y` (N + 1, M) and `z` (N + 1, M, p) at `times` (N + 1,)."""

    times: Tensor
    x: Tensor
    y: Tensor
    z: Tensor


class FBSDESolution:
    """The result of `solve` for an `FBSDE`.

    Attributes:
        value_stderr: The standard error of `value` at the start. It covers sampling noise, and
            neither the time step's bias nor what the basis cannot represent.
        status: Why the solve ended.
        converged: Whether successive estimates on fresh paths agreed with one another, and with
            the fit. If not, `reason` says why.
        history: One dictionary of figures per iteration.
    """

    def __init__(
        self,
        value: EquationValue,
        correction: list[float],
        value_stderr: float,
        integrator: str,
        status: Status,
        reason: str,
        history: list[dict[str, float]],
    ) -> None:
        """`correction` (1 + p) takes the fitted Y and Z at the start to their better estimates."""
        self._value, self._correction, self._integrator = value, correction, integrator
        self.value_stderr, self.history = value_stderr, history
        self.status, self.reason = Status(status), reason
        self.converged = self.status == Status.CONVERGED

    def __repr__(self) -> str:
        return f"FBSDESolution(status='{self.status}', iterations={len(self.history)})"

    def value(self, t: Tensor | float, x: Any) -> Tensor:
        """Y (...) at states (..., n). It is most accurate where paths from the start go."""
        t, states, dtype = query(t, x, self._value.times, self._value.state_dim)
        return (self._value(t, states) + self._fading(t)[..., 0]).to(dtype)

    def _fading(self, t: Tensor) -> Tensor:
        """(..., 1 + p): the correction, which fades over the first step."""
        first, second = self._value.times[:2]
        return ((second - t) / (second - first)).clamp(0, 1).unsqueeze(-1) * t.new_tensor(
            self._correction
        )

    def z(self, t: Tensor | float, x: Any) -> Tensor:
        """Z = Σᵀ∇v: (..., p)."""
        equation = self._value.equation
        t, states, dtype = query(t, x, equation.times, equation.state_dim)
        with solver_mode(), torch.enable_grad():
            t, states = t.clone(), states.detach().clone().requires_grad_()
            gradient = gradient_of(self._value(t, states), states, keep_graph=False)
        z = equation.pull(equation.diffusion(t, states.detach()), gradient)
        return (z + self._fading(t)[..., 1:]).to(dtype)

    def sample(self, paths: int = 1, seed: int = 0) -> SampledPaths:
        """Paths of X from the start, without any Girsanov drift, and Y and Z along them."""
        equation, paths = self._value.equation, as_count("paths", paths, 1, MAX_PATHS)
        width = equation.state_dim + equation.noise_dim
        require_memory(
            3 * paths * equation.steps * width, f"Keeping {paths:,} paths", "Lower paths."
        )
        with solver_mode():
            clouds = (
                Forward(equation, self._integrator, "plain", Group())
                .sample(paths, None, 0, seed)
                .backward()
            )
            x = torch.cat([cloud.states for cloud in clouds][::-1])
            y, z = map(
                torch.stack,
                zip(*(self._value.pair(k, row) for k, row in enumerate(x)), strict=True),
            )
            y[0] += self._correction[0]
            z[0] += z.new_tensor(self._correction[1:])
        return SampledPaths(equation.times.clone(), x, y, z)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file, atomically. `load(path, equation=...)` reads it."""
        facts = [
            self._correction,
            self.value_stderr,
            self._integrator,
            self.status,
            self.reason,
            self.history,
        ]
        header = {"value": self._value.layout(), "facts": dict(zip(_FACTS, facts, strict=True))}
        tensors = {f"value.{name}": tensor for name, tensor in self._value.state_dict().items()}
        tensors["fingerprint"] = self._value.equation.fingerprint()
        write_archive(path, Record("fbsde", header, tensors))


_FACTS = ("correction", "value_stderr", "integrator", "status", "reason", "history")


def restore_solution(archive: Archive, problem: FBSDE | None, basis: Any) -> FBSDESolution:
    if not isinstance(problem, FBSDE):
        raise ValueError(
            f"{archive.path} holds the solution of an FBSDE, and files hold no code. Pass that "
            "FBSDE as equation=."
        )
    equation = Equation(problem)
    if not archive.matches("fingerprint", equation.fingerprint()):
        raise ValueError(
            f"equation= is not the FBSDE that {archive.path} solves. Pass the same functions, "
            "start and grid."
        )
    value = EquationValue(equation, restore_basis(archive, basis))
    archive.fill(value, "value.")
    facts = dict(archive.header["facts"])
    if archive.version == 1:
        facts["status"] = status_of_version_1("" if facts.pop("converged") else facts["reason"])
    return FBSDESolution(value.requires_grad_(False), **facts)
