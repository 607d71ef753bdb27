"""The model's score beside those of Poisson and of order 1, at a cost that stays small on large data."""

from __future__ import annotations

import math
import time
import warnings
from dataclasses import replace
from typing import Any

from memip_torch.analysis.metrics import as_seen_by, score
from memip_torch.baselines.exp import fit_poisson
from memip_torch.errors import FitWarning
from memip_torch.estimation.estimator import Estimator
from memip_torch.estimation.sampling import sample
from memip_torch.estimation.settings import Settings
from memip_torch.events import Events
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.training.data import Data

Scores = dict[str, float]

_TYPES_AT_FULL_SAMPLE = 30  # scoring costs events times types, so more types get a smaller test sample
_LARGEST_EXACT = 2e6  # events times types on which order 1 may try the exact objective
_CLEAR_LEAD = 5.0  # standard errors of a mean log-likelihood, whose terms spread by about 1
_NO_RIVALS = {"cycles": False, "drift": False, "levels": False, "outages": False, "ties": "keep"}


def compare(
    model: Any, scores: Scores, data: Data, skip_first: bool, size: int, seconds: float, seed: int
) -> tuple[dict[str, Scores], list[str]]:
    """Scores by label, all on the same test events, and notes on any shortcut. `scores` are the model's on all."""
    assert data.test is not None
    test = sample(data.test, max(size * _TYPES_AT_FULL_SAMPLE // max(model.num_types, _TYPES_AT_FULL_SAMPLE), 1), seed)
    protocol: dict[str, Any] = {"skip_first": skip_first, "repeats": model.repeats}
    train = _plain(model, data.train)
    plain_test = _plain(model, test)
    validation = None if data.validation is None else _plain(model, data.validation)
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        poisson = fit_poisson(train, **protocol).model
        order_1, shortcuts = _order_1(train, validation, protocol | _NO_RIVALS | {"seed": seed}, size, seconds)
    rows = {
        "this model": scores if test is data.test else score(model, test, skip_first=skip_first),
        "Poisson": score(poisson, plain_test, skip_first=skip_first),
        "order 1, quick fit" if shortcuts else "order 1": score(order_1, plain_test, skip_first=skip_first),
    }
    notes = []
    if test is not data.test:
        notes.append(f"The three models are compared on the same sample of {rows['Poisson']['events']:,} test events.")
    own, _, simpler = (row["log_likelihood"] for row in rows.values())
    if simpler - own > _CLEAR_LEAD / math.sqrt(rows["Poisson"]["events"]) and math.isfinite(own):
        notes.append(
            "Order 1 predicts the test events clearly better than this model, so don't rely on this one. "
            "Try model=exp_tuned, or give model.rates."
        )
    if shortcuts:
        notes.append(f"The quick fit of order 1 {', and '.join(shortcuts)}. model=exp_tuned is the full, fair one.")
    return rows, notes


def _plain(model: Any, events: Events) -> Events:
    """The same events as `model` counts, with its merged rows and its outages, but without marks and covariates."""
    return replace(as_seen_by(model, events), marks=None, mark_names=[], covariates=())


def _order_1(
    whole: Events, validation: Events | None, settings: dict[str, Any], size: int, seconds: float
) -> tuple[HawkesExpBasis, list[str]]:
    """A plain Hawkes process with one exponential, and how its fit fell short to save time."""
    train = sample(whole, size, settings["seed"])
    shortcuts = []
    validation = None if validation is None else sample(validation, size, settings["seed"])
    if train is not whole:
        shortcuts.append(f"saw {len(train):,} of the {len(whole):,} training events")
    if len(train) * train.num_types > _LARGEST_EXACT:
        settings = settings | {"objective": "relaxed", "prior": "ridge"}
        shortcuts.append("tried the relaxed objective only")
    deadline = time.monotonic() + seconds
    estimator = Estimator(train, validation, Settings.of(order=1, **settings))
    while not estimator.done and time.monotonic() < deadline:
        estimator.step()
    if not estimator.done:
        shortcuts.append(f"was stopped after report.seconds={seconds:g}")
    elif not estimator.result().converged:
        shortcuts.append("did not converge")
    return estimator.model(), shortcuts
