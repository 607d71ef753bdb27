"""What drives what: the strongest edges, when they act, and whether the process is stable."""

from __future__ import annotations

import math

import torch

from memip_torch.analysis._text import duration, label, listed, number, short_duration
from memip_torch.analysis.inference.uncertainty import Uncertainty
from memip_torch.analysis.kernel_integrals import BELOW_MINUS_ONE, Influence, notable_edges
from memip_torch.analysis.metrics import Model
from memip_torch.analysis.removal import interacts
from memip_torch.model.features.marks import Marks
from memip_torch.report import plots
from memip_torch.report.effect_plots import plot_marks, plot_time_scales
from memip_torch.report.network import plot_network
from memip_torch.report.parts import ROWS, Part, Picture, Section, Table

_NEGLIGIBLE = 0.01  # of the largest effect: one of the other sign that is smaller is no headline


def what_drives_what(model: Model, table: Influence, sure: Uncertainty | None) -> Section:
    title, names, edges = "What drives what?", table.type_names, notable_edges(table, ROWS, sure)
    if not edges and sure is not None and sure.significant.any():
        return Section(title, "Unclear: the fit set every kernel to zero, yet the tests find influence.", [])
    if not edges:
        return Section(title, "Nothing: every kernel is zero, so in this model no event affects another.", [])
    tested, found = (bool(sure.p_values.isfinite().any()), bool(sure.significant.any())) if sure else (False, False)
    parts: list[Part] = []
    if len(names) > 1 and (not tested or found):
        parts.append(Picture("network", plot_network(table, sure), "From source to target. Thicker is stronger."))
    if len(names) > 1:
        parts.append(Picture("influence", plots.plot_influence(table, sure), "From column to row."))
    if len(names) > plots.LABELLED_TYPES:
        involved = list(dict.fromkeys(kind for edge in table.strongest(400, sure) for kind in edge))[:20]
        figure = plots.plot_influence(table, sure, types=involved)
        parts.append(Picture("influence_strongest", figure, "The types on the strongest edges."))
    if table.by_lag is not None:
        caption = "When the effect comes: the events that one source event adds within each band of lag."
        parts.append(Picture("time_scales", plot_time_scales(table, sure), caption))
    if any(isinstance(feature, Marks) for feature in getattr(model, "features", ())):
        caption = "Influence against the mark, over the range seen. All other figures are for the average event."
        parts.append(Picture("marks", plot_marks(model, table, sure), caption))
    if len(edges) < len(names) ** 2:
        parts.append("The strongest edges" + (", significant ones first:" if found else ":"))
    answer = "Nothing significant. " * (tested and not found) + _answer(table, sure if found else None)
    if any(map(interacts, getattr(model, "features", ()))):
        answer += " This model is for prediction: to read the edges, fit without interactions."
    return Section(title, answer, [*parts, _edges(table, sure, edges), *_explanation(model, table)])


def _answer(table: Influence, sure: Uncertainty | None) -> str:
    """The largest effect of each sign; with `sure`, among the significant ones."""
    values = table.net if table.effect is None else table.effect
    if sure is not None:
        # A kernel that excites early and inhibits late can be significant while the sign of its sum is in doubt.
        lower, upper = table.effect_bounds(sure)
        values = values * (sure.significant & ~((lower < 0) & (upper > 0)))
        if not values.any():
            return "There is influence, but whether it adds or prevents events on balance is unclear: see it by lag."
    within = "" if table.max_lag is None else f" within {duration(table.max_lag, table.time_unit)}"
    found = []
    for sign, verb, counts in (1, "excites", "adds"), (-1, "inhibits", "prevents"):
        u, v = divmod(int((sign * values).argmax()), len(values))
        if (size := sign * float(values[u, v])) <= _NEGLIGIBLE * values.clamp_min(-1).abs().max():
            continue
        text = f"{listed([table.type_names[v]])} {verb} {'itself' if u == v else listed([table.type_names[u]])}"
        if len(values) == 1:
            text = f"Events {verb.removesuffix('s')} further events"
        if table.effect is None:
            text += f", with a net integral of {number(sign * size)}"
        elif sign * size < -1:
            text += f": one event prevents up to {number(size)} on average{within}"
        else:
            text += f": one event {counts} {number(size)} on average{within}"
        found.append(text + ".")
    lead = f"The strongest {'fitted' if sure is None else 'significant'} effect{'s' * (len(found) > 1)}: "
    return lead * (len(values) > 1) + " ".join(found) if found else "No effect adds or prevents events on balance."


def _edges(table: Influence, sure: Uncertainty | None, edges: list[tuple[int, int]]) -> Table:
    def cells(values: torch.Tensor) -> list[str]:
        return [number(float(values[edge])) for edge in edges]

    columns = {
        role: [label(table.type_names[edge[end]]) for edge in edges] for role, end in (("source", 1), ("target", 0))
    }
    if table.effect is not None:
        columns["effect (events added)"] = cells(table.effect)
        if sure is not None and (bounds := table.effect_bounds(sure))[0].isfinite().any():
            pairs = ((float(bounds[0][edge]), float(bounds[1][edge])) for edge in edges)
            columns[f"rough {100 * sure.level:g}% interval"] = [
                "none" if math.isnan(low) else f"{number(low)} to {number(high)}" for low, high in pairs
            ]
    columns |= {"exciting part": cells(table.parts[0]), "inhibiting part": cells(table.parts[1])}
    if table.max_lag is None:
        columns["kernel's time scale"] = [short_duration(float(table.time_scale[e]), table.time_unit) for e in edges]
    return Table(list(columns), [list(row) for row in zip(*columns.values(), strict=True)], 2)


def _explanation(model: Model, table: Influence) -> list[str]:
    if table.effect is None or (ratio := table.branching_ratio) is None:
        return ["These are the kernels' integrals. The counts of events change by less where a type can't repeat."]
    texts = [
        "The effect is the number of target events that one source event adds directly, on average over the data: the "
        "expected count with that event, less that without it, all other events being as they were. The time scale "
        "is the lag that holds 63% of the kernel. A cause that is not in the model also shows as excitation."
    ]
    if (table.effect < -1).any():
        texts.append(f"{BELOW_MINUS_ONE} Read it as switching the target off for a while.")
    if table.max_lag is not None:
        texts.append(
            f"Effects and tests are of lags up to {duration(table.max_lag, table.time_unit)} only. "
            "The kernels and the branching ratio are of all lags, and include any slow drive that the types share."
        )
    if any(map(interacts, getattr(model, "features", ()))):
        texts.append(
            "This model has interactions: what an event does depends on the events around it. The effect counts all of "
            "that. The kernels, with their integrals, time scales and tests, are only the part that adds up: they are "
            "not the response to an event, and a type can matter though its kernel is zero."
        )
        return texts  # one type takes another's place, so the positive effects say little of growth
    stability = "below 1, so bursts die out." if ratio < 1 else "1 or more, so only inhibition can end a burst."
    if not model.repeats:
        stability = "a cascade ends whatever it is, since no type repeats."
    return [
        *texts,
        f"The branching ratio, the spectral radius of the positive effects, is {number(ratio)}: {stability}",
    ]
