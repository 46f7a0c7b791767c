import os
import shutil
import sys
from unittest import mock

import pytest
import torch
from hypothesis import HealthCheck, settings

import torch_fbsde as fb
from tests.commands import ROOT
from torch_fbsde._native import Loop

# Tests run in parallel processes, and so do the commands that they start.
os.environ["OMP_NUM_THREADS"] = "1"
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # Each command would compile the package again.
torch.set_num_threads(1)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=12,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def native_runs(monkeypatch):
    """The names of the functions that have run as compiled code."""
    names, bind = set(), Loop.bind

    def spy(loop, *arguments):
        bound = bind(loop, *arguments)
        names.update([loop.function.__name__] * (bound is not None))
        return bound

    monkeypatch.setattr(Loop, "bind", spy)
    return names


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs the training command in this process. Returns the exit code and what was printed."""
    from torch_fbsde.training import cli

    own = shutil.copytree(ROOT / "examples/my_system", tmp_path / "mes systèmes")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())

    def run(*arguments, content=None):
        if content is not None:
            (own / "system/oscillator.yaml").write_bytes(
                content.encode() if isinstance(content, str) else content
            )
            arguments = ("system=oscillator", "overwrite=true", *arguments)
        monkeypatch.setattr(
            sys,
            "argv",
            [
                "torch-fbsde",
                "--config-dir",
                str(own),
                f"output_dir={tmp_path}",
                "figures=false",
                *arguments,
            ],
        )
        try:
            with mock.patch.dict(os.environ):
                cli.main()
        except SystemExit as stop:
            return stop.code, "".join(capsys.readouterr())
        return 0, "".join(capsys.readouterr())

    return run


@pytest.fixture
def train_here(command):
    """`commands.train` without the seconds that a new process takes to import Lightning."""

    def run(folder, *arguments, code=0):
        ended, printed = command(f"output_dir={folder}", "figures=true", *arguments)
        assert ended == code, printed
        return printed

    return run


@pytest.fixture(scope="session")
def pendulum():
    return fb.solve(fb.systems.pendulum())


@pytest.fixture(scope="session")
def cartpole():
    return fb.solve(fb.systems.cartpole())


@pytest.fixture(scope="session")
def gym_pendulum():
    return fb.solve(fb.systems.gym_pendulum())
