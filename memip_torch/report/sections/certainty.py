"""How sure that is: the tests of the edges, and the kernels and baselines with their bands."""

from __future__ import annotations

from memip_torch._text import duration, moment, p_equals
from memip_torch.analysis.edges.influence import Influence, notable_edges
from memip_torch.analysis.edges.verdicts import Verdict, verdicts
from memip_torch.analysis.inference.uncertainty import Uncertainty
from memip_torch.analysis.metrics import Model
from memip_torch.events import Events
from memip_torch.model.features.drift import Drift, SharedDrift
from memip_torch.model.features.level import Level
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.report.figures.curves import KERNELS_SHOWN, plot_baselines, plot_kernels
from memip_torch.report.parts import ROWS, Part, Picture, Section


def how_sure(model: Model, events: Events, table: Influence, sure: Uncertainty | None, truth: Model) -> Section:
    parts: list[Part] = []
    found = verdicts(table, sure)
    edges = notable_edges(table, ROWS, sure)
    if table.steps is not None:  # the kernel of a step that has to come first is not known apart from the baseline
        edges = [edge for edge in edges if not table.steps[edge] or found[edge] == Verdict.SIGNIFICANT]
    if sure is None:
        answer = "Not known: intervals and tests need the result of a MEMIP fit, and there is only the model here."
    elif not (tested := int(sure.p_values.isfinite().sum())):
        answer = " ".join(sure.notes)
    else:
        significant, undecided = (int((found == kind).sum()) for kind in (Verdict.SIGNIFICANT, Verdict.UNDECIDED))
        rate = f"{100 * sure.false_discovery_rate:g}%"
        answer = f"Significant edges: {significant:,} of the {tested:,} tested, at a false-discovery rate of {rate}."
        if undecided:
            answer += f" Undecided: {undecided:,} more, which the data can't tell from a drift in the outside rate."
        if tested == 1 and undecided:
            answer = "Undecided: the effect is significant if the outside rate was steady, and not if it drifted."
        elif tested == 1:
            p_value = float(sure.p_values.nansum())
            answer = f"The effect is {'' if significant else 'not '}significant (p {p_equals(p_value)})."
        parts += [_how_to_read(sure), " ".join(sure.notes)]
    if edges:
        figure = plot_kernels(model, sure, truth=truth, edges=edges[:KERNELS_SHOWN], table=table)
        parts.append(Picture("kernels", figure, "The main kernels." if len(table.net) > 1 else "The kernel."))
    if table.steps is not None and table.steps.any():
        parts.append("Baselines and the kernels of steps in a fixed order are not drawn: only their sum is known.")
    else:
        parts += _baselines(model, events, sure, truth)
    return Section("How sure is that?", answer, parts)


def _how_to_read(sure: Uncertainty) -> str:
    text = "Each edge is tested against a kernel of zero."
    if sure.max_lag is not None:
        text = "The tests are of quick effects only. The kernels are drawn at all lags, with any slow shared drive."
    text += " Kernels act before the link, so their heights are not counts of events where the rate is low."
    if sure.lower.isfinite().any():
        text += " A band shows what the data alone allow, given the model's form; the fitted curve is smoothed."
    return text


def _baselines(model: Model, events: Events, sure: Uncertainty | None, truth: Model) -> list[Part]:
    origin = getattr(model, "origin", None)
    period = getattr(model, "period", None)
    start = None
    span = float((events.end - (events.start if origin is None else origin)).max()) or 1.0
    caption = "Baselines: the rates without any influence" + (", of the busiest types." if model.num_types > 6 else ".")
    drifts = False
    if isinstance(model, HawkesExpBasis):
        description = model.parts()[0]
        drifts = description.find(Drift) is not None
        rhythm = description.rhythm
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
