"""One run: read the data, fit or load a model, score it, and write the answers into the run's folder."""

from __future__ import annotations

import json
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from omegaconf import OmegaConf

from memip_torch._text import listed, paragraph
from memip_torch.analysis.causes.attribution import Attribution, attribution, is_quick
from memip_torch.analysis.edges.headline import outside_share
from memip_torch.analysis.edges.influence import Influence, influence
from memip_torch.analysis.edges.ties import duplicates_notes
from memip_torch.analysis.forecasts.forecasting import Forecast
from memip_torch.analysis.forecasts.prediction import score_next
from memip_torch.analysis.inference.uncertainty import Uncertainty, uncertainty
from memip_torch.analysis.metrics import as_seen_by, diff, score
from memip_torch.errors import InputError
from memip_torch.events import Events
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.model.storage import MODEL_FILE, write_atomically
from memip_torch.training.checkpoint import CHECKPOINT_FILE
from memip_torch.training.comparison import Scores, compare
from memip_torch.training.config import save_config
from memip_torch.training.data import Data, load_data
from memip_torch.training.fitting import Fitted, prepare_fit, saved_model, skips_first
from memip_torch.training.forecasting import prepare_forecast
from memip_torch.training.options import as_options, checked, duration
from memip_torch.training.processes import is_first
from memip_torch.training.progress import Stage
from memip_torch.training.summary import all_events, describe, summary

_TABLES = ("influence.csv", "attribution.csv", "forecast.csv")
_RESULTS = ("report.html", "metrics.json", MODEL_FILE, "mmel.safetensors", *_TABLES)
_LOGGED_FIGURES = {"network", "influence", "kernels"}  # those worth comparing between runs


@dataclass(frozen=True)
class _Report:
    """The options of `report`."""

    html: bool
    compare: bool
    sample: int
    seconds: float
    max_lag: Any = None  # a run that was saved before it existed resumes without it


@dataclass
class _Findings:
    """What a run has found so far."""

    metrics: dict[str, Any] = field(default_factory=dict)
    scores: dict[str, Scores] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    table: Influence = field(init=False)
    errors: Uncertainty | None = None
    causes: Attribution | None = None
    forecast: Forecast | None = None
    stage: Stage = field(default_factory=lambda: Stage("Reading the data"))

    @contextmanager
    def timing(self, name: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.metrics[f"time/{name}"] = round(time.perf_counter() - began, 3)

    @contextmanager
    def optional(self, what: str) -> Iterator[None]:
        """Where the data does not allow one answer, the others still stand."""
        try:
            yield
        except InputError as error:
            self.notes.append(f"No {what}: {as_options(str(error))}")

    def answers(self) -> list[str]:
        """The summary's paragraphs. The report is given the same findings, so the two agree."""
        answers = [self.table.describe(self.errors)]
        if self.causes is not None and len(self.causes.background) and self.table.sizes.any():
            answers.append(paragraph(outside_share(self.causes, self.table, self.errors)))
        if self.forecast is not None:
            answers.append(str(self.forecast))
            if self.forecast.sequence is not None:
                answers.append(f"This continues {listed([self.forecast.sequence])}; forecast.sequence picks another.")
        return answers


def run(config: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Do what `config` says, print a summary, and return what `metrics.json` holds."""
    seed = config["seed"]
    if config.get("experiment") is not None:
        from memip_torch.training.experiments import run_experiment

        if is_first():
            save_config(config, folder)
            run_experiment(OmegaConf.create(config["experiment"]), folder)
        return {}

    report = _Report(**checked(_Report, config["report"], "report"))
    found = _Findings()
    if report.sample < 100 or not report.seconds > 0:
        raise InputError("report.sample must be at least 100 events, and report.seconds above 0.")
    with found.timing("total"), found.stage.shown(config["trainer"].get("progress") is not False):
        saved = saved_model(config["model"]["path"], folder) if config["model"]["name"] == "saved" else None
        with found.timing("data"):
            data = load_data(config["dataset"], seed, saved)
        if report.max_lag is not None:
            if config["model"]["name"] == "mmel":
                raise InputError("model=mmel has no tests. Leave out report.max_lag, or use another model.")
            unit = (saved and saved.time_unit) or data.train.time_unit
            report = replace(report, max_lag=duration(report.max_lag, unit, "report.max_lag"))
        make_forecast = prepare_forecast(config, data, saved)
        if saved is None:
            fit = prepare_fit(config, data, folder, found.stage)
            _begin(config, folder)
            found.stage.begin("Fitting", describe(data.train))
            with found.timing("fit"):
                fitted = fit()
        else:
            fitted = Fitted(saved, skips_first(data, config["model"]["skip_first"]))
            _begin(config, folder)
        if fitted is None or not is_first():
            return {}
        if saved is None:
            _save_model(fitted.model, folder, found)
        _score(fitted, data, found)
        _write_metrics(found.metrics, folder)
        with found.timing("report"), torch.inference_mode():  # which makes small calls quicker
            if make_forecast is not None:
                found.stage.begin("Forecasting")
                with found.optional("forecast"):
                    found.forecast = make_forecast(fitted.model, folder / "forecast.csv")
            if report.compare and saved is None and found.scores:
                _compare(fitted, data, report, seed, found)
            _explain(fitted, data, report, folder, found)
            if isinstance(fitted.model, HawkesExpBasis) and data.truth is None:
                _attribute(fitted.model, all_events(config, data), folder, found)
            if report.html:
                _write_report(fitted, data, folder, found)
    _write_metrics(found.metrics, folder)
    for logger in fitted.loggers:
        tested = {key: x for key, x in found.metrics.items() if key.startswith("test/") and math.isfinite(x)}
        logger.log_metrics(tested, found.metrics["steps"])
        logger.finalize("success")
    written = [name for name in _RESULTS if (folder / name).is_file()]
    notes = [*found.notes, *(found.errors.notes if found.errors else [])]
    print(summary(config, data, fitted, found.metrics, found.scores, found.answers(), notes, folder, written))
    return found.metrics


def _begin(config: dict[str, Any], folder: Path) -> None:
    """Take over the folder. Not before the options and the data have passed, so that a mistake loses nothing."""
    if is_first():
        for name in (*_RESULTS, CHECKPOINT_FILE) if config["resume"] is None else ():
            (folder / name).unlink(missing_ok=True)
        save_config(config, folder)


def _save_model(model: Any, folder: Path, found: _Findings) -> None:
    if isinstance(model, HawkesExpBasis):
        model.save(folder / MODEL_FILE)
        return
    from safetensors.torch import save

    tensors = {name: getattr(model, name).contiguous() for name in ("levels", "amplitudes", "shapes", "edges")}
    header = {name: json.dumps(getattr(model, name)) for name in ("type_names", "time_unit", "repeats", "settings")}
    write_atomically(folder / "mmel.safetensors", save(tensors, header))
    found.notes.append("MMEL is here to compare with: model=saved can't read its file.")


def _score(fitted: Fitted, data: Data, found: _Findings) -> None:
    if (result := fitted.result) is not None:
        count = int(result.events.scored(result.skip_first).sum())
        found.metrics |= {"converged": bool(result.converged), "unbounded_types": len(result.unbounded)}
        found.metrics |= {"order": result.model.order, "trials": len(result.trials), "steps": len(result.history)}
        found.metrics |= {"train/log_likelihood": float(result.log_likelihood) / max(count, 1), "train/events": count}
        if data.validation is not None:
            validated = score(fitted.model, data.validation, skip_first=fitted.skip_first)
            found.metrics["val/log_likelihood"] = validated["log_likelihood"]
        elif scores := [trial.score for trial in result.trials if trial.kept and trial.score is not None]:
            found.metrics["val/log_likelihood"] = scores[-1]
    if data.test is None:
        return
    found.stage.begin("Scoring", describe(data.test, fitted.skip_first))
    with found.timing("score"), found.optional("test scores"):
        try:
            tested = score(fitted.model, data.test, skip_first=fitted.skip_first, truth=data.truth)
        except InputError as error:  # as when a small test set leaves Pred undefined
            if data.truth is None:
                raise
            tested = score(fitted.model, data.test, skip_first=fitted.skip_first) | {
                "diff": diff(fitted.model, data.truth)
            }
            found.notes.append(str(error))
        found.scores["this model"] = tested
        if isinstance(fitted.model, HawkesExpBasis):
            tested = tested | score_next(fitted.model, data.test)
        found.metrics |= {f"test/{name}": value for name, value in tested.items()}


def _compare(fitted: Fitted, data: Data, report: _Report, seed: int, found: _Findings) -> None:
    found.stage.begin("Comparing", "with Poisson and order 1 (report.compare=false skips this)")
    with found.optional("comparison"):
        scores = found.scores["this model"]
        found.scores, notes = compare(
            fitted.model, scores, data, fitted.skip_first, report.sample, report.seconds, seed
        )
        found.notes += notes
        for name, row in zip(("model", "poisson", "order_1"), found.scores.values(), strict=True):
            found.metrics |= {
                f"compare/{name}/{key}": row[key] for key in ("log_likelihood", "auc", "events") if key in row
            }


def _explain(fitted: Fitted, data: Data, report: _Report, folder: Path, found: _Findings) -> None:
    """The influence table, and its tests."""
    found.stage.enter("Counting the effects")
    found.table = influence(fitted.model, data.train, max_lag=report.max_lag)
    found.notes += duplicates_notes(as_seen_by(fitted.model, data.train))
    if fitted.result is not None:
        found.stage.enter("Testing the edges")
        with found.optional("uncertainty"):
            errors = uncertainty(fitted.result, max_lag=report.max_lag)
            found.errors = replace(errors, notes=[*map(as_options, errors.notes)])
    found.table.to_csv(folder / "influence.csv", uncertainty=found.errors)


def _attribute(model: HawkesExpBasis, events: Events, folder: Path, found: _Findings) -> None:
    if not is_quick(events):
        found.notes.append("No attribution.csv: it would take long. In Python, use attribution(model, events).to_csv.")
        return
    found.stage.begin("Attributing", describe(events))
    with found.optional("attribution"):
        causes = attribution(model, events)
        causes.to_csv(folder / "attribution.csv")
        found.causes = causes.merged()


def _write_report(fitted: Fitted, data: Data, folder: Path, found: _Findings) -> None:
    from memip_torch.report.page import write_report  # loads matplotlib

    found.stage.begin("Writing the report")
    with found.optional("report"):
        figures = write_report(
            folder / "report.html",
            fitted.model,
            data.train,
            result=fitted.result,
            test=data.test,
            scores=found.scores or None,
            skip_first=fitted.skip_first,
            truth=data.truth,
            title=data.name,
            notes=[note for note in (data.split, *data.notes, *found.notes) if note and note not in data.train.notes],
            uncertainty=found.errors,
            table=found.table,
            causes=found.causes,
            forecast=found.forecast,
        )
        for logger in fitted.loggers:
            # TensorBoard shows no SVG, so a figure is drawn again, in the layout that it already has.
            for name in _LOGGED_FIGURES & figures.keys() if hasattr(logger.experiment, "add_figure") else ():
                figures[name].set_layout_engine("none")
                logger.experiment.add_figure(name, figures[name], found.metrics["steps"], close=False)


def _write_metrics(metrics: dict[str, Any], folder: Path) -> None:
    """JSON has no infinity, so the log-likelihood of an impossible event is null; zero_intensity_events says why."""
    finite = {name: value if math.isfinite(value) else None for name, value in sorted(metrics.items())}
    write_atomically(folder / "metrics.json", json.dumps(finite, indent=2, allow_nan=False).encode() + b"\n")
