"""Each stage of the planner's search, on a problem and a seed that are missed without it."""

import pytest

import torch_fbsde as fb
from benchmarks.tasks import TASKS
from benchmarks.tasks.variations import variation
from torch_fbsde.methods import TrajectoryOptimisation
from torch_fbsde.planning.multi_start import MultiStart

pytestmark = pytest.mark.slow


def planned(problem, seed=0):
    solution = fb.solve(problem, method=TrajectoryOptimisation(), seed=seed)
    assert solution.converged
    return solution


@pytest.mark.parametrize(
    "name, seed",
    [
        pytest.param("ClampedBeam", 0, id="other routes"),
        pytest.param("LeeRamirez", 0, id="scales from the pilots"),
        pytest.param("DrugDisplacement", 2, id="scales from a plan"),
        pytest.param("SecretedProtein", 4, id="pilots among the detours"),
    ],
)
def test_the_best_known_plan_is_found(name, seed):
    task = TASKS[name]
    assert planned(task.problem(), seed).cost == pytest.approx(task.reference, rel=1e-3)


def test_bred_pilots_and_further_rounds_with_swung_plans_beat_the_published_optimum():
    task = TASKS["TwoTrailers"]
    assert planned(task.problem(), seed=1).cost < 0.98 * task.reference


def test_a_pilot_among_the_first_guesses_saves_a_round_of_detours(monkeypatch):
    runs, run = [], MultiStart.run
    monkeypatch.setattr(MultiStart, "run", lambda *given: runs.append(run(*given)))
    planned(TASKS["TwoLinks"].problem())
    assert len(runs) == 1


def test_the_path_under_the_resting_control_is_a_guess():
    problem = variation("pendulum", 6)
    assert planned(problem, seed=1).cost < 0.8 * fb.evaluate(problem, 0)[0]


def test_the_price_of_noise_bounds_a_share_that_has_no_limits():
    """Merton's share is a half. Without noise, a larger one would always be better."""
    solution = fb.solve(TASKS["Merton"].problem().replace(control_limits=None), iterations=10)
    assert float(solution.controller(0.0, [1.0])) == pytest.approx(0.5, abs=0.01)
