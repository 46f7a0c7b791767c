"""The LightningModule and the training script."""

import os
import pickle
import re
import resource
import shutil
import signal
import subprocess
import sys
import zipfile

import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_fbsde as fb
from benchmarks.tasks.equations import cole_hopf
from tests.commands import ROOT, finish, launch, metrics, tensors, train, wait_for_iteration
from tests.references import call_option, double_integrator, randn
from torch_fbsde.methods import Girsanov

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
LONG = ["experiment=paper_pendulum", "figures=false"]


def trainer(folder, **options):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    return Trainer(default_root_dir=folder, **quiet, **options)


@pytest.mark.parametrize(
    "problem, options",
    [
        (fb.systems.pendulum(dt=0.02), {"method": Girsanov()}),
        (fb.systems.acrobot(), {}),
        (
            double_integrator(),
            {
                "basis": fb.Concat(fb.Chebyshev(1), fb.MLP(8, [])),
                "iterations": 3,
                "early_stopping": False,
            },
        ),
        (
            double_integrator(domain=(-2, 2)),
            {"basis": fb.Spline(12), "iterations": 3, "early_stopping": False},
        ),
        (double_integrator(domain=(-2, 2)), {"basis": fb.Radial(9), "iterations": 3, "paths": 128}),
        (call_option(100, 0.2), {"paths": 512, "iterations": 3}),
        (fb.systems.max_call(3, dates=4), {"paths": 1024, "iterations": 3}),
        (fb.systems.coupled_sines(2, dt=0.2), {"paths": 512, "iterations": 4}),
        (
            fb.systems.american_put(torch.distributions.Normal(100.0, 5.0), dt=0.2),
            {"paths": 512, "iterations": 3},
        ),
    ],
    ids=["local", "tracking", "learned", "spline", "wide learned"]
    + ["fbsde", "fbsde summaries", "fbsde coupled", "fbsde starts"],
)
@pytest.mark.slow
def test_an_epoch_is_an_iteration_and_resumes_exactly(problem, options, tmp_path):
    expected = fb.solve(problem, **options)
    checkpoints = ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    trainer(tmp_path, max_epochs=2, callbacks=[checkpoints, fb.Figures()]).fit(
        fb.FBSDEModule(problem, **options)
    )
    assert torch.load(tmp_path / "epoch=1.ckpt", weights_only=True)["torch_fbsde"]["version"] == 7
    module, resumed = fb.FBSDEModule(problem, **options), trainer(tmp_path, max_epochs=100)
    resumed.fit(module, ckpt_path=tmp_path / "epoch=0.ckpt")
    assert module.solution.history == expected.history and resumed.current_epoch == len(
        expected.history
    )
    assert module.solution.status == expected.status
    assert getattr(module.solution, "kind", None) == getattr(expected, "kind", None)
    x = problem.x0 + 0.1 * randn(3, len(problem.x0))
    values = (each.value(0.1, x, extrapolate=True) for each in (module.solution, expected))
    assert torch.equal(*values)


@pytest.mark.parametrize(
    "first, second",
    [(None, 1.0), (1.0, None), (1.0, 1.1), (lambda t, x: -x[..., :1], lambda t, x: -x[..., 1:])],
)
def test_a_changed_initial_control_is_noticed(first, second, tmp_path):
    def fit(control, **checkpoint):
        module = fb.FBSDEModule(double_integrator(), initial_control=control, method=Girsanov())
        trainer(tmp_path, max_epochs=1, callbacks=[ModelCheckpoint(tmp_path, "run")]).fit(
            module, **checkpoint
        )

    fit(first)
    fit(first, ckpt_path=tmp_path / "run.ckpt")
    with pytest.raises(ValueError, match="initial_control changed"):
        fit(second, ckpt_path=tmp_path / "run.ckpt")


def test_module_pickles_between_epochs(tmp_path):
    problem = fb.systems.pendulum(dt=0.02)
    module = pickle.loads(pickle.dumps(fb.FBSDEModule(problem, method=Girsanov())))
    trainer(tmp_path, max_epochs=2).fit(module)
    module = pickle.loads(pickle.dumps(module))
    trainer(tmp_path, max_epochs=100).fit(module)
    assert module.solution.history == fb.solve(problem, method=Girsanov()).history


def test_module_warns_when_it_ends_without_success(tmp_path):
    module = fb.FBSDEModule(fb.systems.pendulum(dt=0.1), method=Girsanov(), iterations=1)
    with pytest.warns(fb.ConvergenceWarning, match="Raise iterations"):
        trainer(tmp_path, max_epochs=5).fit(module)


@pytest.mark.parametrize("system, dt", [("pendulum_noisy", 3e-6), ("quadrotor", 4e-6)])
@pytest.mark.slow
def test_a_job_beyond_ulimit_is_refused(system, dt, tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (12 * 2**30,) * 2)

    _, err = train(tmp_path, f"system={system}", f"system.dt={dt}", code=2, preexec_fn=limit)
    assert re.search(r"would need about .* may use (\d|1[01])\.\d GB\. Raise dt", err)


@pytest.mark.slow
def test_version_1_checkpoint_and_config(tmp_path):
    (tmp_path / "checkpoints").mkdir()
    shutil.copy(
        ROOT / "tests/data/v1-checkpoint.ckpt", tmp_path / "checkpoints/iteration-000000.ckpt"
    )
    train(
        tmp_path, "resume=true", f"--config-path={ROOT / 'tests/data'}", "--config-name=v1-config"
    )
    assert metrics(tmp_path)["cost"] == pytest.approx(
        fb.solve(fb.systems.pendulum(dt=0.1)).cost, rel=1e-3
    )


@pytest.mark.slow
def test_main_job(tmp_path, train_here):
    folder = tmp_path / "résultats d'été (1)"
    out, err = train(folder, "system=pendulum", "seed=1")
    assert err == "" and "tensorboard --logdir" in out
    assert "methods    Girsanov, TrajectoryOptimisation\n" in out
    assert metrics(folder)["converged"] and metrics(folder)["cost"] == pytest.approx(
        65.81, rel=0.005
    )
    assert fb.load(folder / "controller.safetensors")(0.0, [3.14, 0]).shape == (1,)
    assert {path.name for path in (folder / "figures").iterdir()} == {
        "cost.png",
        "passes.png",
        "paths.png",
        "trajectories.png",
        "animation.gif",
    }
    events = EventAccumulator(str(folder / "tensorboard")).Reload()
    means, costs, gaps = (
        [event.value for event in events.Scalars(tag)]
        for tag in ("cost/mean", "cost/by_planner_pass", "solver/planner_gap")
    )
    assert means[0] > 2 * means[-1] and means[0] > means[1] > 1.01 * means[-1]
    assert costs[0] > 1.2 * costs[-1] and costs[-1] == pytest.approx(65.30, rel=0.002)
    assert gaps == sorted(gaps, reverse=True) and len(gaps) > 2
    tags = events.Tags()
    assert {
        "cost/mean",
        "cost/std",
        "value/predicted",
        "regression/residual",
        "regression/condition",
        "solver/step_size",
    } <= set(tags["scalars"])
    assert set(tags["images"]) == {
        f"figures/{name}" for name in ("animation", "cost", "passes", "paths", "trajectories")
    }

    before = (folder / "metrics.json").read_bytes(), (folder / "config.yaml").read_bytes()
    assert "already holds a run" in train_here(folder, "seed=1", code=2)
    assert "problem changed" in train_here(
        folder, "seed=1", "system.mass=1.01", "resume=true", code=2
    )
    assert before == ((folder / "metrics.json").read_bytes(), (folder / "config.yaml").read_bytes())


@pytest.mark.slow
def test_kills_and_interrupts_lose_nothing(tmp_path, train_here):
    train_here(tmp_path / "whole", *LONG)
    assert metrics(tmp_path / "whole")["cost"] == pytest.approx(65.81, rel=0.01)
    folder = tmp_path / "broken"
    for number, kind, code in [
        (1, signal.SIGKILL, -9),
        (4, signal.SIGINT, 130),
        (9, signal.SIGKILL, -9),
    ]:
        process = launch(
            folder,
            *LONG,
            "resume=true",
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
        )
        wait_for_iteration(process, folder, number)
        process.send_signal(kind)
        finish(process, code)
        if kind == signal.SIGINT:
            assert (
                fb.evaluate(fb.systems.pendulum(), fb.load(folder / "controller.safetensors"), 100)[
                    0
                ]
                < 80
            )
    train_here(folder, *LONG, "resume=true")
    assert metrics(folder) == metrics(tmp_path / "whole")
    torch.testing.assert_close(tensors(folder), tensors(tmp_path / "whole"), rtol=0, atol=0)


@pytest.mark.slow
def test_paper_cartpole(tmp_path, train_here):
    train_here(tmp_path, "experiment=paper_cartpole", "solver.iterations=10", "figures=false")
    assert metrics(tmp_path)["cost"] == pytest.approx(24.74, rel=0.02)


@pytest.mark.slow
def test_failure_exits_non_zero_and_keeps_its_controller(tmp_path):
    _, err = train(tmp_path, "method=girsanov", "solver.iterations=2", "figures=false", code=1)
    assert "did not converge" in err and not metrics(tmp_path)["converged"] and tensors(tmp_path)
    assert (metrics(tmp_path)["status"], metrics(tmp_path)["kind"]) == (
        "iteration_limit",
        "LookaheadPolicy",
    )


@pytest.mark.slow
def test_refused_write_is_a_clear_error(tmp_path):
    def small_files():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))

    _, err = train(
        tmp_path,
        "figures=false",
        code=2,
        preexec_fn=small_files,
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},
    )
    assert (
        "Cannot write" in err
        and "Traceback" not in err
        and not list(tmp_path.glob("checkpoints/*"))
    )


@pytest.mark.parametrize(
    "arguments, result, value, tolerance",
    [
        (["system=pendulum_noisy", "basis=spline"], "figures/value_and_policy.png", 79.98, 0.05),
        (
            ["system=hjb100", "system.dim=20", "solver.paths=2048"],
            "solution.safetensors",
            cole_hopf(20, 1),
            0.005,
        ),
    ],
)
@pytest.mark.slow
def test_other_kinds_of_run(arguments, result, value, tolerance, tmp_path, train_here):
    train_here(tmp_path, *arguments)
    assert (tmp_path / result).exists() and metrics(tmp_path)["value"] == pytest.approx(
        value, rel=tolerance
    )


@pytest.mark.slow
def test_wheel_works_outside_the_checkout(tmp_path):
    source = shutil.copytree(
        ROOT,
        tmp_path / "source",
        ignore=shutil.ignore_patterns(".*", "outputs", "build", "*.egg-info"),
    )
    subprocess.run(
        [sys.executable, "-m", "build", "-q", "--outdir", tmp_path, source],
        check=True,
        capture_output=True,
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    shipped = {path.relative_to(tmp_path / "site") for path in (tmp_path / "site").rglob("*")}
    wanted = [
        path.relative_to(ROOT)
        for pattern in ("*.py", "*.c", "*.h", "py.typed")
        for path in (ROOT / "torch_fbsde").rglob(pattern)
    ]
    wanted += ["torch_fbsde" / path.relative_to(ROOT) for path in (ROOT / "conf").rglob("*.yaml")]
    assert set(wanted) <= shipped and any(path.name == "LICENSE" for path in shipped)
    code = "from torch_fbsde.training import cli; assert 'site' in cli.CONFIGS.parts; cli.main()"
    train(
        tmp_path / "run",
        "figures=false",
        prefix=[sys.executable, "-c", code],
        cwd=tmp_path / "site",
    )
    assert metrics(tmp_path / "run")["cost"] == pytest.approx(65.81, rel=0.005)
