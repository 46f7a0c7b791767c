"""Stored controllers and solutions give the same answers, and checkpoints go on from their best.

Each folder of data/v1 to v7, 73de737 and 9492a8a/runs is a run of the command: its config, an
early checkpoint, and the result and metrics with which it ended. Commit 6295507 wrote those of v1,
and the last two are named after the commit that wrote them. data/write.py stores such runs. Every
`checkpoint.json` has the cost that commit 9492a8a found for the checkpoint's best controller.
"""

import json
import math
import shutil

import pytest
import torch

import torch_fbsde as fb
from tests.commands import ROOT, metrics
from tests.stored_runs import checkpoint_of, controls, double, load, problem_of, values_and_z
from torch_fbsde.migrations.files import upgraded_config
from torch_fbsde.storage.archive import VERSIONS, read_archive
from torch_fbsde.training.config import build
from torch_fbsde.training.module import CHECKPOINT_KEY, CHECKPOINT_VERSION

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
DATA = ROOT / "tests/data"
RUNS = sorted(config.parent for config in DATA.rglob("config.yaml"))
ANSWERED = [run for run in RUNS if (run / "answers.json").exists()]
FILES = [path for run in ANSWERED for path in sorted(run.glob("*.safetensors"))]
SOLUTIONS = [path for path in FILES if path.stem == "solution"]
VALUES = [path for path in FILES if path.stem == "value"]
CONTROLLERS = [path for path in FILES if path not in SOLUTIONS + VALUES]
FURTHER_ITERATIONS = 2  # of a resumed run: enough to use all of its state


def each(name, paths):
    ids = ["-".join(path.relative_to(DATA).with_suffix("").parts) for path in paths]
    return pytest.mark.parametrize(name, paths, ids=ids)


def answers_of(path):
    return json.loads(path.with_name("answers.json").read_text())[path.name]


def assert_same(ours, stored):
    # A policy that minimises by finite differences magnifies the processor's rounding.
    torch.testing.assert_close(ours, double(stored), rtol=1e-6, atol=1e-7)


def solver_part(run):
    return torch.load(checkpoint_of(run), weights_only=True)[CHECKPOINT_KEY]


def test_the_latest_version_of_every_format_has_a_file():
    archives = [read_archive(path) for path in DATA.rglob("*.safetensors")]
    kept = {(archive.kind, archive.version) for archive in archives}
    # A controller with parameters or a sensor holds its policy's record inside its own.
    inner = [archive.header["policy"] for archive in archives if "policy" in archive.header]
    inner += [archive.header["envelope"] for archive in archives if archive.kind == "envelope"]
    kept |= {(policy["kind"], policy["version"]) for policy in inner}
    assert set(VERSIONS.items()) - kept == set()
    assert CHECKPOINT_VERSION in {solver_part(run)["version"] for run in RUNS}


@each("path", CONTROLLERS)
def test_controller_gives_the_same_controls_up_to_the_horizon(path):
    stored = answers_of(path)
    calls = stored["within"]
    ours = controls(load(path, stored["needs"]), calls, stored["parameters"])
    assert_same(torch.stack(ours), [call["u"] for call in calls])


@each("path", CONTROLLERS)
def test_controller_gives_the_same_controls_past_the_horizon(path):
    stored = answers_of(path)
    calls = stored["within"] + stored["past_the_horizon"]  # A filter needs the earlier ones.
    ours = controls(load(path, stored["needs"]), calls, stored["parameters"])
    assert_same(torch.stack(ours), [call["u"] for call in calls])


@each("path", VALUES)
def test_value_gives_the_same_values(path):
    value = fb.load(path)
    for call in answers_of(path):
        assert_same(value(call["t"], double(call["x"])), call["value"])


@each("path", SOLUTIONS)
@pytest.mark.parametrize("states", ["near", "far"])
def test_solution_gives_the_same_values_and_z(path, states):
    solution = fb.load(path, equation=problem_of(path.parent))
    for call in answers_of(path)[states]:
        value, z = values_and_z(solution, call)
        assert_same(value, call["value"])
        assert_same(z, call["z"])


@each("run", [run for run in RUNS if run not in ANSWERED])
def test_result_gives_the_stored_metrics(run):
    problem = problem_of(run)
    stored = metrics(run)
    if isinstance(problem, fb.FBSDE):
        solution = fb.load(run / "solution.safetensors", equation=problem)
        assert float(solution.value(0.0, problem.x0)) == pytest.approx(stored["value"], rel=1e-9)
        assert solution.converged == stored["converged"]
        assert solution.value_stderr == stored["value_stderr"]
    else:
        paths = 256 if "simulator_calls" in stored else 10_000
        controller = fb.load(run / "controller.safetensors", sensor=problem.sensor)
        problem = problem.replace(integrator=problem.integrator or "euler")
        cost, _ = fb.evaluate(problem, controller, paths)
        assert cost == pytest.approx(stored["cost"], rel=1e-6)


@pytest.fixture
def resume(tmp_path, command):
    """Continues a stored run with the training command, and returns its metrics."""

    def continued(run, *overrides):
        (tmp_path / "checkpoints").mkdir()
        shutil.copy(checkpoint_of(run), tmp_path / "checkpoints")
        config = [f"--config-path={run}", "--config-name=config"]
        code, printed = command("resume=true", *overrides, *config)
        assert code in (0, 1), printed
        return metrics(tmp_path)

    return continued


@pytest.mark.slow
@each("run", [run for run in RUNS if (run / "controller.safetensors").exists()])
def test_checkpoint_goes_on_to_a_controller_no_worse_than_its_best(run, resume):
    done = len(solver_part(run)["state"]["history"])
    resumed = resume(run, f"solver.iterations={done + FURTHER_ITERATIONS}")
    best = json.loads((run / "checkpoint.json").read_text())
    bound = best["cost"]
    if problem_of(run).constraints:  # An early controller may be cheap because it breaks them.
        bound = max(bound, metrics(run)["cost"])
    error = math.hypot(best["cost_stderr"], resumed["cost_stderr"])
    rounding = 1e-6 * abs(bound)
    assert resumed["iterations"] >= done
    assert resumed["cost"] <= bound + 3 * error + rounding


@pytest.mark.slow
@each("run", [run for run in RUNS if (run / "solution.safetensors").exists()])
def test_checkpoint_of_an_fbsde_goes_on_to_its_value(run, resume):
    stored = metrics(run)
    resumed = resume(run)
    error = math.hypot(stored["value_stderr"], resumed["value_stderr"])
    assert resumed["value"] == pytest.approx(stored["value"], abs=3 * error)


@pytest.mark.slow
@pytest.mark.parametrize(
    "run, methods",
    [
        ("planned", ("TrajectoryOptimisation", "Girsanov")),
        ("preset", ("Girsanov", "TrajectoryOptimisation")),
    ],
)
def test_an_old_option_of_the_solve_leaves_no_method_of_the_run_out(
    run, methods, tmp_path, command
):
    """The first checkpoint is from the end of its plan, and the second from its first method."""
    run = DATA / "9492a8a/runs" / run
    checkpoint = torch.load(checkpoint_of(run), weights_only=True)
    settings = json.loads(checkpoint[CHECKPOINT_KEY]["settings"]) | {"exploration": 2.0}
    checkpoint[CHECKPOINT_KEY]["settings"] = json.dumps(settings)
    (tmp_path / "checkpoints").mkdir()
    torch.save(checkpoint, tmp_path / "checkpoints" / checkpoint_of(run).name)
    config = [f"--config-path={run}", "--config-name=config"]
    code, printed = command("resume=true", "solver.exploration=2", *config)
    assert code == 0 and f"methods    {', '.join(methods)}" in printed


def test_warmup_false_becomes_the_method_that_it_chose():
    def method_of(problem):
        config = {"format_version": 1, "solver": {"warmup": False}}
        return type(build("method", upgraded_config(config, problem)["method"])).__name__

    assert method_of(fb.systems.pendulum()) == "Girsanov"
    assert method_of(fb.systems.pendulum_noisy()) == "ValueIteration"
    assert method_of(fb.systems.soft_landing()) == "ValueIteration"
    assert method_of(fb.systems.unknown_motor()) == "ActorCritic"
