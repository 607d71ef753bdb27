"""How sure that is: the tests of the edges, and the kernels and baselines with their bands."""

from __future__ import annotations

import math

from memip_torch.analysis._text import (
    duration,
    label,
    number,
    p_equals,
    probability,
)
from memip_torch.analysis.inference.uncertainty import Uncertainty
from memip_torch.analysis.kernel_integrals import Influence
from memip_torch.analysis.metrics import Model
from memip_torch.events import Events
from memip_torch.report import plots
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
        if tested == 1:
            answer = (
                f"The effect is {'' if found else 'not '}significant (p {p_equals(float(sure.p_values.nansum()))})."
            )
        text = "The p-value is against a kernel of zero; q corrects it for the number of edges tested."
        if sure.lower.isfinite().any():
            text += (
                " Intervals and bands come from the data alone, given the model's form. The fit is also drawn towards "
                "its prior, so it need not lie inside them."
            )
        parts = [_evidence(table, sure), text, " ".join(sure.notes)]
    if table.strongest(1):
        figure = plots.plot_kernels(model, sure, truth=truth, table=table)
        parts.append(Picture("kernels", figure, "The strongest kernels." if len(table.net) > 1 else "The kernel."))
    origin, period = getattr(model, "origin", None), getattr(model, "period", None)
    span = float((events.end - (events.start if origin is None else origin)).max()) or 1.0
    caption = "Baselines: the rates without any influence" + (", of the busiest types." if len(table.net) > 6 else ".")
    if period:
        span = min(span, 2 * period)
        caption += f" The cycle repeats every {duration(period, model.time_unit)}"
        caption += ", counted from midnight UTC on a Thursday." if events.dated and origin is None else "."
    busiest = events.counts().argsort(descending=True, stable=True)[:6].tolist()
    parts.append(Picture("baselines", plots.plot_baselines(model, span, sure, truth=truth, types=busiest), caption))
    return Section("How sure is that?", answer, parts)


def _evidence(table: Influence, sure: Uncertainty) -> Table:
    rows, bounded = [], bool(sure.lower.isfinite().any())
    for u, v in table.strongest(ROWS, sure):
        net, lower, upper, p, q = (
            float(x[u, v]) for x in (table.net, sure.lower, sure.upper, sure.p_values, sure.q_values)
        )
        interval = ["none" if math.isnan(lower) else f"{number(lower)} to {number(upper)}"] * bounded
        test = [probability(p), probability(q), "yes" if sure.significant[u, v] else "no"]
        names = [label(table.type_names[w]) for w in (v, u)]
        rows.append([*names, number(net), *interval, *(["", "", "not tested"] if math.isnan(p) else test)])
    interval = [f"{100 * sure.level:g}% interval"] * bounded
    return Table(["source", "target", "net integral", *interval, "p", "q", "significant"], rows, 2)
