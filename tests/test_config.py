"""Configs as people write them. The command runs in this process, to save its start-up time."""

import codecs
import os

import pytest
import torch
import yaml

import torch_fbsde as fb
from tests.commands import ROOT, metrics
from torch_fbsde.training import cli
from torch_fbsde.training.config import build
from torch_fbsde.training.run import is_first_process

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
CLEAN = (ROOT / "examples/my_system/system/oscillator.yaml").read_text()


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + CLEAN.encode(),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\t\n"),
        CLEAN.replace("0.02", "2e-2"),
        CLEAN.replace("1.5", '"1.5"').replace("0.5]", "'0.5']"),
    ],
    ids=[
        "bom",
        "utf-16",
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
        (("# réglages\n" + CLEAN).encode("cp1252"), "not plain text in UTF-8"),
        (CLEAN.encode("utf-16-le"), "not plain text in UTF-8"),
        (CLEAN.encode("utf-32"), "not plain text in UTF-8"),
        (CLEAN + "#" * 2**20, "larger than the limit"),
        (CLEAN.replace("noise: ", "noise:\xa0"), r"in 'noise:\xa00.2'"),
        (CLEAN.replace("noise: ", "noise\xa0: "), r"no key 'system.noise\xa0'"),
        (CLEAN.replace("dt", "\u200bdt"), r"no key 'system.\u200bdt'"),
        (f"```yaml\n{CLEAN}```\n", "Markdown code fence"),
    ],
    ids=range(17),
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
        ("solver.warmup=false", "no option 'warmup'"),
        ("system.dt=-1", "dt is -1"),
        ("system.mass=1,5", "decimals with a point"),
        ("system.control=[1,5]", "Pass one number"),
        ("seed=first", "seed is 'first'"),
        ("resume=maybe", "true or false"),
        ("format_version=3", "Upgrade"),
        ("output_dir=/dev/null/run", "Cannot write"),
    ],
)
def test_mistakes_give_one_line(command, argument, message):
    code, printed = command(argument)
    assert code == 2 and message in printed and len(printed.splitlines()) == 1


def test_overrides_may_stand_on_both_sides_of_a_flag(command, tmp_path):
    code, _ = command("system=oscillator", "--config-name", "train", "system.noise=0.3")
    saved = yaml.safe_load((tmp_path / "config.yaml").read_text())
    assert code == 0 and saved["system"]["noise"] == 0.3


@pytest.mark.parametrize(
    "arguments, written",
    [
        (["trainer.logger=false"], None),
        (["trainer._target_=lightning.Trainer", "system._recursive_=true"], "tensorboard"),
        (
            [
                "trainer.logger={_target_:lightning.pytorch.loggers.CSVLogger,save_dir:'${output_dir}'}"
            ],
            "lightning_logs/version_0/metrics.csv",
        ),
        (
            ["trainer.callbacks=[{_target_:torch_fbsde.Figures,folder:'${output_dir}/own'}]"],
            "own/cost.png",
        ),
    ],
)
@pytest.mark.slow
def test_settings_below_trainer(command, arguments, written, tmp_path):
    assert command("system.dt=0.1", *arguments)[0] == 0
    assert (tmp_path / written).exists() if written else not (tmp_path / "tensorboard").exists()
    assert list(tmp_path.glob("checkpoints/iteration-*.ckpt"))


def test_a_target_below_solver_is_built(command):
    guess = "solver.initial_control={_target_:torch.zeros,_args_:[%d,1]}"
    assert "initial_control has shape (3, 1)" in command("system.dt=0.1", guess % 3)[1]
    assert command("system.dt=0.1", guess % 20)[0] == 0


def test_recursive_false_passes_nodes_unbuilt():
    inner = {"_target_": "torch_fbsde.Chebyshev"}
    node = {"_target_": "argparse.Namespace", "part": inner}
    assert build("key", dict(node)).part.order == 2
    assert build("key", node | {"_recursive_": False}).part["_target_"] == inner["_target_"]


@pytest.mark.parametrize(
    "variables, first",
    [
        ({}, True),
        ({"SLURM_PROCID": "0", "SLURM_NTASKS": "2"}, True),
        ({"SLURM_PROCID": "1", "SLURM_LOCALID": "0", "SLURM_NTASKS": "2"}, False),
        ({"OMPI_COMM_WORLD_RANK": "3"}, False),
        ({"LOCAL_RANK": "1", "SLURM_PROCID": "0"}, False),
    ],
)
def test_only_rank_0_is_the_first_process(variables, first, monkeypatch):
    monkeypatch.setattr(os, "environ", variables)
    assert is_first_process() == first


def test_help_lists_systems_and_bases(command):
    code, printed = command("--help")
    assert code == 0 and all(
        word in printed for word in ("feedback controller", "quadrotor", "radial")
    )


@pytest.mark.parametrize(
    "group, kinds",
    [
        ("system", (fb.ControlProblem, fb.FBSDE)),
        ("method", fb.methods.Method),
        ("regressor", (fb.LeastSquares, fb.GradientDescent)),
        ("basis", (torch.nn.Module, dict)),
    ],
)
def test_every_shipped_config_builds_and_rebuilds(group, kinds):
    for path in (cli.CONFIGS / group).glob("*.yaml"):
        if path.stem == "own":  # It waits for a _target_.
            continue
        node = yaml.safe_load(path.read_text())
        node.pop("defaults", None)
        made = build(group, node)
        assert isinstance(made, kinds) and type(
            build(group, yaml.safe_load(yaml.safe_dump(node)))
        ) is type(made)


@pytest.mark.parametrize("place", ["system", "solver.initial_control", "trainer.callbacks.own"])
def test_hydras_limits_on_targets_hold(place, command, tmp_path):
    (tmp_path / "scratch").touch()
    node = {"_target_": "os.remove", "_args_": ["scratch"]}
    if place == "system":
        code, printed = command(content=yaml.safe_dump(node))
    else:
        code, printed = command("system.dt=0.1", f"{place}={{_target_:os.remove,_args_:[scratch]}}")
    assert code == 2 and "refused by Hydra" in printed and (tmp_path / "scratch").exists()
