"""The data of the experiments, each with its scores and a folder that keeps what was worked out on it."""

from __future__ import annotations

import copy
import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import torch

from memip_torch.analysis.metrics import Model, auc, diff, pred
from memip_torch.errors import InputError
from memip_torch.events import Events
from memip_torch.io import datasets
from memip_torch.io.datasets import Dataset
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.model.storage import write_atomically
from memip_torch.simulation.paper import paper_process, toy_process
from memip_torch.simulation.simulate import simulate
from memip_torch.training.experiments.plan import Plan

WINDOW = 20.0
GRID = torch.linspace(0, WINDOW, 801, dtype=torch.float64)  # where the toy's curves are drawn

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
