"""What drives what: the strongest edges, when they act, and whether the process is stable."""

from __future__ import annotations

from memip_torch._text import duration, label, number, percent, probability, short_duration
from memip_torch.analysis.causes.contributions import interacts
from memip_torch.analysis.edges.headline import headline, interval_words, tied_pairs
from memip_torch.analysis.edges.influence import BELOW_MINUS_ONE, Influence, notable_edges
from memip_torch.analysis.edges.verdicts import Verdict, has_two_readings, is_claimed, verdicts
from memip_torch.analysis.inference.uncertainty import Uncertainty
from memip_torch.analysis.metrics import Model
from memip_torch.model.features.marks import Marks
from memip_torch.report.figures.curves import plot_marks
from memip_torch.report.figures.edges import LABELLED_TYPES, plot_influence, plot_time_scales
from memip_torch.report.figures.network import plot_network
from memip_torch.report.parts import ROWS, Part, Picture, Section, Table

_PALE = " Pale cells are not significant."
_NEAR_ONE = 0.8  # the branching ratio from which nearly all events have a parent, as in any wave


def what_drives_what(model: Model, table: Influence, sure: Uncertainty | None) -> Section:
    title, names = "What drives what?", table.type_names
    answer = headline(table, sure)
    found = verdicts(table, sure)
    edges = notable_edges(table, ROWS, sure)
    parts: list[Part] = []
    is_tested = (found == Verdict.NOT_SIGNIFICANT).any()
    if len(names) > 1 and ((found > Verdict.NOT_SIGNIFICANT).any() or (edges and not is_tested)):
        parts.append(Picture("network", plot_network(table, sure), "From source to target. Thicker is stronger."))
    if not edges:
        return Section(title, answer, [*parts, *_ties(table)])
    if len(names) > 1:
        parts.append(Picture("influence", plot_influence(table, sure), "From column to row." + _PALE * bool(is_tested)))
    if len(names) > LABELLED_TYPES:
        involved = list(dict.fromkeys(kind for edge in table.strongest(400, sure) for kind in edge))[:20]
        figure = plot_influence(table, sure, types=involved)
        parts.append(Picture("influence_strongest", figure, "The types on the strongest edges."))
    if table.by_lag is not None:
        caption = "When the effect comes: the events that one source event adds within each band of lag."
        parts.append(Picture("time_scales", plot_time_scales(table, sure), caption))
    if any(isinstance(feature, Marks) for feature in getattr(model, "features", ())):
        caption = (
            "Influence against the mark, as fitted: it has no band. The shaded ends hold 1% of the events each, so the "
            "curve is a guess there. All other figures are for the average event."
        )
        parts.append(Picture("marks", plot_marks(model, table, sure), caption))
    if len(edges) < len(names) ** 2:
        parts.append(
            "The edges that account for the most events"
            + (", those that stand first:" if is_claimed(found).any() else ":")
        )
    if any(map(interacts, getattr(model, "features", ()))):
        answer += " This model is for prediction: to read the edges, fit without interactions."
    return Section(
        title, answer, [*parts, _edges(table, sure, edges), *_explanation(model, table, sure), *_ties(table)]
    )


def _ties(table: Influence) -> list[Part]:
    if table.ties is None or not (pairs := tied_pairs(table)[:ROWS]):
        return []
    names = [label(name) for name in table.type_names]
    ties = table.ties
    rows = [[names[u], names[v], percent(float(ties[u, v])), percent(float(ties[v, u]))] for u, v in pairs]
    text = (
        "These types share a timestamp far more often than chance. The data don't say which came first, so such a link "
        "has no direction, and the effects leave it out. No inhibition is counted between them, and what follows both "
        "may be the doing of either."
    )
    return [text, Table(["one type", "the other", "tied, of the one", "tied, of the other"], rows, 2)]


def _edges(table: Influence, sure: Uncertainty | None, edges: list[tuple[int, int]]) -> Table:
    names = [label(name) for name in table.type_names]
    found = verdicts(table, sure)
    columns = {"source": [names[v] for _, v in edges], "target": [names[u] for u, _ in edges]}
    if sure is not None:
        columns["verdict"] = [Verdict(int(found[edge])).words for edge in edges]
    text_columns = len(columns)
    title, values = ("net integral", table.net) if table.effect is None else ("effect (events added)", table.effect)
    columns[title] = [number(float(values[edge])) for edge in edges]
    if sure is not None and (bounds := table.effect_bounds(sure))[0].isfinite().any():
        words = [interval_words(float(bounds[0][edge]), float(bounds[1][edge])) for edge in edges]
        columns[f"rough {100 * sure.level:g}% interval"] = words
    if table.max_lag is None:
        columns["time scale"] = [short_duration(float(table.time_scale[edge]), table.time_unit) for edge in edges]
    if sure is not None:
        tested = Verdict.SIGNIFICANT, Verdict.UNDECIDED, Verdict.NOT_SIGNIFICANT
        columns["q"] = [probability(float(sure.q_values[edge])) if found[edge] in tested else "" for edge in edges]
    return Table.of(columns, text_columns)


def _explanation(model: Model, table: Influence, sure: Uncertainty | None) -> list[str]:
    if table.effect is None or (ratio := table.branching_ratio) is None:
        return ["These are the kernels' integrals. The counts of events change by less where a type can't repeat."]
    texts = [
        "The effect is the number of target events that one source event adds directly, on average over the data: its "
        "share of the target's rate, summed over time. The effects on a type never add up to more events than it has. "
        "The time scale is the lag that holds 63% of the effect, and q the p-value, corrected for the number of "
        "edges. An edge can be significant though its interval is wide: the test sees an effect at any one lag, "
        "while the interval is on the sum over all."
    ]
    if has_two_readings(sure):
        texts.append(
            "Slow influence and a drift in the outside rate give nearly the same events, so the data were read both "
            "ways. The effects are those of a steady outside rate. A significant edge stands in both readings, an "
            "undecided one only in that, and q and the intervals span both."
        )
    if (table.effect < -1).any():
        texts.append(f"{BELOW_MINUS_ONE} Read it as switching the target off for a while.")
    if table.max_lag is not None:
        lag = duration(table.max_lag, table.time_unit)
        texts.append(f"Effects are of lags up to {lag}. The branching ratio is of all, with any slow shared drive.")
    if any(map(interacts, getattr(model, "features", ()))):
        texts.append(
            "This model has interactions: what an event does depends on the events around it. The effect counts all of "
            "that. The kernels, with their integrals, time scales and tests, are only the part that adds up: they are "
            "not the response to an event, and a type can matter though its kernel is zero."
        )
        return texts  # one type takes another's place, so the positive effects say little of growth
    stability = "below 1, so bursts die out." if ratio < 1 else "1 or more, so bursts grow until inhibited."
    if _NEAR_ONE < ratio < 1:
        stability = "an average over the window. Any wave gives nearly 1, so it doesn't show that growth has ended."
    if not model.repeats:
        stability = "a cascade ends whatever it is, since no type repeats."
    reading = "With a steady outside rate, the" if has_two_readings(sure) else "The"
    return [
        *texts,
        f"{reading} branching ratio, the spectral radius of the positive effects, is {number(ratio)}: {stability}",
    ]
