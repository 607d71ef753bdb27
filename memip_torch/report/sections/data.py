"""The data: how many events of each type, over what time."""

from __future__ import annotations

from memip_torch._text import duration, label, moment
from memip_torch.events import Events
from memip_torch.report.figures.rate import plot_rate
from memip_torch.report.parts import Picture, Section, Table

_TYPES_LISTED = 1000


def the_data(events: Events, test: Events | None) -> Section:
    sets = {"data": events} | ({} if test is None else {"held out": test})
    columns = [facts(part) for part in sets.values()]
    summary = Table(["", *sets], [[name, *(column[name] for column in columns)] for name in columns[0]])
    counts = [part.types[part.scored()].bincount(minlength=part.num_types) for part in sets.values()]
    order = counts[0].argsort(descending=True, stable=True)[:_TYPES_LISTED].tolist()
    rows = [[label(events.type_names[u], 80), str(u), *(f"{column[u]:,}" for column in counts)] for u in order]
    title = "Events of each type" + f" (the busiest {_TYPES_LISTED:,})" * (events.num_types > _TYPES_LISTED)
    notes = " ".join(dict.fromkeys(note for part in sets.values() for note in part.notes))
    apart = test is not None and not (test.times.equal(events.times) and test.since.equal(events.since))
    picture = Picture("rate", plot_rate(events, test if apart else None))
    return Section("The data", "", [picture, summary, Table(["type", "number", *sets], rows, folded=title), notes])


def facts(events: Events) -> dict[str, str]:
    """Of the scored part: the held-out end of a sequence carries all earlier events as history."""
    scored = events.scored()
    since = events.since
    ties = (events.times.diff() == 0) & (events.sequences.diff() == 0) & scored[1:]
    return {
        "events": f"{int(scored.sum()):,}",
        "tied events (that repeat a time)": f"{int(ties.sum()):,}",
        "sequences": f"{events.num_sequences:,}",
        "types that occur": f"{int(events.types[scored].bincount().count_nonzero()):,} of {events.num_types:,}",
        "time observed": duration(float(events.observed_time().sum()), events.time_unit),
        "from": moment(float(since.min()), events.time_unit, events.dated, events.time_zone),
        "to": moment(float(events.end.max()), events.time_unit, events.dated, events.time_zone),
    }
