"""Whether a solve has used the `basis` and the `regressor` that it was given."""

from __future__ import annotations

from torch_fbsde._core.status import Status, Verdict
from torch_fbsde.methods.built_in import BuiltIn
from torch_fbsde.methods.options import Options
from torch_fbsde.methods.outer_loop import Ending, OuterLoop


def unused_option(loop: OuterLoop, options: Options, chosen: Ending) -> Verdict | None:
    """Each must have had a fit accepted, and the `chosen` result must not be a bare plan."""
    stages = [*loop.earlier_stages(), loop.present_stage()]
    accepted = [stage.entry.options for stage in stages if _took_a_fit(stage)]
    asked = [options, *(entry.options for entry in loop.entries)]
    for each in asked:
        if each and each.own_fit and not any(each.fits_like(other) for other in accepted if other):
            return _verdict(each)
    if chosen.result.fitted or not isinstance(chosen.entry.method, BuiltIn):
        return None
    governing = chosen.entry.options or options
    return _verdict(governing) if governing.own_fit else None


def _took_a_fit(stage: Ending) -> bool:
    return any(record["step_size"] > 0 for record in stage.history)


def _verdict(options: Options) -> Verdict:
    return Verdict(
        Status.FIT_FAILED,
        f"No fit with your {options.own_fit} gave as good a controller as the one without it, "
        "which is the result. A regression near paths needs features that include a quadratic, as "
        "Concat(Chebyshev(2), ...) does, and cannot hold a constraint that binds. Give the problem "
        f"a domain, try more paths=, or leave the {options.own_fit} out.",
    )
