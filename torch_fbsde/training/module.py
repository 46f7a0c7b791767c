"""The LightningModule."""

from __future__ import annotations

import json
import math
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger

from torch_fbsde._core.group import Group
from torch_fbsde.api.control_run import ControlRun
from torch_fbsde.api.solve import start
from torch_fbsde.methods.context import QUANTILES
from torch_fbsde.methods.options import Options
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.problems.fbsde import FBSDE
from torch_fbsde.training.checkpoints import CHECKPOINT_KEY, pack, unpack
from torch_fbsde.training.distributed import DistributedGroup

_EXTRA_STATE = "_extra_state"
_TAGS = {
    "cost": "cost/mean",
    "cost_std": "cost/std",
    "cost_stderr": "cost/stderr",
    **{f"cost_q{percent:02}": f"cost/quantile_{percent:02}" for percent in QUANTILES},
    "trial_cost": "cost/trial",
    "trial_value": "value/trial",
    "pace": "solver/pace",
    "value": "value/predicted",
    "value_stderr": "value/stderr",
    "residual": "regression/residual",
    "condition": "regression/condition",
    "step_size": "solver/step_size",
    "change": "solver/change",
    "simulator_calls": "solver/simulator_calls",
}


class FBSDEModule(LightningModule):
    """One epoch is one iteration of `solve`, and it stops the trainer when it is done.

    It needs no data. Under DDP the paths are shared among the processes.

    Args:
        problem: A `ControlProblem` or an `FBSDE`.
        **options: As for `solve`. The trainer chooses the device.
    """

    def __init__(self, problem: ControlProblem | FBSDE, **options: Any) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.problem, self._options = problem, options
        self.solver_run = start(problem, Options.of(options), Group())
        # Lightning counts optimiser steps to decide when to checkpoint, and DDP wants a parameter.
        self._pacer = torch.nn.Parameter(torch.zeros(()))
        self.extra_hyperparameters: dict[str, Any] = {}

    @property
    def solution(self) -> Any:
        """What `solve` would return, for the best result so far."""
        if not self.solver_run.chain.history:
            raise RuntimeError("There is no solution yet. Call trainer.fit(module) first.")
        return self.solver_run.solution()

    def setup(self, stage: str) -> None:
        device, before = self.trainer.strategy.root_device, self.solver_run
        if self.trainer.world_size > 1 or device != before.options.device:
            group = DistributedGroup(device) if self.trainer.world_size > 1 else Group()
            self.solver_run = start(
                self.problem, Options.of(self._options | {"device": device}), group
            )
            if before.chain.history:
                self.solver_run.restore(before.chain.state_dict())

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self._pacer], lr=0.0)

    def train_dataloader(self) -> list[int]:
        return [0]

    def on_fit_start(self) -> None:
        settings = self.solver_run.settings() | self.extra_hyperparameters
        flat = {
            name: value if isinstance(value, int | float | str) else json.dumps(value)
            for name, value in settings.items()
        }
        headline = _TAGS["value" if isinstance(self.problem, FBSDE) else "cost"]
        for logger in self.loggers:
            # TensorBoard's table needs its metric named up front. NaN marks it as not yet known.
            metrics = (
                [{f"hp/{headline}": math.nan}] if isinstance(logger, TensorBoardLogger) else []
            )
            logger.log_hyperparams(flat, *metrics)
        self._headline = headline

    def training_step(self, batch: int, batch_index: int) -> None:
        run = self.solver_run
        if not run.chain.done:
            watched = run if isinstance(run, ControlRun) and not run.chain.history else None
            if watched:
                watched.watch_passes()
            self._report(run.step())
            for number, each in enumerate(watched.passes if watched else ()):
                # TensorBoard sorts its cards by name, so this is the first one.
                metrics = {"cost/by_planner_pass": each.cost, "solver/planner_gap": each.gap}
                for logger in self.loggers:
                    logger.log_metrics(metrics, step=number)
            self.optimizers().step()  # type: ignore[union-attr]
        self.trainer.should_stop |= run.chain.done

    def _report(self, record: dict[str, float]) -> None:
        metrics = {tag: record[name] for name, tag in _TAGS.items() if name in record}
        for name, figure in record.items():
            if (kind := name.rpartition("_"))[0] in ("risk", "violation"):
                metrics[f"constraints/{kind[2]}/{kind[0]}"] = figure
        if "cost" in record:
            metrics["value/predicted_minus_realised"] = record["value"] - record["cost"]
        if isinstance(group := self.solver_run.group, DistributedGroup):
            metrics |= {"traffic/calls": group.calls, "traffic/bytes": group.bytes}
            group.calls = group.bytes = 0
        for tag, value in metrics.items():
            self.log(tag, value, prog_bar=tag == self._headline, logger=False, batch_size=1)
        if self._headline in metrics:
            metrics[f"hp/{self._headline}"] = metrics[self._headline]
        for logger in self.loggers:
            logger.log_metrics(metrics, step=int(record["iteration"]))

    def on_train_end(self) -> None:
        if (
            self.solver_run.chain.done
            and self.solver_run.has_result
            and self.trainer.is_global_zero
        ):
            self.solver_run.finish()

    def get_extra_state(self) -> dict[str, Any] | None:
        """The solver's state. This is how `ddp_spawn` brings the result back from its processes."""
        return pack(self.solver_run) if self.solver_run.chain.history else None

    def set_extra_state(self, state: Any) -> None:
        if state is not None:
            unpack(state, self.solver_run)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *arguments: Any) -> None:
        state_dict.setdefault(prefix + _EXTRA_STATE, None)
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[CHECKPOINT_KEY] = checkpoint["state_dict"].pop(_EXTRA_STATE)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        unpack(checkpoint.get(CHECKPOINT_KEY), self.solver_run)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"solver_run": self.get_extra_state()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.solver_run = start(self.problem, Options.of(self._options), Group())
        self.set_extra_state(state["solver_run"])
