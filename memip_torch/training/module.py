"""The Lightning module and data module. They drive the same `Estimator` as `fit`."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningDataModule, LightningModule
from torch import nn

from memip_torch.errors import InputError
from memip_torch.estimation.estimator import Estimator
from memip_torch.estimation.result import FitResult
from memip_torch.estimation.settings import Settings
from memip_torch.events import Events
from memip_torch.model.layer import HawkesExpBasis, restore
from memip_torch.training.checkpoint import ENTRY, VERSION, our_entry


class EventsDataModule(LightningDataModule):
    """The events to fit and, optionally, those on which to choose the settings. Under DDP every rank gives all."""

    def __init__(self, train: Events, validation: Events | None = None) -> None:
        super().__init__()
        self.train, self.validation = train, validation

    def train_dataloader(self) -> Iterator[int]:
        """Every step uses all the events, through statistics built once, so a batch is only a step's number."""
        return itertools.count()


class HawkesModule(LightningModule):
    """`fit` as a Lightning module, with the same keywords. A training step is one step of Newton or L-BFGS.

    It stops the trainer when the fit is done; `result()` then gives what `fit` returns.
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
        self._restored: dict[str, Any] | None = None
        self._trials_logged = 0

    @property
    def estimator(self) -> Estimator:
        if self._estimator is None:
            raise InputError("Nothing has been fitted yet. Call trainer.fit(module, EventsDataModule(events)) first.")
        return self._estimator

    def model(self) -> HawkesExpBasis:
        """The best layer so far."""
        if self._estimator is None and self._restored is not None:
            return restore(self._restored["layer"]["settings"], self._restored["layer"]["tensors"])
        return self.estimator.model()

    def result(self) -> FitResult:
        if not self.estimator.done:
            raise InputError("The trainer stopped before the fit was done. Lift its limits, or take module.model().")
        return self.estimator.result()

    def setup(self, stage: str) -> None:
        if self.trainer.strategy.root_device.type not in ("cpu", "cuda"):
            raise InputError('The fit needs float64, which this device lacks. Pass accelerator="cpu" or "cuda".')
        if self.trainer.min_epochs or self.trainer.min_steps:
            raise InputError("The fit ends when it has converged. Leave out the trainer's min_epochs and min_steps.")

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """Lightning calls this once the device, the process group and any checkpoint are in place."""
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, EventsDataModule):
            raise InputError("Pass the events as trainer.fit(module, EventsDataModule(events)).")
        validation = None if data.validation is None else data.validation.to(self.device)
        state, self._restored = self._restored and self._restored["estimator"], None
        distributed = self.trainer.world_size > 1
        self._estimator = Estimator(
            data.train.to(self.device), validation, self.settings, distributed=distributed, state=state
        )
        self._trials_logged = len(self._estimator.trials)
        return self._estimator.optimizer

    def training_step(self, batch: int) -> None:
        if not self.estimator.done:  # it is, on resuming from a run's last checkpoint
            optimizer: Any = self.optimizers()
            self.estimator.step(optimizer)
            self._log_step()
        if self.estimator.done:
            self.trainer.should_stop = True

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        layer = self.model()
        checkpoint["optimizer_states"] = []  # the estimator's state covers its optimiser
        checkpoint[ENTRY] = {
            "version": VERSION,
            "estimator": self.estimator.state_dict(),
            "layer": {"settings": layer.settings(), "tensors": dict(layer.state_dict())},
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._restored = our_entry(checkpoint)

    def _log_step(self) -> None:
        """Straight to the loggers: `self.log` would cost more than a small problem's step."""
        status, trials = self.estimator.status, self.estimator.trials
        finished, self._trials_logged = trials[self._trials_logged :], len(trials)
        if not finished and self.global_step % max(getattr(self.trainer, "log_every_n_steps", 1), 1):
            return
        values: dict[str, float | None] = {
            "train/log_likelihood": status.log_likelihood,
            "train/decrement": status.decrement,
            "train/step_size": status.step_size,
            "train/order": status.order,
            "train/trial": status.trial,
        }
        if finished:
            values |= {"val/log_likelihood": finished[-1].score, "val/best_log_likelihood": status.validation}
        metrics = {name: value for name, value in values.items() if value is not None and np.isfinite(value)}
        for logger in self.loggers:
            logger.log_metrics(metrics, self.global_step)
        if (best := metrics.get("val/best_log_likelihood")) is not None:  # for callbacks that monitor it
            self.log("val/best_log_likelihood", best, prog_bar=True, logger=False, batch_size=1)


def _plain(value: Any) -> Any:
    """Lists and numbers in place of arrays, so that a checkpoint loads with `weights_only=True`."""
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value
