"""One training run: its folder, its trainer and its results."""

from __future__ import annotations

import functools
import json
import logging
import os
import shlex
import sys
import warnings
from pathlib import Path
from typing import Any

from torch_fbsde._core.files import write_atomically
from torch_fbsde._core.status import AccuracyWarning, ConvergenceWarning
from torch_fbsde.api.solution import Solution, episode_figures
from torch_fbsde.evaluation.candidate import QUANTILES
from torch_fbsde.evaluation.fresh_paths import describe
from torch_fbsde.fbsde.solution import FBSDESolution
from torch_fbsde.migrations.files import upgraded_config
from torch_fbsde.policies.controller import Controller
from torch_fbsde.problems.calls import counted
from torch_fbsde.training.config import build, require_parameters
from torch_fbsde.training.folder import RunFolder, is_requeued_in

METRICS_VERSION = 3
_SECONDS_BETWEEN_FIGURES = 5.0
_Row = tuple[str, str]  # of the summary: a label and its text


class RunFailedError(Exception):
    """The run ended without a converged result. Its files are written."""


def is_first_process() -> bool:
    """By the variables of torchrun, Lightning, Slurm and MPI. Lightning is not yet imported."""
    names = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID", "OMPI_COMM_WORLD_RANK", "PMI_RANK")
    ranks = [os.environ.get(name, "") for name in (names[:1] if "RANK" in os.environ else names)]
    return not any(rank.isdecimal() and int(rank) for rank in ranks)


def _quieten() -> None:
    """Lightning's hints are about data loaders and services, and apply to nothing here."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module=r"lightning\.")
    for category in (ConvergenceWarning, AccuracyWarning):  # The summary says both.
        warnings.simplefilter("ignore", category)


def run(config: dict[str, Any], path: Path, is_dated: bool = False, overrides: str = "") -> None:
    """Solve what `config` describes, and write the results to `path`.

    Args:
        is_dated: Whether `path` is named by the time, and so differs when a job is requeued.
        overrides: What sets this run apart from the others of a sweep.
    """
    problem = build("system", config["system"])
    config = upgraded_config(config, problem)
    options = {name: build(name, config.get(name)) or None for name in ("basis", "regressor")}
    options |= {"seed": config["seed"], **build("solver", config["solver"])}
    method = _chosen_method(config.get("method") or None)
    earlier = sorted(path.parent.glob("*/"), reverse=True) if is_dated else []
    folder = RunFolder(next((p for p in earlier if is_requeued_in(p, config)), path), config)
    checkpoint = folder.latest_checkpoint()

    # Lightning takes seconds to import, so mistakes in the config above are reported before it.
    from torch_fbsde.training.callbacks import Figures, KeepProgress
    from torch_fbsde.training.module import FBSDEModule

    _quieten()
    module = FBSDEModule(problem, method=method, **options)
    module.extra_hyperparameters = {
        f"system.{key.strip('_')}": value for key, value in config["system"].items()
    }
    work = folder.work
    progress = KeepProgress(work / "checkpoints", functools.partial(folder.save_config, config))
    figures = [Figures(work / "figures", _SECONDS_BETWEEN_FIGURES)] if config["figures"] else []
    trainer = _trainer(config["trainer"], work, [progress, *figures])
    if trainer.world_size == 1 or is_first_process():  # A lone process has a folder of its own.
        folder.claim()
    try:
        trainer.fit(module, ckpt_path=checkpoint)
    except (SystemExit, KeyboardInterrupt):  # Lightning turns Ctrl-C and SIGTERM into an exit.
        if trainer.is_global_zero and progress.draft is not None:
            saved = _save_result(progress.draft, work)
            print(
                f"Interrupted. The best result so far is {saved}. Continue with resume=true.",
                file=sys.stderr,
            )
        raise SystemExit(130) from None
    if trainer.is_global_zero:
        _conclude(module.solution, problem, folder, overrides)


def _chosen_method(node: Any) -> Any:
    if isinstance(node, dict) and "_target_" not in node:
        raise ValueError(
            f"method.{min(node)} is set, but no method is. Choose one, as in method=girsanov."
        )
    return build("method", node)


def _trainer(node: dict[str, Any], folder: Path, callbacks: list[Any]) -> Any:
    """The user's settings replace ours, but their callbacks and plugins are added to ours."""
    from lightning.pytorch import Trainer
    from lightning.pytorch.callbacks import Checkpoint
    from lightning.pytorch.loggers import TensorBoardLogger
    from lightning.pytorch.plugins import CheckpointIO

    from torch_fbsde.training.callbacks import AtomicCheckpoints

    if "_target_" in node:
        factory = build("trainer", node | {"_partial_": True})
    else:
        factory = functools.partial(Trainer, **build("trainer", node))
    chosen = dict(factory.keywords)
    require_parameters("trainer", factory.func, chosen)
    added = {name: _listed(chosen.pop(name, None)) for name in ("callbacks", "plugins")}
    if chosen.get("logger") in (None, True):
        chosen["logger"] = TensorBoardLogger(
            folder, name="", version="tensorboard", default_hp_metric=False
        )
    own_writer = any(isinstance(plugin, CheckpointIO) for plugin in added["plugins"])
    settings = {
        "accelerator": "cpu",
        "devices": 1,
        "max_epochs": -1,
        "enable_progress_bar": sys.stdout.isatty(),
        "default_root_dir": folder,
        "enable_checkpointing": any(isinstance(part, Checkpoint) for part in added["callbacks"]),
        "enable_model_summary": False,
        "callbacks": callbacks + added["callbacks"],
        "plugins": added["plugins"] + [AtomicCheckpoints()] * (not own_writer),
    }
    return factory(**(settings | chosen))


def _listed(value: Any) -> list[Any]:
    """Nothing, one object, a list or a mapping by name, as a list."""
    value = list(value.values()) if isinstance(value, dict) else value
    return [] if value is None else value if isinstance(value, list) else [value]


def _save_result(result: Any, folder: Path) -> Path:
    """For a controller or an FBSDE's solution."""
    control = isinstance(result, Controller)
    path = folder / ("controller.safetensors" if control else "solution.safetensors")
    result.save(path)
    return path


def _of_control(solution: Solution) -> tuple[dict[str, Any], list[_Row]]:
    """Its own entries of `metrics.json`, and its rows of the summary."""
    metrics = {
        "kind": solution.kind,
        "region": solution.region,
        "cost": solution.cost,
        "cost_stderr": solution.cost_stderr,
        "residual": solution.residual,
        "horizon": solution.horizon,
        "integrator": solution.problem.integrator,
        "substeps": solution.problem.substeps,
        "advice": solution.advice,
        "design": {name: float(solution.parameters[name]) for name in solution.designed},
        "optimality": solution.optimality and solution.optimality._asdict(),
        "violations": [each._asdict() for each in solution.violations],
    }
    if solution.simulator_calls is not None:
        metrics["simulator_calls"] = solution.simulator_calls
    if solution.problem.stop is not None:
        times = solution.stop_times
        metrics |= {"stopped": solution.stopped, "stop_time": float(times[times.isfinite()].mean())}
    if solution.problem.risk_aversion:
        metrics |= {"cost_mean": solution.cost_mean, "cost_cvar95": solution.cost_cvar()}
        metrics |= {f"cost_q{k:02}": solution.cost_quantile(k / 100) for k in QUANTILES}
    rows = [
        ("cost", f"{solution.cost:.6g} +/- {solution.cost_stderr:.2g}"),
        *episode_figures(solution).items(),
        ("steps", _steps_of(solution.problem)),
        ("methods", ", ".join(solution.methods)),
        *(("", f"{type(method).__name__}: {rule}") for method, rule in solution.choices),
        *(("constraint", describe(each)) for each in solution.violations),
        ("advice", solution.advice),
    ]
    return metrics, rows


def _steps_of(problem: Any) -> str:
    substeps = f", {problem.substeps} to each dt" if problem.substeps > 1 else ""
    return (problem.integrator or "") + substeps


def _of_equation(solution: FBSDESolution, value: float) -> tuple[dict[str, Any], list[_Row]]:
    """The same for an FBSDE, with this `value` at the start."""
    metrics = {"kind": "FBSDESolution", "value_stderr": solution.value_stderr, "violations": []}
    metrics["residual"] = solution.residual
    if solution.bounds:
        metrics |= solution.bounds._asdict()
    if solution.step_bias is not None:
        metrics |= {"step_bias": solution.step_bias, "value_error": solution.value_error}
    rows = [("value", f"{value:.6g} +/- {solution.value_stderr:.2g}")]
    rows += [(k, f"{metrics[k]:.6g}") for k in ("lower", "upper", "step_bias") if k in metrics]
    return metrics, rows


def _quoted(path: Path) -> str:
    """As one argument in this system's shell."""
    return f'"{path}"' if sys.platform == "win32" else shlex.quote(str(path))


def _conclude(solution: Any, problem: Any, folder: RunFolder, overrides: str) -> None:
    control = isinstance(solution, Solution)
    saved = _save_result(solution.controller if control else solution, folder.work)
    if control and not problem.is_family:
        solution.value.save(folder.work / "value.safetensors")
    table = problem.parameter_table if control else None
    told = {k: table[k].nominal for k in table.drawn if k not in table.hidden} if table else {}
    value = float(solution.value(problem.times[0], problem.x0, extrapolate=True, **told))
    own, rows = _of_control(solution) if control else _of_equation(solution, value)
    iterations = len(solution.history)
    metrics = {
        "format_version": METRICS_VERSION,
        "converged": solution.converged,
        "status": solution.status,
        "reason": solution.reason,
        "iterations": iterations,
        "value": value,
        **own,
    }
    # JSON has no infinity and no NaN, so they become null.
    metrics = json.loads(json.dumps(metrics), parse_constant=lambda _: None)
    write_atomically(folder.work / "metrics.json", json.dumps(metrics, indent=2).encode())
    folder.publish()

    answer = f"no ({solution.status})" if solution.reason else "yes"
    summary = [
        ("overrides", overrides),
        *rows,
        ("horizon", f"{solution.horizon:.4g}" if control and problem.free_horizon else ""),
        ("converged", f"{answer}, after {counted(iterations, 'iteration')}"),
        ("kind", metrics["kind"]),
        ("result", folder.path / saved.name),
        ("files", folder.path),
        ("watch", f"tensorboard --logdir {_quoted(folder.path)}"),
    ]
    print("\n".join(f"{name:<11}{text}" for name, text in summary if text), flush=True)
    if solution.reason:
        raise RunFailedError(f"The solve did not converge. {solution.reason}")
