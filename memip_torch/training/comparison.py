"""The model's score beside those of Poisson and of order 1, at a cost that stays small on large data."""

from __future__ import annotations

import warnings
from typing import Any

from memip_torch.analysis.metrics import score
from memip_torch.baselines.exp import fit_exp, fit_poisson
from memip_torch.errors import FitWarning
from memip_torch.estimation.sampling import sample
from memip_torch.events import Events
from memip_torch.training.data import Data

Scores = dict[str, float]

_TYPES_AT_FULL_SAMPLE = 30  # scoring costs events times types, so more types get a smaller test sample


def compare(
    model: Any, scores: Scores, data: Data, test: Events, skip_first: bool, size: int, seed: int
) -> tuple[dict[str, Scores], list[str]]:
    """Scores by label, all on the same test events, and notes on any sampling. `scores` are the model's on all."""
    train = sample(data.train, size, seed)
    validation = None if data.validation is None else sample(data.validation, size, seed)
    scored = sample(test, max(size * _TYPES_AT_FULL_SAMPLE // max(test.num_types, _TYPES_AT_FULL_SAMPLE), 1), seed)
    protocol: dict[str, Any] = {"skip_first": skip_first, "repeats": model.repeats}
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        poisson = fit_poisson(data.train, **protocol)
        order_1 = fit_exp(train, validation, progress=False, seed=seed, **protocol)
    label = "order 1" if train is data.train else "order 1, fitted on a sample"
    rows = {
        "this model": scores if scored is test else score(model, scored, skip_first=skip_first),
        "Poisson": score(poisson.model, scored, skip_first=skip_first),
        label: score(order_1.model, scored, skip_first=skip_first),
    }
    notes = []
    if scored is not test:
        notes.append(f"The three models are compared on the same sample of {rows['Poisson']['events']:,} test events.")
    if train is not data.train:
        notes.append(
            f"To save time, order 1 was fitted on {len(train):,} of the {len(data.train):,} training events, which "
            "puts it at a disadvantage. Raise report.sample, or run model=exp_tuned, for a fair comparison."
        )
    if not order_1.converged:
        notes.append(f"The order-1 fit of the comparison did not converge: {order_1.stop_reason}")
    return rows, notes
