"""The formats that are not tables: tick's lists, EasyTPP, cascades, InfoPath and MemeTracker."""

import gzip
import json
import os
import tracemalloc
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import torch

from memip_torch.errors import InputError
from memip_torch.io.read import read_events

EASYTPP = [
    {"dim_process": 4, "time_since_start": [0.0, 1.5], "type_event": [2, 0]},
    {"dim_process": 4, "time_since_start": [0.5, 2.0, 3.0], "type_event": [1, 1, 0]},
]
POSTS = """P\thttp://www.A.com/1
T\t1970-01-01 00:00:10
Q\ta quote
L\thttp://b.com/x
L\thttp://a.com/itself
L\tnot a link

P\thttp://b.com/2
T\t1970-13-01 00:00:20
L\thttp://a.com/

P\thttp://b.com:80/3
T\t1970-01-01 00:00:30
L\thttps://a.com/1
L\thttp://c.com/
P\thttp://c.com/4
T\t1970-01-01 00:00:40"""
CLUSTERS = """format:
<size>\t<count>\t<root>\t<id>
\t<count>\t<urls>\t<phrase>\t<id>
\t\t<time>\t<count>\t<kind>\t<url>


2\t3\tthe root\t77
\t2\t2\tthe root\t1
\t\t1970-01-01 00:00:20\t1\tB\thttp://b.com/1
\t\t1970-01-01 00:00:10\t1\tM\thttp://a.com/1
\t1\t1\troot\t2
\t\t1970-01-01 00:00:20\t1\tB\thttp://b.com/1
\t\tyesterday\t1\tB\thttp://b.com/2

a damaged cluster line
\t\t1970-01-01 00:00:25\t1\tB\thttp://lost.com/1
1\t1\tanother\t5
\t1\t1\tanother\t3
\t\t1970-01-01 00:00:30\t1\tB\thttp://a.com/2
"""
SAMPLE = Path(os.environ.get("MEMIP_DATA_DIR", "absent")) / "samples" / "quotes_2008-08_head.txt"


def rows(events):
    names = [events.type_names[u] for u in events.types]
    return list(zip(events.sequences.tolist(), events.times.tolist(), names, strict=True))


def test_tick_lists():
    one = [np.array([]), np.array([7.0, 9.0]), torch.tensor([8.0])]
    events = read_events(one)
    assert rows(events) == [(0, 7, "1"), (0, 8, "2"), (0, 9, "1")]
    assert (events.start.tolist(), events.end.tolist(), events.num_types) == ([0], [9], 3)
    many = read_events([[[], [], []], one, [[1.0], [], []]], end=[5, 10, 20])
    assert (many.sequences.tolist(), many.end.tolist()) == ([1, 1, 1, 2], [5, 10, 20])
    assert rows(read_events(np.array([2.0, 1.0]))) == [(0, 1, "0"), (0, 2, "0")]
    assert read_events(one, type_names=["a", "b", "c"]).types.tolist() == [1, 2, 1]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ([[[1.0], [2.0]], [[1.0]]], "Realization 1"),
        ([[1.0], [np.nan]], "type 1 in realization 0"),
        (np.ones((50, 2)), "rows of a table"),
        (None, "Give a path"),
    ],
)
def test_doubtful_lists_are_refused(source, message):
    with pytest.raises(InputError, match=message):
        read_events(source)


def test_easytpp_in_every_container(read, tmp_path):
    pl.DataFrame(EASYTPP).write_parquet(tmp_path / "train.parquet")
    lines = "\n".join(map(json.dumps, EASYTPP))
    for events in (
        read(json.dumps(EASYTPP)),
        read(lines),
        read_events(EASYTPP),
        read_events(tmp_path / "train.parquet"),
    ):
        assert rows(events) == [(0, 0, "2"), (0, 1.5, "0"), (1, 0.5, "1"), (1, 2, "1"), (1, 3, "0")]
        assert (events.start.tolist(), events.end.tolist(), events.num_types) == ([0, 0.5], [1.5, 3], 4)


def test_cascades_and_infopath(read):
    expected = [(0, 1.5, "a"), (0, 2, "b"), (1, 4, "b")]
    assert rows(read("b,2 a,1.5\r\n\r\nb,4\r\n")) == expected
    infopath = read("0,a\n1,b\n\n12;1,2,0,1.5\n13;1,4\n")
    assert (rows(infopath), infopath.sequence_names, infopath.start.tolist()) == (expected, ["12", "13"], [1.5, 4])
    assert rows(read("0,a\n1,b\n\n1,2,0,1.5\n1,4\n")) == expected
    assert rows(read("0,a\n1,b\n\n1,2;0,1.5\n1,4\n")) == expected


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("a,1 b,2\nc,soon\n", {"format": "cascades"}, "Line 2 has the time 'soon'"),
        ("a,1 b,2\na,1 b,2\nc,soon d,3\n", {}, "Line 3 has the time 'soon'"),
        ("a,1 b,2\n", {"type": "site"}, "no columns"),
        ("0,a\n\n1;0,1\n2;5,1\n", {}, "Line 4 uses the site '5'"),
        ("0,a\n\n1;0,1\n2;0,1,0\n", {}, "Line 4 has a site with no time"),
        (json.dumps([{"time_since_start": [1, 2], "type_event": [0]}]), {}, "Record 1 has 2 times but 1 types"),
        (json.dumps([EASYTPP[0], {**EASYTPP[1], "dim_process": 1}]), {}, "Record 2 has the type 1"),
    ],
)
def test_faults_are_located(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    "content",
    [POSTS, gzip.compress(POSTS.encode()), POSTS.replace("\n", "\r\n").encode("utf-16")],
    ids=["plain", "gzip", "utf-16"],
)
def test_raw_posts(read, content):
    links = read(content)
    assert rows(links) == [(0, 10, "a.com"), (0, 30, "b.com"), (0, 30, "b.com")]
    assert (links.start.item(), links.end.item(), links.dated) == (10, 40, True)
    assert "Skipped 2 malformed records, the first at line 6 of events.dat." in links.notes
    assert rows(read(content, top_types=2)) == [(0, 10, "a.com"), (0, 30, "b.com")]
    assert rows(read(content, format="memetracker_posts")) == [(0, 10, "a.com"), (0, 30, "b.com"), (0, 40, "c.com")]


def test_phrase_clusters(read):
    events = read(gzip.compress(CLUSTERS.encode()))
    assert rows(events) == [(0, 10, "a.com"), (0, 20, "b.com"), (1, 30, "a.com")]
    assert events.sequence_names == ["77", "5"]
    assert "Skipped 3 malformed records, the first at line 13 of events.dat." in events.notes


def test_raw_posts_are_streamed_even_through_an_endless_line(read):
    content = gzip.compress(POSTS.replace("a quote", "x" * 40_000_000).encode(), 1)
    read(POSTS)  # imports are not part of the measure
    tracemalloc.start()
    try:
        events, peak = read(content), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(events) == 3
    assert peak < 5_000_000


@pytest.mark.skipif(not SAMPLE.is_file(), reason="needs the sample files in MEMIP_DATA_DIR")
def test_real_posts():
    posts = read_events(SAMPLE, format="memetracker_posts")
    assert (len(posts), posts.num_types) == (1206, 546)
    assert "of 2,668 links in 1,206 posts. Skipped 0 malformed" in " ".join(read_events(SAMPLE).notes)
