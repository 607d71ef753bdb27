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

from memip_torch.training import progress
from memip_torch.training.interrupts import Interrupted, handling_signals, repeating_signal

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_FRAMES = 0.2
_GRACE_SECONDS = 4.0  # for a step to finish after a signal. Schedulers commonly kill 10 s after their SIGTERM.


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
            frames = progress.every(_SECONDS_BETWEEN_FRAMES, lambda _: bar.set_description_str(self._text))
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

    def _log_line(self, elapsed: float) -> None:
        log.info("%s ... %.0f s", self._text, elapsed)


class Checkpoints(Checkpoint):
    """Keeps one checkpoint at `path`: after the first step, then every `seconds`, on a signal, and at the end.

    Ctrl-C or SIGTERM lets the step finish, so that the state is whole, and then raises `Interrupted` on every rank.
    A step that takes more than a few seconds longer is abandoned, and the checkpoint from before it stands.
    Lightning's own handlers would not do: they save nothing at Ctrl-C, and under DDP the one for SIGTERM starts a
    broadcast in the middle of whatever reduction is under way.
    """

    def __init__(self, path: Path, seconds: float) -> None:
        self.path, self.seconds = path, seconds
        self._signal, self._signalled, self._saved = 0, 0.0, -math.inf
        self._handlers, self._grace = ExitStack(), ExitStack()

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._signal, self._saved = 0, -math.inf
        self._handlers.enter_context(handling_signals(self._on_signal))
        self._handlers.callback(self._grace.close)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any, **__: Any) -> None:
        number, due = self._signal, int(time.monotonic() - self._saved >= self.seconds)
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
            self._signal, self._signalled = number, time.monotonic()
            self._grace.enter_context(repeating_signal(number, _GRACE_SECONDS))
        elif time.monotonic() - self._signalled > 1:  # a launcher may pass on at once a signal that we got too
            raise Interrupted(number)
