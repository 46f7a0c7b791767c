"""`Girsanov` alone, from no guess. The optima are those of plans or of dynamic programming."""

import math

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_fbsde as fb
from benchmarks.tasks.wells import double_wells, optimum_of_one
from tests.commands import metrics
from tests.references import double, double_integrator, randn
from torch_fbsde.methods import Auto, Girsanov, TrajectoryOptimisation
from torch_fbsde.parts.task import task_of

unfinished = pytest.mark.filterwarnings("ignore::torch_fbsde.ConvergenceWarning")


@pytest.mark.parametrize("masses", [(1.0, 0.1, 0.5), (0.8, 0.3, 0.7)])
def test_it_swings_a_cart_pole_up(masses):
    problem = fb.systems.cartpole(*masses, dt=0.02)
    solution = fb.solve(problem, method=Girsanov())
    assert solution.converged
    assert solution.cost < 1.01 * fb.solve(problem, method=TrajectoryOptimisation()).cost


@pytest.mark.slow
@unfinished
def test_the_branching_samples_are_what_finds_that_swing():
    assert fb.solve(fb.systems.cartpole(dt=0.02), method=Girsanov(first_samples=0)).cost > 50


@pytest.mark.slow
def test_the_papers_cart_pole_experiment_draws_its_figures(train_here, tmp_path):
    train_here(tmp_path, "experiment=paper_cartpole", "system.dt=0.02", "solver.iterations=12")
    planned = fb.solve(fb.systems.cartpole(dt=0.02), method=TrajectoryOptimisation())
    assert metrics(tmp_path)["cost"] < 1.02 * planned.cost
    assert {"trajectories", "cost"} <= {path.stem for path in tmp_path.glob("figures/*.png")}


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind, regressor",
    [(fb.MLP, None), (fb.MLP, fb.GradientDescent()), (fb.Radial, None), (fb.Fourier, None)],
)
def test_each_learnable_basis_swings_the_pendulum_up(kind, regressor):
    problem = fb.systems.pendulum(dt=0.02)
    solution = fb.solve(problem, method=Girsanov(), basis=kind(), regressor=regressor)
    assert solution.converged and solution.cost < 1.02 * 65.29
    assert any(isinstance(part, kind) for part in solution.value.basis.modules())


@pytest.mark.slow
def test_a_network_matches_value_iteration_under_heavy_noise():
    problem = fb.systems.pendulum_noisy(dt=0.04)
    solution = fb.solve(problem.replace(domain=None), method=Girsanov(), basis=fb.MLP())
    assert solution.converged and solution.cost < 1.03 * fb.solve(problem).cost


@pytest.mark.slow
@unfinished
def test_learned_features_find_ten_double_wells_and_frozen_ones_do_worse():
    problem = double_wells(dt=0.01)
    optimum = 3 * optimum_of_one(5, 3, 0.01) + 7 * optimum_of_one(1, 1, 0.01)
    learned, frozen = (
        fb.solve(problem, method=Girsanov(), basis=fb.MLP(learn=learn)) for learn in (True, False)
    )
    assert learned.converged and learned.cost < 1.03 * optimum
    assert frozen.cost - optimum > 2 * abs(learned.cost - optimum)


@pytest.mark.slow
def test_a_run_shows_what_its_basis_learns_and_saves_the_value(train_here, tmp_path):
    train_here(tmp_path, "system.dt=0.05", "basis=mlp", "basis.features=16", "basis.hidden=[]")
    tags = EventAccumulator(str(tmp_path / "tensorboard")).Reload().Tags()
    assert {"regression/held_out_residual", "basis/gradient_norm"} <= set(tags["scalars"])
    kinds = {tag.partition("/")[0] for tag in tags["histograms"]}
    assert kinds == {"basis_weights", "basis_gradients"}
    assert {"figures/features", "figures/value_and_policy"} <= set(tags["images"])
    value = fb.load(tmp_path / "value.safetensors")
    assert isinstance(value.basis, fb.MLP)
    assert value(0.0, [math.pi, 0]).item() == pytest.approx(metrics(tmp_path)["cost"], rel=0.05)


@pytest.mark.slow
def test_a_controller_on_learned_features_saves_and_exports(tmp_path):
    problem = double_integrator(dt=0.1)
    controller = fb.solve(problem, method=Girsanov(), basis=fb.MLP(8, [])).controller
    x = randn(5, 2)
    t = x[:, 0].abs() / 3
    controller.save(tmp_path / "controller")
    assert torch.equal(fb.load(tmp_path / "controller", problem.dynamics)(t, x), controller(t, x))
    controller.export(tmp_path / "controller.pt2")
    program = torch.export.load(tmp_path / "controller.pt2").module()
    torch.testing.assert_close(program(t, x), controller(t, x))


def test_one_wild_path_is_not_excused_by_its_own_standard_error():
    old = torch.ones(128, dtype=torch.float64)
    new = torch.cat([old[1:], double([1e9])])
    assert not task_of(double_integrator()).compare(new, old).is_no_loss()


@pytest.mark.slow
def test_a_settled_plan_stands_if_exploring_upsets_it():
    solution = fb.solve(fb.systems.acrobot(), method=Auto(learn=False))
    assert solution.converged and solution.methods[-1] == "Girsanov"


@pytest.mark.slow
@pytest.mark.parametrize("masses", [(2.0, 0.2, 1.0), (3.0, 0.3, 0.5)])
def test_trees_of_several_sizes_swing_up_a_long_pole_and_a_heavy_cart(masses):
    problem = fb.systems.cartpole(*masses, dt=0.01)
    planned = fb.solve(problem, method=TrajectoryOptimisation())
    assert fb.solve(problem, method=Girsanov()).cost < 1.01 * planned.cost


@pytest.mark.slow
def test_it_says_so_if_the_basis_never_matches_a_quadratic():
    with pytest.warns(fb.ConvergenceWarning, match="No fit on your basis"):
        solution = fb.solve(fb.systems.cartpole(dt=0.02), method=Girsanov(), basis=fb.Chebyshev(1))
    assert solution.status == "fit_failed"


def test_a_polynomial_of_a_higher_order_follows_the_search():
    solution = fb.solve(fb.systems.pendulum(dt=0.02), method=Girsanov(), basis=fb.Chebyshev(4))
    assert solution.converged and solution.cost < 1.01 * 65.29 and solution.value.basis.size == 15
