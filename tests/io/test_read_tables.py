"""A table gives the same events however it was saved, or a message that names the cause and the row."""

import gzip
import json
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

from memip_torch.errors import InputError, TooLargeError
from memip_torch.io.read import read_events

CLEAN = "time,type,user\n0.5,café,u1\n1234.25,buy now,u1\n2.75,café,007\n"
EXPECTED = [("007", 2.75, "café"), ("u1", 0.5, "café"), ("u1", 1234.25, "buy now")]
COLUMNS = {"time": [0.5, 1234.25, 2.75], "type": ["café", "buy now", "café"], "user": ["u1", "u1", "007"]}
RECORDS = [dict(zip(COLUMNS, row, strict=True)) for row in zip(*COLUMNS.values(), strict=True)]
SAMPLES = Path(os.environ.get("MEMIP_DATA_DIR", "absent")) / "samples"


def rows(events):
    names = events.sequence_names or [None]
    columns = events.sequences.tolist(), events.times.tolist(), events.types.tolist()
    return [(names[s], t, events.type_names[u]) for s, t, u in zip(*columns, strict=True)]


SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "unmarked utf-16": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252") + b"\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "thousands points": "time;type;user\n0,5;café;u1\n1.234,25;buy now;u1\n2,75;café;007",
    "thousands commas": CLEAN.replace("1234.25", '"1,234.25"'),
    "thousands spaces": CLEAN.replace("1234.25", "1\u202f234.25"),
    "pipes": CLEAN.replace(",", "|"),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": 'Sales, "all" of them\n\nDate:,2024-01-31,\nTime,,\n' + CLEAN,
    "comments": "# made by a script\n" + CLEAN.replace("2.75", "# later\n2.75"),
    "numpy": '# time type user\n0.5   café u1\n1234.25 "buy now" u1\n  2.75 café 007\n',
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,\n  \n"),
    "spaces": " Time , TYPE ,User ID\n" + CLEAN.partition("\n")[2].replace(",", " , "),
    "spaces around quotes": CLEAN.replace("buy now", ' "buy now" '),
    "trailing separator": CLEAN.replace("1\n", "1,\n").replace("7\n", "7,\n"),
    "two files joined": CLEAN.replace("2.75", "\ufefftime,type,user\n2.75"),
    "decomposed accent": CLEAN.replace("é", "e\u0301", 1),
    "inch marks": 'time,note,type,user\n0.5,5" a,café,u1\n1234.25,,buy now,u1\n2.75,7" b,café,007\n',
    "open quote": 'time,note,type,user\n0.5,"a,café,u1\n1234.25,,buy now,u1\n2.75,"b,café,007\n',
    "cell of two lines": 'time,note,type,user\n0.5,"a\n1,b",café,u1\n1234.25,,buy now,u1\n2.75,,café,007\n',
    "pandas index": pd.DataFrame(COLUMNS).to_csv(),
    "r row names": '"time" "type" "user"\n"1" 0.5 "café" "u1"\n"2" 1234.25 "buy now" "u1"\n"3" 2.75 "café" "007"\n',
    "json": json.dumps(RECORDS, indent=1),
    "json lines": "\n\n".join(map(json.dumps, RECORDS)),
    "wrapped json": json.dumps({"version": 2, "events": RECORDS}),
    "nested json": json.dumps([{"time": r["time"], "user": r["user"], "event": {"type": r["type"]}} for r in RECORDS]),
    **{f"json {x}": pd.DataFrame(COLUMNS).to_json(orient=x) for x in ("columns", "index", "split", "table")},
    "parquet": pd.DataFrame(COLUMNS).to_parquet(),
}


@pytest.mark.parametrize("name", SAVED)
def test_every_way_of_saving_gives_the_same_events(read, name):
    assert rows(read(SAVED[name])) == EXPECTED


@pytest.mark.parametrize(
    "source",
    [
        COLUMNS,
        RECORDS,
        {name: np.array(values) for name, values in COLUMNS.items()},
        pl.DataFrame(COLUMNS),
        pl.LazyFrame(COLUMNS).with_columns(pl.col("type").cast(pl.Categorical)),
        pd.DataFrame(COLUMNS),
        pd.DataFrame(COLUMNS).astype({"type": "category", "time": "Float64"}).set_index("time"),
        pd.DataFrame(COLUMNS).convert_dtypes(dtype_backend="pyarrow"),
    ],
    ids=lambda source: type(source).__module__,
)
def test_frames_and_records(source):
    assert rows(read_events(source)) == EXPECTED


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1.5\n2.5\n", [(1.5, "0"), (2.5, "0")]),
        ("time\n1,5\n2,25\n", [(1.5, "0"), (2.25, "0")]),
        ("My title\narrival time\n1.5\n", [(1.5, "0")]),
        ("1.5,b\n2.5,a\n", [(1.5, "b"), (2.5, "a")]),
        ("0,1\n1.5,b\n2.5,a\n", [(1.5, "b"), (2.5, "a")]),
        ("0,1\n1.5,0\n", [(0.0, "1"), (1.5, "0")]),
        ("1 0.5\n0 2.5\n", [(0.5, "1"), (2.5, "0")]),
        ("#a,1.5\n#b,2.5\n", [(1.5, "#a"), (2.5, "#b")]),
        ("tag,t\n#a,1.5\n#b,2.5\nc,3\n", [(1.5, "#a"), (2.5, "#b"), (3.0, "c")]),
        ("#a,1.5\nb,2.5\n", [(1.5, "#a"), (2.5, "b")]),
        ("onset,colour\n1,NA\n2,=1+1\n", [(1.0, "NA"), (2.0, "=1+1")]),
        ("t,price\n1,10\n2,10\n", [(1.0, "0"), (2.0, "0")]),
        ("t,type\n1,1\n2,01\n", [(1.0, "1"), (2.0, "01")]),
        ("1970-01-01 00:00:05 a\n1970-01-01 00:00:07 b\n", [(5.0, "a"), (7.0, "b")]),
        ("Date,Time,Side\n1970-01-02,00:00:05,a\n", [(86405.0, "a")]),
    ],
)
def test_bare_and_unusual_tables(read, text, expected):
    assert [row[1:] for row in rows(read(text))] == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\n\ntime,type\n1,a\n\n,b\n", "Line 6 has no time"),
        ('time,note\n1,"a\nb"\nsoon,c\n2,d\n', "Line 4 has the time 'soon'"),
        ("time,type\nn/a,a\n1,b\n2,b\n", "Line 2 has the time 'n/a'"),
        ("time,type\n1,a\nNaN,b\n", "Line 3 has the time 'NaN'"),
        ("time,type\n1,a\n2,b\nTotal,2\n", "Line 4 has the time 'Total'"),
        ("time,type\n1,a\n2,b\n#N/A,\n", "Line 4 has the time '#N/A'"),
        ("time\n#DIV/0!\n1\n2\n", "Line 2 has the time '#DIV/0!'"),
        ('time\n1\n""\n2\n', "Line 3 has no time"),
        ("time,type\n1,a\n2\n", "Line 3 has no type"),
        ("time,type,side\n1,,a\n2,,b\n", "Line 2 has no type"),
        ("time,type\n1,a\n2,5,b\n3,a\n", "Line 3 has more than the table's 2 cells"),
        ("time,type\n" + "1,a\n" * 400 + "2,5,b\n", "Line 402 has more than"),
        ('time,type\n"1,234",a\n"2,500",b\n', "Line 2 .* decimals or thousands"),
        ("time;type\n950;a\n1.050;b\n", "Line 3 .* decimals or thousands"),
        ("time;type\n1,5;a\n2,5;a\n3.25;b\n", "Line 4 has the time '3.25'"),
        ("start_time,end_time\n1,2\n", "any of 'start_time', 'end_time'. Choose with time="),
        ("logged,response_time\n2024-01-31,2\n", "any of 'response_time', 'logged'"),
        ("time,colour,shape\n1,a,b\n2,c,d\n", "any of 'colour', 'shape'.*type=False"),
        ("time,user,session\n1,a,b\n", "any of 'user', 'session'"),
        ("time,time\n1,2\n", "could be in any of"),
        ("a,b\nx,y\n", "No column looks like a time"),
        ("time,type\n", "no rows"),
        ("", "empty"),
        ("time,type\n1,событие\n".encode("cp1251"), "line 2 .* encoding="),
        (b"time,type\n1,\xeb\n2,\xc3\xa9\xc3\xa9\n", "line 2 .* encoding="),
        (b"time,type\n1,a\x00b\n", "Line 2 holds a NUL"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cut-off gzip"),  # a date would enter the test's name
        (pickle.dumps(COLUMNS), "pickle"),
        (b"PK\x03\x04...", "Excel"),
        (b"PAR1 and no more", "Parquet file can't be read"),
        ('[{"time": 1},\n {"time": }]', "Line 2, column 11"),
        ('[{"time": 1, "type": "a"}, {"type": "a"}]', "Record 2 has no time"),
        ('[{"time": 1}, {"time": true}]', "Record 2 has the time 'True'"),
        ("[" * 100_000, "nested too deeply"),
    ],
    ids=lambda value: repr(value)[:40],
)
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_missing_values_in_frames_are_refused_by_row():
    with pytest.raises(InputError, match="Row 1 has the time 'nan'"):
        read_events(pd.DataFrame({"time": [1.0, np.nan]}))
    with pytest.raises(InputError, match="Row 1 has no type"):
        read_events(pd.DataFrame({"time": [1.0, 2.0], "type": [3.0, np.nan]}))
    assert read_events(pd.DataFrame({"time": [1, 2], "type": [10.0, 9.0]})).type_names == ["9", "10"]


def test_columns_can_be_chosen_or_switched_off(read):
    events = read(CLEAN, time="TIME", type="user", sequence=False)
    assert rows(events) == [(None, 0.5, "u1"), (None, 2.75, "007"), (None, 1234.25, "u1")]
    assert not any("Guessed" in note for note in events.notes)
    assert read(CLEAN, type=False).num_types == 1
    with pytest.raises(InputError, match="type='knid'.*'time', 'type', 'user'"):
        read(CLEAN, type="knid")


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (CLEAN, "time='time', type='type', sequence='user'"),
        (SAVED["windows"], "Windows-1252"),
        (SAVED["title"], "Skipped 3 line(s) above the table"),
        (SAVED["blank rows"], "Skipped 12 empty row(s)"),
        (SAVED["cell of two lines"], "1 line(s) continue a quoted cell"),
        (SAVED["decimal comma"], "decimal comma"),
        ("time,type\n1,Buy\n2,buy\n", "'Buy' and 'buy' were kept as two types"),
        ("time,type\n1,n/a\n2,buy\n", "'n/a' was kept as a type"),
        ("date\n45322.5\n45323.25\n", "spreadsheet"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_guesses_are_noted(read, content, note):
    assert note in " ".join(read(content).notes)


def test_a_given_encoding_is_used(read):
    assert read("time,type\n1,событие\n".encode("cp1251"), encoding="cp1251").type_names == ["событие"]


def test_types_are_matched_by_name_or_cut_to_the_most_frequent(read):
    events = read(CLEAN, type_names=["other", "café", "buy now"])
    assert (events.types.tolist(), rows(events)) == ([1, 1, 2], EXPECTED)
    with pytest.raises(InputError, match="'buy now' is not among"):
        read(CLEAN, type_names=["café"])
    for options in ({"top_types": 1}, {"top_types": 1, "type_names": ["café"]}):
        events = read(CLEAN, **options)
        assert rows(events) == EXPECTED[:2]
        assert events.end.tolist() == [2.75, 1234.25]  # a dropped event still shows how long we watched
        assert "Left out 1 events" in events.notes[-1]


def test_paths_that_are_no_file(tmp_path):
    with pytest.raises(InputError, match="absent.csv: No such file"):
        read_events(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="Can't read"):
        read_events(tmp_path)


def test_a_file_that_unpacks_past_the_memory_is_refused(read, monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: type("Memory", (), {"available": 30_000}))
    with pytest.raises(TooLargeError, match="free memory"):
        read(gzip.compress(b"time\n" + b"1\n" * 100_000))


def test_importing_loads_no_table_library():
    code = "import sys, memip_torch.io.read, memip_torch.io.datasets; print({'polars', 'pandas'} & {*sys.modules})"
    root = Path(__file__).parents[2]
    assert subprocess.check_output([sys.executable, "-c", code], text=True, cwd=root).strip() == "set()"


@pytest.mark.skipif(not SAMPLES.is_dir(), reason="needs the sample files in MEMIP_DATA_DIR")
def test_real_samples_agree_with_pandas():
    trades = read_events(SAMPLES / "all_trades.csv")
    assert (len(trades), trades.num_ties, trades.type_names) == (5000, 2697, ["ask", "bid"])
    quakes = read_events(SAMPLES / "all_month_2015-08.csv", type="net")
    frame = pd.read_csv(SAMPLES / "all_month_2015-08.csv")
    expected = sorted((pd.Timestamp(t).timestamp(), net) for t, net in zip(frame["time"], frame["net"], strict=True))
    assert [row[1:] for row in rows(quakes)] == expected
