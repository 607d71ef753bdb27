"""How the files of format 2 were made. It is a record: once they are released, don't run it again.

PYTHONPATH=.:tests python tests/released/make_format_2.py
"""

import json
import shutil
import tempfile
from pathlib import Path

import numpy as np
import reference
import torch
from pytorch_lightning import Callback
from test_released import RELEASED, events_of

from memip_torch import HawkesExpBasis, simulate
from memip_torch.events import Calendar
from memip_torch.model.description import Recording
from memip_torch.model.features.covariates import CovariateDelays, Covariates
from memip_torch.model.features.drift import Drift, SharedDrift
from memip_torch.model.features.interactions import LastEvents, Saturations
from memip_torch.model.features.level import Level
from memip_torch.model.features.marks import Marks
from memip_torch.model.features.profile import Profile, Rhythm
from memip_torch.training import EventsDataModule, HawkesModule, make_trainer

TIMES = [2.02, 3.51, 5.51, 6.31, 9.9]  # at which the first sequence's intensities are kept


def floats(*values):
    return torch.tensor(values, dtype=torch.float64)


def written(events):
    columns = {name: getattr(events, name).numpy() for name in ("times", "types", "sequences", "start", "end")}
    return {name: column.round(4).tolist() for name, column in columns.items()}


def models():
    """Random weights on every kind of feature. The expected numbers are the brute force's, not the layer's."""
    rng, arrays = np.random.default_rng(0), written(reference.random_events(3, size=30, types=2, sequences=2))
    for name in "times", "types", "sequences":  # a repeated row, and one that comes a moment late
        arrays[name] += arrays[name][3:5]
    arrays["times"][-1] += 0.001
    arrays["marks"] = {"size": rng.normal(size=32).round(2).tolist(), "volume": [*range(1, 32), 900]}
    given = {
        "arrays": arrays | {"type_names": ["kauf", "vente é", "rare"], "time_unit": "h", "gaps": [[2.95, 3.25]]},
        "covariates": [
            [[0.0, 2.55, 6.05], {"heat": [1.0, 3.0, 0.5]}],
            [[0.0] * 3, {"age": [0.0, 1.0, 2.0]}, [0, 1, 2]],
        ],
    }
    events, outage = events_of(given), floats([9.2, 9.7])
    # The brute force knows no time zones, so this one's offset is a whole period.
    calendar = Calendar(3.0, floats(0, 0.85, 1.65, 2.25, 3), "+03:00", "h")
    rhythm = Rhythm(calendar, floats(0.8, 1.3, 0.9, 1.0), torch.tensor([0, 1, 2, 1]), floats(1, 1, 1e-3, 1))
    knots, means, patience, lags = floats(0.5, 3.05, 4.15, 7), floats(0.6, 0.5, 0.1), floats(1, 6), floats(0, 2)
    marks = Marks.of(events.marks, events.mark_names, floats(0.7, 1.4), 3)
    covariates = Covariates(("age", "heat"), floats(0.5, 1), floats(1, 2))
    rivals = Profile(rhythm), Drift(knots, rhythm, knots[1:2]), SharedDrift(knots), Level(means, patience, rhythm)
    interactions = LastEvents(lags, floats(1.5), 3), Saturations(floats(0.3, 2), lags, 3)
    cases = {
        "marks": {
            "features": [marks, covariates, CovariateDelays(("heat",), floats(2), floats(0.5, 3))],
            "floor": 0.05,
        },
        "rivals": {
            "features": rivals,
            "link": "softplus",
            "link_scale": 0.4,
            "period": 2.5,
            "harmonics": 2,
            "recording": Recording(0.002, True, outage),
        },
        "interactions": {
            "features": [*interactions, Level(means, patience, pooled=True)],
            "link": "exp",
            "spread": 0.15,
        },
    }
    expected = {}
    for name, options in cases.items():
        layer = reference.random_layer(1, 3, 2, type_names=events.type_names, time_unit="h", **options)
        layer.save(RELEASED / f"format_2_{name}.safetensors")
        counted = events.merge_ties(0.002).with_gaps(outage) if "recording" in options else events
        expected[name] = {
            "log_likelihood": reference.log_likelihood(layer, counted),
            "intensities": reference.intensity(layer, counted, 0, np.array(TIMES)).tolist(),
        }
    return {"events": given, "times": TIMES, "models": expected}


class StopAfter(Callback):
    """Ends the run two steps after its first trial, so that the checkpoint has a journal and work left to do."""

    steps = 0

    def on_train_batch_end(self, trainer, module, *_):
        self.steps += bool(module.estimator.trials)
        trainer.should_stop |= self.steps > 2


def checkpoints():
    truth = HawkesExpBasis(2, order=1, alpha=2.0)
    truth.X.data[..., 0] = floats([0.5, 0.8, -0.3], [0.3, 1.0, 0.0])
    arrays = written(simulate(truth, end=100.0, num_sequences=3, seed=0))
    arrays["marks"] = np.random.default_rng(0).exponential(size=len(arrays["times"])).round(2).tolist()
    given = {"arrays": arrays, "covariates": [[[0.0, 30.0, 70.0], {"heat": [1.0, 3.0, 0.5]}]]}
    events, expected = events_of(given), {}
    plain = {"order": 2, "alpha": 1.0, "objective": "relaxed", "penalty": 1.0, "path": True}
    for name, settings in ("plain", plain), ("default", {}):
        with tempfile.TemporaryDirectory() as folder:
            module = HawkesModule(**settings)
            quiet = {"progress": False, "csv": False, "tensorboard": False}
            trainer = make_trainer(folder, accelerator="cpu", callbacks=[StopAfter()], **quiet)
            trainer.fit(module, datamodule=EventsDataModule(events))
            shutil.copy(Path(folder) / "checkpoint.ckpt", RELEASED / f"format_2_{name}.ckpt")
        assert not module.estimator.done
        expected[name] = {
            "fit": settings,
            "log_likelihood": reference.log_likelihood(module.model().requires_grad_(False), events),
            "first_steps": [status.log_likelihood for status in module.estimator.history],
        }
    return {"fitted_events": given, "checkpoints": expected}


if __name__ == "__main__":
    entries = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in (models() | checkpoints()).items()]
    (RELEASED / "format_2.json").write_text("{\n" + ",\n".join(entries) + "\n}\n")
