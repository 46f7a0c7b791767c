"""Problems from other collections reach their references, with default settings."""

import warnings

import pytest
import torch

import torch_fbsde as fb
from benchmarks.tasks import PUBLISHED, TASKS, UNSEEN

_SLOW = {"Parking", "RotaryPendulum", "FedBatch", "OrbitRaising", "Epidemic", *PUBLISHED, *UNSEEN}
_SLOW |= {"DoubleSlit"}  # Its noise calls for learning.
_SLOW -= {"Robbins", "Brachistochrone", "AlpRider"}
# docs/benchmarks.md says how these may miss.
_MISSED = {"FreeFlyingRobot", "Penicillin"}


@pytest.mark.parametrize(
    "name",
    [pytest.param(k, marks=[pytest.mark.slow] * (k in _SLOW)) for k in TASKS if k not in _MISSED],
)
def test_reference_is_reached(name):
    task = TASKS[name]
    solution = fb.solve(task.problem())
    allowed = (0.05 if task.risk else 0.01) * abs(task.reference) + 2 * solution.cost_stderr
    assert solution.converged and solution.cost <= task.reference + allowed
    for each in solution.violations:
        assert each.risk <= 0.023 if task.risk else each.worst < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SpaceStation", "ContainerCrane", "Isoperimetric"])
def test_rk4_reaches_the_optimum_in_continuous_time(name):
    solution = fb.solve(TASKS[name].problem(integrator="rk4"))
    assert solution.converged and not solution.advice
    assert solution.cost == pytest.approx(TASKS[name].continuous, rel=0.002)


@pytest.mark.long
def test_a_stiff_problem_is_solved_or_said_to_be_missed():
    task = TASKS["Penicillin"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = fb.solve(task.problem())
    if solution.converged:
        assert solution.cost <= task.reference + 0.01 * abs(task.reference)
        assert all(each.worst < 1e-6 for each in solution.violations)
    else:
        assert solution.reason and any(each.category is fb.ConvergenceWarning for each in caught)


@pytest.mark.slow
def test_a_robot_that_starts_sideways_to_one_axis():
    task = TASKS["FreeFlyingRobot"]
    solutions = [fb.solve(task.problem(), seed=seed) for seed in range(3)]
    assert all(each.converged and each.violations[0].worst < 1e-6 for each in solutions)
    assert min(each.cost for each in solutions) == pytest.approx(task.reference, rel=1e-4)


@pytest.mark.parametrize("domain", [None, (0.4, 2.0)])
@pytest.mark.slow
def test_mertons_share(domain):
    controller = fb.solve(TASKS["Merton"].problem(domain=domain)).controller
    shares = controller(torch.tensor([0.0, 0.5, 0.9]), torch.tensor([[1.0], [0.93], [1.1]]))
    assert (shares - 0.5).abs().max() < 0.02


@pytest.mark.slow
def test_double_slit_over_a_domain():
    """The optimum on a grid of states is 3.46."""
    solution = fb.solve(TASKS["DoubleSlit"].problem(domain=(-10, 10)))
    assert solution.converged and solution.cost < 1.03 * 3.46 + 2 * solution.cost_stderr
