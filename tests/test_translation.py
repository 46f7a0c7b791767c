"""Translated code gives the machine's own bits. test_native_operations.py tries each operation."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_fbsde as fb
from tests.references import double, needs_compiler, randn
from tests.tiers import in_both_tiers, tier
from torch_fbsde._algebra.linalg import minimise_quadratic, outer, positive_part, rows_of
from torch_fbsde._native import Loop, call_exactly
from torch_fbsde._native.machine import machine

pytestmark = needs_compiler
TABLE, LIMITS = randn(9, 5, 5), double([[-0.5] * 5, [0.5] * 5])


@pytest.fixture(autouse=True)
def needs_translation():
    if not machine().seal(None, 0):
        pytest.skip("code is not translated on this processor")


def crowded(x, step, t, push):
    """It has more live values than registers, on both sides of calls, and on every level."""
    shared = positive_part(rows_of(TABLE, step) + TABLE[0].exp()) * t.cos()
    own = rows_of(TABLE, (4 + 4 * push[..., 0].tanh()).long())
    matrix = outer(x, x.sin()) @ own
    u = minimise_quadratic(matrix @ matrix.mT + torch.eye(5, dtype=x.dtype), push, LIMITS)
    following = (x @ shared + u + own[..., 0]).tanh()
    return following, matrix.atan2(shared) + own, shared.sum().expand_as(x[..., 0])


LOOPS = {layout: Loop(crowded, layout=layout) for layout in ("plain", "planar", "compact")}


@settings(max_examples=40)
@given(st.sampled_from(list(LOOPS)), st.integers(1, 40), st.integers(1, 9), st.integers(0, 3))
def test_any_lanes_steps_and_strides(layout, lanes, steps, order):
    push = [
        randn(steps, lanes, 5),
        randn(5, lanes, steps).permute(2, 1, 0),
        randn(1, lanes, 5).expand(steps, -1, -1),
        randn(steps, 2 * lanes, 10)[:, ::2, ::2],
    ][order]
    x, shared = randn(lanes, 5, seed=1), [torch.arange(steps), randn(steps, seed=2)]
    last, *_ = in_both_tiers(lambda: LOOPS[layout].scan([x], shared, [push], reverse=order == 1))
    for k in range(steps)[:: -1 if order == 1 else 1]:
        x = crowded(x, shared[0][k], shared[1][k], push[k])[0]
    torch.testing.assert_close(last, x)
    assert LOOPS[layout].is_native


@settings(max_examples=25)
@given(st.integers(1, 40), st.integers(1, 300))
def test_tiles_that_span_steps(lanes, steps):
    t, x = randn(steps), randn(steps, lanes, 3, seed=1)
    loop = Loop(lambda t, x: (t[..., None] * x.flip(-1),))
    (ours,) = in_both_tiers(lambda: loop.map([t], [x]))
    assert torch.equal(ours, t[:, None, None] * x.flip(-1)) and loop.is_native


@pytest.mark.parametrize("lane", [0, 6, 15, 18])
def test_an_index_out_of_range_is_found_in_any_lane(lane):
    rows = torch.zeros(1, 19, dtype=torch.long)
    rows[0, lane] = len(TABLE)
    loop = Loop(lambda k: (call_exactly(TABLE.index_select, 0, k),))
    loop.map([], [0 * rows])
    with tier(after=0) as made, pytest.raises(IndexError, match="past the end of a table"):
        loop.map([], [rows])
    assert made


@pytest.mark.parametrize(
    "problem, options",
    [
        (fb.systems.cartpole(dt=0.02), {}),
        (fb.systems.pendulum_noisy(dt=0.04), {"basis": fb.Spline(16)}),
    ],
)
def test_a_solve_does_not_depend_on_when_code_is_translated(problem, options):
    with tier(after=math.inf) as none:
        interpreted = fb.solve(problem, **options).history
    with tier(after=0) as made:
        assert fb.solve(problem, **options).history == interpreted
    assert made and all(each.address for each in made) and not none


def test_code_is_translated_only_once_it_has_run_for_long():
    x, loop = randn(100, 40), Loop(lambda x: (x.abs() - 1,))
    with tier(after=500) as made:
        for expected in (0, 0, 1, 1):
            assert torch.equal(loop.map([], [x])[0], x.abs() - 1) and len(made) == expected


def test_the_machine_runs_where_memory_cannot_be_made_executable(monkeypatch):
    monkeypatch.setattr(machine(), "seal", lambda start, size: start is None)
    x = randn(3, 40)
    with tier(after=0) as made:
        assert torch.equal(Loop(lambda x: (x * x,)).map([], [x])[0], x * x)
    assert {each.address for each in made} == {0}
