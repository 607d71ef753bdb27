"""The text with which a run ends."""

from __future__ import annotations

import math
import textwrap
from pathlib import Path
from typing import Any

from memip_torch._text import LINE_WIDTH, counted, short_duration
from memip_torch.analysis.edges.influence import rates_in_use
from memip_torch.events import Events
from memip_torch.training.comparison import Scores
from memip_torch.training.config import shown
from memip_torch.training.data import Data
from memip_torch.training.fitting import Fitted

_COLUMNS = {"log_likelihood": "log-likelihood", "auc": "AUC", "accuracy": "accuracy", "pred": "Pred", "diff": "Diff"}


def describe(events: Events, skip_first: bool = False) -> str:
    count = int(events.scored(skip_first).sum())
    types, sequences = counted(events.num_types, "type"), counted(events.num_sequences, "sequence")
    return f"{counted(count, 'event')} of {types} in {sequences}"


def all_events(config: dict[str, Any], data: Data) -> Events:
    """Those of the user's file, with any that were held out."""
    return data.train if data.whole is None or config["dataset"]["test"] else data.whole


def summary(
    config: dict[str, Any],
    data: Data,
    fitted: Fitted,
    metrics: dict[str, Any],
    scores: dict[str, Scores],
    sections: list[str],
    notes: list[str],
    folder: Path,
    written: list[str],
) -> str:
    unit = fitted.model.time_unit or data.train.time_unit
    events = all_events(config, data)
    head = [field("Data", f"{data.name}: {describe(events)}. Time is in {unit or 'the units of the data'}.")]
    head += [field("", data.split)] if data.split else []
    head += [field("Model", _model(config, fitted, unit))]
    if fitted.result is not None:
        outcome = "Converged" if fitted.result.converged else "NOT CONVERGED"
        effort = (
            f"{counted(metrics['steps'], 'step')}, {counted(metrics['trials'], 'trial')}, {metrics['time/fit']:.1f} s"
        )
        head += [field("Fit", f"{outcome} ({effort}). {fitted.result.stop_reason}")]
    notes = list(dict.fromkeys([*data.notes, *(fitted.result.notes if fitted.result else []), *notes]))
    blocks = [
        "\n".join(head),
        _scores(metrics, scores, unit),
        *sections,
        "\n".join(field("" if i else "Notes", f"- {note}", 2) for i, note in enumerate(notes)),
        f"Done in {metrics['time/total']:.1f} s. In {shown(folder)}: {', '.join(written)}",
    ]
    return "\n" + "\n\n".join(filter(None, blocks))


def _model(config: dict[str, Any], fitted: Fitted, unit: str | None) -> str:
    name = config["model"]["name"]
    model = fitted.model
    if name == "mmel":
        return "MMEL: " + ", ".join(f"{key} {value:.3g}" for key, value in model.settings.items())
    if name == "poisson":
        return "Poisson: a constant rate for each type"
    used = rates_in_use(model) if fitted.result is None else fitted.result.chosen["rates"]
    rates = f"time scales [{', '.join(short_duration(1 / rate, unit) for rate in used)}]"
    parts = [f"order {len(used)}", rates] if used else ["no kernels"]
    parts += [f"{model.link} link", *(feature.name.replace("_", " ") for feature in model.features)]
    for key in "objective", "prior", "penalty":
        value = fitted.result.chosen.get(key) if fitted.result else None
        parts += [] if value is None else [f"{key} {value:.3g}" if isinstance(value, float) else f"{key} {value}"]
    return f"{config['model']['path'] if name == 'saved' else name}: {', '.join(parts)}"


def _scores(metrics: dict[str, Any], scores: dict[str, Scores], unit: str | None) -> str:
    if not scores:
        return ""
    whole = {key.removeprefix("test/"): value for key, value in metrics.items() if key.startswith("test/")}
    rows = (
        scores
        if scores["this model"]["events"] == whole["events"]
        else {"this model": whole} | {f"sample: {k}": v for k, v in scores.items()}
    )
    columns = {key: title for key, title in _COLUMNS.items() if key in whole and (key != "accuracy" or "auc" in whole)}
    width = max(map(len, rows))
    lines = [f"Test scores on {counted(whole['events'], 'event')}; the log-likelihood is per event"]
    lines += [" " * (width + 2) + "".join(f"{title:>{max(len(title), 6) + 3}}" for title in columns.values())]
    for label, row in rows.items():
        cells = (
            (f"{row[key]:.4f}" if key in row else "").rjust(max(len(title), 6) + 3) for key, title in columns.items()
        )
        lines.append(f"  {label:<{width}}{''.join(cells)}".rstrip())
    if "next_time_rmse" in whole:
        kind = f", and the likeliest type is right for {whole['next_type_accuracy']:.1%}" * ("auc" in whole)
        error = short_duration(whole["next_time_rmse"], unit)
        lines.append(f"Of the next event, the expected time has an RMSE of {error}{kind}.")
    if zeros := whole["zero_intensity_events"]:
        others = whole.get("log_likelihood_positive", math.nan)
        rest = f" On the others the log-likelihood is {others:.4f}." if math.isfinite(others) else ""
        lines.append(f"This model gives intensity zero to {counted(zeros, 'test event')}.{rest}")
    return "\n".join(lines)


def field(label: str, text: str, hanging: int = 0) -> str:
    indents = {"initial_indent": f"{label:<7}", "subsequent_indent": " " * (7 + hanging)}
    return textwrap.fill(text, LINE_WIDTH, break_long_words=False, break_on_hyphens=False, **indents)  # type: ignore[arg-type]
