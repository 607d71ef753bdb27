"""What comes next: a forecast from the end of the latest sequence."""

from __future__ import annotations

import math
from dataclasses import replace

from scipy.special import bdtr

from memip_torch._text import counted, duration, label, listed, moment, number, round_length
from memip_torch.analysis.causes.contributions import interacts
from memip_torch.analysis.edges.influence import Influence
from memip_torch.analysis.forecasts.backtesting import against_the_rival, backtest_of
from memip_torch.analysis.forecasts.forecasting import forecast_of, interval
from memip_torch.analysis.forecasts.futures import assumptions, ending_note, scene_ahead
from memip_torch.analysis.forecasts.track_record import whole_ticks
from memip_torch.analysis.metrics import Model
from memip_torch.errors import InputError
from memip_torch.estimation.clock import clock_step
from memip_torch.events import Events, intervals, sequence_sizes
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.report.figures.forecasts import plot_backtest, plot_forecast
from memip_torch.report.parts import ROWS, Part, Picture, Section, Table

_FORECAST_EVENTS = 40_000  # in all simulated futures, if they are like the past
_LEVEL = 0.95
_FEWEST_SAMPLES = 200
_BACKTEST_EVENTS, _BACKTEST_LONGEST = 40, 120  # the usual count in a backtest's horizon, and the cut
_BACKTEST_SAMPLES = 119  # the third from either end then bound a 95% interval exactly
_ORIGINS, _FEWEST_ORIGINS = 10, 4
# The work goes by the stretches between events and breakpoints, of which a finely sampled covariate makes many.
_BACKTEST_HISTORY, _BACKTEST_STRETCHES = 1_000_000, 1000  # that all its forecasts may read, and in one horizon
_BACKTEST_TICK = 2000  # the usual count up to which a horizon is lengthened to one tick of the clock
_UNLIKELY = 0.02  # a chance of so many misses below which the intervals are called too narrow


def what_comes_next(
    model: Model, history: Events, table: Influence, horizon: float | None, held_out: Events | None = None
) -> Section:
    """The backtest is on the `held_out` events, or else on the scored end of a `history` that has been split."""
    title = "What comes next?"
    if not isinstance(model, HawkesExpBasis):
        return Section(title, "There is no forecast from an MMEL model.", [])
    history = model.observed(history)
    if (ending := ending_note(history)) is not None:
        return Section(title, f"No forecast. {ending}", [])
    open_time, usual = _horizon(history, horizon)
    horizon = horizon or _past_closed_time(history, open_time)
    last, span = history.num_sequences - 1 - int(history.end.flip(0).argmax()), duration(horizon, model.time_unit)
    # With interactions one type takes another's place, so the positive effects say little of growth.
    can_grow = model.repeats and not any(map(interacts, model.features))
    growth = (table.branching_ratio or 0.0) if can_grow else 0.0
    radius = f"Its branching ratio is {number(growth)}"
    most = 400 if _is_strong(table) else 3000
    samples = int(min(max(_FORECAST_EVENTS / max(usual, 1), _FEWEST_SAMPLES), 2e6 / model.num_types, most))
    scene = scene_ahead(model, history.select([last]), horizon)
    try:
        ahead = forecast_of(scene, samples, _LEVEL, 0, None)
    except InputError:
        return Section(title, f"No forecast: the model expects too many events in {span} to simulate here.", [])
    totals = ahead.counts.sum(1)
    lower, upper = map(int, interval(totals, _LEVEL))
    expected = "at least " * (ahead.cut_short > 0.5) + counted(int(totals.median()), "event")
    answer = f"In the next {span}, expect {expected} (the median); 95% interval: {lower:,} to {upper:,}"
    answer += " or more." if ahead.cut_short > (1 - _LEVEL) / 2 else "."
    if growth >= 1:
        answer += f" Further ahead the model may be explosive. {radius}."
    name = history.sequence_names[last] if history.sequence_names else str(last)
    which = f"the latest sequence, {listed([name])}," if history.num_sequences > 1 else "the history"
    wait = f"With probability {ahead.no_event:.0%} there is no event at all."
    if math.isfinite(ahead.next_time):
        wait = f"The median wait for the next event is {duration(ahead.next_time - ahead.start, model.time_unit)}."
    start = moment(ahead.start, model.time_unit, history.dated, history.time_zone)
    scope = "Intervals cover the randomness of the process and recent errors in its level, not errors in the kernels."
    notes = [*ahead.notes, *assumptions(scene, (), False)]
    text = " ".join([f"The forecast continues {which} from {start}.", wait, scope, *notes])
    medians = ahead.median.tolist()
    rows = []
    for u in ahead.expected.argsort(descending=True, stable=True)[:ROWS].tolist():
        counts = number(float(ahead.expected[u])), f"{medians[u]:,}", f"{ahead.lower[u]:,} to {ahead.upper[u]:,}"
        rows.append([label(ahead.type_names[u]), *counts, f"{ahead.next_type[u]:.1%}"])
    picture = Picture("forecast", plot_forecast(ahead, ROWS), "The busiest types." * (model.num_types > ROWS))
    header = ["type", "expected events", "median", "95% interval", "chance to be next"]
    tested = history if held_out is None and history.scored_from is not None else held_out
    verdict, parts = ("", []) if tested is None else _backtest(model, tested, open_time, held_out is not None)
    return Section(title, answer + verdict, [picture, Table(header, rows), text, *parts])


def _is_strong(table: Influence) -> bool:
    """Strong effects of either sign make simulation slow."""
    return (table.branching_ratio or 0.0) >= 1 or bool((table.parts[1] < -1).any())


def _backtest(model: HawkesExpBasis, events: Events, horizon: float, held_out: bool) -> tuple[str, list[Part]]:
    """Words for the section's answer, if the intervals failed, and the parts that show how they did."""
    windows, count = events.end - events.since, int(events.scored().sum())
    per_event, longest = model.parts()[0].stretches_per_event(events), max(int(sequence_sizes(events).max()), 1)
    origins = min(_ORIGINS, max(int(_BACKTEST_HISTORY / per_event / longest), _FEWEST_ORIGINS))
    if count < _ORIGINS or longest > _BACKTEST_HISTORY / 2 or not (observed := float(events.observed_time().sum())) > 0:
        return "", []
    usual = min(_BACKTEST_EVENTS, _BACKTEST_STRETCHES / per_event)
    most = min(usual * observed / count, float(windows.sum()) / origins, float(windows.max()) / 2)
    horizon = whole_ticks(min(horizon, round_length(most, events.time_unit)), clock_step(events))
    if horizon > float(windows.max()):
        return "", []
    if horizon * count / observed > _BACKTEST_TICK:
        return "", [
            "There is no backtest here, as each step of the clock holds too many events. Call backtest for one."
        ]
    try:
        test = backtest_of(model, events, horizon, origins, _BACKTEST_SAMPLES, _LEVEL, 0, None, _BACKTEST_LONGEST)
    except InputError:
        return "", ["There is no backtest: the model expects too many events to simulate here."]
    held, where = test.covered[:, -1], "held-out time" if held_out else "the last part of the data"
    text = (
        f"Backtest: forecasts of {duration(horizon, events.time_unit)} were made from {len(held)} origins in {where}, "
        f"each from the events before it. The 95% interval held the number of events in {int(held.sum())} of them"
    )
    narrow = bdtr(int(held.sum()), len(held), _LEVEL) < _UNLIKELY
    text += ". That is too few: trust the intervals less than they say." if narrow else ", in line with its level."
    text += f" {against_the_rival(test)}"
    picture = Picture("backtest", plot_backtest(test), "Earlier forecasts, and what happened.")
    return f" In a backtest only {int(held.sum())} of {len(held)} such intervals held." * bool(narrow), [picture, text]


def _past_closed_time(history: Events, open_time: float) -> float:
    """How long it takes for so much time to be observed. A day's trades end just as the market closes."""
    now = history.end.max()[None]
    if (gaps := history.gaps_until(history.end + (now - history.start.min()))) is None:
        return open_time
    begin, end = gaps.maximum(now).unbind(1)
    reached = begin - now - intervals.covered(gaps, now.expand_as(begin), begin) < open_time
    return open_time + float((end - begin)[reached].sum())


def _horizon(history: Events, given: float | None) -> tuple[float, float]:
    """Unless `given`, a round time for some tens of events, at most a window; and the events that it usually holds."""
    lengths = history.end - history.start
    per_event = float(replace(history, scored_from=None).observed_time().sum()) / max(len(history), 1) or 1.0
    most = min(per_event * min(max(20 * history.num_types, 50), 200), float(lengths.mean()) or math.inf)
    horizon = given or whole_ticks(round_length(most, history.time_unit), clock_step(history))
    return horizon, horizon / per_event
