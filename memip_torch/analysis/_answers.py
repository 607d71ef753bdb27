"""The report's four questions. Each gets a one-line answer, then paragraphs, tables and figures."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import torch
from scipy.special import bdtrc

from memip_torch.analysis import plots
from memip_torch.analysis._parts import Part, Picture, Section, Table
from memip_torch.analysis._text import (
    duration,
    label,
    larger_unit,
    listed,
    moment,
    number,
    per_unit,
    probability,
    unit_name,
)
from memip_torch.analysis.forecasting import forecast
from memip_torch.analysis.inference import Uncertainty
from memip_torch.analysis.kernel_integrals import Influence
from memip_torch.analysis.metrics import Model
from memip_torch.analysis.residuals import GoodnessOfFit, goodness_of_fit
from memip_torch.errors import InputError
from memip_torch.estimation.sampling import sample
from memip_torch.events import Events
from memip_torch.model.layer import HawkesExpBasis

_ROWS = 12
_RESIDUAL_CURVES = 3e6  # (event, type) pairs that the test of fit integrates
_FORECAST_EVENTS = 40_000  # in all simulated futures, if they are like the past
_RUNAWAY = 500_000
_SCORES = {
    "log_likelihood": "log-likelihood per event",
    "zero_intensity_events": "impossible events",
    "log_likelihood_positive": "log-likelihood without them",
    "auc": "AUC of the type",
    "accuracy": "accuracy of the type",
    "pred": "Pred",
    "diff": "Diff",
    "events": "events",
}


def what_drives_what(model: Model, table: Influence, sure: Uncertainty | None) -> Section:
    title, names, edges = "What drives what?", table.type_names, table.strongest(_ROWS, sure)
    if not edges:
        return Section(title, "Nothing: every kernel is zero, so in this model no event affects another.", [])
    (u, v), lead = edges[0], "The strongest fitted effect"
    if sure and sure.significant.any():
        lead = "The strongest significant effect"
    elif sure and sure.p_values.isfinite().any():
        lead = "Nothing significant. The strongest fitted effect"
    net, radius = float(table.net[u, v]), table.spectral_radius
    answer = (
        f"{lead}: {listed([names[v]])} {'excites' if net >= 0 else 'inhibits'} "
        f"{'itself' if u == v else listed([names[u]])}, with a net integral of {number(net)} and a time scale of "
        f"{duration(float(table.time_scale[u, v]), table.time_unit)}."
    )
    link = "Where the rate is clipped at zero, the count changes by less."
    if getattr(model, "link", "") == "softplus":
        link = "Here kernels act before a softplus link, so where the rate is low the count changes by less."
    stability = "below 1, so bursts die out." if radius < 1 else "1 or more, so stability is not assured."
    if not model.repeats:
        link = "A type occurs only once in a sequence, so the count changes by less."
        stability = "a cascade ends whatever it is, since no type repeats."
    parts: list[Part] = [
        "A kernel is the change in a target's rate after one event of a source. Its integral is the number of target "
        f"events that this adds directly, or removes. {link} The time scale is the lag within which 63% of the effect "
        "has come. A cause that is not in the model, such as a daily cycle, also shows as excitation.",
        f"The spectral radius of the absolute integrals is {number(radius)}: {stability}",
    ]
    if len(names) > 1:
        parts.append(Picture("influence", plots.plot_influence(table, sure), "Net integrals, from column to row."))
    if len(names) > plots.LABELLED_TYPES:
        involved = list(dict.fromkeys(kind for edge in table.strongest(400, sure) for kind in edge))[:20]
        figure = plots.plot_influence(table, sure, types=involved)
        parts.append(Picture("influence_strongest", figure, "The types on the strongest edges."))
    if len(edges) < len(names) ** 2:
        parts.append("The strongest edges" + (", significant ones first:" if sure and sure.significant.any() else ":"))
    columns = table.net, table.exciting, table.inhibiting, table.time_scale
    rows = [[label(names[v]), label(names[u]), *(number(float(x[u, v])) for x in columns)] for u, v in edges]
    header = ["source", "target", "net integral", "exciting part", "inhibiting part"]
    return Section(title, answer, [*parts, Table([*header, f"time scale ({unit_name(table.time_unit)})"], rows, 2)])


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
            answer = f"The effect is {'' if found else 'not '}significant (p {_is(float(sure.p_values.nansum()))})."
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
    for u, v in table.strongest(_ROWS, sure):
        net, lower, upper, p, q = (
            float(x[u, v]) for x in (table.net, sure.lower, sure.upper, sure.p_values, sure.q_values)
        )
        interval = ["none" if math.isnan(lower) else f"{number(lower)} to {number(upper)}"] * bounded
        test = [probability(p), probability(q), "yes" if sure.significant[u, v] else "no"]
        names = [label(table.type_names[w]) for w in (v, u)]
        rows.append([*names, number(net), *interval, *(["", "", "not tested"] if math.isnan(p) else test)])
    interval = [f"{100 * sure.level:g}% interval"] * bounded
    return Table(["source", "target", "net integral", *interval, "p", "q", "significant"], rows, 2)


def does_it_fit(
    model: Model, events: Events, held_out: bool, skip_first: bool, scores: Mapping[str, Mapping[str, float]]
) -> Section:
    title, parts, tested = "Does the model fit?", _scores(scores, per_unit(model.time_unit)), _sample(events)
    if not isinstance(model, HawkesExpBasis):
        return Section(title, "There is no test of fit for an MMEL model.", parts)
    if not tested.scored(skip_first).any():
        return Section(title, "Not tested: there are no events to score.", parts)
    check = goodness_of_fit(model, tested, skip_first)
    tests = sorted((p, u) for u, p in enumerate(check.p_values) if p is not None)
    text = (
        "If the model is right, the gaps between a type's events, measured in expected events, are unit exponentials. "
        "The Kolmogorov-Smirnov (KS) distance from that is 0 for a perfect fit. With enough events any approximate "
        "model is rejected, so read the distance and the plots too."
    )
    if not held_out:
        text += " On the events that a model was fitted to, the test is too lenient."
    if tested is not events:
        how = "a random sample of the sequences" if tested.num_sequences < events.num_sequences else "the first part"
        used, scored = sum(map(len, check.residuals)), int(events.scored(skip_first).sum())
        text += f" To save time the test took {how}: {used:,} of {scored:,} events."
    if check.ties > 0.01 * len(tested):
        text += " Many events repeat a time, and rounded times lower p even when the model is good."
    rows = []
    for p, u in tests[:_ROWS]:
        figures = f"{len(check.residuals[u]):,}", number(check.expected[u]), f"{check.statistics[u]:.3f}"
        rows.append([label(check.type_names[u]), *figures, probability(p)])
    caption = "Points on the line mean a good fit." + " The three busiest types, then the worst." * (len(tests) > 6)
    header = ["type" if len(tests) <= _ROWS else f"type (the {_ROWS} worst)", "events", "expected", "KS distance", "p"]
    parts += [text, Picture("qq", plots.plot_qq(check), caption), Table(header, rows)]
    return Section(title, _verdict(check, tests, "held-out events" if held_out else "events"), parts)


def _verdict(check: GoodnessOfFit, tests: list[tuple[float, int]], which: str) -> str:
    failed, doubtful = [u for p, u in tests if p * len(tests) < 0.05], sum(p < 0.05 for p, _ in tests)
    if failed:
        names = listed([check.type_names[u] for u in failed], 3)
        where = f" for {len(failed):,} of {len(tests):,} types: {names}" if len(tests) > 1 else ""
        distance = max(check.statistics[u] or 0 for u in failed)
        size = f"The misfit is {'small' if distance < 0.05 else 'clear'}: the KS distance reaches {distance:.2g}."
        if check.ties > 0.1 * sum(map(len, check.residuals)):
            size = f"The KS distance reaches {distance:.2g}, but so many times are tied that any model would fail."
        return f"Not exactly. The test on the {which} rejects it (p {_is(check.p_value)}){where}. {size}"
    # Under a right model the types' tests are independent, so many mild misfits count too.
    if bdtrc(doubtful - 1, len(tests), 0.05) < 0.005:
        return f"Not exactly. On the {which}, {doubtful:,} of {len(tests):,} types have p < 0.05: too many for chance."
    few = " They are too few to show much." * (sum(map(len, check.residuals)) < 100)
    return f"No misfit was found on the {which} (p {_is(check.p_value)}).{few}"


def _scores(scores: Mapping[str, Mapping[str, float]], per: str) -> list[Part]:
    keys = [key for key in _SCORES if any(row.get(key) for row in scores.values())]
    if not keys:
        return []

    def cell(value: float | None) -> str:
        return "" if value is None else f"{value:,}" if isinstance(value, int) else f"{value:.4f}"

    rows = [[label(name), *(cell(row.get(key)) for key in keys)] for name, row in scores.items()]
    text = f"Higher scores are better{', except for Diff' * ('diff' in keys)}. Log-likelihoods are for rates {per}."
    return [Table(["model", *(_SCORES[key] for key in keys)], rows), text]


def _sample(events: Events) -> Events:
    """Few enough events to integrate in about a second."""
    share = _RESIDUAL_CURVES / (events.num_types + 10) / (int(events.scored().sum()) + events.num_sequences)
    return sample(events, max(int(share * int(events.scored().sum())), 1))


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
    text = (
        f"The forecast continues {which} from {moment(ahead.start, model.time_unit, history.dated)}. {wait} "
        "Intervals cover the randomness of the process, not the error of the fit."
    )
    rows = []
    for u in ahead.expected.argsort(descending=True, stable=True)[:_ROWS].tolist():
        counts = number(float(ahead.expected[u])), f"{ahead.lower[u]:,} to {ahead.upper[u]:,}"
        rows.append([label(ahead.type_names[u]), *counts, f"{ahead.next_type[u]:.1%}"])
    picture = Picture("forecast", plots.plot_forecast(ahead, _ROWS), "The busiest types." * (model.num_types > _ROWS))
    header = ["type", "expected events", "95% interval", "chance to be next"]
    return Section(title, answer, [text, picture, Table(header, rows)])


def _horizon(history: Events, given: float | None) -> tuple[float, float]:
    """Unless `given`, a round time for some tens of events, at most a window; and the events that it usually holds."""
    lengths = history.end - history.start
    per_event = float(lengths.sum()) / max(len(history), 1) or 1.0
    most = min(per_event * min(max(20 * history.num_types, 50), 200), float(lengths.mean()) or math.inf) * (1 + 1e-9)
    size = larger_unit(most, history.time_unit)[0]
    power = size * 10.0 ** math.floor(math.log10(most / size))
    horizon = given or max(step * power for step in (0.5, 1, 2, 5) if step * power <= most)
    return horizon, horizon / per_event


def _is(p: float) -> str:
    return "= " * (p >= 1e-4) + probability(p)
