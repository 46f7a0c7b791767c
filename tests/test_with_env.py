"""`scripts/with-env` recovers from a broken environment, and deletes only what it made."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.commands import ROOT

# Real environments get this in place of pip, so that nothing is fetched.
PIP = """
import os, pathlib, sys
print("pip", *sys.argv[1:])
if os.environ.get("OFFLINE"):
    sys.exit(1)
packages = pathlib.Path(__file__).parent
(packages / ("torch_fbsde.py" if "-e" in sys.argv else "torch.py")).touch()
(packages / "torch-2.13.0.dist-info").mkdir(exist_ok=True)
(packages / "torch-2.13.0.dist-info/METADATA").write_text("Name: torch\\nVersion: 2.13.0\\n")
"""
PYTHON = f"""#!/bin/sh
"{sys.executable}" "$@" --without-pip
[ -z "$NO_ENSUREPIP" ] && cp "$(dirname "$0")/pip.txt" "$(echo "$3"/lib/*)/site-packages/pip.py"
"""


@pytest.fixture
def with_env(tmp_path):
    (tmp_path / "pip.txt").write_text(PIP)
    python = tmp_path / "python"
    python.write_text(PYTHON)
    python.chmod(0o755)

    def run(folder="my env", **variables):
        settings = {"PATH": os.environ["PATH"], "PYTHON": str(python), "VENV": folder}
        command = [ROOT / "scripts/with-env", "python", "-Ic", "import torch; print('ran')"]
        return subprocess.run(
            command, env=settings | variables, cwd=tmp_path, capture_output=True, text=True
        )

    return run


def test_it_shows_its_progress_and_installs_once(with_env):
    first = with_env()
    assert first.stdout == "ran\n"
    assert "pip install torch==2.13.0" in first.stderr
    assert ("CUDA" in first.stderr) == (sys.platform == "linux")
    second = with_env()
    assert (second.stdout, second.stderr) == ("ran\n", "")


@pytest.mark.parametrize("failure", ["NO_ENSUREPIP", "OFFLINE"])
def test_it_starts_again_after_a_failure(failure, with_env):
    assert with_env(**{failure: "1"}).returncode
    again = with_env(TORCH="torch --no-index")
    assert again.stdout == "ran\n"
    assert "pip install torch --no-index" in again.stderr


@pytest.mark.parametrize("lost", ["bin/python", "lib/*/site-packages/torch.py"])
def test_it_remakes_its_broken_environment(lost, with_env, tmp_path):
    with_env()
    notes = tmp_path / "my env/notes.txt"
    notes.touch()
    next((tmp_path / "my env").glob(lost)).unlink()
    assert with_env().stdout == "ran\n"
    assert notes.exists()


def test_it_remakes_an_environment_that_was_moved(with_env, tmp_path):
    with_env()
    shutil.move(tmp_path / "my env", tmp_path / "elsewhere")
    assert with_env("elsewhere").stdout == "ran\n"
    assert "elsewhere" in (tmp_path / "elsewhere/bin/activate").read_text()


def test_it_fills_an_environment_of_the_users_and_never_empties_it(with_env, tmp_path):
    subprocess.run([tmp_path / "python", "-m", "venv", tmp_path / "my env"], check=True)
    tool = tmp_path / "my env/bin/tool"
    tool.touch()
    assert with_env().stdout == "ran\n"
    (tmp_path / "my env/bin/python").unlink()
    refused = with_env()
    assert refused.returncode and "Delete it yourself" in refused.stderr
    assert tool.exists()
