"""The data sets and the methods compared. Each method is fitted and scored once on a case, then kept."""

from __future__ import annotations

import copy
import hashlib
import json
import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import torch

from memip_torch.analysis.metrics import Model, auc, diff, pred
from memip_torch.baselines.exp import fit_exp
from memip_torch.baselines.mmel import fit_mmel
from memip_torch.errors import FitWarning, InputError
from memip_torch.estimation.fit import fit
from memip_torch.estimation.result import FitResult
from memip_torch.events import Events
from memip_torch.io import datasets
from memip_torch.io.datasets import Dataset
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.model.storage import write_atomically
from memip_torch.simulation.paper import paper_process, toy_process
from memip_torch.simulation.simulate import simulate
from memip_torch.training.experiments.plan import Plan

WINDOW = 20.0  # over which the paper observes its synthetic processes
GRID = torch.linspace(0, WINDOW, 801, dtype=torch.float64)  # where the toy's curves are drawn
LABELS = {
    "memip": "MEMIP as in the paper",
    "memip_prior": "MEMIP, learned prior",
    "default": "Default fit",
    "mmel": "MMEL",
    "exp": "Exp",
    "exp_tuned": "Tuned Exp",
}
SELF_TUNING = ("memip", "default", "mmel", "exp", "exp_tuned")

Cell = dict[str, Any]  # plain values: the scores of one method on one case, and how its fit ended


@dataclass(eq=False)
class Case:
    """Nothing is simulated or read until a cell that is not yet kept needs it."""

    name: str  # of its folder, so it spells out all that the data depends on
    plan: Plan
    load: Callable[[], Dataset]
    measure: Callable[[Case, Model], Cell]
    criterion: str = "AUC"  # by which the paper's estimators choose their settings; or "log-likelihood"

    @cached_property
    def data(self) -> Dataset:
        return self.load()

    @cached_property
    def tuning(self) -> tuple[Events, Events]:
        """What settings are fitted on and compared on. The test events are in neither."""
        data = self.data
        return data.train.split(0.1) if data.validation is None else (data.train, data.validation)

    @torch.no_grad()
    def validation_score(self, layer: HawkesExpBasis) -> float:
        train, held = self.tuning
        if self.criterion == "AUC":
            return auc(layer, held, self.data.skip_first)
        # Without a floor, one held-out event of intensity zero would make every score minus infinity.
        floored = copy.deepcopy(layer)
        floored.floor.copy_(0.01 * train.counts() / (train.end - train.start).sum())
        return float(floored.log_likelihood(held, tolerance=1e-5)) / len(held)

    def kept(self, label: str, settings: dict[str, Any], work: Callable[[], Cell]) -> Cell:
        """The result of `work`, from its file if an earlier run with these `settings` finished it."""
        digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:12]
        path = Path(self.plan.cache, self.name, f"{label}-{digest}.json")
        try:
            return dict(json.loads(path.read_bytes())["result"])
        except (OSError, ValueError, KeyError, TypeError):
            pass
        content = json.dumps({"settings": settings, "result": work()})
        write_atomically(path, content.encode())
        return dict(json.loads(content)["result"])


def toy(plan: Plan) -> Case:
    truth = toy_process()

    def load() -> Dataset:
        events = simulate(truth, WINDOW, plan.realizations, plan.seed)
        return Dataset("toy", events, None, events.select([0]).until(0.0))  # scored against the truth, not on events

    def measure(case: Case, model: Model) -> Cell:
        baselines = model.baseline(GRID).detach()
        true = truth.baseline(GRID)
        errors = (torch.trapezoid((baselines - true).square()) / torch.trapezoid(true.square())).sqrt()
        curves = {"kernels": model.kernel(GRID).tolist(), "baselines": baselines.tolist()}
        return {"diff": diff(model, truth), "baseline_errors": errors.tolist(), "curves": curves}

    return Case(f"toy-n{plan.realizations}-seed{plan.seed}", plan, load, measure, "log-likelihood")


def synthetic(plan: Plan, p: float, draw: int) -> Case:
    truth = paper_process(plan.d, p, draw)

    def load() -> Dataset:
        # The parameters and the two samples each have a stream of random numbers to themselves.
        train = simulate(truth, WINDOW, plan.realizations, 1_000_000 + draw)
        return Dataset("synthetic", train, None, simulate(truth, WINDOW, plan.test_realizations, 2_000_000 + draw))

    def measure(case: Case, model: Model) -> Cell:
        best = case.kept("truth", {}, lambda: {"auc": auc(truth, case.data.test)})["auc"]
        return {"pred": pred(model, truth, case.data.test, truth_auc=best), "diff": diff(model, truth)}

    name = f"synthetic-d{plan.d}-p{p}-n{plan.realizations}-test{plan.test_realizations}-draw{draw}"
    return Case(name, plan, load, measure)


def memetracker(plan: Plan) -> Case:
    def measure(case: Case, model: Model) -> Cell:
        return {"auc": auc(model, case.data.test, case.data.skip_first)}

    name = f"{plan.dataset}-top{plan.top_types}"
    if plan.dataset == "memetracker":
        return Case(name, plan, lambda: datasets.memetracker(plan.top_types), measure)
    if plan.dataset == "memetracker_links":
        name = "-".join([name, *sorted(plan.months)])
        return Case(name, plan, lambda: datasets.memetracker_links(plan.months, plan.top_types), measure)
    raise InputError(f"experiment.dataset must be memetracker or memetracker_links, got {plan.dataset!r}.")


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
        train = case.data.train
        began = time.perf_counter()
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
