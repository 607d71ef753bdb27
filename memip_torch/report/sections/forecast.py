"""What comes next: a forecast from the end of the latest sequence."""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from memip_torch.analysis._text import (
    duration,
    label,
    listed,
    moment,
    number,
    round_length,
)
from memip_torch.analysis.forecasting import forecast
from memip_torch.analysis.kernel_integrals import Influence
from memip_torch.analysis.metrics import Model
from memip_torch.errors import InputError
from memip_torch.events import Events
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.report import plots
from memip_torch.report.parts import ROWS, Picture, Section, Table

_FORECAST_EVENTS = 40_000  # in all simulated futures, if they are like the past
_RUNAWAY = 500_000


def what_comes_next(model: Model, history: Events, table: Influence, horizon: float | None) -> Section:
    title = "What comes next?"
    if not isinstance(model, HawkesExpBasis):
        return Section(title, "There is no forecast from an MMEL model.", [])
    horizon, usual = _horizon(history, horizon)
    last, span = history.num_sequences - 1 - int(history.end.flip(0).argmax()), duration(horizon, model.time_unit)
    # Inhibition adds to the absolute integrals, but can't make a process explode.
    growth = 0.0
    if model.repeats and table.spectral_radius >= 1:
        growth = replace(table, inhibiting=torch.zeros_like(table.net)).spectral_radius
    radius = f"The spectral radius of its excitation is {number(growth)}"
    most = 400 if table.spectral_radius >= 1 else 3000  # strong kernels of either sign make simulation slow
    samples = int(min(max(_FORECAST_EVENTS / max(usual, 1), 200), 2e6 / model.num_types, most))
    try:
        ahead = forecast(model, history, horizon, sequence=last, num_samples=samples, max_events=_RUNAWAY)
    except InputError:
        if growth < 1:
            return Section(title, f"No forecast: the model expects far more events in {span} than the data hold.", [])
        return Section(title, f"No forecast: the model is explosive, and ran away within {span}. {radius}.", [])
    totals = ahead.counts.sum(1).double()
    lower, upper = (int(totals.quantile(q, interpolation=way)) for q, way in ((0.025, "lower"), (0.975, "higher")))
    answer = f"In the next {span}, expect {number(float(totals.mean()))} events; 95% interval: {lower:,} to {upper:,}."
    if growth >= 1:
        answer += f" Further ahead the model may be explosive. {radius}."
    name = history.sequence_names[last] if history.sequence_names else str(last)
    which = f"the latest sequence, {listed([name])}," if history.num_sequences > 1 else "the history"
    wait = f"With probability {ahead.no_event:.0%} there is no event at all."
    if math.isfinite(ahead.next_time):
        wait = f"The median wait for the next event is {duration(ahead.next_time - ahead.start, model.time_unit)}."
    start = moment(ahead.start, model.time_unit, history.dated, history.time_zone)
    text = (
        f"The forecast continues {which} from {start}. {wait} "
        "Intervals cover the randomness of the process, not the error of the fit."
    )
    rows = []
    for u in ahead.expected.argsort(descending=True, stable=True)[:ROWS].tolist():
        counts = number(float(ahead.expected[u])), f"{ahead.lower[u]:,} to {ahead.upper[u]:,}"
        rows.append([label(ahead.type_names[u]), *counts, f"{ahead.next_type[u]:.1%}"])
    picture = Picture("forecast", plots.plot_forecast(ahead, ROWS), "The busiest types." * (model.num_types > ROWS))
    header = ["type", "expected events", "95% interval", "chance to be next"]
    return Section(title, answer, [picture, Table(header, rows), text])


def _horizon(history: Events, given: float | None) -> tuple[float, float]:
    """Unless `given`, a round time for some tens of events, at most a window; and the events that it usually holds."""
    lengths = history.end - history.start
    per_event = float(replace(history, scored_from=None).observed_time().sum()) / max(len(history), 1) or 1.0
    most = min(per_event * min(max(20 * history.num_types, 50), 200), float(lengths.mean()) or math.inf)
    horizon = given or round_length(most, history.time_unit)
    return horizon, horizon / per_event
