"""`look=true`: how the data was read, and its rate over time, without a fit."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any

import torch

from memip_torch._text import duration, label, moment, number
from memip_torch.events import Events, intervals
from memip_torch.model.storage import write_atomically
from memip_torch.report.figures.rate import plot_rate
from memip_torch.report.sections.data import facts
from memip_torch.training.config import shown
from memip_torch.training.data import Data, load_data
from memip_torch.training.summary import describe, field

PLOT_FILE = "look.png"
_ROWS = 5  # of the first events, and of the longest silences
_TYPES = 12
_COLUMN_OPTIONS = ("time", "type", "sequence", "counts", "marks")


def look(options: dict[str, Any], seed: int, folder: Path) -> None:
    """Print what the `dataset` options read. The only file written is the plot."""
    data = load_data(options | ({"held_out": 0} if "held_out" in options else {}), seed)
    events = data.train
    picture = io.BytesIO()
    plot_rate(events, data.test).savefig(picture, format="png", dpi=120)
    write_atomically(folder / PLOT_FILE, picture.getvalue())
    given = [f"{name}={options[name]}" for name in _COLUMN_OPTIONS if options.get(name) is not None]
    notes = [f"Columns given: {', '.join(given)}."] * bool(given) + data.notes
    head = [
        field("Data", f"{data.name}: {describe(events)}. Time is in {events.time_unit or 'the units of the data'}.")
    ]
    head += [field("" if i else "Read", f"- {note}", 2) for i, note in enumerate(notes)]
    blocks = ["\n".join(head), _first_events(events), _facts(data), _types(events), _silences(events)]
    print("\n\n".join([*filter(None, blocks), f"The rate over time is in {shown(folder / PLOT_FILE)}."]))


def _first_events(events: Events) -> str:
    rows = [["time", "type", "sequence", *map(label, events.mark_names)]]
    for row in range(min(_ROWS, len(events))):
        sequence = int(events.sequences[row])
        name = label(events.sequence_names[sequence]) if events.sequence_names else str(sequence)
        marks = [] if events.marks is None else [f"{mark:.6g}" for mark in events.marks[row].tolist()]
        rows.append([_when(events, events.times[row]), label(events.type_names[events.types[row]]), name, *marks])
    return _table("The first events, as read", rows)


def _facts(data: Data) -> str:
    parts = {"data": data.train, "validation": data.validation, "test": data.test}
    columns = {name: facts(events) | _steps(events) for name, events in parts.items() if events is not None}
    rows = [[name, *(column[name] for column in columns.values())] for name in columns["data"]]
    return _table("In all", [["", *columns]] * (len(columns) > 1) + rows)


def _steps(events: Events) -> dict[str, str]:
    """The shortest shows the clock's resolution."""
    steps = events.times.diff()[events.sequences.diff() == 0]
    steps = steps[steps > 0]
    return {
        f"{name} time between events": duration(float(pick(steps)), events.time_unit) if len(steps) else "none"
        for name, pick in (("shortest", torch.min), ("median", torch.median))
    }


def _types(events: Events) -> str:
    counts, order = events.counts().sort(descending=True, stable=True)
    rows = [[label(events.type_names[u]), f"{count:,}"] for u, count in zip(order[:_TYPES], counts, strict=False)]
    if rest := len(counts[_TYPES:]):
        rows.append([f"{rest:,} more", f"{int(counts[_TYPES:].sum()):,}"])
    return _table("Events of each type", rows)


def _silences(events: Events) -> str:
    """The longest times with no event in any sequence. Time in the stated gaps does not count."""
    times = torch.cat([events.start.min()[None], events.times, events.end.max()[None]]).unique()
    lengths = times.diff()
    if events.gaps is not None:
        lengths = lengths - intervals.covered(events.gaps, times[:-1], times[1:])
    if not lengths.any():
        return ""
    rows = [["from", "to", "observed for", "times the mean"]]
    for length, at in zip(*lengths.topk(min(_ROWS, int((lengths > 0).sum()))), strict=True):
        figures = duration(float(length), events.time_unit), number(float(length / lengths.mean()))
        rows.append([_when(events, times[at]), _when(events, times[at + 1]), *figures])
    return _table("The longest silences" + " of all sequences at once" * (events.num_sequences > 1), rows)


def _when(events: Events, time: torch.Tensor) -> str:
    return moment(float(time), events.time_unit, events.dated, events.time_zone).removeprefix("time ")


def _table(title: str, rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) for row in rows)
    return "\n".join([title, *(f"  {line}".rstrip() for line in lines)])
