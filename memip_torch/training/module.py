"""The Lightning module and data module. They drive the same `Estimator` as `fit`."""

from __future__ import annotations

import copy
import itertools
import math
import multiprocessing
import pickle
import secrets
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from pytorch_lightning import LightningDataModule, LightningModule
from torch import nn

from memip_torch.errors import FitWarning, InputError
from memip_torch.estimation.estimator import Estimator
from memip_torch.estimation.result import FitResult
from memip_torch.estimation.settings import Settings
from memip_torch.events import Events
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.training.checkpoint import (
    ENTRY,
    VERSION,
    as_bytes,
    as_tensor,
    checkpoint_layer,
    layer_entries,
    our_entry,
    take_layer,
)

VALIDATION, BEST_VALIDATION = "val/log_likelihood", "val/best_log_likelihood"


class EventsDataModule(LightningDataModule):
    """The events to fit and, optionally, those on which to choose the settings. Under DDP every rank gives all."""

    def __init__(self, train: Events, validation: Events | None = None) -> None:
        super().__init__()
        self.train, self.validation = train, validation

    def train_dataloader(self) -> Iterator[int]:
        """Every step uses all the events, through statistics built once, so a batch is only a step's number."""
        return itertools.count()


@dataclass
class _Kept:
    """What was loaded or copied into a module. Held apart, so that torch doesn't take the layer for a submodule."""

    layer: HawkesExpBasis | None = None
    result: FitResult | None = None
    estimator_state: dict[str, Any] | None = None  # from which the next fit resumes


class HawkesModule(LightningModule):
    """`fit` as a Lightning module, with the same keywords. A training step is one step of Newton or L-BFGS.

    An epoch ends with each new validation score, which is when `EarlyStopping` and `ModelCheckpoint` look at it. The
    last epoch that `max_epochs` allows runs to the end of the fit. The module stops the trainer when the fit is done;
    `result()` then gives what `fit` returns.
    """

    def __init__(self, **settings: Any) -> None:
        super().__init__()
        settings = {name: _plain(value) for name, value in settings.items()}
        self.settings = Settings.of(**settings)
        self.save_hyperparameters()  # reads `settings` from this frame, as it is now
        self.automatic_optimization = False
        # The real parameters change size between trials, and the estimator reduces their derivatives itself. They
        # stay out of sight of DistributedDataParallel, which in turn refuses a module that has none.
        self.placeholder = nn.Parameter(torch.zeros(()))
        self._estimator: Estimator | None = None
        self._step_log: _StepLog | None = None
        self._kept = _Kept()
        self._epoch_is_over = False
        # Lightning brings only the state dict back from spawned processes, so there it also holds the pickled result.
        # Its key is a secret between this module and its workers: no other state dict gets anything unpickled.
        self._result_key = f"result_{secrets.token_hex(16)}"
        self._is_worker = False

    @property
    def estimator(self) -> Estimator:
        if self._estimator is None:
            raise InputError("Nothing has been fitted yet. Call trainer.fit(module, EventsDataModule(events)) first.")
        return self._estimator

    def model(self) -> HawkesExpBasis:
        """The best layer so far, or the one that was loaded."""
        return self.estimator.model() if self._kept.layer is None else copy.deepcopy(self._kept.layer)

    def result(self) -> FitResult:
        if self._kept.result is not None:
            return self._kept.result
        if self._estimator is None and self._kept.layer is not None:
            raise InputError("This module holds a model, but not a finished fit. Take module.model(), or fit it.")
        if not self.estimator.done:
            raise InputError("The trainer stopped before the fit was done. Lift its limits, or take module.model().")
        return self.estimator.result()

    def setup(self, stage: str) -> None:
        if self.trainer.strategy.root_device.type not in ("cpu", "cuda"):
            raise InputError('The fit needs float64, which this device lacks. Pass accelerator="cpu" or "cuda".')
        if self.trainer.min_epochs or self.trainer.min_steps:
            raise InputError("The fit ends when it has converged. Leave out the trainer's min_epochs and min_steps.")
        self._estimator, self._is_worker = None, False

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """Lightning calls this once the device, the process group and any checkpoint are in place."""
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, EventsDataModule):
            raise InputError("Pass the events as trainer.fit(module, EventsDataModule(events)).")
        validation = None if data.validation is None else data.validation.to(self.device)
        kept = self._kept
        self._kept = _Kept()
        distributed = self.trainer.world_size > 1
        self._estimator = Estimator(
            data.train.to(self.device), validation, self.settings, distributed, kept.estimator_state, kept.layer
        )
        self._step_log = _StepLog(self._estimator)
        self._show_step_size()
        return self._estimator.optimizer

    def on_train_start(self) -> None:
        assert self._step_log is not None
        self._epoch_is_over = False
        self._tell_callbacks(self._step_log.scores)  # those of a resumed fit

    def on_train_batch_start(self, batch: int, batch_idx: int) -> int | None:
        """-1 ends the epoch."""
        over, self._epoch_is_over = self._epoch_is_over, False
        return -1 if over else None

    def training_step(self, batch: int) -> None:
        if not self.estimator.done:  # it is, on resuming from a run's last checkpoint
            optimizer: Any = self.optimizers()
            self.estimator.step(optimizer)
            self._kept = _Kept()
            self._log_step()
        if self.estimator.done:
            self.trainer.should_stop = True

    def on_fit_end(self) -> None:
        self._is_worker = self.trainer.strategy.launcher is not None and multiprocessing.parent_process() is not None

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["optimizer_states"] = []  # the estimator's state covers its optimiser
        state = self._kept.estimator_state if self._estimator is None else self._estimator.state_dict()
        checkpoint[ENTRY] = {"version": VERSION, "estimator": state}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._kept = _Kept(None, None, our_entry(checkpoint)["estimator"])
        self._kept.layer = checkpoint_layer(checkpoint)

    def __getstate__(self) -> dict[str, Any]:
        """A copy gets the model and the result. The estimator, with its statistics, stays behind."""
        kept = _Kept(self._model_if_any(), self._result_if_any(), self._kept.estimator_state)
        return super().__getstate__() | {"_estimator": None, "_step_log": None, "_kept": kept}

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if (layer := self._model_if_any()) is not None:
            destination.update(layer_entries(layer, prefix))
        if self._is_worker:
            destination[prefix + self._result_key] = as_tensor(pickle.dumps(self._result_if_any()))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *more: Any) -> None:
        if (layer := take_layer(state_dict, prefix)) is not None:
            self._kept.layer = layer
        if (result := state_dict.pop(prefix + self._result_key, None)) is not None:
            self._estimator = None
            self._kept = _Kept(layer, pickle.loads(as_bytes(result)))
        super()._load_from_state_dict(state_dict, prefix, *more)

    def _model_if_any(self) -> HawkesExpBasis | None:
        return None if self._estimator is None and self._kept.layer is None else self.model()

    def _result_if_any(self) -> FitResult | None:
        with warnings.catch_warnings(action="ignore", category=FitWarning):  # the result's notes say the same
            return self.result() if self._estimator is not None and self._estimator.done else self._kept.result

    def _log_step(self) -> None:
        """Straight to the loggers and callbacks: `self.log` would round to float32, and cost more than a small step."""
        assert self._step_log is not None
        metrics = self._step_log.after_step()
        trainer = self.trainer
        scored = VALIDATION in metrics
        self._epoch_is_over = scored and trainer.current_epoch + 1 != trainer.max_epochs
        self._tell_callbacks(metrics)
        self._show_step_size()
        if scored or self.estimator.done or not self.global_step % max(getattr(trainer, "log_every_n_steps", 1), 1):
            for logger in self.loggers:
                logger.log_metrics(metrics, self.global_step)

    def _tell_callbacks(self, metrics: dict[str, float]) -> None:
        for name, value in metrics.items():
            self.trainer.callback_metrics[name] = torch.tensor(value, dtype=torch.float64, device=self.device)
        if BEST_VALIDATION in metrics:
            self.trainer.progress_bar_metrics[BEST_VALIDATION] = metrics[BEST_VALIDATION]

    def _show_step_size(self) -> None:
        """For `LearningRateMonitor`. The line search sets the size of a step, and never reads this."""
        history = self.estimator.history
        self.estimator.optimizer.param_groups[0]["lr"] = history[-1].step_size if history else 1.0


def _plain(value: Any) -> Any:
    """Lists and numbers in place of arrays, so that a checkpoint loads with `weights_only=True`."""
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


class _StepLog:
    """Follows an estimator, which may have been resumed, and tells which of its figures are new."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator = estimator
        self._trials_seen = len(estimator.trials)
        self._last_validation = estimator.history[-1].validation if estimator.history else None
        self.scores: dict[str, float] = {}  # the latest validation score, and the best
        for score in [*(trial.score for trial in estimator.trials), *(s.validation for s in estimator.history)]:
            self._note(score)

    def after_step(self) -> dict[str, float]:
        """The step's figures. Those of validation are among them only if the step brought a new score."""
        status, trials = self._estimator.status, self._estimator.trials
        values = {
            "train/log_likelihood": status.log_likelihood,
            "train/decrement": status.decrement,
            "train/step_size": status.step_size,
            "train/order": status.order,
            "train/trial": status.trial,
        }
        finished = [trial.score for trial in trials[self._trials_seen :] if trial.score is not None]
        repeated = status.validation in (self._last_validation, self.scores.get(VALIDATION))
        self._trials_seen = len(trials)
        self._last_validation = status.validation
        if self._note(finished[-1] if finished else None if repeated else status.validation):
            values |= self.scores
        return {name: value for name, value in values.items() if value is not None and math.isfinite(value)}

    def _note(self, score: float | None) -> bool:
        if score is None or not math.isfinite(score):
            return False
        self.scores = {VALIDATION: score, BEST_VALIDATION: max(score, self.scores.get(BEST_VALIDATION, score))}
        return True
