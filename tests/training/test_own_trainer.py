"""`HawkesModule` under a user's own trainer, with Lightning's own callbacks and strategies."""

import copy
import csv
import pickle
import sys

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger

from memip_torch import InputError, fit
from memip_torch.training import EventsDataModule, HawkesModule, load_checkpoint_model

SEARCHED = {"objective": "relaxed", "max_order": 2, "prior": "ridge"}
SCORE = "val/log_likelihood"


@pytest.fixture(scope="module")
def parts(events):
    return events.split(0.3, seed=0)


@pytest.fixture(scope="module")
def whole(parts):
    return fit(*parts, **SEARCHED)


@pytest.fixture
def train(tmp_path, parts):
    def train(checkpoint=None, **setup):
        quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False, "max_epochs": -1}
        module, trainer = (
            HawkesModule(**SEARCHED),
            pl.Trainer(accelerator="cpu", default_root_dir=tmp_path, **quiet | setup),
        )
        trainer.fit(module, datamodule=EventsDataModule(*parts), ckpt_path=checkpoint)
        return module, trainer

    return train


@pytest.mark.parametrize("epochs", [1, 2])
def test_the_last_epoch_runs_to_the_end_of_the_fit(train, whole, epochs):
    module, trainer = train(max_epochs=epochs)
    assert trainer.current_epoch == epochs
    assert torch.equal(module.result().model.X, whole.model.X)


def test_early_stopping_stops_and_its_checkpoint_resumes(train, whole):
    module, trainer = train(callbacks=[EarlyStopping(SCORE, mode="max", min_delta=10, patience=1)])
    assert trainer.current_epoch == 2
    assert trainer.global_step < len(whole.history)
    with pytest.raises(InputError, match="stopped before"):
        module.result()
    path = trainer.checkpoint_callback.best_model_path
    assert torch.equal(load_checkpoint_model(path).X, module.model().X)
    module, _ = train(path, callbacks=[EarlyStopping("val/best_log_likelihood", mode="max", patience=1000)])
    assert module.result().log_likelihood == pytest.approx(whole.log_likelihood, rel=1e-6)


def test_the_best_checkpoint_and_the_learning_rate(train, whole, tmp_path):
    best = ModelCheckpoint(tmp_path, monitor=SCORE, mode="max")
    train(callbacks=[best, LearningRateMonitor("step")], logger=CSVLogger(tmp_path, "csv"), log_every_n_steps=1)
    rows = list(csv.DictReader((tmp_path / "csv/version_0/metrics.csv").read_text().splitlines()))
    score, step = max((float(row[SCORE]), -int(row["step"])) for row in rows if row[SCORE])
    assert best.best_model_score == score
    assert best.best_model_path.endswith(f"step={-step}.ckpt")
    stopped, _ = train(max_steps=-step, enable_checkpointing=False)
    assert torch.equal(HawkesModule.load_from_checkpoint(best.best_model_path).model().X, stopped.model().X)
    rates = {int(row["step"]): float(row["lr-Newton"]) for row in rows if row["lr-Newton"]}
    assert list(rates.values()) == [1.0, *(status.step_size for status in whole.history[:-1])]


def test_copies_and_state_dicts_hold_the_model(train, whole):
    module, _ = train(enable_checkpointing=False)
    for copied in pickle.loads(pickle.dumps(module)), copy.deepcopy(module):
        assert torch.equal(copied.model().X, whole.model.X)
        assert copied.result().history == whole.history
    state = {name: tensor.clone() for name, tensor in module.state_dict().items()}
    assert torch.equal(state["layer.X"], whole.model.X)
    state["layer.X"] *= 2
    for other in HawkesModule(), module:
        other.load_state_dict(state)
        assert torch.equal(other.model().X, 2 * whole.model.X)
        assert other.model().type_names == ["buy", "view"]
    outer, fresh = torch.nn.Sequential(module), torch.nn.Sequential(HawkesModule())
    fresh.load_state_dict(outer.state_dict())
    assert torch.equal(fresh[0].model().X, 2 * whole.model.X)
    with pytest.raises(InputError, match="not a finished fit"):
        fresh[0].result()
    with pytest.raises(InputError, match="damaged"):
        HawkesModule().load_state_dict(state | {"layer.X": state["layer.X"][:1]})
    with pytest.raises(RuntimeError, match="Unexpected key"):
        HawkesModule().load_state_dict(state | {module._result_key: torch.zeros(1)})


@pytest.mark.skipif(sys.platform != "linux", reason="names the loopback interface")
def test_spawned_processes_hand_back_the_model_and_the_result(train, whole, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    monkeypatch.setenv("MASTER_PORT", "")  # Lightning sets it, and this has it restored
    monkeypatch.delenv("MASTER_PORT")
    module, _ = train(strategy="ddp_spawn", devices=2)
    # The prior is learned on a sample of moments, which depends on how the events are shared out.
    assert module.result().log_likelihood == pytest.approx(whole.log_likelihood, abs=0.5)
    assert torch.equal(module.model().X, module.result().model.X)
    assert not any(name.startswith("result") for name in module.state_dict())
