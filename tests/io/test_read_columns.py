"""Which column is what, and the options that reshape a table."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from test_read_tables import rows

from memip_torch.errors import InputError
from memip_torch.io.columns.rules import RULES, words
from memip_torch.io.read import read_events

UNIX = [1_623_702_641 + 977 * step + step**2 for step in range(60)]


def table(header, row):
    return "\n".join([header, *(row(i, time) for i, time in enumerate(UNIX))]) + "\n"


@pytest.mark.parametrize(
    ("header", "row", "types", "sequences"),
    [
        ("trial,time,neuron,area", lambda i, t: f"{i // 30},{t},{i % 4},{'ab'[i % 2]}", 4, 2),
        ("spike_times,spike_clusters", lambda i, t: f"{t},{i % 3}", 3, 1),
        ("time,side,unit", lambda i, t: f"{t},{'ab'[i % 2]},USD", 2, 1),
        ("case:concept:name,concept:name,time:timestamp,Action", lambda i, t: f"c{i // 3},{i % 3},{t},x", 3, 20),
        ("alarm_id,device_id,start_time,end_time", lambda i, t: f"{i % 5},{i % 2},{t},{t + i % 2 * 9999}", 5, 2),
        ("Timestamp,Mag,Region", lambda i, t: f"{t},3.{i},{min(i, 45)}km S of Town", 1, 1),
        ("Timestamp,label,side", lambda i, t: f"{t},row {i},{'ab'[i % 2]}", 2, 1),
        ("price,id,stamp,x", lambda i, t: f"9.5,{1_500_000_000 + 3 * i},{t},1", 1, 1),
        ("", lambda i, t: f"{i % 4} {i % 3} {t}", 1, 1),
        ("", lambda i, t: f"{3_000_000_000 + i},99.{i},{t},{i % 2 == 0},True", 2, 1),
        ("", lambda i, t: f"99.{i + 1},{t}", 1, 1),
        ("# neuron trial stamp", lambda i, t: f"{i % 4} {i % 3} {t}", 4, 3),
        ("#neuron,stamp", lambda i, t: f"{i % 4},{t}", 4, 1),
        ("time ET M Q MAG", lambda i, t: f"{t} eq l A 3.{i}", 1, 1),
        ("onset,user,x", lambda i, t: f"{t},{2_000_000_000 + i // 30},1", 1, 2),
        ("# my data", lambda i, t: f"{i % 4} {t}", 4, 1),
    ],
)
def test_columns_are_guessed_by_name_and_content(read, header, row, types, sequences):
    events = read(table(header, row))
    assert (sorted(events.times.tolist()), events.num_types, events.num_sequences) == (UNIX, types, sequences)


@pytest.mark.parametrize("footer", ["# Number of events: 2\n</PRE>\n", "#END\n", "\n# total 2 of 9\n\n"])
def test_a_hash_line_names_the_columns_and_a_footer_is_skipped(read, footer):
    text = (
        "Search\n<PRE>\n#YYY/MM/DD HH:mm:SS.ss ET MAG\n1970/01/01 00:00:09.50 eq 3.5\n1970/01/02 00:00:00.00 qb 1.0\n"
    )
    events = read(text + footer, marks="mag")
    assert (rows(events), events.marks.tolist()) == ([(None, 9.5, "eq"), (None, 86400, "qb")], [[3.5], [1]])
    assert read("time,type\n1,a\n2,b\n" + footer + "# rows,2\n").times.tolist() == [1, 2]


@pytest.mark.parametrize(
    "line",
    [
        "[Mon Jun 14 20:30:4{0} 2021] [net] worker changed state",
        "Jun 14 20:30:4{0} host sshd: {1}",
        "2021-06-14 20:30:4{0},123 INFO {1}",
        '10.0.0.{0} - - [14/Jun/2021:20:30:4{0} +0000] "GET / HTTP/1.1" 200 5',
    ],
)
def test_a_text_log_is_refused_as_one(read, line):
    with pytest.raises(InputError, match="text log"):
        read("\n".join(line.format(i, "word " * (i + 1)) for i in range(9)))


@pytest.mark.parametrize(
    ("text", "times"),
    [
        ("year,type\n1066,a\n1914,b\n", [1066, 1914]),
        ("time,signup_date\n100,2024-01-01\n200,2023-05-01\n1500,2024-01-01\n", [100, 200, 1500]),
        ("day,month\n5,1\n45,2\n75,3\n", [5, 45, 75]),
        ("date,hours\n1970-01-02,8\n", [86400]),
        ("tag\ttime\tremark\n7\t1\t\n#7\t2\t\n", [1, 2]),
        ("```csv\ntime,type\n1,a\n```\n", [1]),
        ("".join(f"1970-01-01 00:00:0{i} +0000 UTC,{'word ' * (i + 1)}\n" for i in range(4)), [0, 1, 2, 3]),
    ],
)
def test_what_only_resembles_a_part_a_footer_or_a_log_is_left_alone(read, text, times):
    assert read(text).times.tolist() == times


def test_refusals_show_values_and_suggest_no_id(read):
    with pytest.raises(InputError) as refusal:
        read("4,2,17,5\n3,1,29,6\n")
    assert "'column_3': '17', '29'" in str(refusal.value)
    assert "time='" not in str(refusal.value)


def test_notes_on_sizes_and_on_ids_that_differ_in_case(read):
    text = "time,user,volume\n1,Ann,5\n2,ann,7\n"
    assert all(note in " ".join(read(text).notes) for note in ("marks='volume'", "'ann' were kept as two sequences"))
    assert read(text).marks is None
    assert "marks=" not in " ".join(read(text, marks=False).notes + read(text, marks="volume").notes)


def test_the_manual_shows_the_rules():
    manual = (Path(__file__).parents[2] / "docs" / "data.md").read_text(encoding="utf-8")
    lines = re.findall(r"(?m)^\| (time|sequence|type|mark) \| (.*?) \|", manual)
    for rule, (role, examples) in zip(RULES, lines, strict=True):
        assert (role, examples == "Any") == (rule.role, rule.names == ".*")
        assert examples == "Any" or all(re.fullmatch(rule.names, words(name)) for name in examples.split(", "))


def test_types_and_sequences_from_several_columns(read):
    text = "t,kind,side,day,desk\n1,limit,buy,x,1\n2,market,sell,x,2\n3,limit,sell,x,1\n"
    events = read(text, type=["Kind", "Side"], sequence=["day", "desk"])
    assert rows(events) == [("x/1", 1, "limit/buy"), ("x/1", 3, "limit/sell"), ("x/2", 2, "market/sell")]
    with pytest.raises(InputError, match="give one name"):
        read("t,a,b\n1,x/y,z\n2,x,y/z\n", type=["a", "b"])


def test_marks_stay_with_their_events(read):
    text = "time;type;size;depth\n3;a;1,5;7\n1;b;2,25;8\n2;a;4;9\n2;a;6;1\n9;c;0;0\n"
    events = read(text, marks=["size", "depth"], top_types=2, merge_ties=True)
    assert (events.mark_names, events.marks.tolist()) == (["size", "depth"], [[2.25, 8], [6, 9], [1.5, 7]])
    assert read(text, merge_ties=1.0, type=False).times.tolist() == [1, 9]
    with pytest.raises(InputError, match="Line 3 has no mark in 'size'"):
        read(text.replace("2,25", ""), marks="size")
    with pytest.raises(InputError, match="Line 2 has the mark 'a'"):
        read(text, marks="type")


def test_cropping_counts_what_it_leaves_out(read):
    text = "time,user,age,size\n1,a,30,1\n12,b,40,2\n25,b,40,3\n15,c,50,4\n30,d,60,5\n"
    with pytest.raises(InputError, match="crop=True"):
        read(text, start=10, end=20)
    events = read(text, start=10, end=20, crop=True, marks="size")
    assert (events.times.tolist(), events.marks.tolist(), events.num_sequences) == ([12, 15], [[2], [4]], 4)
    assert "Left out 3 of 5 events outside the window." in events.notes
    events = read(text, start=10, crop=True, constants="age")  # a was last seen before the start
    assert (events.sequence_names, events.covariates[0].values.tolist()) == (["b", "c", "d"], [[40], [50], [60]])
    with pytest.raises(InputError, match="run from 1.0 to 30.0"):
        read(text, start=40, end=50, crop=True)


def test_bad_rows_are_left_out_only_on_request(read):
    good = [f"{day}/01/1970,a,1" for day in (2, 3, 13, 14, 15, 16, 17)]
    bad = ["soon,a,1", ",a,1", "31/02/1970,a,1", "05/01/1970,,1", "06/01/1970,a,big", "07/01/1970,a,1,extra"]
    text = "\n".join(["time,type,size", bad[0], *good, *bad[1:]])
    events = read(text, marks="size", skip_bad_rows=True, time_unit="d")
    assert events.times.tolist() == [1, 2, 12, 13, 14, 15, 16]
    assert [note[:22] for note in events.notes if "bad row" in note] == [
        "Left out 1 bad row(s) ",
        "Left out 5 bad row(s) ",
    ]
    with pytest.raises(InputError, match=r"Line 2 .* skip_bad_rows=True"):
        read("\n".join(["time,type,size", bad[0], *good]))
    assert read('{"t": 1}\n{"t": 2\n{"t": 3}\n', skip_bad_rows=True).times.tolist() == [1, 3]
    with pytest.raises(InputError, match="Line 4 has an event"):
        read("time\n1\nx\n9\n", skip_bad_rows=True, end=5)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("time\n1\nx\ny\n", {}),
        ("time\n01/02/2024\n02/02/2024\n13/02/2024\n", {"day_first": False}),
        ("time\n13/01/2024\n01/02/2024\n01/14/2024\n", {}),
    ],
)
def test_skipping_never_hides_a_misreading(read, text, options):
    with pytest.raises(InputError):
        read(text, skip_bad_rows=True, **options)


def test_gaps_are_written_like_the_window(read):
    assert read("time\n1\n9\n", gaps=[(2, 3), (5, 6)]).gaps.tolist() == [[2, 3], [5, 6]]
    text = "time\n01/01/1970 10:00\n13/01/1970 10:00\n"
    events = read(text, gaps=[("02/01/1970", "03/01/1970")], time_unit="h", time_zone="+01:00")
    assert events.gaps.tolist() == [[23, 47]]
    assert read(text, gaps="Mon-Fri 10:00-16:00", time_unit="h").observed_time().item() == 8 * 6
    with pytest.raises(InputError, match="needs dated events"):
        read("time\n1\n9\n", gaps="Mon-Fri 10:00-16:00", time_unit="h")
    with pytest.raises(InputError, match="A single gap"):
        read("time\n1\n9\n", gaps=(2, 3))


def test_constants(read):
    text = "time,patient,age,sex\n1,b,40,m\n2,a,30.5,f\n3,b,40,m\n"
    events = read(text, constants=["age", "sex"])
    assert (events.covariate_names, events.num_types) == (["age", "sex=m"], 1)
    assert events.covariates[0].values.tolist() == [[30.5, 0], [40, 1]]
    with pytest.raises(InputError, match="Line 5 has '41' in 'age'.*'b'"):
        read(text + "4,b,41,m\n", constants="age")


def test_covariates_share_the_events_clock(read, tmp_path):
    def signal(events):
        (found,) = events.covariates
        return found.names, found.times.tolist(), found.values.tolist()

    (tmp_path / "sound.txt").write_text("0  0.25\n50  0.125\n100  0.5\n")
    expected = [0, 50, 100], [[0.25], [0.125], [0.5]]
    assert signal(read("# spikes\n60\n70\n", covariates=tmp_path / "sound.txt", start=0))[1:] == expected
    assert signal(read("60\n70\n", covariates=np.loadtxt(tmp_path / "sound.txt"), start=0))[1:] == expected
    text = "time\n02/01/1970 03:00\n13/01/1970 03:00\n"
    weather = {"date": ["03/01/1970", "02/01/1970"], "rain": [True, False], "sky": ["grey", "blue"]}
    events = read(text, covariates=weather, time_unit="h", time_zone="+01:00")
    assert signal(events) == (["rain"], [23, 47], [[0], [1]])
    events = read("time\n1800000000\n", covariates={"ts": [1_799_996_400_000], "x": [2]}, time_unit="h")
    assert signal(events) == (["x"], [499_999], [[2]])
    with pytest.raises(InputError, match="In the covariates.*another clock"):
        read(text, covariates=tmp_path / "sound.txt")
    with pytest.raises(InputError, match="In the covariates.*Record 2 has no value in 'x'"):
        read("1\n2\n", covariates={"time": [0, 1, 2], "x": [1.0, None, 2.0]})


def test_covariates_of_each_sequence():
    events = {"time": [1, 2], "bed": ["b", "a"]}
    doses = pd.DataFrame({"bed": ["b", "z", "a", "a"], "time": [0, 0, 0, 1], "dose": [5, 6, 7, 8]})
    (signal,) = read_events(events, sequence="bed", covariates=doses).covariates
    assert (signal.sequences.tolist(), signal.values.tolist()) == ([0, 0, 1], [[7], [8], [5]])
    with pytest.raises(InputError, match="no value for sequence 'b'"):
        read_events(events, sequence="bed", covariates=doses[1:])
    with pytest.raises(InputError, match="several rows with different values"):
        read_events(events, sequence="bed", covariates=doses.rename(columns={"bed": "cot"}))


@pytest.mark.parametrize(
    ("suffix", "time_zone", "scored"),
    [("", None, [True, False]), ("", "UTC", [False, True]), ("Z", None, [False, True])],
)
def test_times_without_a_zone_are_on_the_clock_of_the_opening_hours(read, suffix, time_zone, scored):
    text = f"time\n2024-01-08 10:00:00{suffix}\n2024-01-08 17:00:00{suffix}\n"
    events = read(text, gaps="Mon-Fri 09:30-16:00 America/New_York", time_zone=time_zone)
    assert events.scored().tolist() == scored
    assert any("that of the opening hours" in note for note in events.notes) == scored[0]
