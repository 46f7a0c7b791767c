"""A program that was written against a release keeps working.

data/73de737/api.json is what `python -m tests.public_api` printed at that commit, without the
members that docs/architecture.md keeps for the package.
"""

import json

import pytest

import torch_fbsde as fb
from tests.commands import ROOT
from tests.public_api import exported
from tests.references import call_option, double_integrator

RELEASED = json.loads((ROOT / "tests/data/73de737/api.json").read_text())
COMMON = "seed basis regressor paths iterations tolerance early_stopping exploration device"
OPTIONS = {
    double_integrator: f"{COMMON} time_limit method target warmup initial_control",
    lambda: call_option(100): f"{COMMON} integrator scheme sampling control_variate step_bias",
}
CONFIGS = {
    "basis": "auto chebyshev chebyshev_tensor concat fourier mlp radial spline",
    "experiment": "cartpole_wide paper_cartpole paper_pendulum",
    "hydra/launcher": "resources slurm slurm_local",
    "regressor": "gradient_descent lstsq",
    "system": """acrobot allen_cahn100 american_put cart_storm cartpole cartpole_limited
        coupled_sines gym_double_pendulum gym_half_cheetah gym_mountain_car gym_pendulum
        gym_reacher hjb100 max_call pendulum pendulum_limited pendulum_noisy quadrotor
        quadrotor_gusts two_rates unicycle""",
    "trainer": "ddp default",
}


def breaks(then, now):
    """What a call that suited the parameters `then` may find wrong with those of `now`."""
    by_position = [[row for row in rows if row[1].startswith("POS")] for rows in (then, now)]
    faults = [f"{row[0]} is gone or has changed" for row in then if row not in now]
    if by_position[1][: len(by_position[0])] != by_position[0]:
        faults.append("the order has changed")
    needed = [row for row in now if row[2] is None and not row[1].startswith("VAR")]
    return faults + [f"{row[0]} is new and has no default" for row in needed if row not in then]


def test_released_names_keep_their_parameters():
    present = exported()
    assert RELEASED.keys() <= present.keys()
    found = {name: breaks(rows, present[name]) for name, rows in RELEASED.items() if rows}
    assert {name: faults for name, faults in found.items() if faults} == {}


def test_a_break_would_be_found():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert not breaks([a], [a, b])
    assert all(breaks([a, b], now) for now in ([a], [b, a], [a, [*b[:2], "2"]]))
    assert breaks([b], [b, a])


@pytest.mark.parametrize("make", OPTIONS, ids=["control", "fbsde"])
def test_released_options_are_accepted(make):
    options = dict.fromkeys(OPTIONS[make].split()) | {"paths": 1024, "tolerance": 0.05}
    assert fb.solve(make(), **options).converged


def test_released_config_groups_keep_their_choices():
    for group, names in CONFIGS.items():
        assert set(names.split()) <= {path.stem for path in (ROOT / "conf" / group).glob("*.yaml")}
