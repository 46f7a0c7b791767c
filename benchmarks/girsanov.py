"""`Girsanov` alone, from no guess and with its default settings."""

from __future__ import annotations

import functools
from typing import Any

import torch_fbsde as fb
from benchmarks.measure import one_thread, over_seeds, peak_megabytes, span, table
from benchmarks.tasks.wells import double_wells

_SEEDS = 5
_PENDULUM = "fb.systems.pendulum()"
_NOISY = "fb.systems.pendulum_noisy().replace(domain=None)"
_WELLS = "double_wells()"
# The problem and the options as Python, since memory is measured in a new process, and the optimum:
_CASES = [
    ("`cartpole`", "fb.systems.cartpole()", "", 24.74),
    ("`pendulum`", _PENDULUM, "", 65.81),
    ("`pendulum`", _PENDULUM, "basis=fb.MLP()", 65.81),
    ("`pendulum`", _PENDULUM, "basis=fb.MLP(), regressor=fb.GradientDescent()", 65.81),
    ("`pendulum`", _PENDULUM, "basis=fb.Radial()", 65.81),
    ("`pendulum`", _PENDULUM, "basis=fb.Fourier()", 65.81),
    ("`pendulum_noisy`", _NOISY, "", 79.98),
    ("`pendulum_noisy`", _NOISY, "basis=fb.MLP(learn=False)", 79.98),
    ("`pendulum_noisy`", _NOISY, "basis=fb.MLP()", 79.98),
    ("ten double wells", _WELLS, "", 2.178),
    ("ten double wells", _WELLS, "basis=fb.MLP(learn=False)", 2.178),
    ("ten double wells", _WELLS, "basis=fb.MLP()", 2.178),
]


@one_thread()
def girsanov() -> None:
    """The paper's iteration on each kind of basis."""
    row = table("Problem", "Options", "Optimum", "Cost on 5 seeds", "Converged", "Time", "MB")
    imports = "from benchmarks.tasks.wells import double_wells"
    for label, problem, options, optimum in _CASES:
        call = f"fb.solve, {problem}, method=fb.methods.Girsanov(), progress=False, {options}"
        names: dict[str, Any] = {"fb": fb, "double_wells": double_wells, "functools": functools}
        timing, solutions = over_seeds(eval(f"functools.partial({call})", names), _SEEDS)
        row(
            label,
            f"`{options.replace('fb.', '')}`" if options else "",
            str(optimum),
            span([solution.cost for solution in solutions], 3 if optimum < 10 else 2),
            sum(solution.converged for solution in solutions),
            timing,
            peak_megabytes(f"functools.partial({call})()", f"import functools\n{imports}"),
        )
