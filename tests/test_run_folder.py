"""A run's folder under overwriting, full disks and Slurm."""

import os
import resource
import shutil
import signal

import lightning
import pytest
import torch
import yaml
from fsspec.implementations.memory import MemoryFileSystem
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import api_pb2, metadata

import torch_fbsde as fb
from tests.commands import finish, launch, metrics, tensors, train, wait_for_iteration
from torch_fbsde.api.control_run import ControlRun
from torch_fbsde.methods import Girsanov

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
QUICK = ["system.dt=0.1"]
LONGER = [*QUICK, "system.mass=1.2", "method=girsanov"]
SLURM = {"SLURM_NTASKS": "1", "SLURM_JOB_NAME": "job", "SLURM_JOB_ID": "7"}
SLURM |= dict.fromkeys(("SLURM_PROCID", "SLURM_LOCALID", "SLURM_NODEID"), "0")


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path: path.read_bytes() for path in files if "replacement" not in path.parts}


@pytest.fixture
def steps(monkeypatch):
    """The iterations that have begun. The one that is put in `steps.failing` dies half-way."""

    class Steps(list):
        failing = None

    begun, step = Steps(), ControlRun.step

    def counted(run):
        begun.append(len(run.history))
        record = step(run)
        if begun[-1] == begun.failing:
            raise OSError("The node is gone.")
        return record

    monkeypatch.setattr(ControlRun, "step", counted)
    return begun


@pytest.mark.slow
def test_the_old_run_stays_until_the_new_one_is_whole(command, steps, tmp_path):
    assert command("system=two_rates", "solver.paths=256", "solver.tolerance=0.1")[0] == 0
    (tmp_path / "notes.txt").write_text("mine")
    before, steps.failing = contents(tmp_path), 3
    assert command(*LONGER, "overwrite=true")[0] == 2 and contents(tmp_path) == before
    steps.failing = None
    assert command(*LONGER, "resume=true")[0] == 0 and steps[:6] == [0, 1, 2, 3, 3, 4]
    expected = fb.solve(fb.systems.pendulum(dt=0.1, mass=1.2), method=Girsanov())
    assert metrics(tmp_path)["cost"] == pytest.approx(expected.cost)
    # The latest event file stays with nothing in it, for a TensorBoard that is watching.
    kept = {path.name for path in before if path.exists() and path.stat().st_size}
    assert "notes.txt" in kept and not any("solution" in name or "events" in name for name in kept)
    assert not (tmp_path / "replacement").exists() and len(list(tmp_path.glob("*/*.ckpt"))) == 2
    assert yaml.safe_load((tmp_path / "config.yaml").read_text())["output_dir"] == str(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("room", [1000, 20_000])
def test_a_full_disk_leaves_the_old_run(room, command, tmp_path):
    def small_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))

    assert command(*QUICK)[0] == 0
    before, quiet = contents(tmp_path), os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
    train(tmp_path, *LONGER, "overwrite=true", code=2, preexec_fn=small_files, env=quiet)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("case", ["new", "overwrite", "dated"])
@pytest.mark.slow
def test_a_requeued_job_continues(case, command, steps, tmp_path, monkeypatch):
    for name, value in SLURM.items():
        monkeypatch.setenv(name, value)
    if case == "overwrite":
        command(*QUICK)
        steps.clear()
    own = {"overwrite": ["overwrite=true"], "dated": ["output_dir='outputs/${now:%s_%f}'"]}
    steps.failing, job = 3, [*LONGER, *own.get(case, [])]
    assert command(*job)[0] == 2
    steps.failing = None
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert command(*job)[0] == 0 and steps[:6] == [0, 1, 2, 3, 3, 4]
    assert len(list(tmp_path.rglob("metrics.json"))) == 1


@pytest.mark.slow
def test_overwriting_ignores_the_checkpoint_of_another_jobs_requeue(command, tmp_path, monkeypatch):
    for name, value in (SLURM | {"SLURM_RESTART_COUNT": "1"}).items():
        monkeypatch.setenv(name, value)
    command(*QUICK)
    shutil.copy(min(tmp_path.glob("checkpoints/*")), tmp_path / "hpc_ckpt_1.ckpt")
    assert "already holds a run" in command(*LONGER)[1]
    assert command(*LONGER, "overwrite=true")[0] == 0 and not list(tmp_path.glob("hpc*"))


@pytest.mark.slow
def test_slurms_signal_in_the_midst_of_a_step(tmp_path):
    (tmp_path / "scontrol").write_text("#!/bin/sh\nkill -9 $PPID\n")
    (tmp_path / "scontrol").chmod(0o755)
    slurm = os.environ | SLURM | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    job, folder = ["experiment=paper_pendulum", "figures=false"], tmp_path / "requeued"
    process = launch(folder, *job, env=slurm)
    wait_for_iteration(process, folder, 2)
    process.send_signal(signal.SIGUSR1)
    finish(process, -9)
    shutil.rmtree(folder / "checkpoints")  # Lightning's own must do.
    train(folder, *job, env=slurm | {"SLURM_RESTART_COUNT": "1"})
    train(tmp_path / "whole", *job)
    assert metrics(folder) == metrics(tmp_path / "whole")
    torch.testing.assert_close(tensors(folder), tensors(tmp_path / "whole"), rtol=0, atol=0)


def test_urls_are_honoured_or_refused(command, tmp_path):
    callback = "{_target_:lightning.pytorch.callbacks.ModelCheckpoint,dirpath:'memory://bucket'}"
    assert command(*QUICK, f"trainer.callbacks.own={callback}")[0] == 0
    assert [name for name in MemoryFileSystem.store if name.startswith("/bucket/epoch")]
    code, printed = command(*QUICK, "output_dir=memory://bucket")
    assert code == 2 and "is the URL" in printed and not list(tmp_path.glob("memory*"))


def row_of(folder):
    """The run's settings and status in the HParams table."""
    events = EventAccumulator(str(folder / "tensorboard")).Reload()
    content = events.PluginTagToContent("hparams")
    start = metadata.parse_session_start_info_plugin_data(content[metadata.SESSION_START_INFO_TAG])
    end = metadata.parse_session_end_info_plugin_data(content[metadata.SESSION_END_INFO_TAG])
    assert start.hparams["seconds"].number_value > 0
    assert events.Scalars("hp/seconds")[-1].value == pytest.approx(
        start.hparams["seconds"].number_value, abs=1e-3
    )
    return start.hparams["status"].string_value, end.status


def test_hparams_show_the_latest_status_and_the_time(command, tmp_path):
    command(*LONGER, "solver.iterations=2")
    assert row_of(tmp_path) == ("iteration_limit", api_pb2.STATUS_FAILURE)
    command(*LONGER, "resume=true")
    assert row_of(tmp_path) == ("converged", api_pb2.STATUS_SUCCESS)


def costs_read_by(reader):
    return [event.value for event in reader.Reload().Scalars("cost/mean")]


@pytest.mark.parametrize("again", ["resume=true", "overwrite=true"])
def test_a_watching_tensorboard_follows_the_next_run_in_its_folder(again, command, tmp_path):
    folder = str(tmp_path / "tensorboard")
    command(*LONGER, "solver.iterations=1")
    watching = EventAccumulator(folder, purge_orphaned_data=False)
    assert len(costs_read_by(watching)) == 1
    command(*LONGER, "solver.iterations=3", again)
    costs = costs_read_by(EventAccumulator(folder))
    assert len(costs) == 3
    assert costs_read_by(watching)[-3:] == costs


def test_a_watching_tensorboard_reads_what_is_logged_at_and_after_the_end(tmp_path):
    logger = TensorBoardLogger(tmp_path)
    watching = EventAccumulator(logger.log_dir)

    class LogLate(lightning.Callback):
        def on_fit_end(self, trainer, module):
            watching.Reload()
            logger.log_metrics({"at the end": 1.0})

        def teardown(self, trainer, module, stage):
            watching.Reload()
            logger.log_metrics({"after the end": 1.0})

    quiet = {"enable_progress_bar": False, "enable_model_summary": False}
    settings = {"accelerator": "cpu", "max_epochs": 9, "enable_checkpointing": False}
    trainer = lightning.Trainer(logger=logger, callbacks=[LogLate()], **settings, **quiet)
    trainer.fit(fb.FBSDEModule(fb.systems.pendulum(dt=0.1)))
    assert {"at the end", "after the end"} <= set(watching.Reload().Tags()["scalars"])
    assert metadata.SESSION_END_INFO_TAG in watching.PluginTagToContent("hparams")


@pytest.mark.slow
def test_a_sweep_names_each_run_beside_its_cost(command, tmp_path):
    lines = command("--multirun", *QUICK, "system.mass=1.125,1.375")[1].splitlines()
    for number, mass in enumerate((1.125, 1.375)):
        (row,) = (k for k, line in enumerate(lines) if f"system.mass={mass}" in line)
        assert f"{metrics(tmp_path / str(number))['cost']:.6g}" in lines[row + 1]
