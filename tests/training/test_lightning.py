"""The module, the trainer and the checkpoints, used from Python."""

import csv
import logging
import os
import signal
import threading
import time

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.accelerators import MPSAccelerator
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from memip_torch import InputError, fit
from memip_torch.training import EventsDataModule, HawkesModule, Interrupted, load_checkpoint_model, make_trainer
from memip_torch.training.checkpoint import read_checkpoint
from memip_torch.training.interrupts import deadline_after_signal, handling_signals

FIXED = {"order": 3, "alpha": 1.0, "objective": "relaxed", "penalty": 1.0}
SEARCHED = {"objective": "relaxed", "max_order": 3, "prior": "ridge"}


class At(pl.Callback):
    def __init__(self, step, action):
        self.step, self.action = step, action

    def on_before_optimizer_step(self, trainer, *_):
        """In the middle of the first step, from this one on, that evaluates the objective."""
        if self.step is not None and trainer.global_step + 1 >= self.step:
            self.step = None
            self.action()

    def on_train_batch_end(self, trainer, module, *_):
        """Or after the last step, if none of those did."""
        if self.step is not None and module.estimator.done:
            self.step = None
            self.action()


def train(folder, events, settings, checkpoint=None, **setup):
    module, trainer = HawkesModule(**settings), make_trainer(folder, accelerator="cpu", **setup)
    trainer.fit(module, datamodule=EventsDataModule(events), ckpt_path=checkpoint)
    return module.result(), trainer


@pytest.fixture(scope="module")
def searched(events):
    return fit(events, **SEARCHED)


def test_lightning_takes_the_steps_of_fit_and_logs_them(tmp_path, events, searched):
    result, trainer = train(tmp_path, events, SEARCHED)
    assert torch.equal(result.model.X, searched.model.X)
    assert trainer.global_step == len(searched.history) > 5

    rows = list(csv.DictReader((tmp_path / "csv/version_0/metrics.csv").read_text().splitlines()))
    board = EventAccumulator(str(tmp_path / "tensorboard/version_0")).Reload()
    for name in "log_likelihood", "decrement", "step_size", "order":
        expected = [getattr(status, name) for status in searched.history]
        assert [float(row[f"train/{name}"]) for row in rows] == expected
        assert [event.value for event in board.Scalars(f"train/{name}")] == pytest.approx(expected, rel=1e-6)
    scores = [trial.score for trial in searched.trials if trial.score is not None and np.isfinite(trial.score)]
    logged = [float(row["val/log_likelihood"]) for row in rows if row["val/log_likelihood"]]
    assert set(scores) <= set(logged) <= {*scores, *(status.validation for status in searched.history)}
    assert trainer.callback_metrics["val/best_log_likelihood"] == max(logged)
    assert torch.equal(load_checkpoint_model(tmp_path / "checkpoint.ckpt").X, searched.model.X)


@pytest.mark.parametrize("solver", ["newton", "lbfgs"])
def test_any_trainer_will_do(tmp_path, events, solver):
    settings = FIXED | {"rates": np.array([1.0, 2.0, 3.0]), "alpha": None, "solver": solver}
    module = HawkesModule(**settings)
    trainer = pl.Trainer(accelerator="cpu", default_root_dir=tmp_path, max_epochs=-1, enable_model_summary=False)
    trainer.fit(module, datamodule=EventsDataModule(events))
    assert torch.equal(module.result().model.X, fit(events, **settings).model.X)
    (path,) = tmp_path.rglob("*.ckpt")
    assert torch.load(path, weights_only=True)["hyper_parameters"]["rates"] == [1.0, 2.0, 3.0]
    assert torch.equal(load_checkpoint_model(path).X, module.model().X)


def test_a_trainer_that_stops_early_gives_no_result(tmp_path, events):
    module = HawkesModule(**FIXED)
    trainer = pl.Trainer(accelerator="cpu", max_steps=2, barebones=True, default_root_dir=tmp_path)
    trainer.fit(module, datamodule=EventsDataModule(events))
    with pytest.raises(InputError, match="stopped before"):
        module.result()
    assert module.model().log_likelihood(events, relaxed=True).isfinite()


@pytest.mark.parametrize("limit", [{"min_epochs": 1}, {"min_steps": 50}])
def test_a_trainer_that_would_never_stop_is_refused(tmp_path, events, limit):
    trainer = pl.Trainer(accelerator="cpu", max_epochs=-1, barebones=True, default_root_dir=tmp_path, **limit)
    with pytest.raises(InputError, match="min_epochs and min_steps"):
        trainer.fit(HawkesModule(**FIXED), datamodule=EventsDataModule(events))


@pytest.mark.parametrize(("number", "share"), [(signal.SIGINT, 0.05), (signal.SIGTERM, 0.5), (signal.SIGINT, 0.98)])
def test_a_signal_leaves_a_checkpoint_that_resumes_to_the_same_optimum(tmp_path, events, searched, number, share):
    step, handler = max(int(share * len(searched.history)), 2), signal.getsignal(number)
    with pytest.raises(Interrupted) as stop:
        train(tmp_path, events, SEARCHED, callbacks=[At(step, lambda: signal.raise_signal(number))])
    assert stop.value.number == number
    assert signal.getsignal(number) == handler
    path = tmp_path / "checkpoint.ckpt"
    asked, step = step, torch.load(path, weights_only=True)["global_step"]
    assert asked <= step <= asked + 3
    assert load_checkpoint_model(path).log_likelihood(events).isfinite()

    result, trainer = train(tmp_path, events, SEARCHED, path)
    # A prior is learned only until the evidence has all but settled, and a resumed run stops at another such point.
    assert result.chosen == searched.chosen | {"penalty": pytest.approx(searched.chosen["penalty"], rel=0.02)}
    assert result.log_likelihood == pytest.approx(searched.log_likelihood, abs=0.05)
    assert result.history[:step] == searched.history[:step]
    assert trainer.global_step == len(result.history) <= len(searched.history) + 3  # it did not start again
    assert len((tmp_path / "csv/version_0/metrics.csv").read_text().splitlines()) == step + 1


@pytest.mark.parametrize(("seconds", "saved"), [(0, 3), (3600, 1)])
def test_checkpoints_follow_the_clock_and_survive_a_crash(tmp_path, events, seconds, saved):
    with pytest.raises(ZeroDivisionError):
        train(tmp_path, events, FIXED, checkpoint_seconds=seconds, callbacks=[At(4, lambda: 1 / 0)])
    assert read_checkpoint(tmp_path / "checkpoint.ckpt")["global_step"] == saved
    result, _ = train(tmp_path, events, FIXED, tmp_path / "checkpoint.ckpt")
    assert result.log_likelihood == pytest.approx(fit(events, **FIXED).log_likelihood, rel=1e-7)


def test_a_failed_write_leaves_the_last_checkpoint_whole(tmp_path, events, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    fill_disk = At(3, lambda: monkeypatch.setattr(os, "fsync", full))
    with pytest.raises(InputError, match="No space left"):
        train(tmp_path, events, FIXED, checkpoint_seconds=0, callbacks=[fill_disk], csv=False, tensorboard=False)
    assert [path.name for path in tmp_path.iterdir()] == ["checkpoint.ckpt"]
    assert read_checkpoint(tmp_path / "checkpoint.ckpt")["global_step"] == 2


def test_a_checkpoint_serves_only_its_own_fit(tmp_path, events):
    first, _ = train(tmp_path, events, FIXED)
    path = tmp_path / "checkpoint.ckpt"
    again, _ = train(tmp_path, events, FIXED, path)
    assert torch.equal(again.model.X, first.model.X)
    assert len(again.history) == len(first.history)
    with pytest.raises(InputError, match="other events"):
        train(tmp_path, events.select(range(30)), FIXED, path)
    with pytest.raises(InputError, match="penalty"):
        train(tmp_path, events, FIXED | {"penalty": 2.0}, path)

    whole, content = read_checkpoint(path), path.read_bytes()
    path.write_bytes(content[: len(content) // 2])
    with pytest.raises(InputError, match="damaged"):
        load_checkpoint_model(path)
    for other, complaint in [
        ({"state_dict": {}}, "not written by memip-torch"),
        (whole | {"memip_torch": whole["memip_torch"] | {"version": 99}}, "Upgrade"),
        (whole | {"memip_torch": {"version": 1}}, "damaged"),
        (whole | {"extra": events}, "damaged"),  # an object, which only a full unpickling could build
    ]:
        torch.save(other, path)
        with pytest.raises(InputError, match=complaint):
            load_checkpoint_model(path)


@pytest.mark.skipif(torch.cuda.is_available(), reason="CUDA would be chosen")
def test_apples_gpu_is_never_chosen(tmp_path, monkeypatch):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    assert make_trainer(tmp_path).strategy.root_device.type == "cpu"


@pytest.mark.parametrize("terminal", [True, False])
def test_the_bar_shows_only_on_a_terminal(tmp_path, events, capsys, monkeypatch, terminal):
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    train(tmp_path, events, FIXED)
    assert ("Fitting [" in capsys.readouterr().err) == terminal


def test_a_slow_step_shows_progress_and_is_abandoned_after_a_signal(tmp_path, events, monkeypatch, caplog):
    def slow_step():
        signal.raise_signal(signal.SIGTERM)
        time.sleep(60)
        pytest.fail("The step was waited for.")

    monkeypatch.setattr("memip_torch.training.progress.SECONDS_BETWEEN_LINES", 0.1)
    with caplog.at_level(logging.INFO, "memip_torch"), pytest.raises(Interrupted, match="SIGTERM"):
        train(tmp_path, events, FIXED, checkpoint_seconds=0, callbacks=[At(3, slow_step)])
    assert sum("Step 2:" in line for line in caplog.messages) > 1
    assert read_checkpoint(tmp_path / "checkpoint.ckpt")["global_step"] == 2
    result, _ = train(tmp_path, events, FIXED, tmp_path / "checkpoint.ckpt")
    assert result.log_likelihood == pytest.approx(fit(events, **FIXED).log_likelihood, rel=1e-7)


def test_the_deadline_passes_only_if_a_signal_is_not_obeyed():
    given_up = []
    called = threading.Event()
    with handling_signals(lambda _: None), deadline_after_signal(60, given_up.append):
        signal.raise_signal(signal.SIGINT)
    with handling_signals(lambda _: None), deadline_after_signal(0.01, lambda n: (given_up.append(n), called.set())):
        assert not called.wait(0.1)
        signal.raise_signal(signal.SIGTERM)
        assert called.wait(60)
    assert given_up == [signal.SIGTERM]
