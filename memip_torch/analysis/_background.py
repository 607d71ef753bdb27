"""The report's last two sections: the data, and what the fit selected."""

from __future__ import annotations

from typing import Any

from memip_torch.analysis import plots
from memip_torch.analysis._parts import Part, Picture, Section, Table
from memip_torch.analysis._text import counted, duration, label, moment, number, per_unit
from memip_torch.analysis.metrics import Model
from memip_torch.estimation.result import FitResult
from memip_torch.events import Events
from memip_torch.model.layer import HawkesExpBasis

_TYPES_LISTED = 1000


def the_data(events: Events, test: Events | None) -> Section:
    sets = {"data": events} | ({} if test is None else {"held out": test})
    facts = [_facts(part) for part in sets.values()]
    summary = Table(["", *sets], [[name, *(column[name] for column in facts)] for name in facts[0]])
    counts = [part.types[part.scored()].bincount(minlength=part.num_types) for part in sets.values()]
    order = counts[0].argsort(descending=True, stable=True)[:_TYPES_LISTED].tolist()
    rows = [[label(events.type_names[u], 80), str(u), *(f"{column[u]:,}" for column in counts)] for u in order]
    title = "Events of each type" + f" (the busiest {_TYPES_LISTED:,})" * (events.num_types > _TYPES_LISTED)
    notes = " ".join(dict.fromkeys(note for part in sets.values() for note in part.notes))
    return Section("The data", "", [summary, Table(["type", "number", *sets], rows, folded=title), notes])


def _facts(events: Events) -> dict[str, str]:
    """Of the scored part: the held-out end of a sequence carries all earlier events as history."""
    scored, since = events.scored(), events.since
    ties = (events.times.diff() == 0) & (events.sequences.diff() == 0) & scored[1:]
    return {
        "events": f"{int(scored.sum()):,}",
        "tied events (that repeat a time)": f"{int(ties.sum()):,}",
        "sequences": f"{events.num_sequences:,}",
        "types that occur": f"{int(events.types[scored].bincount().count_nonzero()):,} of {events.num_types:,}",
        "time observed": duration(float((events.end - since).sum()), events.time_unit),
        "from": moment(float(since.min()), events.time_unit, events.dated),
        "to": moment(float(events.end.max()), events.time_unit, events.dated),
    }


def the_model(model: Model, result: FitResult | None) -> Section:
    if isinstance(model, HawkesExpBasis):
        chosen = {"order": model.order, "rates": model.rates.tolist(), "baseline_rates": model.baseline_rates.tolist()}
        chosen |= {name: getattr(model, name) for name in ("link", "repeats", "origin", "period")}
    else:
        chosen = {"model": "MMEL", **model.settings}
    chosen |= result.chosen if result else {}
    units = dict.fromkeys(("rates", "baseline_rates"), f" ({per_unit(model.time_unit)})")
    units |= dict.fromkeys(("period", "origin", "support"), f" ({label(model.time_unit or 'time units')})")
    units["floor"] = " (share of the mean rate)"
    rows = [[name + units.get(name, ""), _setting(value)] for name, value in chosen.items() if value is not None]
    parts: list[Part] = [Table(["setting", "value"], rows, 2)]
    if result is None:
        return Section("The model", "", parts)
    state, steps = "converged" if result.converged else "did not converge", counted(len(result.history), "step")
    parts.insert(0, f"The fit {state}, after {steps} in {number(result.seconds)} s. {result.stop_reason}")
    if len(result.trials) > 1:
        tried = []
        for trial in result.trials:
            settings = (f"{name} {_setting(value)}" for name, value in trial.settings.items() if value is not None)
            outcome = ["" if trial.score is None else f"{trial.score:.4f}", "yes" * trial.kept]
            tried.append([trial.stage, "; ".join(settings), *outcome, _setting(trial.converged), str(trial.steps)])
        header = ["stage", f"settings (rates {per_unit(model.time_unit)})", "validation score", "kept"]
        parts.append(Table([*header, "converged", "steps"], tried, 2, f"The {len(tried):,} fits that were tried"))
    if result.history:
        parts.append(Picture("convergence", plots.plot_convergence(result)))
    return Section("What was selected", "", parts)


def _setting(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_setting, value)) or "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return number(value) if isinstance(value, float) else str(value)
