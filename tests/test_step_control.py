"""The decisions after a step, from numbers alone."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_fbsde.methods.girsanov.step_control import (
    CLOUD_RADII,
    STEP_SIZES,
    Backing,
    Fitted,
    StepControl,
)
from torch_fbsde.methods.stage import Progress
from torch_fbsde.methods.value_iteration.patience import Patience

NOTHING, SETTLED = Backing(False, False, False), Backing(True, True, False)


@pytest.mark.parametrize(
    "after, accepted",
    [(9, True), (10.05, True), (10.2, False), (math.inf, False), (math.nan, False)],
)
def test_a_worse_step_is_shortened(after, accepted):
    assert StepControl.accepts(10, after, 0.1) == accepted


@pytest.mark.parametrize("size", STEP_SIZES[1:])
def test_after_a_gain_the_next_iteration_first_tries_a_longer_step(size):
    control = StepControl()
    assert control.judge(10, 9, size, 0.1, NOTHING) == Progress.MOVING
    assert control.sizes()[0] > size and size in control.sizes()


@pytest.mark.parametrize("size", STEP_SIZES)
def test_only_a_long_step_shows_rest(size):
    control = StepControl()
    rests = control.judge(10, 9.95, size, 0.1, NOTHING) == Progress.AT_REST
    assert (rests, control.shrinks) == (size >= 0.5, size < 0.5)


@pytest.mark.parametrize(
    "before, after, backing, end",
    [
        (10, 20, SETTLED, Progress.AT_REST),
        (10, math.inf, SETTLED, Progress.AT_REST),
        (10, 10.3, Backing(False, False, True), Progress.AT_REST),
        (10, 20, Backing(False, False, True), Progress.STALLED),
        (10, 10.3, Backing(True, False, False), Progress.STALLED),
        (10, math.inf, NOTHING, Progress.FAILED),
        (math.inf, math.inf, SETTLED, Progress.FAILED),
    ],
)
def test_when_no_step_helps_the_clouds_tighten_to_an_end(before, after, backing, end):
    control, radii, seen = StepControl(), [], []
    for _ in CLOUD_RADII:
        radii.append(control.radius)
        seen.append(control.judge(before, after, STEP_SIZES[-1], 0.1, backing))
    assert seen == [Progress.MOVING] * 4 + [end] and radii == sorted(set(radii), reverse=True)


@given(st.floats(-1e3, 1e3), st.floats(0, 1e3), st.floats(0, 1e6))
def test_a_fitted_controller_never_gives_way_to_a_worse_one(cost, loss, slack):
    old, new = Fitted(cost, cost), Fitted(cost + loss, cost + loss)
    assert not StepControl.replaces(old, new, slack, 1e-3, fitted=True)


@pytest.mark.parametrize(
    "new, replaces",
    [((1.0005, 1), True), ((1.002, 1), False), ((0.9999, -5), False), ((0.4, -5), True)],
)
def test_the_first_fit_need_only_be_as_good(new, replaces):
    assert StepControl.replaces(Fitted(1, 1), Fitted(*new), 0.5, 1e-3, fitted=False) == replaces


def test_patience_counts_idle_steps_in_a_row():
    patience = Patience()
    seen = [patience.judge(improvement, 0.01, 2) for improvement in (0, 0.5, 0.005, -1)]
    assert seen == [Progress.MOVING] * 3 + [Progress.AT_REST]
