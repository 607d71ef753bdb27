"""XES, the XML of process mining, as a table: a row for each event, with its trace's attributes as `case:...`."""

from __future__ import annotations

from dataclasses import replace
from xml.parsers import expat

from memip_torch._progress import tally
from memip_torch.errors import InputError
from memip_torch.io.files import File, to_utf8
from memip_torch.io.formats.frames import from_records
from memip_torch.io.reading import Reading
from memip_torch.io.table import Table, distinct_names

_CASE = "case:concept:name"
_LIFECYCLE = "lifecycle:transition"
_BLOCK = 1 << 20  # bytes at a time. No tag may be longer: expat would scan it anew with each block.


def xes_table(file: File, reading: Reading) -> Table:
    """Unless others are asked for, `reading` gets the standard's columns for the time, the type and the sequence."""
    data = file.read() if reading.encoding is None else to_utf8(file.read(), reading.encoding, reading.notes)
    log = _Log(file.name, reading.encoding and "utf-8")
    log.parse(data)
    names = distinct_names(trace.get(_CASE) or f"trace {number}" for number, trace in enumerate(log.traces, 1))
    for trace, name in zip(log.traces, names, strict=True):
        trace[_CASE] = name
    default = {_LIFECYCLE: "complete"} if any(_LIFECYCLE in event for _, event in log.events) else {}
    records = [default | trace | event for trace, event in log.events]
    if not any("time:timestamp" in record for record in records) and reading.time is None:
        raise InputError(f"{file.name} has no event with a time:timestamp. Name another attribute with time=.")
    table = from_records(records)
    if empty := len(set(names) - {record.get(_CASE) for record in records}):
        reading.notes.append(f"Left out {empty:,} trace(s) with no event.")
    reading.time = reading.time or "time:timestamp"
    if reading.type is None and "concept:name" in table.frame:
        reading.type = ["concept:name"] + [name for name in default if table.frame[name].n_unique() > 1]
    if reading.sequence is None and _CASE in table.frame:
        reading.sequence = [_CASE]
    return replace(table, where=lambda row: f"The event at line {log.lines[row]:,}")


class _Log:
    """What the tags say. With no DOCTYPE there are no entities, so nothing can be fetched, and nothing can swell."""

    def __init__(self, name: str, encoding: str | None) -> None:
        self.name = name
        self.traces: list[dict[str, str]] = []
        self.events: list[tuple[dict[str, str], dict[str, str]]] = []  # the trace's attributes, and its own
        self.lines: list[int] = []
        self.open: list[tuple[str, dict[str, str]]] = []  # the open elements' tags and attributes, outermost first
        self.parser = expat.ParserCreate(encoding)
        self.parser.StartElementHandler = self._enter
        self.parser.EndElementHandler = lambda _: self.open.pop()
        self.parser.StartDoctypeDeclHandler = self._refuse_doctype

    def parse(self, data: bytes) -> None:
        try:
            for at in tally.over(range(0, len(data), _BLOCK), "text"):
                self.parser.Parse(data[at : at + _BLOCK], at + _BLOCK >= len(data))
                if at - self.parser.CurrentByteIndex > _BLOCK:
                    raise ValueError(f"endless tag: line {self.parser.CurrentLineNumber}")
        except (expat.ExpatError, ValueError, LookupError) as error:
            raise InputError(f"{self.name} can't be read as XES ({error}). Export it again, as XES or CSV.") from None

    def _refuse_doctype(self, *_: object) -> None:
        raise ValueError("it has a DOCTYPE, which XES never needs and which is unsafe to follow")

    def _enter(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        own = dict[str, str]()
        parent, of_parent = self.open[-1] if self.open else (None, {})
        if parent is None and tag != "log":
            raise ValueError(f"it is XML that starts with <{tag[:30]}>, not <log>")
        if tag == "trace" and parent == "log":
            self.traces.append(own)
        elif tag == "event" and parent in ("log", "trace"):
            self.events.append((of_parent, own))
            self.lines.append(self.parser.CurrentLineNumber)
        elif parent in ("trace", "event") and "key" in attributes and "value" in attributes:
            of_parent["case:" * (parent == "trace") + attributes["key"]] = attributes["value"]
        self.open.append((tag, own))
