"""Any input gives sound events or an InputError, and what Python's own writers save comes back unchanged."""

import csv
import io
import json
import os
import re
import zipfile
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays, scalar_dtypes
from test_read_formats import CLUSTERS, EASYTPP, POSTS
from test_read_sources import PACKED, PHY, npy, npz, workbook, zipped
from test_read_xes import XES

from memip_torch.errors import InputError
from memip_torch.io.read import read_events

quick = settings(max_examples=int(os.environ.get("MEMIP_FUZZ", 100)), deadline=None, derandomize=True, database=None)

SEEDS = [
    'Title\ntime,type,user\n1.5,"a, b",u\n2,c,v\n',
    "when;kind\n31.01.2024 10:00;a\n01.02.2024 11:00;b\n",
    "date\ttime\n1/31/24\t1:05 PM\n",
    "2024-01-31T10:00:00.5+01:00\nJan 5, 2024 1:00 UTC\n",
    "t x\n1,5 a\n1.000,5 b\n",
    '{"time": 1, "type": "a"}\n{"time": 2.5, "type": 3}',
    "Year,Month,Day,Time,Mag\n2019,1,31,15:27:09,3.1\n2019,Feb,1,00:00:01,4\n",
    "Date,Time\n210614,203041\n210615,41\n210616,1200\n",
    "<PRE>\n#YYY/MM/DD HH:mm:SS.ss ET\n2019/01/01 15:27:09.50 eq\n# 1 event\n</PRE>\n",
    "time\nDec 31 23:59:59\nJan 1 00:00:01\n",
    "a,1 b,2\nc,3\n",
    "0,a\n1,b\n\n7;0,1,1,2\n",
    json.dumps(EASYTPP),
    POSTS,
    CLUSTERS,
    XES,
]
PIECES = [
    *(x.encode() for x in '\n\r\t ,;|"#:.-/{}[]%09eTZé٣²\x1f\x85'),
    b"\xff",
    b"\x00",
    b"1e999",
    b"9" * 25,
    b"null",
    b"",
]
EDITS = st.lists(st.tuples(st.integers(0, 9999), st.integers(0, 6), st.sampled_from(PIECES)), min_size=1, max_size=5)
with zipfile.ZipFile(io.BytesIO(PACKED["xlsx"])) as book:
    WORKBOOK = {name: book.read(name) for name in book.namelist() if re.match(r"xl/(_rels|s|work)|_rels", name)}
ARCHIVES = [PHY, WORKBOOK, {"a.csv": SEEDS[0], "b.csv": SEEDS[0].replace("u\n", "w\n").replace("v\n", "x\n")}]
ARCHIVES += [{"a.txt": "1.5\n2\n", "b.npy": npy(np.arange(3.0)), "c.json": "[1, 2]"}]
JSON_KEYS = st.sampled_from(
    ["time", "type", "user", "time_since_start", "type_event", "dim_process", "data", "columns", "0", ""]
)
JSON_VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.sampled_from(["a", "", "2024-01-31", "\ud800", 10**400]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(JSON_KEYS, inner, max_size=3),
    max_leaves=12,
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "events"


def check_sound_or_refused(path, content, **options):
    path.write_bytes(content)
    try:
        events = read_events(path, **options)
    except InputError:
        return
    assert events.times.isfinite().all()
    assert (events.start[events.sequences] <= events.times).all()
    assert (events.times <= events.end[events.sequences]).all()
    assert len(set(events.type_names)) == len(events.counts())


def damaged(content, edits):
    content = content.encode() if isinstance(content, str) else content
    for place, length, piece in edits:
        place %= len(content) + 1
        content = content[:place] + piece + content[place + length // 2 :]
    return content


@pytest.mark.parametrize("seed", SEEDS, ids=range(len(SEEDS)))
@settings(quick, max_examples=quick.max_examples // 4)
@given(EDITS, st.sampled_from([{}, {"skip_bad_rows": True}, {"time_zone": "Europe/Paris"}]))
def test_damaged_files(path, seed, edits, options):
    check_sound_or_refused(path, damaged(seed, edits), **options)


@quick
@given(st.sampled_from(sorted(PACKED)), EDITS)
def test_damaged_containers(path, name, edits):
    check_sound_or_refused(path, damaged(PACKED[name], edits))


@quick
@given(st.sampled_from(range(len(ARCHIVES))), st.integers(0, 99), EDITS)
def test_a_damaged_file_in_a_sound_archive(path, archive, member, edits):
    files = ARCHIVES[archive]
    name = sorted(files)[member % len(files)]
    check_sound_or_refused(path, zipped(files | {name: damaged(files[name], edits)}))


@quick
@given(st.lists(arrays(scalar_dtypes(), array_shapes(min_dims=0, min_side=0, max_side=3)), min_size=1, max_size=2))
def test_any_arrays(path, found):
    check_sound_or_refused(path, npy(found[0]) if len(found) == 1 else npz(a=found[0], b=found[1]))


@settings(quick, max_examples=quick.max_examples // 4)
@given(st.lists(st.tuples(st.integers(-(10**9), 10**9), st.text('ab1é,;"#', max_size=4)), min_size=1, max_size=5))
def test_workbook_round_trip(path, rows):
    rows = [(time / 1000, f"x{name}") for time, name in rows]
    path.write_bytes(workbook(Log=[("time", "type"), *rows]))
    events = read_events(path)
    assert list(zip(events.times.tolist(), [events.type_names[u] for u in events.types], strict=True)) == sorted(rows)


@quick
@given(
    st.binary(max_size=40) | st.lists(st.sampled_from(PIECES), max_size=25).map(b"".join),
    st.sampled_from(
        [None, None, "csv", "tsv", "parquet", "easytpp", "tick", "cascades", "infopath", "memetracker", "clusters"]
    ),
)
def test_noise(path, content, format):
    check_sound_or_refused(path, content, format=format)


@quick
@given(JSON_VALUES)
def test_any_json(path, value):
    check_sound_or_refused(path, json.dumps(value).encode())


@quick
@given(
    st.lists(st.tuples(st.floats(-1e6, 1e6), st.text('ab1é ,;\t|"#\n', max_size=6), st.text('a1 ,;"\n')), min_size=1),
    st.sampled_from(",;\t|"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_csv_round_trip(path, rows, separator, quoting, encoding):
    rows = [(f"{name}x".strip(), time, remark) for time, name, remark in rows]
    text = io.StringIO()
    csv.writer(text, delimiter=separator, quoting=quoting).writerows([("type", "time", "remark"), *rows])
    path.write_bytes(text.getvalue().encode(encoding))
    events = read_events(path)
    found = zip([events.type_names[u] for u in events.types], events.times.tolist(), strict=True)
    assert sorted(found) == sorted(row[:2] for row in rows)


@quick
@given(
    st.lists(st.datetimes(datetime(1971, 1, 1), datetime(2060, 1, 1)), min_size=1, max_size=6),
    st.lists(st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%d/%m/%y", "%d %b %Y", "%B %d, %Y", "%d.%m.%Y"]), min_size=6),
    st.lists(st.sampled_from([" %H:%M:%S.%f", " %I:%M:%S %p", " %H:%M", ""]), min_size=6),
    st.booleans(),
)
def test_date_times_agree_with_strptime(moments, days, clocks, padded):
    forms = [day + clock for day, clock in zip(days, clocks, strict=False)]
    cells = [moment.strftime(form) for moment, form in zip(moments, forms, strict=False)]
    expected = [
        datetime.strptime(x, form).replace(tzinfo=UTC).timestamp() for x, form in zip(cells, forms, strict=False)
    ]
    cells = cells if padded else [cell.lstrip("0").replace(" 0", " ") for cell in cells]
    assert read_events({"time": cells}, day_first=True).times.tolist() == sorted(expected)
