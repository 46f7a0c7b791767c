"""Run the training script as a user does."""

import json
import subprocess
import sys
import time
from pathlib import Path

import safetensors.torch

ROOT = Path(__file__).parents[1]
TRAIN = [sys.executable, str(ROOT / "scripts/train.py")]


def launch(folder, *arguments, prefix=TRAIN, **options):
    command = [*prefix, f"output_dir={folder}", *arguments]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    )


def finish(process, code=0, timeout=200):
    """A `code` of None accepts any run that ends with a result."""
    out, err = process.communicate(timeout=timeout)
    assert process.returncode in ((0, 1) if code is None else (code,)), out + err
    return out, err


def train(folder, *arguments, code=0, **options):
    return finish(launch(folder, *arguments, **options), code)


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


def tensors(folder):
    return safetensors.torch.load_file(next(folder.glob("*.safetensors")))


def wait_for_iteration(process, folder, number):
    deadline = time.monotonic() + 150
    while not any(int(path.stem[-6:]) >= number for path in folder.glob("checkpoints/*.ckpt")):
        assert process.poll() is None and time.monotonic() < deadline, process.communicate()
        time.sleep(0.005)
