"""What each section of the report says: a one-line answer, then paragraphs, tables and figures."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from matplotlib.figure import Figure

from memip_torch.analysis import plots
from memip_torch.analysis._text import counted, label, listed, moment, number, unit_name
from memip_torch.analysis.forecasting import forecast
from memip_torch.analysis.inference import Uncertainty
from memip_torch.analysis.kernel_integrals import Influence
from memip_torch.analysis.metrics import Model
from memip_torch.analysis.residuals import goodness_of_fit
from memip_torch.errors import InputError
from memip_torch.events import Events
from memip_torch.model.layer import HawkesExpBasis

if TYPE_CHECKING:
    from memip_torch.estimation.result import FitResult

_ROWS = 12
_RESIDUAL_CURVES = 3e6  # (event, type) pairs that the test of fit integrates
_FORECAST_EVENTS = 300_000
_SCORES = {
    "log_likelihood": "log-likelihood per event",
    "log_likelihood_positive": "… without impossible events",
    "zero_intensity_events": "impossible events",
    "auc": "AUC of the type",
    "accuracy": "accuracy of the type",
    "pred": "Pred",
    "diff": "Diff",
    "events": "events",
}


@dataclass(frozen=True)
class Table:
    header: list[str]
    rows: list[list[str]]
    text_columns: int = 1  # the others hold numbers
    folded: str = ""  # a title to click on, for a long table


@dataclass(frozen=True)
class Picture:
    name: str
    figure: Figure
    caption: str


@dataclass(frozen=True)
class Section:
    title: str
    answer: str = ""
    parts: list[str | Table | Picture] = field(default_factory=list)


def what_drives_what(model: Model, table: Influence, sure: Uncertainty | None) -> Section:
    title, names, edges = "What drives what?", table.type_names, table.strongest(_ROWS)
    if not edges:
        return Section(title, "Nothing: every kernel is zero, so events come independently of one another.")
    u, v = next((edge for edge in edges if sure and sure.significant[edge]), edges[0])
    net, radius, unit = float(table.net[u, v]), table.spectral_radius, unit_name(table.time_unit)
    lead = "The strongest significant effect" if sure and sure.significant[u, v] else "The strongest fitted effect"
    whom = "itself" if u == v else listed([names[u]])
    answer = (
        f"{lead}: {listed([names[v]])} {'excites' if net >= 0 else 'inhibits'} {whom}, with a net integral of "
        f"{number(net)} and a time scale of {number(float(table.time_scale[u, v]))} {unit}."
    )
    link = "in the bend of the softplus" if getattr(model, "link", "") == "softplus" else "clipped at zero"
    parts: list[str | Table | Picture] = [
        "A kernel is the change in a target's rate after one event of a source. Its integral is the number of target "
        f"events that this adds directly, or removes. Where the rate is {link}, the count changes by less. These are "
        "patterns in time: a cause that is not in the data, such as a daily cycle, also shows as excitation.",
        f"The spectral radius of the absolute integrals is {number(radius)}: "
        + ("below 1, so bursts die out." if radius < 1 else "1 or more, so stability is not assured."),
    ]
    if len(names) > 1:
        parts.append(Picture("influence", plots.plot_influence(table, sure), "Net integrals, from column to row."))
    if len(names) > plots.LABELLED_TYPES:
        involved = list(dict.fromkeys(kind for edge in table.strongest(400) for kind in edge))[:20]
        figure = plots.plot_influence(table, sure, types=involved)
        parts.append(Picture("influence_strongest", figure, "The types on the strongest edges."))
    columns = table.net, table.exciting, table.inhibiting, table.time_scale
    rows = [[label(names[v]), label(names[u]), *(number(float(x[u, v])) for x in columns)] for u, v in edges]
    header = ["source", "target", "net integral", "exciting part", "inhibiting part", f"time scale ({unit})"]
    parts += [Table(header, rows, 2), "The time scale is the lag within which 63% of the effect has come."]
    return Section(title, answer, parts)


def how_sure(model: Model, events: Events, table: Influence, sure: Uncertainty | None, truth: Model) -> Section:
    parts: list[str | Table | Picture] = []
    if sure is None:
        answer = "Not known: intervals and tests need the result of a MEMIP fit, and there is only the model here."
    elif not (tested := int(sure.p_values.isfinite().sum())):
        answer, parts = sure.notes[0], list(sure.notes[1:])
    else:
        found, rate = int(sure.significant.sum()), f"{100 * sure.false_discovery_rate:g}%"
        answer = f"{found:,} of {counted(tested, 'tested edge')} {'is' if found == 1 else 'are'} significant"
        answer += (
            f"; at most {rate} of those are expected to be false." if found else ": chance could explain them all."
        )
        parts = [*sure.notes, _evidence(table, sure)]
        parts.append("The p-value is against a kernel of zero; q corrects it for the number of edges tested.")
        if sure.lower.isfinite().any():
            parts.append(
                "Intervals and bands come from the data alone, given the model's form. The fit is also drawn towards "
                "its prior, so it need not lie in their middle."
            )
    if table.strongest(1):
        figure = plots.plot_kernels(model, sure, truth=truth, table=table)
        parts.append(Picture("kernels", figure, "The strongest kernels." if len(table.net) > 1 else "The kernel."))
    origin, period = getattr(model, "origin", None), getattr(model, "period", None)
    span = float((events.end - (events.start if origin is None else origin)).max()) or 1.0
    caption = "Baselines: the rates without any influence" + (", for the busiest types." if len(table.net) > 6 else ".")
    if period:
        span = min(span, 2 * period) if origin is None else span
        caption += f" The cycle repeats every {number(period)} {unit_name(model.time_unit)}"
        caption += ", counted from midnight UTC on a Thursday." if events.dated and origin is None else "."
    busiest = events.counts().argsort(descending=True, stable=True)[:6].tolist()
    parts.append(Picture("baselines", plots.plot_baselines(model, span, sure, truth=truth, types=busiest), caption))
    return Section("How sure is that?", answer, parts)


def _evidence(table: Influence, sure: Uncertainty) -> Table:
    # The significant edges first, and in each group the strongest.
    rank = (table.absolute + sure.significant * (1 + table.absolute.max())).where(sure.p_values.isfinite(), -1)
    ranks, edges = rank.flatten().topk(min(_ROWS, rank.numel()))
    rows = []
    for u, v in (divmod(edge, len(rank)) for edge in edges[ranks >= 0].tolist()):
        net, lower, upper = (float(x[u, v]) for x in (table.net, sure.lower, sure.upper))
        figures = [number(net), "none" if math.isnan(lower) else f"{number(lower)} to {number(upper)}"]
        figures += [_probability(float(x[u, v])) for x in (sure.p_values, sure.q_values)]
        names = [label(table.type_names[w]) for w in (v, u)]
        rows.append([*names, *figures, "yes" if sure.significant[u, v] else "no"])
    return Table(
        ["source", "target", "net integral", f"{100 * sure.level:g}% interval", "p", "q", "significant"], rows, 2
    )


def does_it_fit(
    model: Model, events: Events, held_out: bool, skip_first: bool, scores: Mapping[str, Mapping[str, float]]
) -> Section:
    title, parts = "Does the model fit?", _scores(scores, unit_name(model.time_unit))
    sample, which = _sample(events), "held-out" if held_out else "given"
    try:
        check = goodness_of_fit(model, sample, skip_first)
    except InputError as error:
        return Section(
            title, f"Not tested. {error}" if hasattr(model, "compensator") else "Not tested for MMEL.", parts
        )
    tests = sorted((p, u) for u, p in enumerate(check.p_values) if p is not None)
    failed = [check.type_names[u] for p, u in tests if p * len(tests) < 0.05]
    distance = max(check.statistics[u] or 0 for _, u in tests[: len(failed) or None])
    answer = f"No misfit was found on the {which} events (p {_relation(check.p_value)})."
    if failed:
        where = f" for {len(failed):,} of {len(tests):,} types: {listed(failed, 3)}" if len(tests) > 1 else ""
        answer = f"Not exactly. The test on the {which} events rejects it (p {_relation(check.p_value)}){where}."
        answer += f" The misfit is small: the KS distance is at most {distance:.2g}." if distance < 0.05 else ""
    text = (
        "If the model is right, the gaps between a type's events, measured in expected events, are unit exponentials. "
        "The Kolmogorov-Smirnov (KS) distance from that is 0 for a perfect fit. With enough events any approximate "
        "model is rejected, so read the distance and the plots too."
    )
    if not held_out:
        text += " On the events that a model was fitted to, the test is too lenient."
    if sample is not events:
        how = "a random sample of the sequences" if sample.num_sequences < events.num_sequences else "the first part"
        text += f" To save time it took {how}: {sum(map(len, check.residuals)):,} of {int(events.scored(skip_first).sum()):,} events."
    if check.ties:
        text += f" {counted(check.ties, 'event')} repeat a time; rounded times lower p even when the model is good."
    rows = [
        [
            label(check.type_names[u]),
            f"{len(check.residuals[u]):,}",
            number(check.expected[u]),
            f"{check.statistics[u]:.3f}",
            _probability(p),
        ]
        for p, u in tests[:_ROWS]
    ]
    caption = "Points on the line mean a good fit." + " The three busiest types, then the worst three." * (
        len(tests) > 6
    )
    header = ["type" if len(tests) <= _ROWS else f"type (the {_ROWS} worst)", "events", "expected", "KS distance", "p"]
    return Section(title, answer, [*parts, text, Picture("qq", plots.plot_qq(check), caption), Table(header, rows)])


def _scores(scores: Mapping[str, Mapping[str, float]], unit: str) -> list[str | Table | Picture]:
    keys = [key for key in _SCORES if any(row.get(key) for row in scores.values())]
    if not keys:
        return []

    def cell(value: float | None) -> str:
        return "" if value is None else f"{value:,}" if isinstance(value, int) else f"{value:.4f}"

    rows = [[label(name), *(cell(row.get(key)) for key in keys)] for name, row in scores.items()]
    text = f"Scores: higher is better{', except for Diff' * ('diff' in keys)}. Log-likelihoods count time in {unit}."
    return [text, Table(["model", *(_SCORES[key] for key in keys)], rows)]


def _sample(events: Events) -> Events:
    """Few enough events to integrate in about a second."""
    share = _RESIDUAL_CURVES / (events.num_types + 10) / (int(events.scored().sum()) + events.num_sequences)
    if share >= 1:
        return events
    if share * events.num_sequences >= 10:
        order = torch.randperm(events.num_sequences, generator=torch.Generator().manual_seed(0), device="cpu")
        return events.select(order[: int(share * events.num_sequences)])
    since = events.start if events.scored_from is None else events.scored_from
    return events.until(since.lerp(events.end, share))


def what_comes_next(model: Model, history: Events, table: Influence) -> Section:
    title = "What comes next?"
    if not isinstance(model, HawkesExpBasis):
        return Section(title, "No forecast: an MMEL model can't be simulated.")
    # Time for some tens of events, but no further ahead than the data ever looked.
    lengths = history.end - history.start
    per_event = float(lengths.sum()) / max(len(history), 1) or 1.0
    horizon = min(per_event * min(max(10 * model.num_types, 50), 200), float(lengths.mean()) or math.inf)
    power = 10.0 ** math.floor(math.log10(horizon * (1 + 1e-9)))
    horizon = max(step * power for step in (1, 2, 5) if step * power <= horizon * (1 + 1e-8))
    last, unit = int(history.end.flip(0).argmax().neg()) + history.num_sequences - 1, unit_name(model.time_unit)
    radius = f"The spectral radius is {number(table.spectral_radius)}"
    try:
        ahead = forecast(model, history, horizon, sequence=last, num_samples=400, max_events=_FORECAST_EVENTS)
    except InputError:
        verdict = (
            "is explosive: its simulated futures ran away"
            if table.spectral_radius >= 1
            else "expects too many events to simulate"
        )
        return Section(title, f"No forecast: the model {verdict} within {number(horizon)} {unit}. {radius}.")
    totals = ahead.counts.sum(1).double()
    lower, upper = (int(totals.quantile(q, interpolation=way)) for q, way in ((0.025, "lower"), (0.975, "higher")))
    answer = f"About {number(float(totals.mean()))} events in the next {number(horizon)} {unit} (95%: {lower:,} to {upper:,})."
    if table.spectral_radius >= 1 and model.repeats:
        answer += f" {radius}, so the model may explode further ahead."
    name = history.sequence_names[last] if history.sequence_names else str(last)
    which = f"the latest sequence, {listed([name])}," if history.num_sequences > 1 else "the history"
    text = f"The forecast continues {which} from {moment(ahead.start, model.time_unit, history.dated)}. "
    if math.isfinite(ahead.next_time):
        text += f"The median wait for the next event is {number(ahead.next_time - ahead.start)} {unit}. "
    else:
        text += f"With probability {ahead.no_event:.0%} there is no event at all. "
    text += "Intervals cover the randomness of the process, not the error of the fit."
    rows = [
        [
            label(ahead.type_names[u]),
            number(float(ahead.expected[u])),
            f"{ahead.lower[u]:,} to {ahead.upper[u]:,}",
            f"{ahead.next_type[u]:.1%}",
        ]
        for u in ahead.expected.argsort(descending=True, stable=True)[:_ROWS].tolist()
    ]
    picture = Picture("forecast", plots.plot_forecast(ahead, _ROWS), "The busiest types." * (model.num_types > _ROWS))
    return Section(
        title, answer, [text, picture, Table(["type", "expected events", "95% interval", "chance to be next"], rows)]
    )


def the_data(events: Events, test: Events | None) -> Section:
    sets, unit = [events] if test is None else [events, test], unit_name(events.time_unit)
    facts: dict[str, Any] = {
        "events": lambda e: f"{len(e):,}",
        "sequences": lambda e: f"{e.num_sequences:,}",
        "types that occur": lambda e: f"{int((e.counts() > 0).sum()):,} of {e.num_types:,}",
        "tied events (that repeat a time)": lambda e: f"{e.num_ties:,}",
        f"time observed ({unit})": lambda e: number(float((e.end - e.start).sum())),
        "from": lambda e: moment(float(e.start.min()), e.time_unit, e.dated),
        "to": lambda e: moment(float(e.end.max()), e.time_unit, e.dated),
    }
    rows = [[name, *map(fact, sets)] for name, fact in facts.items()]
    if any(e.scored_from is not None for e in sets):
        rows.insert(1, ["of which history only", *(f"{int((~e.scored()).sum()):,}" for e in sets)])
    counts = [e.counts() for e in sets]
    order = counts[0].argsort(descending=True, stable=True)[:1000].tolist()
    types = [[label(events.type_names[u], 80), str(u), *(f"{n[u]:,}" for n in counts)] for u in order]
    columns = ["data", "held out"][: len(sets)]
    by_type = Table(
        ["type", "number", *columns],
        types,
        folded="Events of each type" + " (the busiest 1,000)" * (len(counts[0]) > 1000),
    )
    return Section("The data", "", [*events.notes, Table(["", *columns], rows), by_type])


def the_model(model: Model, result: FitResult | None) -> Section:
    if result is not None:
        chosen = dict(result.chosen)
    elif isinstance(model, HawkesExpBasis):
        chosen = {name: getattr(model, name) for name in ("order", "link", "repeats", "origin", "period")}
        chosen |= {"rates": model.rates.tolist(), "baseline_rates": model.baseline_rates.tolist()}
    else:
        chosen = {"model": "MMEL", **model.settings}
    unit = unit_name(model.time_unit)
    units = dict.fromkeys(("rates", "baseline_rates", "alpha"), f" (1 / {unit})")
    units |= dict.fromkeys(("period", "origin", "support"), f" ({unit})")
    rows = [[name + units.get(name, ""), _setting(value)] for name, value in chosen.items() if value is not None]
    parts: list[str | Table | Picture] = [Table(["setting", "value"], rows, 2)]
    if result is None:
        return Section("The model", "", parts)
    state = "converged" if result.converged else "did not converge"
    parts.insert(
        0,
        f"The fit {state}, after {counted(len(result.history), 'step')} in {number(result.seconds)} s. {result.stop_reason}",
    )
    if len(result.trials) > 1:
        tried = [
            [
                t.stage,
                "; ".join(f"{name} {_setting(value)}" for name, value in t.settings.items() if value is not None),
                "" if t.score is None else f"{t.score:.4f}",
                "yes" * t.kept,
                "yes" if t.converged else "no",
                str(t.steps),
            ]
            for t in result.trials
        ]
        header = ["stage", f"settings (rates in 1 / {unit})", "validation score", "kept", "converged", "steps"]
        parts.append(Table(header, tried, 2, f"The {len(tried):,} fits that were tried"))
    if result.history:
        parts.append(Picture("convergence", plots.plot_convergence(result), ""))
    return Section("What was selected", "", parts)


def _setting(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_setting, value[:12])) + ", …" * (len(value) > 12)
    return number(value) if isinstance(value, float) else str(value)


def _probability(p: float) -> str:
    return "< 0.0001" if p < 1e-4 else f"{p:.2g}"


def _relation(p: float) -> str:
    return "= " * (p >= 1e-4) + _probability(p)
