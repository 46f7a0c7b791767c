"""What solving a general FBSDE returns."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from torch_fbsde._algebra.differences import gradient_of
from torch_fbsde._core.arguments import as_count
from torch_fbsde._core.grid import ROUNDING, place_at, step_at
from torch_fbsde._core.limits import MAX_PATHS, require_memory
from torch_fbsde._core.mode import solver_mode
from torch_fbsde._core.status import Status
from torch_fbsde.fbsde.coverage import EquationCoverage
from torch_fbsde.fbsde.forward import Forward
from torch_fbsde.fbsde.greeks import Sensitivity, Shape
from torch_fbsde.fbsde.jumping import Leap
from torch_fbsde.fbsde.network import value_from
from torch_fbsde.fbsde.value import EquationValue
from torch_fbsde.policies.restore import restore_basis
from torch_fbsde.problems.equation import Equation
from torch_fbsde.problems.fbsde import FBSDE
from torch_fbsde.storage.archive import Allowance, Archive, Record, write_archive
from torch_fbsde.values.value import query

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class EquationPaths(NamedTuple):
    """`x` (N + 1, M, n), `y` (N + 1, M) and `z` (N + 1, M, p) at `times` (N + 1,)."""

    times: Tensor
    x: Tensor
    y: Tensor
    z: Tensor


class Bounds(NamedTuple):
    """Estimates of v(0, x0) under early exercise, with their standard errors.

    `lower` is what the stopping rule earns on fresh paths, and `upper` is the dual estimate.
    """

    lower: float
    upper: float
    lower_stderr: float
    upper_stderr: float

    @property
    def interval(self) -> tuple[float, float]:
        """Each moved outwards by three standard errors."""
        return self.lower - 3 * self.lower_stderr, self.upper + 3 * self.upper_stderr


class FBSDESolution:
    """The result of `solve` for an `FBSDE`.

    Attributes:
        value_stderr: The standard error of `value` at the start. It covers sampling noise, and
            neither the time step's bias nor what the basis cannot represent.
        step_bias: How far the time step raises that value, or None if this was not measured.
        value_error: Three standard errors and that bias together, or None without the bias.
        residual: How far Y and Z are from solving the equation: the root mean square of their
            errors in it, summed along fresh paths, as a part of the size of its terms. It is None
            if the solve failed or had no time to measure that, or for a file without it.
        bounds: With an obstacle, a lower and an upper estimate of that value. Otherwise None.
        status: Why the solve ended.
        converged: Whether successive estimates on fresh paths agreed with one another, and with
            the fit. If not, `reason` says why.
        history: One dictionary of figures per iteration.

    Examples:
        >>> solution = fb.solve(fb.systems.american_put(dt=0.25), paths=2048, tolerance=0.02)
        >>> round(float(solution.value(0.0, [100.0])))
        6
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
        bounds: Sequence[float] | None = None,
        bias: Sequence[float] | None = None,
        shape: Sequence[Any] | None = None,
        sensitivity: Sensitivity | None = None,
        coverage: EquationCoverage | None = None,
    ) -> None:
        """`correction` (1 + p) takes the fitted Y and Z at the start to their better estimates.

        `bias` is that of the time step, and its standard error.
        """
        self._value = value
        self._correction = correction
        self._integrator = integrator
        like = value.times
        self._sensitivity = sensitivity
        self._coverage = coverage
        self._shape: Any = shape and Shape(
            *(torch.as_tensor(part, dtype=like.dtype, device=like.device) for part in shape)
        )
        self.value_stderr = value_stderr
        self.history = history
        self.residual = history[-1].get("bellman_residual") if history else None
        self.status = Status(status)
        self.reason = reason
        self.converged = self.status == Status.CONVERGED
        self.bounds = Bounds(*bounds) if bounds else None
        self._bias = bias
        self.step_bias = bias[0] if bias else None
        self.value_error = abs(bias[0]) + 3 * math.hypot(value_stderr, bias[1]) if bias else None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_sensitivity": None}  # It belongs to the user's graph.

    def __repr__(self) -> str:
        parts = [f"status='{self.status}'", f"iterations={len(self.history)}"]
        equation = self._value.equation
        value = float(self.value(equation.times[0], equation.x0).detach())
        parts.append(f"value={value:.6g} ± {self.value_stderr:.2g}")
        if self.bounds:
            parts.append(f"bounds=({self.bounds.lower:.6g}, {self.bounds.upper:.6g})")
        return f"FBSDESolution({', '.join(parts)})" + (f"\n  {self.reason}" if self.reason else "")

    def plot(self, paths: int = 200, seed: int = 0) -> Figure:
        """A matplotlib figure of X, Y and Z along the paths of `sample`.

        Args:
            paths: How many to simulate.
            seed: Of the noise.

        Returns:
            The figure.
        """
        from torch_fbsde.figures.paths import equation_paths

        sampled, landed = marked_paths(self, paths, seed)
        return equation_paths(*sampled, landed, managed=True)

    def covers(self, t: Tensor | float, x: Any) -> Tensor:
        """Whether `value`, `z` and `should_stop` can be trusted, and so need no `extrapolate`.

        That is near the solve's paths, at the final time, and beyond a `stop`.

        Args:
            t: The time: a number, or (...).
            x: States (..., n).

        Returns:
            Booleans (...).

        Raises:
            ValueError: If the solution is from a file that does not record its paths.
        """
        if self._coverage is None:
            raise ValueError(
                "This solution's file has no record of where its paths went. Solve the equation "
                "again."
            )
        t, states, _ = query(t, x, self._value.times, self._value.state_dim)
        return self._coverage(t, states)

    def value(self, t: Tensor | float, x: Any, *, extrapolate: bool = False) -> Tensor:
        """The value v, which is Y. It is most accurate where paths from the start go.

        Args:
            t: The time: a number, or (...).
            x: States (..., n).
            extrapolate: Whether to answer even where `covers` is false.

        Returns:
            Y (...).

        Raises:
            ValueError: If a state is far from the solve's paths at its time.
        """
        t, states, dtype = query(t, x, self._value.times, self._value.state_dim)
        if self._coverage and not extrapolate:
            self._coverage.require(t, states)
        y = self._y(t, states)[0]
        if self._sensitivity and torch.is_grad_enabled():
            # What the fit itself reads of the parameters is no part of the value's gradient.
            direct = self._y(t.detach(), states.detach())[0]
            y = (
                y
                - (direct - direct.detach())
                + self._sensitivity(step_at(self._value.times, t), states)
            )
        return y.to(dtype)

    def _going_on(self, step: Tensor, x: Tensor) -> Tensor:
        fitted = self._value.y(step, x)
        x0 = self._value.equation.x0
        first = self._shape.blend(x - x0, self._value.y(0, x0), fitted) if self._shape else fitted
        return torch.where(step == 0, first + self._correction[0], fitted)

    def _y(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Y (...), and the share (...) in it of the corrected fit at the start."""
        value = self._value
        step, fraction = place_at(self._value.times, t)
        going_on = self._going_on(step, x)
        now = value.reflect(step, x, going_on)
        if value.equation.has_own_dates:  # Just after one of them, the choice has gone.
            now = now.where(fraction <= ROUNDING, going_on)
        share = (1 - fraction) * (step == 0) * (now == going_on)
        y = torch.lerp(now, value.at(step + 1, x), fraction)
        return value.equation.unless_stopped(t, x, y), share

    def z(self, t: Tensor | float, x: Any, *, extrapolate: bool = False) -> Tensor:
        """Z = Σᵀ∇v.

        Args:
            t: The time: a number, or (...).
            x: States (..., n).
            extrapolate: Whether to answer even where `covers` is false.

        Returns:
            Z (..., p).

        Raises:
            ValueError: If a state is far from the solve's paths at its time.
        """
        equation = self._value.equation
        t, states, dtype = query(t, x, equation.times, equation.state_dim)
        if self._coverage and not extrapolate:
            self._coverage.require(t, states)
        with solver_mode(), torch.enable_grad():
            t = t.clone()
            states = states.detach().clone().requires_grad_()
            y, share = self._y(t, states)
            gradient = gradient_of(y, states, keep_graph=False)
        z = equation.pull(equation.diffusion(t, states.detach(), y.detach()), gradient)
        return (z + share.unsqueeze(-1) * z.new_tensor(self._correction[1:])).to(dtype)

    def should_stop(self, t: Tensor | float, x: Any, *, extrapolate: bool = False) -> Tensor:
        """The stopping rule (...) at states (..., n): whether to take the obstacle now.

        It is false between exercise times, and true at the final time.

        Args:
            t: The time: a number, or (...).
            x: States (..., n).
            extrapolate: Whether to answer even where `covers` is false.

        Returns:
            Booleans (...).

        Raises:
            ValueError: If the equation has no obstacle, or if a state is far from the solve's
                paths at an exercise time.
        """
        value = self._value
        equation = self._value.equation
        if not equation.has_obstacle:
            raise ValueError("This FBSDE has no obstacle, so no path stops. Pass obstacle= to it.")
        t, states, _ = query(t, x, equation.times, equation.state_dim)
        step, fraction = place_at(self._value.times, t)
        has_choice = equation.dates[step] & (fraction <= ROUNDING)
        if self._coverage and not extrapolate:
            self._coverage.require(t, states, is_exact=~has_choice)
        obstacle = equation.obstacle(equation.times[step], states)
        better = obstacle > value.threshold(step, self._going_on(step, states))
        return (better & has_choice) | (fraction >= 1 - ROUNDING)

    def sample(self, paths: int = 1, seed: int = 0) -> EquationPaths:
        """Paths of X from the start, without any Girsanov drift, and Y and Z along them.

        They go on to the final time, whatever the rule of exercise says. One that is beyond its
        `stop` at a grid time stays there.

        Args:
            paths: How many to simulate.
            seed: Of the noise.

        Returns:
            `times` (N + 1,), `x` (N + 1, M, n), `y` (N + 1, M) and `z` (N + 1, M, p).

        Raises:
            ValueError: If the paths would not fit in memory.
        """
        return marked_paths(self, paths, seed)[0]

    @solver_mode()
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file, atomically. `load(path, equation=...)` reads it.

        Args:
            path: Of the file.

        Raises:
            OSError: If it cannot be written. An earlier file is then unharmed.
        """
        facts = [
            self._correction,
            self.value_stderr,
            self._integrator,
            self.status,
            self.reason,
            self.history,
            self.bounds,
            self._bias,
            self._shape and [part.tolist() for part in self._shape],
        ]
        header = {"value": self._value.layout(), "facts": dict(zip(_FACTS, facts, strict=True))}
        tensors = {f"value.{name}": tensor for name, tensor in self._value.state_dict().items()}
        tensors["fingerprint"] = self._value.equation.fingerprint()
        if self._coverage:
            tensors |= {f"coverage.{name}": part for name, part in self._coverage.tensors().items()}
        write_archive(path, Record("fbsde", header, tensors))


@solver_mode()
def marked_paths(
    solution: FBSDESolution, paths: int, seed: int
) -> tuple[EquationPaths, Tensor | None]:
    """Those of its `sample`, and if they may jump, whether each does (N, M) in each step."""
    value = solution._value  # noqa: SLF001
    equation = value.equation
    paths = as_count("paths", paths, 1, MAX_PATHS)
    what = f"Keeping {paths:,} paths"
    require_memory(equation.sample_numbers(paths), what, "Lower paths.", equation.device)
    forward = Forward(equation.under(value), solution._integrator, "plain")  # noqa: SLF001
    forward.favours_jumps = False
    clouds = list(forward.sample(paths, None, 0, seed).backward())[::-1]
    x = torch.cat([cloud.states for cloud in clouds])
    rows = list(zip(equation.times, x, strict=True))
    y = torch.stack([solution.value(*row, extrapolate=True) for row in rows])
    z = torch.stack([solution.z(*row, extrapolate=True) for row in rows]).nan_to_num(0, 0, 0)
    landed = None
    if equation.process:
        drives = torch.cat([cloud.drive for cloud in clouds if cloud.drive is not None])
        landed = (x[1:] != Leap.of(equation, drives).diffused).any(-1)
    return EquationPaths(equation.times.clone(), x, y, z), landed


_FACTS = (
    "correction",
    "value_stderr",
    "integrator",
    "status",
    "reason",
    "history",
    "bounds",
    "bias",
    "shape",
)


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
    with Allowance(archive):
        value = value_from(
            equation,
            archive.header["value"],
            lambda: EquationValue(equation, restore_basis(archive, basis)),
        )
    archive.fill(value, "value.")
    facts = archive.header["facts"]
    record = {
        name.removeprefix("coverage."): tensor
        for name, tensor in archive.tensors.items()
        if name.startswith("coverage.")
    }
    coverage = EquationCoverage(value, **record) if record else None
    return FBSDESolution(value.requires_grad_(False), **facts, coverage=coverage)
