"""What comes next: a forecast from the end of the latest sequence."""

from __future__ import annotations

import math
from dataclasses import replace

from scipy.special import bdtr

from memip_torch._text import counted, duration, label, listed, moment, number, round_length
from memip_torch.analysis.causes.contributions import interacts
from memip_torch.analysis.edges.influence import Influence
from memip_torch.analysis.forecasts.backtesting import against_the_rival, backtest
from memip_torch.analysis.forecasts.forecasting import Forecast, forecast, interval
from memip_torch.analysis.forecasts.futures import ending_note
from memip_torch.analysis.forecasts.track_record import whole_ticks
from memip_torch.analysis.metrics import Model
from memip_torch.errors import InputError
from memip_torch.estimation.clock import clock_step
from memip_torch.events import Events, intervals, sequence_sizes
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.report.figures.forecasts import plot_backtest, plot_forecast
from memip_torch.report.parts import ROWS, Part, Picture, Section, Table

_FORECAST_EVENTS = 40_000  # in all simulated futures, if they are like the past
_FEWEST_SAMPLES = 200
_BACKTEST_EVENTS = 40  # the usual count in a backtest's horizon
_CUT_AT = 3 * _BACKTEST_EVENTS
_BACKTEST_SAMPLES = 119  # the third from either end then bound a 95% interval exactly
_ORIGINS, _FEWEST_ORIGINS = 10, 4
# The work goes by the stretches between events and breakpoints, of which a finely sampled covariate makes many.
_BACKTEST_HISTORY, _BACKTEST_STRETCHES = 1_000_000, 1000  # that all its forecasts may read, and in one horizon
_BACKTEST_TICK = 2000  # the usual count up to which a horizon is lengthened to one tick of the clock
_UNLIKELY = 0.02  # a chance of so many misses below which the intervals are called too narrow


def what_comes_next(
    model: Model, history: Events, table: Influence, asked: Forecast | float | None, held_out: Events | None = None
) -> Section:
    """`asked` is a forecast that was made already, or a horizon.

    The backtest is on the `held_out` events, or else on the scored end of a `history` that has been split.
    """
    title = "What comes next?"
    if not isinstance(model, HawkesExpBasis):
        return Section(title, "There is no forecast from an MMEL model.", [])
    history = model.observed(history)
    if (ending := ending_note(history)) is not None and not isinstance(asked, Forecast):
        return Section(title, f"No forecast. {ending}", [])
    open_time, usual = _horizon(history, asked.horizon if isinstance(asked, Forecast) else asked)
    if isinstance(asked, Forecast):
        ahead = asked
    else:
        horizon = asked or _past_closed_time(history, open_time)
        is_strong = (table.branching_ratio or 0.0) >= 1 or (table.parts[1] < -1).any()  # and so slow to simulate
        most = 400 if is_strong else 3000
        samples = int(min(max(_FORECAST_EVENTS / max(usual, 1), _FEWEST_SAMPLES), 2e6 / model.num_types, most))
        try:
            ahead = forecast(model, history, horizon, sequence=int(history.end.argmax()), num_samples=samples)
        except InputError:
            span = duration(horizon, model.time_unit)
            return Section(title, f"No forecast: the model expects too many events in {span} to simulate here.", [])
    totals = ahead.counts.sum(1)
    level = f"{100 * ahead.level:g}% interval"
    lower, upper = map(int, interval(totals, ahead.level))
    expected = "at least " * (ahead.cut_short > 0.5) + counted(int(totals.median()), "event")
    answer = f"In the next {duration(ahead.horizon, model.time_unit)}, expect {expected} (the median); "
    answer += f"{level}: {lower:,} to {upper:,}{' or more' * (ahead.cut_short > (1 - ahead.level) / 2)}."
    # With interactions one type takes another's place, so the positive effects say little of growth.
    if model.repeats and not any(map(interacts, model.features)) and (growth := table.branching_ratio or 0) >= 1:
        answer += f" Further ahead the model may be explosive. Its branching ratio is {number(growth)}."
    answer += "" if ending is None else " Don't rely on it: the sequence may be over."
    which = "the history" if ahead.sequence is None else f"the sequence {listed([ahead.sequence])}"
    answer += f" That is for {which} alone." * (ahead.sequence is not None)
    wait = f"With probability {ahead.no_event:.0%} there is no event at all."
    if math.isfinite(ahead.next_time):
        wait = f"The median wait for the next event is {duration(ahead.next_time - ahead.start, model.time_unit)}."
    start = moment(ahead.start, model.time_unit, ahead.dated, ahead.time_zone)
    scope = "Intervals cover the randomness of the process and recent errors in its level, not errors in the kernels."
    text = " ".join([f"The forecast continues {which} from {start}.", wait, scope, *ahead.notes])
    medians = ahead.median.tolist()
    rows = []
    for u in ahead.expected.argsort(descending=True, stable=True)[:ROWS].tolist():
        counts = number(float(ahead.expected[u])), f"{medians[u]:,}", f"{ahead.lower[u]:,} to {ahead.upper[u]:,}"
        rows.append([label(model.type_names[u]), *counts, f"{ahead.next_type[u]:.1%}"])
    picture = Picture("forecast", plot_forecast(ahead, ROWS), "The busiest types." * (model.num_types > ROWS))
    header = ["type", "expected events", "median", level, "chance to be next"]
    tested = history if held_out is None and history.scored_from is not None else held_out
    verdict, parts = ("", []) if tested is None or ending else _backtest(model, tested, open_time, held_out is not None)
    return Section(title, answer + verdict, [picture, Table(header, rows), text, *parts])


def _backtest(model: HawkesExpBasis, events: Events, asked: float, held_out: bool) -> tuple[str, list[Part]]:
    """Words for the section's answer, if the intervals failed, and the parts that show how they did."""
    windows = events.end - events.since
    count = int(events.scored().sum())
    per_event = model.parts()[0].stretches_per_event(events)
    longest = max(int(sequence_sizes(events).max()), 1)
    origins = min(_ORIGINS, max(int(_BACKTEST_HISTORY / per_event / longest), _FEWEST_ORIGINS))
    if count < _ORIGINS or longest > _BACKTEST_HISTORY / 2 or not (observed := float(events.observed_time().sum())) > 0:
        return "", []
    usual = min(_BACKTEST_EVENTS, _BACKTEST_STRETCHES / per_event)
    most = min(usual * observed / count, float(windows.sum()) / origins, float(windows.max()) / 2)
    horizon = whole_ticks(min(asked, round_length(most, events.time_unit)), clock_step(events))
    if horizon > float(windows.max()):
        return "", []
    if horizon * count / observed > _BACKTEST_TICK:
        return "", ["There is no backtest: each step of the clock holds too many events. In Python, call backtest."]
    try:
        test = backtest(model, events, horizon, num_origins=origins, num_samples=_BACKTEST_SAMPLES, cut_at=_CUT_AT)
    except InputError:
        return "", ["There is no backtest: the model expects too many events to simulate here."]
    held = test.covered[:, -1]
    where = "held-out time" if held_out else "the last part of the data"
    text = (
        f"Backtest: forecasts of {duration(horizon, events.time_unit)} were made from {len(held)} origins in {where}, "
        f"each from the events before it. The 95% interval held the number of events in {int(held.sum())} of them"
    )
    narrow = bdtr(int(held.sum()), len(held), test.level) < _UNLIKELY
    text += ". That is too few: trust the intervals less than they say." if narrow else ", in line with its level."
    text += f" {against_the_rival(test)}"
    text += " The forecast above looks further ahead, and may do worse." * (asked > 2 * horizon)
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
