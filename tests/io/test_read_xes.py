"""Process logs in XES."""

import gzip

import pytest
from test_read_tables import rows

from memip_torch.errors import InputError


def event(name, second, more=""):
    time = f'<date key="time:timestamp" value="1970-01-01T01:00:0{second}.000+01:00"/>'
    return f'\n<event><string key="concept:name" value="{name}"/>{time}{more}</event>'


def log(*traces):
    """The global default, the log's name and nested attributes are none of the events' own."""
    head = '<?xml version="1.0"?><log xmlns="http://www.xes-standard.org/"><string key="concept:name" value="log"/>'
    head += '<global scope="event"><string key="concept:name" value="__INVALID__"/></global>'
    return head + "".join(f"<trace>{trace}</trace>" for trace in traces) + "</log>"


NAME = '<string key="concept:name" value="{}"/>'.format
NESTED = f'<string key="type" value="x">{NAME("inner")}</string><float key="cost" value="2.5"/>'
XES = log(
    NAME("c1") + '<int key="age" value="30"/>' + event("café", 1, NESTED) + event("R&amp;D", 3, NESTED),
    event("café", 2, NESTED) + NAME("c2") + '<int key="age" value="40"/>',
)


@pytest.mark.parametrize(
    "content",
    [
        XES,
        gzip.compress(XES.encode()),
        XES.encode("utf-16"),
        XES.encode("utf-8-sig"),
        XES.replace('"1.0"', '"1.0" encoding="ISO-8859-1"').encode("latin-1"),
        XES.replace('<?xml version="1.0"?>', "<!-- exported -->\n"),
    ],
    ids=["plain", "gzip", "utf-16", "bom", "latin-1", "no declaration"],
)
def test_traces_are_sequences_and_attributes_are_columns(read, content):
    events = read(content, marks="cost", constants="case:age")
    assert rows(events) == [("c1", 1, "café"), ("c1", 3, "R&D"), ("c2", 2, "café")]
    assert (events.marks.tolist(), events.covariates[0].values.tolist()) == ([[2.5]] * 3, [[30], [40]])


def test_start_and_complete_are_different_events(read):
    start = '<string key="lifecycle:transition" value="start"/>'
    events = read(log(NAME("c") + event("cut", 1, start) + event("cut", 2)))
    assert rows(events) == [("c", 1, "cut/start"), ("c", 2, "cut/complete")]


def test_every_trace_stays_apart_or_is_noted(read):
    events = read(log(NAME("c") + event("a", 1), NAME("c") + event("a", 2), event("a", 3), NAME("idle")))
    assert events.sequence_names == ["c", "c (2)", "trace 3"]
    assert "Left out 1 trace(s) with no event." in events.notes


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('<?xml version="1.0"?><!DOCTYPE log [<!ENTITY a "b">]><log>&a;</log>', "DOCTYPE"),
        ('<!DOCTYPE log SYSTEM "beside.dtd"><log/>', "DOCTYPE"),
        ('<?xml version="1.0"?><quakeml/>', "starts with <quakeml>"),
        (XES[:-20], "can't be read as XES.*line 4"),
        (log(NAME("x" * 4_000_000)), "endless tag"),
        (log(f"<event>{NAME('a')}</event>"), "no event with a time:timestamp"),
        (log(event("a", 1) + event("a", 2) + f"\n<event>{NAME('a')}</event>"), "event at line 4 has no time"),
    ],
    ids=lambda value: value[:25],
)
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)
