"""Archives, workbooks, NumPy's files, Phy folders, several files, and times by name."""

import bz2
import gzip
import io
import lzma
import zipfile
from datetime import datetime, time

import numpy as np
import pandas as pd
import pytest
import torch
import xlsxwriter
from test_read_tables import CLEAN, COLUMNS, EXPECTED, RECORDS, rows

from memip_torch._progress import tally
from memip_torch.errors import InputError, TooLargeError
from memip_torch.io.read import read_events

BY_NAME = [(None, 0.5, "a"), (None, 1.5, "b"), (None, 2.5, "a")]


def zipped(files):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return content.getvalue()


def workbook(**sheets):
    """Each sheet is a list of rows, or a dict of them by their number."""
    with xlsxwriter.Workbook(content := io.BytesIO(), {"in_memory": True}) as book:
        formats = {datetime: "yyyy-mm-dd hh:mm:ss", time: "hh:mm:ss"}
        formats = {kind: book.add_format({"num_format": form}) for kind, form in formats.items()}
        for name, lines in sheets.items():
            sheet = book.add_worksheet(name)
            for row, cells in lines.items() if isinstance(lines, dict) else enumerate(lines):
                for column, cell in enumerate(cells):
                    sheet.write(row, column, cell, formats.get(type(cell)))
    return content.getvalue()


def npy(array):
    np.save(content := io.BytesIO(), array)
    return content.getvalue()


def npz(**arrays):
    return zipped({f"{name}.npy": npy(array) for name, array in arrays.items()})


def folder(path, files):
    for name, content in files.items():
        (path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return path


SHEET = [list(COLUMNS), *(list(record.values()) for record in RECORDS)]
PACKED = {
    "bz2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped({"data/log.csv": CLEAN, "README.txt": "Events.", "__MACOSX/data/._log.csv": "\0"}),
    "gzip in zip": zipped({"log.csv.gz": gzip.compress(CLEAN.encode(), mtime=0)}),
    "xlsx": workbook(
        Empty=[], About=[["Read me"], ["Our sales."]], Log=[["Sales"], [], *([None, *row] for row in SHEET)]
    ),
    "xlsx in zip": zipped({"book.xlsx": workbook(Log=SHEET)}),
    "npz": npz(**COLUMNS, duration=2000.0),
    "npy": npy(np.rec.fromarrays(list(COLUMNS.values()), names=list(COLUMNS))),
}
PHY = {
    "spike_times.npy": npy(np.array([[10], [30], [40], [50]], dtype=np.uint64)),
    "spike_clusters.npy": npy(np.array([7, 12, 3, 7], dtype=np.int32)),
    "amplitudes.npy": npy(np.array([1.0, 2.0, 3.0, 4.0])),
    "cluster_group.tsv": "cluster_id\tgroup\r\n3\tnoise\r\n7\tgood\r\n",
    "params.py": "raise SystemExit\r\nsample_rate = 20.\r\n",
}


@pytest.mark.parametrize("name", PACKED)
def test_every_container_gives_the_same_events(read, name):
    assert rows(read(PACKED[name])) == EXPECTED


def test_workbooks_have_dates_sheets_and_row_numbers(read):
    moments = [["When"], [datetime(1970, 1, 2)], [datetime(1970, 1, 2, 0, 0, 7, 250_000)]]
    apart = [
        ["Date", "Time", "Type"],
        [datetime(1970, 1, 2), time(0, 1), 'a "b"\nc'],
        [datetime(1970, 1, 3), time(), 2],
    ]
    book = workbook(Moments=moments, Apart=apart, Bad=[["Title"], [], ["time"], [1], ["soon"], [2]])
    assert read(book, sheet="moments").times.tolist() == [86400, 86407.25]
    assert rows(read(book, sheet="Apart")) == [(None, 86460, 'a "b" c'), (None, 172800, "2")]
    with pytest.raises(InputError, match="Row 5 has the time 'soon'"):
        read(book, sheet="Bad")
    with pytest.raises(InputError, match="sheet=, among 'Moments', 'Apart', 'Bad'"):
        read(book)


@pytest.mark.parametrize(
    "source",
    [
        np.array([[2.0], [1.0]]),
        torch.tensor([[2.0], [1.0]]),
        {"time": np.array([[2.0], [1.0]])},
        np.array([2, 1], dtype="M8[s]"),
        np.array([[2000], [1000]], dtype="m8[ms]"),
        [datetime(1970, 1, 1, 0, 0, 2), datetime(1970, 1, 1, 0, 0, 1)],
        ["1970-01-01 00:00:02", "1970-01-01 00:00:01"],
        [np.array([2, 1], dtype="M8[s]")],
    ],
    ids=lambda source: type(source).__name__,
)
def test_arrays_of_one_column_are_one_type(source):
    assert rows(read_events(source)) == [(None, 1, "0"), (None, 2, "0")]


def test_numpy_files(read):
    assert read(npy(np.array([[30], [10]], dtype=">u8")), sampling_rate=20).times.tolist() == [0.5, 1.5]
    assert rows(read(npy(np.array([[1, 0.5], [0, 2.5], [1, 3]])))) == [
        (None, 0.5, "1"),
        (None, 2.5, "0"),
        (None, 3, "1"),
    ]
    assert rows(read(npz(a=[0.5, 2.5], b=[1.5]))) == BY_NAME
    assert read(npy(np.ones((2, 5))), format="tick").counts().tolist() == [5, 5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (npy(np.array([[1.0], [2.0, 3.0]], dtype=object)), "pickle"),
        (npz(a=np.array([{}], dtype=object)), "pickle"),
        (npy(np.ones(9))[:-5], "cut-off NumPy"),
        (npy(np.array(["a"]))[:-1] + b"\xff", "not Unicode"),
        (npy(np.ones((2, 5))), "Transpose"),
        (PACKED["bz2"][:-9], "cut-off bzip2"),
        (PACKED["xz"][:-9], "cut-off xz"),
        (npy(np.array([0, 1, 9 * 10**18], "M8[us]")), "Record 3 has no time"),
        (zipped({}), "holds no file"),
        (zipped({"inner.zip": PACKED["zip"]}), "archive within an archive"),
        (zipped({"xl/workbook.xml": "<"}), "Excel workbook"),
        (zipped({"a.csv": "time\n1\n", "b.csv": "time\n2\nsoon\n3\n"}), "Line 3 of 'b' has the time 'soon'"),
        (zipped({"a.csv": CLEAN, "b.csv": "site,height\nx,2\n"}), "'b' has the columns 'site', 'height'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    "pack",
    [lambda x: gzip.compress(x, 1) * 500, lambda x: bz2.compress(x) * 500, lambda x: lzma.compress(x, preset=0) * 500],
    ids=["gzip", "bzip2", "xz"],
)
def test_a_packed_giant_is_refused_from_its_start_with_its_size(read, monkeypatch, pack):
    monkeypatch.setattr("memip_torch.io.files.free_memory", lambda _: 10**9)
    with pytest.raises(TooLargeError, match=r"holds about (4\d\d|5\d\d)\.\d MB unpacked"):
        read(pack(b"1.5,a\n2,b\n" * 100_000))


def test_archives_and_sheets_are_measured_before_they_are_read(read, monkeypatch):
    monkeypatch.setattr("memip_torch.io.files.free_memory", lambda _: 10**6)
    with pytest.raises(TooLargeError, match="holds 2.0 MB unpacked"):
        read(zipped({"log.csv": b"1\n" * 10**6}))
    with pytest.raises(TooLargeError, match="spans 9,001 rows and 30 columns"):
        read(workbook(Log={0: ["time"], 1: [1.5], 9000: [*[None] * 29, "stray"]}))
    with pytest.raises(TooLargeError, match="100,000 rows"):
        read(pd.DataFrame({"time": np.ones(100_000)}).to_parquet())


def test_a_phy_folder(read, tmp_path):
    expected = [(None, 0.5, "7"), (None, 1.5, "12"), (None, 2.5, "7")]
    events = read_events(folder(tmp_path, PHY), marks="amplitude")
    assert (rows(events), events.time_unit, events.marks.tolist()) == (expected, "s", [[1], [2], [4]])
    assert "1 spikes of 1 cluster(s)" in " ".join(events.notes)
    assert rows(read(zipped({f"sorted/{name}": content for name, content in PHY.items()}))) == expected
    (tmp_path / "params.py").unlink()
    with pytest.raises(InputError, match="sampling_rate="):
        read_events(tmp_path)
    assert read_events(tmp_path, sampling_rate=10, time_unit="ms").times.tolist() == [1000, 3000, 5000]


def test_a_file_for_each_type(tmp_path):
    files = {"a.txt": "0.5\n2.5\n", "b.npy": npy(np.array([1.5])), "silent.txt": "# none\n", ".hidden": "x"}
    events = read_events(folder(tmp_path, files))
    assert (rows(events), events.type_names) == (BY_NAME, ["a", "b", "silent"])
    assert rows(read_events([str(tmp_path / "a.txt"), tmp_path / "b.npy"])) == BY_NAME
    events = read_events(tmp_path, sequence="file", end=3)
    assert (events.sequence_names, events.sequences.tolist(), events.num_types) == (["a", "b", "silent"], [0, 0, 1], 1)


def test_a_file_for_each_sequence_or_part(read):
    assert read(zipped({"trial_1.txt": "1\n", "trial_2.txt": "2\n"})).sequence_names == ["trial_1", "trial_2"]
    logs = zipped({"x/log.csv": "time,type\n13/01/1970,a\n", "y/log.csv": "Type;Time\nb;02/01/1970\n"})
    assert rows(read(logs, time_unit="d")) == [("x/log", 12, "a"), ("y/log", 1, "b")]
    assert rows(read(logs, time_unit="d", sequence=False)) == [(None, 1, "b"), (None, 12, "a")]
    assert "parts of one record do" in " ".join(read(logs).notes)
    twice = zipped({"ann.csv": CLEAN, "bob.csv": CLEAN})
    with pytest.raises(InputError, match=r"sequence='user'.*sequence=\['file', 'user'\]"):
        read(twice)
    assert (read(twice, sequence="user").num_sequences, read(twice, sequence=["file", "user"]).num_sequences) == (2, 4)


def test_a_dict_from_name_to_times(read):
    events = read_events({"b": torch.tensor([1.5]), "a": [2.5, 0.5], "silent": []})
    assert (rows(events), events.type_names) == (BY_NAME, ["a", "b", "silent"])
    assert rows(read('{"a": [0.5, 2.5], "b": [1.5]}')) == BY_NAME
    assert read_events({"a": [0.5, 2.5], "b": [1.5, 2.0]}).types.tolist() == [0, 1, 1, 0]
    assert read_events({"a": [2.5, 0.5], "time": [1.5, 2.0]}, type="name").type_names == ["a", "time"]
    assert read_events({"a": [0.5, 2.5], "b": [1.5]}, sequence="name").sequence_names == ["a", "b"]
    assert read_events({3: np.array([1], "M8[s]"), 10: ["1970-01-02", "1970-01-03"]}).times.tolist() == [
        1,
        86400,
        172800,
    ]
    assert read_events({"onset": [0.5, 1.5], "n": [1, 2]}).times.tolist() == [0.5, 1.5]  # these are columns
    with pytest.raises(InputError, match="one of each"):
        read_events({"spike_times": [0.5, 1.5], "spike_clusters": [1]})


@pytest.mark.parametrize("pack", [lzma.compress, bz2.compress])
def test_no_stream_is_lost(read, pack):
    first, second = pack(b"time\n1\n"), pack(b"2\n")
    assert read(first + bytes(20_000) + second + bytes(4)).times.tolist() == [1, 2]
    with pytest.raises(InputError, match="damaged"):
        read(first + b"?" + second[1:])
    assert rows(read(pack(PACKED["xlsx"]))) == EXPECTED


def test_whatever_is_passed_over_is_noted(read, tmp_path):
    files = {"a.csv": "time\n1\n", "license.csv": "time\n2\n3\n", "README.md": "Our data.\nMade in 2020.\n"}
    events = read(zipped({"./.ipynb_checkpoints/a-checkpoint.csv": files["a.csv"]} | files))
    assert rows(events) == [(None, 1, "a"), (None, 2, "license"), (None, 3, "license")]
    assert "Passed over './.ipynb_checkpoints/a-checkpoint.csv', 'README.md'." in events.notes[0]
    (tmp_path / "logs" / "older").mkdir(parents=True)
    assert "Passed over 'older/', 'README.md'." in read_events(folder(tmp_path / "logs", files)).notes[0]
    assert "Not used: 'duration'." in read(PACKED["npz"]).notes
    assert "Read the sheet 'Log', and not 'About'." in read(PACKED["xlsx"]).notes[0]


@pytest.mark.parametrize(
    "labels",
    [
        {"cluster_groups.csv": "cluster_id,group\n3,noise\n7,good\n12,mua\n"},
        {"cluster_info.tsv": "cluster_id\tKSLabel\tgroup\tn\n3\tgood\tnoise\t1\n7\tgood\t\t2\n12\tmua\t\t1\n"},
        {"cluster_group.tsv": "\tcluster_id\tgroup\n0\t3.0\tnoise\n1\t7.0\tgood\n2\t12.0\tmua\n"},
        {"cluster_KSLabel.tsv": "cluster_id\tKSLabel\n3\tgood\n7\tgood\n12\tmua\n", "cluster_group.tsv": "3\tnoise\n"},
    ],
)
def test_clusters_are_kept_by_their_labels(read, labels):
    content = zipped({name: x for name, x in PHY.items() if name != "cluster_group.tsv"} | labels)
    assert (read(content).type_names, read(content, clusters="good").type_names) == (["7", "12"], ["7"])
    with pytest.raises(InputError, match="among 'good', 'mua', 'noise'"):
        read(content, clusters="best")


def test_the_ways_that_sortings_come(read, tmp_path):
    expected = [(None, 0.5, "7"), (None, 1.5, "12"), (None, 2.5, "7")]
    assert rows(read(zipped(PHY | {".phy/spike_clusters.npy": b"cache"}))) == expected
    assert rows(read_events(folder(tmp_path, PHY) / "params.py")) == expected
    assert rows(read(zipped(PHY | {"spike_times.npy": npy(np.array([0.5, 1.5, 2, 2.5]))}))) == expected
    assert rows(read(npz(spike_times=[0.5, 1.5, 2.5], spike_clusters=[7, 12, 7]))) == expected
    assert read(npz(spike_times=[0.5, 1.5], spike_clusters=[7, 8], trial=[1, 2])).num_sequences == 2
    with pytest.raises(InputError, match="several sortings, in 'left', 'right'"):
        read(zipped({f"{probe}/{name}": x for probe in ("left", "right") for name, x in PHY.items()}), format="phy")
    with pytest.raises(InputError, match="clusters= chooses"):
        read(CLEAN, clusters="good")


@pytest.mark.parametrize("options", [{}, {"date_1904": True}])
def test_a_workbooks_clock_runs_past_a_day(read, options):
    days = [0.5, 1, 1.25, 70.5]
    with xlsxwriter.Workbook(content := io.BytesIO(), options) as book:
        book.add_worksheet().write_column(0, 0, ["time", *days], book.add_format({"num_format": "h:mm:ss"}))
    assert read(content.getvalue(), time_unit="d").times.tolist() == days


def far_cell_ods():
    cell = '<table:table-cell office:value-type="float" office:value="1"/>'
    rows = f'<table:table-row>{cell}</table:table-row><table:table-row table:number-rows-repeated="1048000">'
    rows += (
        '<table:table-cell/></table:table-row><table:table-row><table:table-cell table:number-columns-repeated="90"/>'
    )
    content = f'<office:document-content><table:table table:name="a">{rows}{cell}</table:table-row></table:table>'
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped(
        {"mimetype": kind, "META-INF/manifest.xml": "<a/>", "content.xml": f"{content}</office:document-content>"}
    )


@pytest.mark.parametrize(
    "make", [far_cell_ods, lambda: workbook(Log=[["x" * 32_000] * 100] * 200)], ids=["ods", "xlsx"]
)
def test_a_small_workbook_that_swells_is_stopped(read, monkeypatch, make):
    monkeypatch.setattr("memip_torch.io.files.free_memory", lambda _: 10**8)
    with pytest.raises(TooLargeError, match="swells past the free memory"):
        read(make())


def test_a_file_in_an_archive_needs_no_name(read):
    assert rows(read(zipped({"nameless": CLEAN}).replace(b"nameless", bytes(8)))) == EXPECTED


def test_a_workbook_with_a_password_says_so(read):
    with pytest.raises(InputError, match="needs a password"):
        read(b"\xd0\xcf\x11\xe0" + bytes(600) + "EncryptedPackage".encode("utf-16-le"))


def test_reading_says_how_far_it_has_come_and_leaves_nothing_behind(read, monkeypatch):
    lines, note = [], tally.note
    monkeypatch.setattr(tally, "note", lambda *given: (note(*given), lines.append(tally.shares())))
    tally.reset()
    read(zipped({"a.csv": CLEAN, "b.csv": CLEAN}), sequence="file")
    assert any("50% of the files" in line and line[-1].endswith("of the bytes") for line in lines)
    work = [int(line[0].removesuffix("% of the work")) for line in lines if line]
    assert work == sorted(work)
    assert work[0] == 0
    assert work[-1] > 80
    assert tally.shares() == []
    with pytest.raises(InputError, match="not valid JSON"):
        read(zipped({"a.csv": CLEAN, "b.json": '{"time": 1}\n{"time"'}))
    assert tally.shares() == []
