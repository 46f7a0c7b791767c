"""What released versions stored still loads and resumes.

Each folder of data/v1 to v4 and 73de737 is one run of the training script: its config, an early
checkpoint, and the result and metrics with which it ended. Commit 6295507 wrote those of v1, and
the last are named after the commit that wrote them.
"""

import json
import shutil

import pytest
import torch
import yaml

import torch_fbsde as fb
from tests.commands import ROOT, metrics, tensors
from torch_fbsde.storage.archive import read_archive
from torch_fbsde.training.config import build

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
RUNS = sorted((ROOT / "tests/data").glob("*/*/"))
every_run = pytest.mark.parametrize("run", RUNS, ids=lambda run: f"{run.parent.name}-{run.name}")


def test_every_kind_of_run_is_kept():
    first, second, third = (
        {run.name for run in RUNS if run.parent.name == f"v{k}"} for k in (1, 2, 3)
    )
    assert first == {"local", "tracking", "spline", "learned", "fbsde"}
    assert second == first | {"constrained", "minimising", "network"}
    assert third == {"exercise", "coupled", "chain", "free-rk4", "initial-control"}
    assert {run.name for run in RUNS if run.parent.name == "v4"} == {
        "barrier",
        "endless",
        "scheduled",
        "sensed",
    }
    latest = [run for run in RUNS if run.parent.name == "73de737"]
    kinds = {"local", "tracking", "linear", "learned", "wide", "initial_control", "fbsde"}
    assert {metrics(run)["kind"] for run in latest} == kinds
    files = {read_archive(next(run.glob("*.safetensors"))).kind for run in latest}
    assert files == {"controller", "initial_control", "learned", "linear", "minimising", "fbsde"}
    stored = (torch.load(next(run.glob("*.ckpt")), weights_only=True) for run in latest)
    methods = {each["torch_fbsde"]["state"]["method"] for each in stored}
    assert methods == {"local", "tightening", "wide", "learned", "equation"}


@every_run
def test_result_gives_the_stored_metrics(run):
    problem = build("system", yaml.safe_load((run / "config.yaml").read_text())["system"])
    stored = json.loads((run / "metrics.json").read_text())
    if isinstance(problem, fb.FBSDE):
        solution = fb.load(run / "solution.safetensors", equation=problem)
        assert float(solution.value(0.0, problem.x0)) == pytest.approx(stored["value"], rel=1e-9)
        assert (solution.converged, solution.value_stderr) == (
            stored["converged"],
            stored["value_stderr"],
        )
    else:
        paths = 256 if "simulator_calls" in stored else 10_000
        controller = fb.load(run / "controller.safetensors", sensor=problem.sensor)
        cost, _ = fb.evaluate(problem, controller, paths)
        assert cost == pytest.approx(stored["cost"], rel=1e-6)


def same(stored):
    """What equals `stored`, a part of the metrics, up to rounding."""
    if isinstance(stored, list):
        return [same(item) for item in stored]
    if isinstance(stored, dict):
        return {name: same(item) for name, item in stored.items()}
    return pytest.approx(stored, rel=1e-5) if isinstance(stored, float) else stored


def controls_along_paths(run, stored):
    """Those of the result in `run`, on the paths of the `stored` one."""
    problem = build("system", yaml.safe_load((stored / "config.yaml").read_text())["system"])
    ours, theirs = (fb.load(each / "controller.safetensors") for each in (run, stored))
    return ours(ours.times[:-1, None], fb.simulate(problem, theirs, 64).states[:-1])


AT_THE_CHECKPOINT = 120.6511860  # what commit 73de737 makes of its network's, with no more training


@pytest.mark.slow
def test_a_networks_checkpoint_holds_the_policy_that_the_release_had(tmp_path, command):
    run = ROOT / "tests/data/73de737/network"
    (tmp_path / "checkpoints").mkdir()
    shutil.copy(next(run.glob("*.ckpt")), tmp_path / "checkpoints")
    command("resume=true", "solver.iterations=13", f"--config-path={run}", "--config-name=config")
    assert metrics(tmp_path)["cost"] == pytest.approx(AT_THE_CHECKPOINT, rel=1e-6)


@every_run
@pytest.mark.slow
def test_checkpoint_resumes_to_the_stored_result(run, tmp_path, command):
    (tmp_path / "checkpoints").mkdir()
    shutil.copy(next(run.glob("*.ckpt")), tmp_path / "checkpoints")
    # This one is early in training, where rounding moves the next cost by half. So it is finished.
    more = ["solver.iterations=60"] * run.match("73de737/network")
    code, printed = command("resume=true", *more, f"--config-path={run}", "--config-name=config")
    assert code in (0, 1), printed
    stored, resumed = metrics(run), metrics(tmp_path)
    if more:
        assert resumed["converged"] and resumed["cost"] < stored["cost"]
        return
    if run.match("v1/tracking"):
        # Near limits the steps are no longer those of version 1. They must end as well.
        assert resumed["value"] == pytest.approx(stored["value"], rel=1e-3)
        assert resumed["cost"] < stored["cost"] + stored["cost_stderr"]
        return
    if run.match("*network"):  # Training in float32 goes its own way on another processor.
        assert (resumed["kind"], resumed["iterations"]) == (stored["kind"], stored["iterations"])
        assert resumed["cost"] == pytest.approx(stored["cost"], abs=4 * stored["cost_stderr"])
        return
    for name in stored.keys() - {"format_version", "converged", "reason"}:
        assert resumed[name] == same(stored[name]), name
    ours, theirs = tensors(tmp_path), tensors(run)
    if run.match("v2/constrained"):
        # Beside a wall, gains depend on the planner's last iterate. What they do must be the same.
        ours["gains"] = controls_along_paths(tmp_path, run)
        theirs["gains"] = controls_along_paths(run, run)
    torch.testing.assert_close(ours, theirs, rtol=1e-4, atol=1e-5)
