"""Which event caused which: the shares from outside and from each type, and the events that set off the most."""

from __future__ import annotations

import math

from memip_torch._text import label, moment, number, percent
from memip_torch.analysis.causes.attribution import Attribution, main_sources
from memip_torch.analysis.edges.headline import outside_share
from memip_torch.analysis.edges.influence import Influence
from memip_torch.analysis.inference.uncertainty import Uncertainty
from memip_torch.events import Events
from memip_torch.report.figures.rate import plot_background
from memip_torch.report.parts import ROWS, Part, Picture, Section, Table

_PARENTS_SHOWN = 5
_LEAST_OFFSPRING = 2.0  # expected events: a parent with fewer stands out from none
_MARKS_SHOWN = 2


def where_events_come_from(found: Attribution, table: Influence, sure: Uncertainty | None) -> Section:
    events = found.events
    caption = "Each event counts as background with its probability. The rest was set off by earlier events."
    parts: list[Part] = [Picture("background", plot_background(events, found), caption)]
    if events.num_types > 1:
        parts.append(_shares(found, events))
    if found.offspring.max() >= _LEAST_OFFSPRING:
        parts += ["The events that set off the most:", _parents(found, events)]
    parts.append(
        "Each event is shared among the background and the earlier events, by what each adds to its rate. The shares "
        "are the model's: a cause that is not in the data is booked as background, or on the events that it follows."
    )
    return Section("Where do the events come from?", outside_share(found, table, sure), parts)


def _shares(found: Attribution, events: Events) -> Table:
    counts = events.counts()
    shares, rows = found.shares, []
    for u in counts.argsort(descending=True, stable=True)[:ROWS].tolist():
        if not math.isnan(outside := float(shares[u, 0])):
            sources = ", ".join(main_sources(shares[u, 1:], found.type_names))
            rows.append([label(found.type_names[u]), sources, percent(outside), f"{counts[u]:,}"])
    kind = "type" if events.num_types <= ROWS else f"type (the {ROWS} busiest)"
    return Table([kind, "set off by earlier events", "from outside", "events"], rows, 2)


def _parents(found: Attribution, events: Events) -> Table:
    rows = found.offspring.argsort(descending=True, stable=True)[:_PARENTS_SHOWN]
    rows = rows[found.offspring[rows] >= _LEAST_OFFSPRING]
    times = events.times[rows].tolist()
    columns = {"when": [moment(time, events.time_unit, events.dated, events.time_zone) for time in times]}
    if events.num_types > 1:
        columns["type"] = [label(found.type_names[u]) for u in events.types[rows].tolist()]
    if events.num_sequences > 1:
        names = events.sequence_names
        columns["sequence"] = [label(names[s]) if names else str(s) for s in events.sequences[rows].tolist()]
    text_columns = len(columns)
    if events.marks is not None:
        for name, values in zip(events.mark_names[:_MARKS_SHOWN], events.marks[rows].T.tolist(), strict=False):
            columns[f"its {label(name, 20)}"] = [number(value) for value in values]
    columns["events set off directly"] = [number(x) for x in found.offspring[rows].tolist()]
    return Table.of(columns, text_columns)
