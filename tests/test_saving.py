"""Saving does what `open` would, and a file neither tells of this machine nor overfills it."""

import json
import os
import stat
import sys
import threading
import zipfile

import pytest
import torch

import torch_fbsde as fb
from tests.commands import ROOT
from torch_fbsde.storage.archive import Record, read_archive, write_archive


@pytest.fixture(scope="module")
def controller():
    return fb.solve(fb.systems.pendulum(dt=0.1)).controller


def loads(path, controller):
    return torch.equal(fb.load(path)(0.0, [3.0, 0.0]), controller(0.0, [3.0, 0.0]))


@pytest.mark.parametrize(
    "name", ["x" * 255, "é" * 127, "a:b [c]*?\n", "-", os.fsdecode(b"caf\xe9")], ids=range(5)
)
def test_any_legal_name(name, controller, tmp_path):
    controller.save(tmp_path / name)
    assert loads(tmp_path / name, controller) and os.listdir(tmp_path) == [name]


@pytest.mark.parametrize("exists", [True, False])
def test_a_link_is_followed_and_permissions_are_kept(exists, controller, tmp_path):
    real, link = tmp_path / "real", tmp_path / "latest"
    if exists:
        real.touch(0o600)
    link.symlink_to("real")
    controller.save(link)
    assert link.is_symlink() and loads(real, controller)
    assert not exists or stat.S_IMODE(real.stat().st_mode) == 0o600


def test_a_pipe_is_written_to(controller, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = threading.Thread(
        target=lambda: (tmp_path / "copy").write_bytes(pipe.read_bytes()), daemon=True
    )
    reader.start()
    controller.save(pipe)
    reader.join(10)
    assert pipe.is_fifo() and loads(tmp_path / "copy", controller)


def test_a_url_is_refused(controller, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="is the URL"):
        controller.save("memory://bucket/controller")
    assert not os.listdir(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["law.PT2", "law.onnx"])
def test_an_export_names_no_folder_of_this_machine(name, controller, tmp_path):
    controller.export(path := tmp_path / name)
    content = path.read_bytes()
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            content = b"".join(map(archive.read, archive.namelist()))
    for folder in (ROOT, sys.prefix, tmp_path, "site-packages"):
        assert os.fsencode(folder) not in content


@pytest.mark.parametrize(
    "run, keys, value",
    [
        ("local", ["value", "frames", "count"], 10**9),
        ("local", ["value", "frames", "dim"], 20_000),
        ("local", ["value", "basis"], {"kind": "MLP", "options": {"hidden": [20_000] * 9}}),
        ("local", ["dynamics", "name"], "NeuralDynamics"),
        ("spline", ["value", "basis"], {"kind": "Radial", "options": {"features": 10**9}}),
        ("network", ["sizes"], [10**5] * 3),
    ],
)
def test_a_header_cannot_ask_for_more_than_the_file_holds(run, keys, value, tmp_path):
    archive = read_archive(ROOT / f"tests/data/73de737/{run}/controller.safetensors")
    header = part = json.loads(json.dumps(archive.header))
    for key in keys[:-1]:
        part = part[key]
    part[keys[-1]] = value | {"parts": []} if isinstance(value, dict) else value
    if value == "NeuralDynamics":
        part["options"] = {"state_dim": 2, "control_dim": 1, "hidden": [10_000] * 99}
    write_archive(tmp_path / "c", Record(archive.kind, header, archive.tensors))
    with pytest.raises(ValueError, match="header asks for|from 1 to"):
        fb.load(tmp_path / "c")
