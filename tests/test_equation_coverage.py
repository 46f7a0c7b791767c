"""An FBSDE's value is refused far from its paths, and never where fresh paths go."""

import math
import pickle

import pytest
import torch

import torch_fbsde as fb
from benchmarks.tasks.equations import heston
from tests.commands import ROOT
from tests.references import black_scholes, call_option, double, randn
from tests.stored_runs import problem_of
from torch_fbsde import systems
from torch_fbsde.fbsde.forward import Forward
from torch_fbsde.problems.equation import Equation

pytestmark = pytest.mark.filterwarnings("ignore::torch_fbsde.ConvergenceWarning")
FAR = "(No path of the solve came near|the value holds from t =) .* extrapolate=True"


def rough(equation, **options):
    return fb.solve(equation, paths=512, iterations=1, step_bias=False, **options)


def basket(volatilities, x0, payoff=lambda x: (x.mean(-1) - 100).relu()):
    """Assets without interest, whose `volatilities` are (n, p)."""
    return fb.FBSDE(
        lambda t, x: 0 * x,
        lambda t, x: x[..., None] * double(volatilities),
        lambda t, x, y, z: 0 * y,
        payoff,
        x0,
        1.0,
        0.125,
    )


@pytest.fixture(scope="module")
def call():
    return fb.solve(call_option(100), tolerance=0.01)


@pytest.fixture(scope="module")
def put():
    return rough(systems.american_put(dt=0.1))


@pytest.mark.parametrize("t, allowed", [(0.0, 2.5), (0.12, 5.0)])
def test_an_early_value_is_about_right_or_refused(call, t, allowed):
    spots = torch.arange(10.0, 400, 5).double()
    is_covered = call.covers(t, spots[:, None])
    assert is_covered[(spots >= 70) & (spots <= 140)].all()
    for spot in spots[is_covered].tolist():
        price, _ = black_scholes(100, spot, horizon=1 - t)
        assert float(call.value(t, [spot])) == pytest.approx(price, abs=allowed)
    for spot in spots[~is_covered].tolist():
        with pytest.raises(ValueError, match=FAR):
            call.value(t, [spot])


@pytest.mark.parametrize("name", ["value", "z", "should_stop"])
@pytest.mark.parametrize("t, spot", [(0.0, 250.0), (0.5, 600.0), (-0.1, 100.0)])
def test_one_far_state_is_refused_unless_extrapolation_is_asked_for(put, name, t, spot):
    answer = getattr(put, name)
    with pytest.raises(ValueError, match=FAR):
        answer(t, [[100.0], [spot]])
    assert answer(t, [[100.0], [spot]], extrapolate=True).isfinite().all()


def test_exact_answers_are_given_anywhere(call, put):
    assert float(call.value(1.0, [5000.0])) == 4900
    assert float(call.z(1.0, [5000.0])) == pytest.approx(0.2 * 5000)
    assert not call.covers(1.1, [100.0])
    assert put.should_stop(1.0, [5000.0])
    assert not put.should_stop(0.55, [5000.0])
    barrier = rough(systems.down_and_out(dt=0.25))
    assert float(barrier.value(0.0, [1.0])) == 0
    assert barrier.covers(0.0, [[1.0], [500.0]]).tolist() == [True, False]


@pytest.mark.parametrize(
    "volatility, x0",
    [(0.2, [100.0]), (1.0, [100.0]), (0.2, torch.distributions.LogNormal(double([4.6]), 0.5))],
)
def test_exact_paths_are_covered_between_grid_times_too(volatility, x0):
    solution = rough(basket([[volatility]], x0))
    spread = 0.0 if isinstance(x0, list) else 0.5
    dt = 0.05
    moves = volatility * dt**0.5 * randn(20, 100_000, 1) - volatility**2 * dt / 2
    logs = torch.cat([spread * randn(1, 100_000, 1, seed=1), moves]).cumsum(0)
    times = dt * torch.arange(21).double()
    assert solution.covers(times[:, None], 100 * logs.exp()).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: heston(0.1),
        lambda: systems.coupled_sines(dim=2, dt=0.25),
        lambda: systems.down_and_out(x0=90.5, dt=0.1),
        lambda: basket([[0.2], [0.4]], [100.0] * 2),
        lambda: basket(
            0.2 * torch.eye(3), [100.0] * 3, lambda x: x[..., 0] + 300 * (x[..., 1] > 150)
        ),
    ],
    ids=["heston", "coupled", "few-survivors", "one-noise", "jump"],
)
def test_fresh_paths_are_covered(make):
    equation = make()
    solution = rough(equation)
    forward = Forward(Equation(equation).under(solution._value), "platen", "plain")
    with torch.no_grad():
        for cloud in forward.sample(100_000, None, 0, "fresh").backward():
            assert solution.covers(equation.times[cloud.span, None], cloud.states).all()


@pytest.mark.slow
def test_in_many_dimensions_the_paths_fill_a_shell():
    solution = fb.solve(systems.hjb100(dt=0.125), iterations=1, step_bias=False)
    for seed in range(10):
        assert solution.covers(0.5, randn(10_000, 100, seed=seed)).all()
    assert solution.covers(0.0, torch.zeros(100))
    for coordinate in (0.0, 3.5):
        with pytest.raises(ValueError, match="each of these coordinates, but not all at once"):
            solution.value(0.75, torch.full((100,), coordinate))


def test_correlated_assets_do_not_part():
    solution = rough(basket([[0.2, 0], [0.198, 0.028]], [100.0] * 2), basis=fb.Chebyshev(2))
    assert solution.covers(0.5, [[130.0, 130], [75, 75], [130, 75]]).tolist() == [True, True, False]


def test_a_state_without_noise_is_covered_along_its_own_path():
    equation = fb.FBSDE(
        lambda t, x: x * double([0, 1]),
        lambda t, x: double([[1], [0]]),
        lambda t, x, y, z: 0 * y,
        lambda x: x.prod(-1),
        [0.0, 0.1],
        times=[2.1, 2.2, 2.4, 2.6],
    )
    solution = rough(equation, basis=fb.Chebyshev(2))
    for t in (2.1, 2.15, 2.4, 2.55):
        assert solution.covers(torch.tensor(t), torch.tensor([0, 0.1 * math.exp(t - 2.1)]))
        assert not solution.covers(t, [0.0, 0.3])
    assert not solution.covers(0.0, [0.0, 0.1])


@pytest.mark.slow
def test_function_transforms_answer_and_refuse_alike(call):
    def price(x):
        return call.value(0.0, x)

    spots = double([[95], [105]])
    deltas = torch.func.vmap(torch.func.jacrev(price))(spots)
    assert deltas[:, 0].tolist() == pytest.approx(
        [black_scholes(100, s)[1] for s in (95, 105)], 0.03
    )
    assert float(torch.func.hessian(price)(double([100]))) == pytest.approx(0.01876, rel=0.1)
    times = double([0.0, 0.5])
    in_time = torch.func.vmap(call.value, in_dims=(0, None))
    torch.testing.assert_close(in_time(times, spots), call.value(times[:, None], spots))
    for transformed in (torch.func.vmap(price), torch.func.vmap(torch.func.jacrev(price))):
        with pytest.raises(ValueError, match=FAR):
            transformed(3 * spots)


def test_a_file_and_a_pickle_keep_the_record(put, tmp_path):
    put.save(tmp_path / "put")
    times = torch.linspace(0, 1, 14)[:, None]
    spots = torch.linspace(1, 600, 300)[:, None]
    loaded = fb.load(tmp_path / "put", equation=systems.american_put(dt=0.1))
    for twin in (loaded, pickle.loads(pickle.dumps(put))):
        assert torch.equal(twin.covers(times, spots), put.covers(times, spots))


def test_a_file_of_version_5_refuses():
    run = ROOT / "tests/data/v5/exercise"
    solution = fb.load(run / "solution.safetensors", equation=problem_of(run))
    assert solution.covers(0.0, [[100.0] * 3, [400.0] * 3]).tolist() == [True, False]
    with pytest.raises(ValueError, match=FAR):
        solution.value(0.0, [400.0] * 3)


def test_an_earlier_file_refuses_nothing_even_when_saved_again(tmp_path):
    run = ROOT / "tests/data/v4/barrier"
    earlier = fb.load(run / "solution.safetensors", equation=problem_of(run))
    earlier.save(tmp_path / "again")
    again = fb.load(tmp_path / "again", equation=problem_of(run))
    assert again.value(0.0, [900.0]) == earlier.value(0.0, [900.0])
    for solution in (earlier, again):
        with pytest.raises(ValueError, match="Solve the equation again"):
            solution.covers(0.0, [100.0])
