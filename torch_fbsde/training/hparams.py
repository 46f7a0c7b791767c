"""A finished run's row in TensorBoard's HParams table."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.plugins.hparams import api_pb2, metadata, plugin_data_pb2
from torch.utils.tensorboard import FileWriter, summary

_SUFFIX = ".hparams"


def write_row(
    logger: TensorBoardLogger, settings: dict[str, Any], metrics: list[str], converged: bool
) -> None:
    """Name the run's `settings`, the tags of its `metrics`, and whether it succeeded.

    TensorBoard keeps the first row that it reads of a run. So the row has an event file of its
    own, which a run that was resumed empties.
    """
    experiment, start, end = summary.hparams(settings, dict.fromkeys(metrics, 0))
    status = api_pb2.STATUS_SUCCESS if converged else api_pb2.STATUS_FAILURE
    ending = plugin_data_pb2.HParamsPluginData(session_end_info={"status": status})
    end.value[0].metadata.CopyFrom(metadata.create_summary_metadata(ending))
    # A TensorBoard that is watching never goes back to an older file. So the logger's is closed,
    # and whatever is logged later gets a new one.
    logger.experiment.close()
    earlier = list(Path(logger.log_dir).glob(f"events.out.tfevents.*{_SUFFIX}"))
    writer = FileWriter(logger.log_dir, filename_suffix=_SUFFIX)
    for each in (experiment, start, end):
        writer.add_summary(each)
    writer.close()
    for path in earlier:
        path.write_bytes(b"")  # One that is watching gets no further than a deleted file.
