"""What drives what: the strongest edges, and whether the process is stable."""

from __future__ import annotations

from memip_torch.analysis._text import (
    duration,
    label,
    listed,
    number,
    unit_name,
)
from memip_torch.analysis.inference.uncertainty import Uncertainty
from memip_torch.analysis.kernel_integrals import Influence
from memip_torch.analysis.metrics import Model
from memip_torch.report import plots
from memip_torch.report.network import plot_network
from memip_torch.report.parts import ROWS, Part, Picture, Section, Table


def what_drives_what(model: Model, table: Influence, sure: Uncertainty | None) -> Section:
    title, names, edges = "What drives what?", table.type_names, table.strongest(ROWS, sure)
    if not edges:
        return Section(title, "Nothing: every kernel is zero, so in this model no event affects another.", [])
    (u, v), lead = edges[0], "The strongest fitted effect"
    tested, found = (bool(sure.p_values.isfinite().any()), bool(sure.significant.any())) if sure else (False, False)
    if found:
        lead = "The strongest significant effect"
    elif tested:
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
    explanation = [
        "A kernel is the change in a target's rate after one event of a source. Its integral is the number of target "
        f"events that this adds directly, or removes. {link} The time scale is the lag within which 63% of the effect "
        "has come. A cause that is not in the model, such as a daily cycle, also shows as excitation.",
        f"The spectral radius of the absolute integrals is {number(radius)}: {stability}",
    ]
    parts: list[Part] = []
    if not tested or found:
        parts.append(Picture("network", plot_network(table, sure), "From source to target. Thicker is stronger."))
    if len(names) > 1:
        parts.append(Picture("influence", plots.plot_influence(table, sure), "Net integrals, from column to row."))
    if len(names) > plots.LABELLED_TYPES:
        involved = list(dict.fromkeys(kind for edge in table.strongest(400, sure) for kind in edge))[:20]
        figure = plots.plot_influence(table, sure, types=involved)
        parts.append(Picture("influence_strongest", figure, "The types on the strongest edges."))
    if len(edges) < len(names) ** 2:
        parts.append("The strongest edges" + (", significant ones first:" if found else ":"))
    columns = table.net, table.exciting, table.inhibiting, table.time_scale
    rows = [[label(names[v]), label(names[u]), *(number(float(x[u, v])) for x in columns)] for u, v in edges]
    header = ["source", "target", "net integral", "exciting part", "inhibiting part"]
    parts.append(Table([*header, f"time scale ({unit_name(table.time_unit)})"], rows, 2))
    return Section(title, answer, [*parts, *explanation])
