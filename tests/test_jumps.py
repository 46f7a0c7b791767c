"""Jumps, regimes and shocks that are not Gaussian, against closed forms and recursions."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from torch import distributions
from torch.distributions import Normal, Uniform

import torch_fbsde as fb
from benchmarks.tasks import shocks
from tests.commands import metrics
from tests.references import black_scholes, double, randn
from tests.test_deployment import compiled, needs_cc
from torch_fbsde.methods import ActorCritic, Auto, Girsanov, paper
from torch_fbsde.problems.marks import drawn, quadrature_of, table_of

slow = pytest.mark.slow
DT, STEPS = 0.05, 20


class Walker(fb.Dynamics):
    def __init__(self, noise=0.3):
        super().__init__(1, 1)
        self.noise = noise

    def drift(self, t, x, u):
        return u

    def diffusion(self, t, x):
        return x.new_full((1, 1), self.noise)


def shove(t, x, mark):
    return mark.unsqueeze(-1)


def stretch(t, x, mark):
    return x * mark.unsqueeze(-1)


KICKS = fb.Jumps(2.0, shove, Normal(0.5, 0.4))


def walker(jumps=KICKS, noise=0.3, **options):
    cost = fb.QuadraticCost(1, 1, 1)
    options = {"horizon": DT * STEPS, "dt": DT, "integrator": "euler"} | options
    return fb.ControlProblem(Walker(noise), cost, [1.0], jumps=jumps, **options)


def by_grid(rate, sizes, chances, aversion=0.0, stop=None):
    """The optimum of `walker` by dynamic programming, for jumps of these `sizes`."""
    x = np.linspace(-4, 8, 601)
    y = np.linspace(-4, 8, 2401)  # the mean after a step, before any jump
    weights = np.exp(-((x - y[:, None]) ** 2) / (2 * 0.3**2 * DT))
    weights /= weights.sum(1, keepdims=True)
    p = DT * rate(x)[:, None]
    value = x**2 / 2
    for _ in range(STEPS):
        value = value if stop is None else np.where(x >= stop[0], stop[1], value)
        calm = weights @ (np.exp(aversion * value) if aversion else value)
        shaken = sum(w * np.interp(y + e, y, calm) for e, w in zip(sizes, chances, strict=True))
        later = (1 - p) * calm + p * shaken
        later = np.log(later) / aversion if aversion else later
        value = DT * x**2 / 2 + ((y - x[:, None]) ** 2 / (2 * DT) + later).min(1)
    return float(np.interp(1.0, x, value))


def assert_costs(solution, best, slack=0.01):
    assert solution.converged
    cost, error = fb.evaluate(solution.problem, solution.controller, 20_000, seed=7)
    assert cost == pytest.approx(best, abs=slack * best + 2 * error)


MARKS = {
    "normal": Normal(1.0, 2.0),
    "gamma": distributions.Gamma(2.0, 3.0),
    "skewed": distributions.LogNormal(0.0, 0.7),
    "counts": distributions.Poisson(3.0),
    "many counts": distributions.Poisson(80.0),
    "vector": distributions.MultivariateNormal(torch.ones(2), torch.tensor([[1, 0.5], [0.5, 2]])),
    "batch": distributions.Exponential(torch.tensor([1.0, 2.0, 4.0])),
}


@pytest.mark.parametrize("marks", MARKS.values(), ids=MARKS)
def test_draws_and_quadratures_have_the_moments_of_the_marks(marks):
    table = table_of(marks)
    nodes, weights = quadrature_of(table, 8)
    draws = drawn(table, randn(400_000))
    mean = torch.tensordot(weights, nodes, 1)
    variance = torch.tensordot(weights, (nodes - mean) ** 2, 1)
    for found in (mean, draws.mean(0)):
        assert ((found - marks.mean).abs() < 0.01 * marks.stddev).all()
    for found in (variance, draws.var(0)):
        assert ((found / marks.variance - 1).abs() < 0.03).all()


@pytest.mark.parametrize("name", ["vector", "batch", "gamma"])
def test_a_table_has_the_stated_mean(name):
    nodes, weights = quadrature_of(table_of(MARKS[name]), 8)
    error = torch.tensordot(weights, nodes, 1) - MARKS[name].mean
    assert (error.abs() < 2e-4 * MARKS[name].stddev).all()


def test_many_labels_are_never_averaged():
    nodes, weights = quadrature_of(table_of(distributions.Categorical(torch.ones(50))), 8)
    assert nodes.tolist() == list(range(50))
    assert weights.tolist() == pytest.approx([0.02] * 50, abs=1e-3)


def test_a_parameter_of_another_name_gets_what_is_left():
    jumps = fb.Jumps(1 / DT, lambda t, x, size, u: size[..., None] + 0 * u, Uniform(1.0, 1.001))
    assert float(fb.simulate(walker(jumps, noise=0.0), 0).states[1]) == pytest.approx(2, abs=0.01)


def test_marks_that_are_categories_index_a_table():
    sizes = double([-1, 0.5, 3])
    marks = distributions.Categorical(torch.tensor([0.2, 0.7, 0.1]))
    problem = walker(fb.Jumps(1 / DT, lambda t, x, mark: sizes[mark, None], marks), noise=0.0)
    steps = fb.simulate(problem, 0, 5000).states.diff(dim=0)
    shares = [float(((steps - size).abs() < 1e-9).double().mean()) for size in sizes]
    assert shares == pytest.approx([0.2, 0.7, 0.1], abs=0.006) and sum(shares) == pytest.approx(1)


@pytest.mark.parametrize("paths", [1, 4000])
def test_the_number_of_jumps_on_a_path_is_binomial(paths):
    problem = walker([fb.Jumps(4.0, lambda t, x: x.new_ones(1))], noise=0.0)
    seeds = range(300 if paths == 1 else 1)
    counts = torch.cat([fb.simulate(problem, 0, paths, k).states[-1, :, 0] - 1 for k in seeds])
    assert float(counts.mean()) == pytest.approx(STEPS * 0.2, abs=5 / len(counts) ** 0.5)
    assert float(counts.var()) == pytest.approx(STEPS * 0.2 * 0.8, abs=14 / len(counts) ** 0.5)


@pytest.fixture(scope="module")
def stretched():
    return fb.solve(walker(fb.Jumps(2.0, stretch, Normal(0.5, 0.4))))


def riccati_gain(rate, mean, deviation):
    """At the start, under jumps in proportion to the state."""
    p, first, second = 1.0, DT * rate * mean, DT * rate * (mean**2 + deviation**2)
    for _ in range(STEPS):
        gain = p * (1 + first) / (1 + DT * p)
        p = DT + p * (1 + 2 * first + second) - DT * p * (1 + first) * gain
    return gain


@pytest.mark.parametrize("seed", range(3))
def test_long_tails_do_not_make_a_solve_reject_the_exact_gain(seed):
    solution = fb.solve(walker(fb.Jumps(3.0, stretch, Normal(0.0, 0.9))), seed=seed)
    assert solution.converged
    assert float(solution.controller(0.0, [1.0])) == pytest.approx(-riccati_gain(3, 0, 0.9), 1e-3)


@slow
def test_a_family_weighs_the_variance_of_its_jumps():
    jumps = fb.Jumps(3.0, lambda t, x, mark, *, k: (k * mark)[..., None] * x, Normal(0.0, 1.0))
    controller = fb.solve(walker(jumps, parameters={"k": Uniform(0.3, 0.7)})).controller
    gain = riccati_gain(3, 0, 0.6)
    assert gain > 1.4 * riccati_gain(0, 0, 0)
    assert float(controller(0.0, [1.0], k=0.6)) == pytest.approx(-gain, rel=0.1)


@slow
@pytest.mark.filterwarnings("ignore::torch_fbsde.AccuracyWarning")
def test_two_demands_are_weighed_together():
    """Their sum has a triangular density, whose 80% quantile is the level to order up to."""
    half = fb.Jumps(1.0, lambda t, x, mark: -mark.unsqueeze(-1), Uniform(0.0, 5.0))
    solution = fb.solve(shocks.uniform_demand().replace(jumps=[half, half]))
    assert solution.converged
    assert float(solution.controller(0.0, [0.0])) == pytest.approx(10 - 10**0.5, abs=0.2)


def test_jumps_in_proportion_to_the_state_give_riccatis_gain(stretched):
    gain = riccati_gain(2, 0.5, 0.4)
    assert stretched.converged and stretched.methods[-1] == "Girsanov"
    assert float(stretched.controller(0.0, [1.0])) == pytest.approx(-gain, rel=1e-3)


@given(seed=st.integers(0, 10_000), step=st.integers(0, STEPS - 1))
@settings(max_examples=8, deadline=None, derandomize=True)
def test_no_control_depends_on_a_jump_that_has_not_happened(stretched, seed, step):
    def from_then_on(t, x):
        return (t > (step - 0.5) * DT) / DT

    problem = stretched.problem
    first, second = (
        fb.simulate(problem.replace(jumps=[*problem.jumps, more]), stretched.controller, 8, seed)
        for more in (
            fb.Jumps(from_then_on, lambda t, x, size=size: size + 0 * x) for size in (0.0, 1.0)
        )
    )
    assert torch.equal(first.controls[: step + 1], second.controls[: step + 1])
    assert (first.states[step + 1] != second.states[step + 1]).all()


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=slow), pytest.param(2, marks=slow)])
def test_a_plant_with_regimes_follows_the_coupled_riccati_recursion(seed):
    best, gains = shocks.coupled_riccati()

    def optimal(t, x):
        own = double(gains[round(float(t.flatten()[0]) / DT)])[x[..., 2].round().long()]
        return (own @ x[..., :2, None])[..., 0]

    problem = shocks.regimes()
    solution = fb.solve(problem, seed=seed)
    cost, error = fb.evaluate(problem, optimal)
    assert solution.converged and cost == pytest.approx(best, abs=3 * error)
    assert fb.evaluate(problem, solution.controller)[0] == pytest.approx(cost, rel=0.002)


@slow
@pytest.mark.filterwarnings("ignore::torch_fbsde.AccuracyWarning")
def test_an_inventory_orders_up_to_the_newsvendors_level():
    solution = fb.solve(shocks.uniform_demand())
    assert_costs(solution, shocks.LEAST_STOCKING_COST, 0.002)
    for t, stock in ((0.0, 0.0), (3.0, -1.0), (9.0, 5.0)):
        level = stock + float(solution.controller(t, [stock]))
        assert level == pytest.approx(shocks.ORDER_LEVEL, abs=0.1)


def best_share(crash):
    """`crash` is what crashes add to the growth of E x⁻² per year, at a share in the stock."""
    return optimize.minimize_scalar(lambda u: -0.16 * u + 0.12 * u**2 + crash(u), bounds=(0, 1)).x


def test_an_investor_allows_for_crashes():
    solution = fb.solve(fb.systems.crashes())
    best = best_share(lambda u: 0.1 / (1 - 0.4 * u))
    assert solution.converged and best < 0.5
    assert float(solution.controller(0.0, [1.0])) == pytest.approx(best, abs=0.02)


def test_a_rare_crash_needs_no_luck_to_be_seen():
    crash = fb.Jumps(0.01, lambda t, x, u: -0.7 * x * u)
    solution = fb.solve(fb.systems.crashes(horizon=1.0).replace(jumps=crash))
    best = best_share(lambda u: 0.01 * (1 - 0.7 * u) ** -2)
    assert solution.converged and best < 0.5
    assert float(solution.controller(0.0, [1.0])) == pytest.approx(best, abs=0.02)


def hazard(x):
    return 6 / (1 + math.e ** (-6 * (x - 0.5)))


@slow
@pytest.mark.parametrize(
    "method", [Auto(), ActorCritic(), Girsanov(basis=fb.MLP(16, [16]))], ids=repr
)
def test_a_policy_keeps_away_from_where_jumps_are_likely(method):
    jumps = fb.Jumps(lambda t, x: hazard(x[..., 0]), lambda t, x: x.new_ones(1))
    assert_costs(fb.solve(walker(jumps), method=method), by_grid(hazard, [1.0], [1.0]), 0.02)


COIN = fb.Jumps(1.0, lambda t, x, mark: 2 * mark[..., None] - 0.5, distributions.Bernoulli(0.3))


@slow
@pytest.mark.parametrize(
    "options, reference",
    [
        ({"risk_aversion": 0.1}, {"aversion": 0.1}),
        ({"domain": (-2, 3)}, {}),
        (
            {"stop": lambda t, x: 2 - x[..., 0], "stop_cost": lambda t, x: 8 + 0 * t},
            {"stop": (2, 8)},
        ),
    ],
    ids=["aversion", "domain", "stop"],
)
def test_it_combines_with(options, reference):
    best = by_grid(np.ones_like, [-0.5, 1.5], [0.7, 0.3], **reference)
    assert_costs(fb.solve(walker(COIN, **options)), best)


@slow
def test_a_constraint_keeps_its_risk():
    wall = fb.StateLimits([None], [1.8], risk=0.1)
    solution = fb.solve(walker(constraints=[wall], control_limits=(-6, 6)))
    free = fb.solve(walker()).controller
    ours, theirs = (fb.simulate(walker(), c, 20_000, 5).states for c in (solution.controller, free))
    risks = [float((x.amax(0) > 1.8).double().mean()) for x in (ours, theirs)]
    assert solution.converged and risks[0] < 0.11 < risks[1]


def test_without_a_horizon_the_mean_jump_is_fed_forward():
    problem = walker().replace(cost=fb.QuadraticCost(1, 1), horizon=math.inf, dt=DT, discount=0.5)
    kept, p, slope = math.exp(-0.5 * DT), 0.0, 0.0
    for _ in range(2000):  # v = ½ p x² + slope x, under jumps whose mean is 0.05 a step
        damped = kept / (1 + kept * p * DT)
        p, slope = DT + damped * p, damped * (slope + 0.05 * p)
    expected = -(p - DT + slope)
    assert float(fb.solve(problem).controller(0.0, [1.0])) == pytest.approx(expected, rel=1e-3)


def test_a_jump_reads_a_told_parameter():
    jumps = fb.Jumps(2.0, lambda t, x, *, size: size.unsqueeze(-1))
    problem = walker(jumps, parameters={"size": Uniform(0.0, 1.0)})
    controller = fb.solve(problem).controller
    own = fb.solve(walker(fb.Jumps(2.0, lambda t, x: 0.8 + 0 * x))).controller(0.0, [1.0])
    assert float(controller(0.0, [1.0], size=0.8)) == pytest.approx(float(own), rel=0.01)


def test_an_environment_jumps():
    env = fb.rl.make_env(walker(fb.Jumps(1 / DT, shove, Uniform(1.0, 2.0)), noise=0.0))
    path = [env.reset(seed=0)[0], *(env.step(np.zeros(1))[0] for _ in range(STEPS))]
    moves = np.diff(np.concatenate(path))
    assert moves.min() > 1 and moves.max() < 2 and moves.std() > 0.15


def test_a_file_asks_for_its_jumps(stretched, tmp_path):
    path, problem = tmp_path / "c.safetensors", stretched.problem
    stretched.controller.save(path)
    loaded = fb.load(path, Walker(), jumps=problem.jumps)
    assert torch.equal(loaded(0.3, [0.7]), stretched.controller(0.3, [0.7]))
    with pytest.raises(ValueError, match=r"Pass jumps=problem\.jumps"):
        fb.load(path, Walker())
    with pytest.raises(ValueError, match="its jumps do"):
        fb.load(path, Walker(), jumps=KICKS)


@slow
@needs_cc
def test_exports_weigh_the_jumps(stretched, tmp_path):
    for name in ("law.c", "law.onnx", "law.pt2"):  # Each is compared as it is written.
        stretched.controller.export(tmp_path / name, dtype=torch.float64)
    law = compiled(tmp_path / "law.c", torch.float64, 1)
    torch.testing.assert_close(law(0.3, double([0.7])), stretched.controller(0.3, double([0.7])))


@slow
@pytest.mark.filterwarnings("ignore::torch_fbsde.ConvergenceWarning")
def test_the_command_line_resumes_and_notices_other_jumps(train_here, tmp_path):
    whole, cut = tmp_path / "whole", tmp_path / "cut"
    train_here(whole, "system=crashes")
    train_here(cut, "system=crashes", "solver.iterations=1", code=1)
    train_here(cut, "system=crashes", "system.rate=0.2", "resume=true", code=2)
    train_here(cut, "system=crashes", "resume=true")
    assert metrics(cut)["cost"] == metrics(whole)["cost"]
    controller = fb.load(cut / "controller.safetensors", jumps=fb.systems.crashes().jumps)
    assert 0.3 < controller(0.0, [1.0]) < 0.5


def test_a_figure_marks_where_paths_land():
    solution = fb.solve(walker(fb.Jumps(0.3, lambda t, x: 5 + 0 * x)))
    (marks,) = (each for each in solution.plot().axes[0].lines if each.get_label() == "jump")
    assert len(marks.get_ydata()) >= 4 and min(marks.get_ydata()) > 4


def test_gradients_pass_through_an_effect_but_not_a_rate():
    class Shift(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.size = torch.nn.Parameter(double(0.5))

        def forward(self, t, x):
            return self.size + 0 * x

    effect = Shift()
    ends = fb.simulate(walker(fb.Jumps(2.0, effect)), 0, 1000, differentiable=True).states[-1]
    assert float(torch.autograd.grad(ends.mean(), effect.size)[0]) == pytest.approx(2, rel=0.01)
    with pytest.raises(ValueError, match="rate of a jump"):
        fb.simulate(walker(fb.Jumps(lambda t, x: 1 + 0 * t, effect)), 0, differentiable=True)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: fb.Jumps(-1, shove, Normal(0, 1)), "rate is -1"),
        (lambda: fb.Jumps(21, lambda t, x: x), r"lower dt to below 0\.04762"),
        (lambda: fb.Jumps(lambda t, x: 0.5 - t, lambda t, x: x), "Clamp it at 0"),
        (lambda: fb.Jumps(lambda t, x: x, lambda t, x: x), "rate returned shape"),
        (lambda: fb.Jumps(1, lambda t, x: x[..., 0]), "effect returned shape"),
        (lambda: fb.Jumps(1, shove, Normal(torch.zeros(2), 1)), r"marks of shape \(\.\.\., 2\)"),
        (lambda: fb.Jumps(1, shove), "pass marks="),
        (lambda: fb.Jumps(1, lambda t, x: x, Normal(0, 1)), "must take mark"),
        (lambda: fb.Jumps(1, shove, [0.1, 0.2]), "Pass a torch.distributions"),
        (lambda: fb.Jumps(1, lambda t, x: torch.randn_like(x)), "draws random numbers"),
        (lambda: 0.5, "Pass Jumps"),
    ],
)
def test_bad_jumps_are_refused_with_the_fix(make, message):
    with pytest.raises(ValueError, match=message):
        walker(make())


def test_a_rate_that_is_too_high_only_along_the_paths_is_refused():
    jumps = fb.Jumps(lambda t, x: 100 * (x[..., 0] - 1).abs(), lambda t, x: 0.01 + 0 * x)
    with pytest.raises(ValueError, match="lower dt"):
        fb.solve(walker(jumps), method=Auto(learn=False))


def test_the_paper_refuses_them():
    with pytest.raises(ValueError, match="has jumps"):
        paper.solve(walker())


def call(jumps, drift=0.05, **options):
    """On the logarithm of a price, whose steps are exact."""
    return fb.FBSDE(
        lambda t, x: torch.full_like(x, drift - 0.02),
        lambda t, x: torch.full_like(x, 0.2),
        lambda t, x, y, z: -0.05 * y,
        lambda x: (x[..., 0].exp() - 100).relu(),
        [math.log(100)],
        1.0,
        DT,
        noise="diagonal",
        jumps=jumps,
        **options,
    )


def by_series(rate, mean, spread):
    """Merton's, for a binomial number of jumps."""
    total = 0.0
    for k in range(STEPS + 1):
        chance = math.comb(STEPS, k) * (rate * DT) ** k * (1 - rate * DT) ** (STEPS - k)
        spot = 100 * math.exp(k * (mean + spread**2 / 2))
        total += chance * black_scholes(100, spot, volatility=math.sqrt(0.04 + k * spread**2))[0]
    return total


@pytest.mark.parametrize(
    "rate, mean, spread",
    [
        (1.0, -0.1, 0.15),
        pytest.param(1e-3, 3.0, 0.1, marks=slow),
        pytest.param(20, 0, 0.05, marks=slow),
    ],
    ids=["usual", "rare", "at every step"],
)
def test_a_call_has_the_value_of_mertons_series(rate, mean, spread):
    equation = call(fb.Jumps(rate, shove, Normal(float(mean), spread)))
    solution = fb.solve(equation, tolerance=2e-3)
    value = float(solution.value(0.0, equation.x0))
    assert solution.converged and value == pytest.approx(by_series(rate, mean, spread), rel=0.005)
    moves = solution.sample(2000).x.diff(dim=0)
    assert float(moves.mean()) == pytest.approx(DT * (0.03 + rate * mean), abs=1.5e-3)


@slow
def test_an_american_put_has_the_value_of_a_grid(tmp_path):
    equation = shocks.put_with_jumps()
    solution = fb.solve(equation)
    best = shocks.put_by_grid()
    value = solution.value(0.0, equation.x0)
    assert solution.converged and float(value) == pytest.approx(best, rel=0.003)
    assert solution.bounds.interval[0] < best < solution.bounds.interval[1] < 1.01 * best
    solution.save(tmp_path / "put")
    assert fb.load(tmp_path / "put", equation=equation).value(0.0, equation.x0) == value
    assert any(line.get_label() == "jump" for line in solution.plot().axes[0].lines)


@slow
def test_a_path_that_jumps_over_a_boundary_is_paid_where_it_lands():
    """The value of a martingale that stops is its start, if every overshoot is counted."""
    equation = fb.FBSDE(
        lambda t, x: torch.full_like(x, 1.0),
        lambda t, x: torch.full_like(x, 0.5),
        lambda t, x, y, z: 0 * y,
        lambda x: x[..., 0],
        [0.5],
        1.0,
        0.01,
        noise="diagonal",
        stop=lambda t, x: x[..., 0],
        jumps=fb.Jumps(1.0, shove, Uniform(-2.0, 0.0)),
    )
    assert float(fb.solve(equation, paths=8192).value(0.0, [0.5])) == pytest.approx(0.5, abs=0.01)


@slow
def test_a_price_has_a_gradient_in_the_rate():
    rate = double(1.0).requires_grad_()
    equation = call(fb.Jumps(lambda t, x: rate + 0 * t, shove, Normal(-0.1, 0.15)))
    value = fb.solve(equation, differentiable=True).value(0.0, equation.x0)
    exact = (by_series(1.01, -0.1, 0.15) - by_series(0.99, -0.1, 0.15)) / 0.02
    assert float(torch.autograd.grad(value, rate)[0]) == pytest.approx(exact, rel=0.1)
