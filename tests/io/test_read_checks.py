"""Layouts that the rules would misread: each is read right, refused, or warned of with the column to use."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from memip_torch import FitWarning, InputError, read_events

pytestmark = pytest.mark.filterwarnings("error::memip_torch.FitWarning")

CLOCK = np.random.default_rng(0).exponential(5, (3, 20)).cumsum(1).round(2).ravel()  # starts again twice
PARTS = np.repeat([1, 2, 3], 20)
KINDS = ["a", "b", "b"] * 20
DAYS = [19 * step + step % 3 for step in range(40)]


def local(zone, hour=0):
    return [datetime(2010, 1, 1, hour, tzinfo=ZoneInfo(zone)) + timedelta(day) for day in DAYS]


def test_the_date_of_a_recording_is_not_the_time_of_its_events():
    frame = {"filmed": [f"2020-01-0{part} 09:30" for part in PARTS], "tape": PARTS, "onset": CLOCK, "type": KINDS}
    with pytest.raises(InputError, match="time='onset'"):
        read_events(frame)
    with pytest.warns(FitWarning, match="same for all events of a sequence.*'onset' runs"):
        read_events(frame, time="filmed", sequence="tape")
    assert read_events(frame, time="onset", sequence="tape").times.tolist() == CLOCK.tolist()


def test_events_at_one_instant():
    with pytest.warns(FitWarning, match="'time' is the same for all events"):
        read_events({"time": np.zeros(60), "type": KINDS})


@pytest.mark.parametrize("direction", [1, -1])
def test_time_that_jumps_back_names_the_column(direction):
    frame = pd.DataFrame({"time": CLOCK, "type": KINDS, "x": np.arange(60) % 7, "half": PARTS})[::direction]
    with pytest.warns(FitWarning, match="sequence='half'"):
        assert "jumps back" in read_events(frame).notes[0]
    with pytest.warns(FitWarning, match=r"sequence=\['user', 'half'\]"):
        read_events(frame.assign(user="ann"))
    assert [read_events(frame, sequence=x).num_sequences for x in ("half", False)] == [3, 1]


def test_rows_by_type_or_in_no_order_are_one_record():
    assert read_events({"time": CLOCK, "type": PARTS, "depth": 10 * PARTS}).num_sequences == 1
    shuffled = pd.DataFrame({"time": CLOCK, "type": KINDS, "half": PARTS}).sample(frac=1, random_state=0)
    assert read_events(shuffled).num_sequences == 1


@pytest.mark.parametrize("zone", ["Europe/Rome", "Europe/London", "America/Los_Angeles", "Pacific/Auckland"])
def test_local_midnights_are_dates(zone):
    midnights = local(zone)
    sources = [
        ([str(x) for x in midnights], None),
        (pd.Series(midnights), None),
        ([x.timestamp() for x in midnights], zone),
        ([str(x.astimezone(UTC)) for x in midnights], zone),
        ([str(x.date()) for x in midnights], zone),
    ]
    for times, time_zone in sources:
        events = read_events({"time": times}, time_zone=time_zone, time_unit="d", start="2010-01-01")
        assert (events.times - events.start).tolist() == DAYS


def test_one_local_hour_keeps_its_instants_with_a_warning():
    instants = [x.timestamp() for x in local("Europe/Rome", 9)]
    with pytest.warns(FitWarning, match="time_zone="):
        assert read_events({"time": instants}).times.tolist() == instants
    lessons = [1e9 // 86400 * 86400 + 86400 * day + 3600 * (9 + day % 2) for day in range(40)]
    assert read_events({"time": lessons}).times.tolist() == lessons


def test_an_empty_column_is_passed_over(read):
    events = read("time,what,category\n1,a,\n2,b,\n")
    assert (events.type_names, "Not used: 'category'." in events.notes) == (["a", "b"], True)
    with pytest.warns(FitWarning, match="'user' is empty"):
        assert read("time,user\n1,\n2,\n").num_sequences == 1
    assert read_events(pd.DataFrame({"time": [1, 2], "what": ["a", "b"], "label": np.nan})).type_names == ["a", "b"]


def test_every_column_that_is_left_out_is_noted(read):
    assert "Not used: 'x', 'tags'." in read('[{"t": 1, "x": 2, "tags": [1]}]', time="t", type=False).notes
    events = read("time\n1\n", covariates={"time": [0], "rain": [1], "wind": [None]})
    assert "Not used: 'wind'" in events.notes[-1]


def test_a_lifecycle_parts_start_from_complete(read):
    text = "case,activity,lifecycle:transition,time\nc,cut,start,1\nc,cut,complete,2\n"
    assert read(text).type_names == ["cut/complete", "cut/start"]
    assert read(text.replace("start", "complete")).type_names == ["cut"]
    with pytest.warns(FitWarning, match=r"type=\['activity', 'lifecycle:transition'\]"):
        assert read(text, type="activity").type_names == ["cut"]


@pytest.mark.parametrize(
    ("text", "types"),
    [
        ("time|MagType|Magnitude\n1|ML|2\n2|Mw|3\n", ["0"]),
        ("time,Behavior,Behavior type\n1,rest,STATE\n2,call,POINT\n", ["call", "rest"]),
    ],
)
def test_the_type_of_another_column_is_not_the_events(read, text, types):
    assert read(text).type_names == types


@pytest.mark.parametrize(
    "text",
    [
        "YR MO DY HRMN SEC\n1970 1 2 0148 58.25\n1970 1 3 1200 1\n",
        "date,time,sec\n1970-01-02,01:48,58.25\n1970-01-03,12:00,1\n",
        "date,time,seconds\n1970-01-02,01:48:58.25,7\n1970-01-03,12:00:01,9\n",
        "Year\tMo\tDa\tHo\tMi\tSe\n1970\t1\t2\t1\t48\t58.25\n1970\t1\t3\t12\t0\t1\n",
    ],
)
def test_no_part_of_a_time_is_dropped(read, text):
    assert read(text).times.tolist() == [86400 + 6538.25, 2 * 86400 + 43201]


@pytest.mark.parametrize(
    ("zone", "winter", "summer", "offsets"),
    [
        ("America/Chicago", "CST", "CDT", [-6, -5]),
        ("Europe/London", "GMT", "BST", [0, 1]),
        ("Asia/Shanghai", "CST", "CST", [8, 8]),
    ],
)
def test_a_time_zone_settles_its_own_abbreviations(read, zone, winter, summer, offsets):
    text = f"time\n1970-01-02 12:00 {winter}\n1970-01-03 12:00 {summer}\n"
    assert read(text, time_zone=zone, time_unit="h").times.tolist() == [36 - offsets[0], 60 - offsets[1]]
    for other in (None, "Europe/Paris"):
        with pytest.raises(InputError, match="ambiguous. Give the time_zone="):
            read(text, time_zone=other, skip_bad_rows=True)
