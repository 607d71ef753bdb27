"""How sure that is: the tests of the edges, and the kernels and baselines with their bands."""

from __future__ import annotations

import math

from memip_torch._text import duration, label, moment, number, p_equals, probability
from memip_torch.analysis.edges.influence import Influence, notable_edges
from memip_torch.analysis.edges.verdicts import Verdict, verdicts
from memip_torch.analysis.inference.uncertainty import Uncertainty
from memip_torch.analysis.metrics import Model
from memip_torch.events import Events
from memip_torch.model.features.drift import Drift, SharedDrift
from memip_torch.model.features.level import Level
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.report.figures.curves import plot_baselines, plot_kernels
from memip_torch.report.parts import ROWS, Part, Picture, Section, Table


def how_sure(model: Model, events: Events, table: Influence, sure: Uncertainty | None, truth: Model) -> Section:
    parts: list[Part] = []
    if sure is None:
        answer = "Not known: intervals and tests need the result of a MEMIP fit, and there is only the model here."
    elif not (tested := int(sure.p_values.isfinite().sum())):
        answer = " ".join(sure.notes)
    else:
        found, rate = int(sure.significant.sum()), f"{100 * sure.false_discovery_rate:g}%"
        answer = f"Significant edges: {found:,} of the {tested:,} tested, at a false-discovery rate of {rate}."
        if others := int((sure.significant & (verdicts(table, sure) != Verdict.SIGNIFICANT)).sum()):
            answer += f" Of those, {others:,} show no more than a tie, or the order of a process's steps."
        if undecided := int(sure.undecided.sum()):
            answer += f" Undecided: {undecided:,} more, which the data can't tell from a drift in the outside rate."
        if tested == 1 and undecided:
            answer = "Undecided: the effect is significant if the outside rate was steady, and not if it drifted."
        elif tested == 1:
            p_value = float(sure.p_values.nansum())
            answer = f"The effect is {'' if found else 'not '}significant (p {p_equals(p_value)})."
        null = "a kernel of zero"
        if sure.max_lag is not None:
            null = f"no effect quicker than {duration(sure.max_lag, table.time_unit)}"
        text = f"The p-value is against {null}; q corrects it for the number of edges tested. "
        if sure.max_lag is not None:
            text += "The kernels are drawn at all lags, with any slow drive that the types share."
        elif table.log_rates:
            text += "Kernels act on the log of the rate, so their integrals are in log-rate times time, not in events."
        else:
            text += "Kernels act before the link, so where the rate is low their integrals exceed the effects above."
        if undecided:
            text += " The p-values allow for a drift; without one the undecided edges would be significant."
        if sure.lower.isfinite().any():
            text += " A band shows what the data alone allow, given the model's form; the fitted curve is smoothed."
        parts = [_evidence(table, sure), text] if table.strongest(1) else []
        parts.append(" ".join(sure.notes))
    if table.strongest(1):
        figure = plot_kernels(model, sure, truth=truth, table=table)
        parts.append(Picture("kernels", figure, "The strongest kernels." if len(table.net) > 1 else "The kernel."))
    return Section("How sure is that?", answer, parts + _baselines(model, events, sure, truth))


def _baselines(model: Model, events: Events, sure: Uncertainty | None, truth: Model) -> list[Part]:
    origin, period, start = getattr(model, "origin", None), getattr(model, "period", None), None
    span = float((events.end - (events.start if origin is None else origin)).max()) or 1.0
    caption = "Baselines: the rates without any influence" + (", of the busiest types." if model.num_types > 6 else ".")
    drifts = False
    if isinstance(model, HawkesExpBasis):
        description = model.parts()[0]
        drifts, rhythm = description.find(Drift) is not None, description.rhythm
        period = period if rhythm is None else rhythm.calendar.period
        if origin is None and (period or description.find(SharedDrift)):
            start = float(events.start.min())
            caption += f" Time counts from {moment(start, model.time_unit, events.dated, events.time_zone)}."
            span = float(events.end.max()) - start if description.find(SharedDrift) else span
        caption += " They are those of the average sequence." * (description.find(Level) is not None)
    caption += f" The cycle repeats every {duration(period, model.time_unit)}." if period else ""
    busiest = events.counts().argsort(descending=True, stable=True)[:6].tolist()
    shown = min(span, 2 * period) if period else span
    figure = plot_baselines(model, shown, sure, truth=truth, types=busiest, start=start)
    pictures: list[Part] = [Picture("baselines", figure, caption)]
    if drifts and shown < span:
        figure = plot_baselines(model, span, types=busiest, start=start, average_over=period)
        pictures.append(Picture("drift", figure, "The drift: the same baselines, averaged over each cycle."))
    return pictures


def _evidence(table: Influence, sure: Uncertainty) -> Table:
    """With `max_lag` the integrals over all lags are not what was tested, and may even have the other sign."""
    rows, bounded = [], sure.max_lag is None and bool(sure.lower.isfinite().any())
    title, values = "kernel's net integral", table.net
    if table.max_lag is not None and table.effect is not None:
        title, values = f"effect within {duration(table.max_lag, table.time_unit)}", table.effect
    found = verdicts(table, sure)
    for u, v in notable_edges(table, ROWS, sure):
        net, lower, upper, p, q = (
            float(x[u, v]) for x in (values, sure.lower, sure.upper, sure.p_values, sure.q_values)
        )
        interval = ["none" if math.isnan(lower) else f"{number(lower)} to {number(upper)}"] * bounded
        test = ["", ""] if math.isnan(p) else [probability(p), probability(q)]
        names = [label(table.type_names[w]) for w in (v, u)]
        rows.append([*names, number(net), *interval, *test, Verdict(int(found[u, v])).words])
    interval = [f"{100 * sure.level:g}% interval"] * bounded
    return Table(["source", "target", title, *interval, "p", "q", "verdict"], rows, 2)
