"""The estimators that are compared. Each is fitted and scored once on a case, then kept."""

from __future__ import annotations

import math
import time
import warnings
from functools import partial
from typing import Any

from memip_torch.analysis.metrics import Model
from memip_torch.baselines.exp import fit_exp
from memip_torch.baselines.mmel import fit_mmel
from memip_torch.errors import FitWarning
from memip_torch.estimation.fit import fit
from memip_torch.estimation.result import FitResult
from memip_torch.events import Events
from memip_torch.training.experiments.cases import Case, Cell

LABELS = {
    "memip": "MEMIP as in the paper",
    "memip_prior": "MEMIP, learned prior",
    "default": "Default fit",
    "mmel": "MMEL",
    "exp": "Exp",
    "exp_tuned": "Tuned Exp",
}
SELF_TUNING = ("memip", "default", "mmel", "exp", "exp_tuned")


def tuned(case: Case, method: str) -> Cell:
    """One of SELF_TUNING, with its settings chosen on validation data."""
    if method == "memip":
        return at(case, method, *_choose(case, case.plan.alphas, case.plan.orders))
    if method == "exp":
        return at(case, "memip", *_choose(case, case.plan.alphas, [1]))
    return _cell(case, method, {} if method == "mmel" else {"effort": case.plan.effort})


def at(case: Case, method: str, alpha: float, order: int) -> Cell:
    """The paper's estimator, of which Exp is order 1, or the same basis under the learned prior."""
    if method == "memip":
        return _cell(case, method, _as_in_the_paper(case, alpha, order))
    return _cell(case, method, {"alpha": alpha, "order": order, "objective": "relaxed", "effort": case.plan.effort})


def _as_in_the_paper(case: Case, alpha: float, order: int) -> dict[str, Any]:
    return {"alpha": alpha, "order": order, "objective": "relaxed", "penalty": 0.0, "max_steps": case.plan.max_steps}


def _choose(case: Case, alphas: list[float], orders: list[int]) -> tuple[float, int]:
    """For each alpha, raise the order for as long as the validation score improves; take the best of all."""

    def work(settings: dict[str, Any]) -> Cell:
        return {"score": case.validation_score(_fit(case, "memip", case.tuning[0], settings)[0])}

    scores = {}
    for alpha in alphas:
        previous = -math.inf
        for order in orders:
            settings = _as_in_the_paper(case, alpha, order)
            scores[alpha, order] = score = case.kept("validation", settings, partial(work, settings))["score"]
            if score <= previous:
                break
            previous = score
    return max(scores, key=scores.__getitem__)


def _cell(case: Case, method: str, settings: dict[str, Any]) -> Cell:
    def work() -> Cell:
        train, began = case.data.train, time.perf_counter()
        model, ending = _fit(case, method, train, settings)
        seconds = time.perf_counter() - began
        scores = case.measure(case, model)
        where = f" at alpha {settings['alpha']:g}, order {settings['order']}" if "alpha" in settings else ""
        figures = "".join(f", {name} {value:.3f}" for name, value in scores.items() if isinstance(value, float))
        print(f"{case.name}: {method}{where}: fitted in {seconds:.1f} s{figures}", flush=True)
        return scores | ending | {"seconds": seconds}

    return case.kept(method, settings, work)


def _fit(case: Case, method: str, events: Events, settings: dict[str, Any]) -> tuple[Model, Cell]:
    """The model, and what was chosen and how the fit ended."""
    data = case.data
    protocol: dict[str, Any] = {"skip_first": data.skip_first, "repeats": data.repeats}
    if method == "mmel":
        model = fit_mmel(events, data.validation, **protocol)
        return model, {"chosen": model.settings}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # the cell says it instead, and so does the table
        estimator: Any = fit_exp if method == "exp_tuned" else fit
        validation = None if method == "memip" else data.validation
        result: FitResult = estimator(events, validation=validation, progress=False, **protocol, **settings)
    ending = {"converged": result.converged, "stop_reason": result.stop_reason, "steps": len(result.history)}
    return result.model, ending | {"unbounded": len(result.unbounded) / events.num_types, "chosen": result.chosen}
