"""A Lightning trainer set up for `HawkesModule`: its loggers, its progress display and its checkpoints."""

from __future__ import annotations

import logging
import math
import os
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import Checkpoint, ProgressBar
from pytorch_lightning.loggers import CSVLogger, Logger, TensorBoardLogger
from pytorch_lightning.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from pytorch_lightning.plugins.io import TorchCheckpointIO
from tqdm import tqdm

from memip_torch._progress import tally
from memip_torch.errors import InputError
from memip_torch.training import progress
from memip_torch.training.checkpoint import CHECKPOINT_FILE, read_checkpoint, write_checkpoint
from memip_torch.training.interrupts import Interrupted, handling_signals, repeating_signal
from memip_torch.training.processes import layout, under_torchrun

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_FRAMES = 0.2
_GRACE_SECONDS = 4.0  # for a step to finish after a signal. Schedulers commonly kill 10 s after their SIGTERM.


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

    Args:
        accelerator: "cpu", "cuda", or "auto" for a GPU if there is one that works.
        devices: processes on this machine, or "auto" for one on each GPU. More than one, or torchrun, means DDP.
        checkpoint_seconds: between checkpoints. There is also one after the first step, on a signal, and at the end.
        log_every_n_steps: between the loggers' rows. A step that brings a new score is always logged.
        progress: show the steps, as a live line on a terminal and as a line every few seconds elsewhere.
        csv, tensorboard: whether to use each logger.
        callbacks: further ones of Lightning's.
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


class Progress(ProgressBar):
    """A live line on a terminal. Anywhere else, such as a log file, a plain one every few seconds."""

    def __init__(self) -> None:
        super().__init__()
        self._enabled, self._text = True, ""
        self._display = ExitStack()

    def enable(self) -> None:
        self._enabled = True

    def disable(self) -> None:
        self._enabled = False

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        """Already here, since building the statistics for the first step can take as long as many steps."""
        super().setup(trainer, pl_module, stage)
        self._text = "Step 0: getting ready"
        if not self._enabled:
            return
        if sys.stderr.isatty():
            layout = "Fitting [{elapsed}] {desc}"
            bar = self._display.enter_context(tqdm(desc=self._text, bar_format=layout, leave=False, dynamic_ncols=True))
            frames = progress.every(_SECONDS_BETWEEN_FRAMES, lambda _: bar.set_description_str(self._line()))
        else:
            frames = progress.every(progress.SECONDS_BETWEEN_LINES, self._log_line)
        self._display.enter_context(frames)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any, **__: Any) -> None:
        if not pl_module.estimator.done:
            status = pl_module.estimator.status
            text = f"Step {trainer.global_step}: {status.stage}, order {status.order}"
            text += f", log-likelihood {status.log_likelihood:.4f}"
            self._text = text + ("" if status.validation is None else f", score {status.validation:.4f}")

    def teardown(self, *_: Any, **__: Any) -> None:
        self._display.close()

    on_train_end = on_exception = teardown

    def _line(self) -> str:
        """On large data one step takes long, so the line also says how far that has come."""
        return ", ".join([self._text, *tally.shares()])

    def _log_line(self, elapsed: float) -> None:
        log.info("%s ... %.0f s", self._line(), elapsed)


class Checkpoints(Checkpoint):
    """Keeps one checkpoint at `path`: after the first step, then every `seconds`, on a signal, and at the end.

    Ctrl-C or SIGTERM lets the step finish, so that the state is whole, and then raises `Interrupted` on every rank.
    A step that takes more than a few seconds longer is abandoned, and the checkpoint from before it stands.
    Lightning's own handlers would not do: they save nothing at Ctrl-C, and under DDP the one for SIGTERM starts a
    broadcast in the middle of whatever reduction is under way.
    """

    def __init__(self, path: Path, seconds: float) -> None:
        self.path, self.seconds = path, seconds
        self._signal = 0
        self._signalled = 0.0
        self._saved = -math.inf
        self._handlers, self._grace = ExitStack(), ExitStack()

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._signal, self._saved = 0, -math.inf
        self._handlers.enter_context(handling_signals(self._on_signal))
        self._handlers.callback(self._grace.close)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any, **__: Any) -> None:
        number = self._signal
        due = int(time.monotonic() - self._saved >= self.seconds)
        if trainer.world_size > 1:  # the ranks' clocks and signals differ, but they have to act together
            votes = torch.tensor([number, due], device=pl_module.device)
            torch.distributed.all_reduce(votes, torch.distributed.ReduceOp.MAX)
            number, due = votes.tolist()
        if number:
            self._grace.close()
        if number or (due and not trainer.should_stop):
            self._save(trainer)
        if number:
            raise Interrupted(number)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._save(trainer)
        self._handlers.close()
        if self._signal and trainer.world_size == 1:
            raise Interrupted(self._signal)

    def on_exception(self, *_: Any, **__: Any) -> None:
        self._handlers.close()

    def _save(self, trainer: Trainer) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)  # to Lightning, True means leaving out its loop's state
        for logger in trainer.loggers:
            logger.save()
        self._saved = time.monotonic()

    def _on_signal(self, number: int) -> None:
        if not self._signal:
            self._signal = number
            self._signalled = time.monotonic()
            self._grace.enter_context(repeating_signal(number, _GRACE_SECONDS))
        elif time.monotonic() - self._signalled > 1:  # a launcher may pass on at once a signal that we got too
            raise Interrupted(number)
