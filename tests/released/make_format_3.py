"""How the files of format 3, and `interface_3.json`, were made. Once they are released, don't run it again.

PYTHONPATH=.:tests python tests/released/make_format_3.py
"""

import json
import shutil
import tempfile
from pathlib import Path

import numpy as np
import reference
import yaml
from make_format_2 import TIMES, floats, written
from pytorch_lightning import Callback
from test_released import RELEASED, events_of, find, keys, parameters

from memip_torch import Events, fit
from memip_torch.model.features.delays import Delays
from memip_torch.training import EventsDataModule, HawkesModule, make_trainer

CALLS = {
    "memip_torch": ["HawkesExpBasis", "read_events", "simulate"],
    "memip_torch.analysis": [
        "Attribution.sample_tree",
        "Attribution.to_csv",
        "KernelCheck.describe",
        "attribution",
        "check_kernels",
        "write_report",
    ],
    "memip_torch.analysis.plots": ["plot_background", "plot_backtest", "plot_kernel_check"],
    "memip_torch.estimation.settings": ["Settings"],
}
FIELDS = {
    "memip_torch:Events": "counted tick",
    "memip_torch:HawkesExpBasis": "delays",
    "memip_torch.analysis:Attribution": "type_names background by_source parent parent_probability offspring shares",
    "memip_torch.analysis:Backtest": "cut_short fold_error median previous rival_fold_error",
    "memip_torch.analysis:Forecast": "cut_short factor median",
    "memip_torch.analysis:Influence": "is_mixed steps ties",
    "memip_torch.analysis:KernelCheck": "type_names time_unit edges events misfits",
    "memip_torch.analysis:Uncertainty": "doubled undecided",
    "memip_torch.estimation.settings:Settings": "nonnegative",
}
OPTIONS = "dataset/file.yaml", "model/memip.yaml"


def interface():
    names = [f"{module}:{name}" for module, names in CALLS.items() for name in names]
    configs = {file: yaml.safe_load((RELEASED.parents[1] / "conf" / file).read_text()) for file in OPTIONS}
    return {
        "signatures": {name: parameters(find(name)) for name in names},
        "fields": {name: fields.split() for name, fields in FIELDS.items()},
        "options": {file: sorted(keys(config)) for file, config in configs.items()},
    }


def models():
    """Random weights under what format 3 added. The expected numbers are the brute force's, not the layer's."""
    arrays = written(reference.random_events(3, size=30, types=2, sequences=2))
    given = {"arrays": arrays | {"type_names": ["order", "receipt"], "time_unit": "h"}, "covariates": []}
    events = events_of(given)
    lags = floats([[0.4, 0.65, 0.9], [1.5, 2.0, 2.0]], [[0.0, 0.25, 0.75], [0, 0, 0]])
    heights = floats([[3, 1], [2, 0]], [[2, 1], [0, 0]])
    cases = {
        "delays": {"features": [Delays(lags, heights)], "link": "softplus", "link_scale": 0.4},
        "ceiling": {"link": "exp", "ceiling": [1.2, 0.9], "spread": 0.3},
    }
    expected = {}
    for name, options in cases.items():
        layer = reference.random_layer(1, 2, 2, type_names=events.type_names, time_unit="h", **options)
        layer.save(RELEASED / f"format_3_{name}.safetensors")
        expected[name] = {
            "log_likelihood": reference.log_likelihood(layer, events),
            "intensities": reference.intensity(layer, events, 0, np.array(TIMES)).tolist(),
        }
    capped = np.array(expected["ceiling"]["intensities"]) > cases["ceiling"]["ceiling"]
    assert capped.any()
    assert not capped.all()
    return {"events": given, "times": TIMES, "models": expected}


class StopAt(Callback):
    def __init__(self, step):
        self.step = step

    def on_train_batch_end(self, trainer, *_):
        trainer.should_stop |= trainer.global_step >= self.step


def orders_and_receipts():
    """An order brings others soon after, and mostly a receipt after a fixed delay."""
    rng = np.random.default_rng(0)
    first = rng.uniform(0, 600, 200)
    orders = np.r_[first, first[:80] + rng.exponential(0.5, 80)]
    answered = orders[rng.random(len(orders)) < 0.7]
    receipts = np.r_[answered + rng.uniform(3.0, 3.2, len(answered)), rng.uniform(0, 600, 30)]
    return Events.from_arrays(np.r_[orders, receipts], [0] * len(orders) + [1] * len(receipts), end=610.0)


def checkpoints(stem="format_3"):
    """Each fit is stopped two thirds of the way, when it has learned something and has work left to do."""
    given = {"arrays": written(orders_and_receipts()), "covariates": []}
    events, expected = events_of(given), {}
    plain = {"order": 2, "alpha": 1.0, "objective": "relaxed", "penalty": 1.0, "path": True, "nonnegative": True}
    for name, settings in ("plain", plain), ("default", {}):
        stop = StopAt(2 * len(fit(events, **settings).history) // 3)
        with tempfile.TemporaryDirectory() as folder:
            module = HawkesModule(**settings)
            quiet = {"progress": False, "csv": False, "tensorboard": False}
            trainer = make_trainer(folder, accelerator="cpu", callbacks=[stop], **quiet)
            trainer.fit(module, datamodule=EventsDataModule(events))
            shutil.copy(Path(folder) / "checkpoint.ckpt", RELEASED / f"{stem}_{name}.ckpt")
        assert not module.estimator.done
        assert (module.model().delays is not None) == (name == "default")
        expected[name] = {
            "fit": settings,
            "log_likelihood": reference.log_likelihood(module.model().requires_grad_(False), events),
            "first_steps": [status.log_likelihood for status in module.estimator.history],
        }
    return {"fitted_events": given, "checkpoints": expected}


def lines(entries, indent):
    """A JSON object with one entry on each line. The values are JSON already."""
    return "{\n" + ",\n".join(f"{indent} {json.dumps(key)}: {value}" for key, value in entries) + f"\n{indent}}}"


if __name__ == "__main__":
    entries = ((key, json.dumps(value)) for key, value in (models() | checkpoints()).items())
    (RELEASED / "format_3.json").write_text(lines(entries, "") + "\n")
    parts = (
        (title, lines(((name, json.dumps(words)) for name, words in part.items()), " "))
        for title, part in interface().items()
    )
    (RELEASED / "interface_3.json").write_text(lines(parts, "") + "\n")
