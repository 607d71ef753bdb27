"""A Lightning trainer set up for `HawkesModule`."""

from __future__ import annotations

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pytorch_lightning import Callback, Trainer
from pytorch_lightning.loggers import CSVLogger, Logger, TensorBoardLogger
from pytorch_lightning.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from pytorch_lightning.plugins.io import TorchCheckpointIO

from memip_torch.errors import InputError
from memip_torch.training.callbacks import Checkpoints, Progress
from memip_torch.training.checkpoint import CHECKPOINT_FILE, read_checkpoint, write_checkpoint
from memip_torch.training.processes import layout, under_torchrun


def make_trainer(
    folder: str | os.PathLike[str],
    *,
    accelerator: str = "auto",
    devices: int | str = 1,
    checkpoint_seconds: float = 30.0,
    log_every_n_steps: int = 1,
    progress: bool = True,
    csv: bool = True,
    tensorboard: bool = True,
    callbacks: list[Callback] | None = None,
) -> Trainer:
    """A trainer that runs until the fit is done, and keeps `checkpoint.ckpt`, `csv/` and `tensorboard/` in `folder`.

    `accelerator` is "cpu", "cuda" or "auto". More than one of `devices`, or a start by torchrun, means DDP.
    """
    if not checkpoint_seconds >= 0 or log_every_n_steps < 1:
        raise InputError("checkpoint_seconds must be 0 or more, and log_every_n_steps 1 or more.")
    folder = Path(folder)
    accelerator, devices, nodes = layout(accelerator, devices)
    # A resumed run logs to the next version_N: given the same one, the CSV logger would delete the earlier rows.
    loggers: list[Logger] = [CSVLogger(folder, "csv")] if csv else []
    loggers += (
        [TensorBoardLogger(folder, "tensorboard", default_hp_metric=False, max_queue=1000)] if tensorboard else []
    )
    ours: list[Callback] = [Checkpoints(folder / CHECKPOINT_FILE, checkpoint_seconds)]
    ours += [Progress()] if progress else []
    with quiet_lightning():
        return Trainer(
            accelerator=accelerator,
            devices=devices,
            num_nodes=nodes,
            strategy="ddp" if devices * nodes > 1 else "auto",
            # Named, or Lightning would take a SLURM allocation's tasks for ranks that someone else has started.
            plugins=[_AtomicCheckpointIO(), TorchElasticEnvironment() if under_torchrun() else LightningEnvironment()],
            logger=loggers or False,
            callbacks=[*(callbacks or []), *ours],
            max_epochs=-1,
            log_every_n_steps=log_every_n_steps,
            enable_progress_bar=progress,
            enable_model_summary=False,
            use_distributed_sampler=False,
            default_root_dir=folder,
        )


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hold back Lightning's banners and tips, and those of its warnings that a user can do nothing about."""
    levels = {logger: logger.level for logger in map(logging.getLogger, ("pytorch_lightning", "lightning_fabric"))}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(GPU|TPU) available but not used")
        warnings.filterwarnings("ignore", ".*LeafSpec.* is deprecated")
        try:
            for logger in levels:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in levels.items():
                logger.setLevel(level)


class _AtomicCheckpointIO(TorchCheckpointIO):
    """Lightning's own moves a file in from the temporary folder, which across file systems is a plain copy."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        write_checkpoint(checkpoint, path)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return read_checkpoint(path)
