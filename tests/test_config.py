"""Configs as people write them. The command runs in this process, to save its start-up time."""

import codecs
import os
import shutil
import sys

import pytest
import yaml

import torch_fbsde as fb
from tests.commands import ROOT, metrics
from torch_fbsde.training import cli
from torch_fbsde.training.config import build

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
CLEAN = (ROOT / "examples/my_system/system/oscillator.yaml").read_text()


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Returns the exit code and what was printed."""
    own = shutil.copytree(ROOT / "examples/my_system", tmp_path / "mes systèmes")
    monkeypatch.setattr(os, "environ", os.environ.copy())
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
            cli.main()
        except SystemExit as stop:
            return stop.code, "".join(capsys.readouterr())
        return 0, "".join(capsys.readouterr())

    return run


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + CLEAN.encode(),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        ("# réglages\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\t\n"),
        CLEAN.replace("0.02", "2e-2"),
        CLEAN.replace("1.5", '"1.5"').replace("0.5]", "'0.5']"),
    ],
    ids=[
        "bom",
        "utf-16",
        "utf-16 without a mark",
        "code page",
        "crlf",
        "trailing tabs",
        "exponent",
        "quoted",
    ],
)
def test_saved_forms_give_the_clean_result(command, content, tmp_path):
    assert command(content=CLEAN)[0] == 0
    expected = metrics(tmp_path)
    assert command(content=content)[0] == 0 and metrics(tmp_path) == expected


@pytest.mark.parametrize(
    "content, message",
    [
        (CLEAN.replace("1.5", "1,5"), "decimals with a point"),
        (CLEAN.replace("1.5", "[1,5]"), "Pass one number"),
        (CLEAN.replace("[2.0, 0.5]", "[2,0, 0,5]"), "decimal comma"),
        (CLEAN.replace("1.5", "010"), "base 8"),
        (CLEAN.replace("1.5", "strong"), "Pass a number"),
        (CLEAN.replace("noise: ", "\tnoise: "), "no tabs"),
        (CLEAN.replace("noise", "noize"), "Did you mean 'system.noise'"),
        (CLEAN.replace("noise: 0.2\n", ""), "missing a required argument: 'noise'"),
        (CLEAN.replace("make_problem", "make"), "cannot be imported"),
        ((CLEAN + "name: é").encode("cp1252"), "UTF-8"),
        (CLEAN + "#" * 2**20, "larger than the limit"),
    ],
    ids=range(11),
)
def test_unclear_files_name_the_cause(command, content, message):
    code, printed = command(content=content)
    assert code == 2 and message in printed and "Traceback" not in printed


def test_a_list_that_may_be_a_decimal_is_pointed_out(command):
    assert "may be a decimal comma" in command(content=CLEAN.replace("[2.0, 0.5]", "[1,2]"))[1]


@pytest.mark.parametrize(
    "argument, message",
    [
        ("system=pendulm", "Did you mean 'pendulum'"),
        ("sytem=pendulum", "Did you mean 'system'"),
        ("system.mas=2", "Did you mean 'system.mass'"),
        ("solver.path=2", "'paths'"),
        ("trainer.device=2", "Did you mean 'trainer.devices'"),
        ("solver.target=publish", "'published'"),
        ("system.dt=-1", "dt is -1"),
        ("system.mass=1,5", "decimals with a point"),
        ("system.control=[1,5]", "Pass one number"),
        ("seed=first", "seed is 'first'"),
        ("resume=maybe", "true or false"),
        ("format_version=2", "Upgrade"),
        ("output_dir=/dev/null/run", "Cannot write"),
    ],
)
def test_mistakes_give_one_line(command, argument, message):
    code, printed = command(argument)
    assert code == 2 and message in printed and len(printed.splitlines()) == 1


def test_help_lists_systems_and_bases(command):
    code, printed = command("--help")
    assert code == 0 and all(
        word in printed for word in ("feedback controller", "quadrotor", "radial")
    )


@pytest.mark.parametrize(
    "group, kinds",
    [
        ("system", (fb.ControlProblem, fb.FBSDE)),
        ("regressor", (fb.LeastSquares, fb.GradientDescent)),
        ("basis", object),
    ],
)
def test_every_shipped_config_builds_and_rebuilds(group, kinds):
    for path in (cli.CONFIGS / group).glob("*.yaml"):
        node = yaml.safe_load(path.read_text())
        made = build(group, node)
        assert isinstance(made, kinds) and type(
            build(group, yaml.safe_load(yaml.safe_dump(node)))
        ) is type(made)
