"""The `torch-fbsde` command."""

from __future__ import annotations

import contextlib
import io
import logging
import os
import platform
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

import hydra
from hydra._internal.utils import get_args_parser
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

import torch_fbsde.training.config_files as config_files
from torch_fbsde._core.files import local_path
from torch_fbsde.training.config import check, unknown
from torch_fbsde.training.run import RunFailedError, is_first_process, run

# On import, because sweep workers compose their own configs and run no `main`.
config_files.install()

_PACKAGE = Path(__file__).resolve().parents[1]
CONFIGS = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
_GROUPS = ("system", "method", "basis", "regressor", "trainer", "experiment")
_MISTAKES = (
    ValueError,
    TypeError,
    OSError,
    RuntimeError,
    HydraException,
    OmegaConfBaseException,
    RunFailedError,
)
_QUIET = "TORCH_FBSDE_SHORT_ERRORS"
_SHARED_FOLDER = "TORCH_FBSDE_RUN_FOLDER"  # tells the processes that DDP starts


def _is_dated(config: DictConfig) -> bool:
    written = cast(dict[str, Any], OmegaConf.to_container(config, resolve=False))["output_dir"]
    return "${now:" in str(written)


def _overrides() -> str:
    """The overrides of this job of a sweep, as the user would type them."""
    given = (each.removeprefix("++") for each in HydraConfig.get().overrides.task)
    return " ".join(each for each in given if not each.startswith("output_dir="))


def _folder(config: DictConfig) -> Path:
    path = local_path("output_dir", str(config.output_dir))
    if HydraConfig.get().mode == RunMode.MULTIRUN:
        return Path(HydraConfig.get().runtime.output_dir)
    if not is_first_process() and _SHARED_FOLDER in os.environ:
        return Path(os.environ[_SHARED_FOLDER])
    if config.output_dir in (None, ""):
        raise ValueError("output_dir is empty. Pass a folder.")
    folder = path.expanduser()
    if _is_dated(config):
        if "RANK" in os.environ:
            raise ValueError(
                "Under torchrun each process would name its own folder. Pass output_dir=."
            )
        earlier = (
            sorted(folder.parent.glob("*/config.yaml")) if config.get("resume") is True else []
        )
        folder = earlier[-1].parent if earlier else folder
    os.environ[_SHARED_FOLDER] = str(folder)
    return folder


def _job(config: DictConfig) -> None:
    for source in HydraConfig.get().runtime.config_sources:
        if source.schema == "file" and Path(source.path) != CONFIGS and source.path not in sys.path:
            sys.path.append(source.path)  # A user's Python files lie beside their YAML files.
    logging.getLogger("hydra").setLevel(logging.CRITICAL)
    # In a sweep, Hydra goes on with the other jobs, and then names the one that failed.
    sweeps = HydraConfig.get().mode == RunMode.MULTIRUN
    with contextlib.nullcontext() if sweeps else _reporting():
        plain = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        checked = check(cast(dict[str, Any], plain))
        run(checked, _folder(config), _is_dated(config) and not sweeps, _overrides() * sweeps)


def _prepare(argument: str) -> str:
    """Spare the user two of Hydra's rules: quoting paths, and `+` for keys not in a YAML file.

    `config.check` and `config.build` refuse the keys that do not exist.
    """
    key, equals, value = argument.partition("=")
    if not equals or not re.fullmatch(r"[A-Za-z_][\w.]*", key) or key.startswith("hydra"):
        return argument
    if key == "output_dir" and not re.fullmatch(r"(['\"]).*\1", value):
        value = "'" + re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + (m[2] and "\\'"), value) + "'"
    elif not value.isascii() and value[:1] not in "'\"":
        raise ValueError(
            f"{key} is {value!r}, which has characters outside ASCII. Retype it, or put it in "
            "quotes."
        )
    return f"{key}={value}" if key in _GROUPS else f"++{key}={value}"


def _overrides_first(arguments: list[str]) -> list[str]:
    """Hydra's parser takes overrides only in one unbroken run."""
    try:
        parser = get_args_parser()
    except ValueError as error:  # From 3.14 on, argparse refuses one of Hydra's help texts.
        raise RuntimeError(
            f"Hydra {hydra.__version__} cannot read a command line on Python "
            f"{platform.python_version()} ({error}). Use Python 3.13 or earlier for this command, "
            "or call fb.solve from Python."
        ) from error
    overrides = parser.parse_intermixed_args(arguments).overrides
    flags = list(arguments)
    for override in overrides:
        flags.remove(override)
    return [*map(_prepare, overrides), *flags]


def _explain(error: BaseException) -> str:
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        return (
            unknown(group, name, error.options) + f" The choices are: {', '.join(error.options)}."
        )
    lines = [line.strip() for line in str(error).splitlines() if line.strip()] or [repr(error)]
    if lines[0].startswith("Ambiguous value"):
        return (
            f"{lines[0].replace('++', '')}. Write decimals with a point, a list in brackets, or "
            "add --multirun for a sweep."
        )
    if isinstance(error, HydraException):
        # Hydra wraps the cause, and adds pages of detail.
        return (
            _explain(error.__cause__)
            if type(error.__cause__) is ValueError
            else " ".join(lines[:2])
        )
    return " ".join(lines)


@contextlib.contextmanager
def _reporting() -> Iterator[None]:
    """Mistakes end in one message, unless the user asked for the traceback."""
    try:
        yield
    except KeyboardInterrupt:
        sys.exit(130)
    except _MISTAKES as error:
        if os.environ.get("HYDRA_FULL_ERROR") == "1" and _QUIET not in os.environ:
            raise
        print(f"error: {_explain(error)}", file=sys.stderr)
        sys.exit(1 if isinstance(error, RunFailedError) else 2)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # A pipe on Windows lacks most of Unicode.
        sys.stdout.reconfigure(errors="backslashreplace")
    if os.environ.get("HYDRA_FULL_ERROR") != "1":  # Without it, Hydra reports errors itself.
        os.environ.update({"HYDRA_FULL_ERROR": "1", _QUIET: "1"})
    with _reporting():
        sys.argv[1:] = _overrides_first(sys.argv[1:])
        hydra.main(config_path=str(CONFIGS), config_name="train", version_base="1.3")(_job)()
