"""The progress display, and checkpoints by the clock, on a signal and at the end."""

from __future__ import annotations

import logging
import math
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import Checkpoint, ProgressBar
from tqdm import tqdm

from memip_torch.training.interrupts import Interrupted, handling_signals

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_LINES = 30


class Progress(ProgressBar):
    """A live line on a terminal. Anywhere else, such as a log file, a plain one every half minute."""

    def __init__(self) -> None:
        super().__init__()
        self._enabled, self._shown = True, 0.0
        self._bar: tqdm | None = None

    def enable(self) -> None:
        self._enabled = True

    def disable(self) -> None:
        self._enabled = False

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._shown = time.monotonic()
        if self._enabled and sys.stderr.isatty():
            layout = "Fitting [{elapsed}] step {n}{postfix}"
            self._bar = tqdm(initial=trainer.global_step, bar_format=layout, leave=False, dynamic_ncols=True)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any, **__: Any) -> None:
        wait = _SECONDS_BETWEEN_LINES if self._bar is None else 0.1
        if not self._enabled or time.monotonic() - self._shown < wait or pl_module.estimator.done:
            return
        self._shown, status = time.monotonic(), pl_module.estimator.status
        text = f"{status.stage}, order {status.order}, log-likelihood {status.log_likelihood:.4f}"
        text += "" if status.validation is None else f", validation {status.validation:.4f}"
        if self._bar is None:
            log.info("Step %d: %s", trainer.global_step, text)
        else:
            self._bar.n = trainer.global_step
            self._bar.set_postfix_str(text)

    def on_train_end(self, *_: Any, **__: Any) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None

    on_exception = on_train_end


class Checkpoints(Checkpoint):
    """Keeps one checkpoint at `path`: after the first step, then every `seconds`, on a signal, and at the end.

    Ctrl-C or SIGTERM lets the step finish, so that the state is whole, and then raises `Interrupted` on every rank.
    Lightning's own handlers would not do: they save nothing at Ctrl-C, and under DDP the one for SIGTERM starts a
    broadcast in the middle of whatever reduction is under way.
    """

    def __init__(self, path: Path, seconds: float) -> None:
        self.path, self.seconds = path, seconds
        self._signal, self._signalled, self._saved = 0, 0.0, -math.inf
        self._handlers = ExitStack()

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._signal, self._saved = 0, -math.inf
        self._handlers.enter_context(handling_signals(self._on_signal))

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any, **__: Any) -> None:
        number, due = self._signal, int(time.monotonic() - self._saved >= self.seconds)
        if trainer.world_size > 1:  # the ranks' clocks and signals differ, but they have to act together
            votes = torch.tensor([number, due], device=pl_module.device)
            torch.distributed.all_reduce(votes, torch.distributed.ReduceOp.MAX)
            number, due = votes.tolist()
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
            self._signal, self._signalled = number, time.monotonic()
        elif time.monotonic() - self._signalled > 1:  # a launcher may pass on at once a signal that we got too
            raise Interrupted(number)
