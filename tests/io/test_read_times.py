"""Date-times, units and windows."""

from datetime import UTC, date, datetime, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest

from memip_torch.errors import InputError
from memip_torch.io.read import read_events

MOMENT = datetime(2024, 9, 21, 13, 5, 7, tzinfo=UTC).timestamp()
MIDNIGHT = datetime(2024, 9, 21, tzinfo=UTC).timestamp()


def times(*cells, **options):
    return read_events({"time": list(cells)}, **options).times.tolist()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        *[
            (text, MOMENT)
            for text in (
                "2024-09-21 13:05:07",
                "2024-09-21t13:05:07z",
                "2024-09-21T15:05:07+02:00",
                "2024-09-21T07:35:07.000-0530",
                "2024-09-21 15:05:07+02",
                "2024-09-21 13:05:07 UTC",
                "2024-09-21 13:05:07 +0000 UTC",
                "2024-09-21 09:05:07 EDT",
                "2024-09-21 15:05:07 GMT+2",
                "2024/9/21  13:05:07",
                "9/21/2024 1:05:07 PM",
                "9/21/24, 1:05:07\u202fp.m.",
                "21/09/2024 13:05:07",
                "21.09.2024 13.05.07",
                "21-Sep-24 13:05:07",
                "21SEP2024:13:05:07",
                "[21/Sep/2024:13:05:07 +0000]",
                "Sat, 21 Sep 2024 13:05:07 GMT",
                "Sat Sep 21 13:05:07 +0000 2024",
                "Sat Sep 21 2024 15:05:07 GMT+0200 (Central European Summer Time)",
                "Saturday, September 21st, 2024 at 1:05:07 pm",
                "Sept. 21, 2024 13:05:07",
                "20240921T130507Z",
                "20240921-13:05:07",
                "20240921130507",
            )
        ],
        ("2024-09-21 13:05:07,25", MOMENT + 0.25),
        ("2024-09-21T13:05:07.250000000Z", MOMENT + 0.25),
        ("2024-09-21 13:05", MOMENT - 7),
        ("9/21/2024 12:00 AM", MIDNIGHT),
        ("9/21/2024 12:00 PM", MIDNIGHT + 43200),
        ("2024-09-21", MIDNIGHT),
        ("20240921", MIDNIGHT),
        ("1600-01-01", datetime(1600, 1, 1, tzinfo=UTC).timestamp()),
    ],
)
def test_spellings(text, expected):
    events = read_events({"time": [text]})
    assert (events.times.tolist(), events.dated, events.time_unit) == ([expected], True, "s")


def test_spellings_may_change_from_row_to_row():
    assert times("2024-09-21", "2024-09-21T13:05:07", "21 sep 2024 13:05:07.5") == [MIDNIGHT, MOMENT, MOMENT + 0.5]


def test_day_and_month_are_never_guessed():
    with pytest.raises(InputError, match="Record 2 has the date '01/02/1970'.*day_first"):
        times("01/01/1970", "01/02/1970")
    assert times("01/02/1970", day_first=True, time_unit="d") == [31]
    assert times("01/02/1970", day_first=False, time_unit="d") == [1]
    assert times("01.02.1970", time_unit="d") == [31]
    late_evidence = read_events({"time": ["01/02/1970"] * 5000 + ["13/02/1970"]}, time_unit="d", end="01/03/1970")
    assert (late_evidence.times.unique().tolist(), late_evidence.end.item()) == ([31, 43], 59)
    assert "with the day first" in " ".join(late_evidence.notes)


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["13/01/2024", "14/01/2024", "01/15/2024"], {}, "Record 3 .* with the day first"),
        (["13/01/2024"], {"day_first": False}, "Record 1 .* with the month first"),
        (["24-01-31"], {}, "four-digit years"),
        (["2024-01-31", "2024-02-30"], {}, "Record 2 has the time '2024-02-30'"),
        (["2024-01-31 10:00Z", "2024-01-31 11:00"], {}, "Record 2 .* time zone"),
        (["2024-01-31 10:00", "2024-01-31 10:00 IST"], {}, "Record 2 .* offset"),
        (["2024-01-31 10:00 AM", "2024-01-31 13:00 AM"], {}, "Record 2"),
        (["2024-01-31"], {"time_unit": "fortnight"}, "time_unit='fortnight'"),
        ([1.7e9] * 6 + [1.7e12] * 6, {}, "in s mixed with others in ms"),
    ],
)
def test_doubtful_times_are_refused(cells, options, message):
    with pytest.raises(InputError, match=message):
        times(*cells, **options)


@pytest.mark.parametrize(
    "column",
    [
        pd.Series([pd.Timestamp("2024-09-21 15:05:07", tz="Europe/Paris")]),
        pd.Series([pd.Timestamp("2024-09-21 13:05:07")]).dt.as_unit("s"),
        pd.DatetimeIndex(["2024-09-21 13:05:07"]),
        pd.DataFrame({"price": [1.5]}, index=pd.DatetimeIndex(["2024-09-21 13:05:07"])),
        pl.Series([datetime.fromtimestamp(MOMENT, UTC)]).dt.convert_time_zone("Asia/Tokyo"),
        {"time": [datetime.fromtimestamp(MOMENT, UTC)]},
        {"time": np.array(["2024-09-21T13:05:07"], dtype="M8[ns]")},
        pl.DataFrame({"date": [date(2024, 9, 21)], "time": [datetime.fromtimestamp(MOMENT, UTC).time()]}),
    ],
    ids=lambda column: type(column).__name__,
)
def test_native_date_times(column):
    assert read_events(column).times.tolist() == [MOMENT]


def test_clock_times_and_durations_count_seconds():
    assert times("12:30 am", "1:05:07.5 PM", "25:00:00") == [1800, 47107.5, 90000]
    events = read_events(pd.DataFrame({"t": [timedelta(minutes=90)]}), time_unit="hours")
    assert (events.times.tolist(), events.time_unit, events.dated) == ([1.5], "h", False)


def test_plain_numbers_are_labelled_and_unix_times_converted():
    plain = read_events({"time": [36.0]}, time_unit="years")
    assert (plain.times.tolist(), plain.time_unit, plain.dated) == ([36.0], "years", False)
    unix = read_events({"time": [1_800_000_000_000]})
    assert (unix.times.tolist(), unix.time_unit, unix.dated) == ([1.8e12], "ms", True)
    hours = read_events({"time": [1.8e9]}, time_unit="h", start=1.8e9 - 7200, end=500_003)
    assert (hours.start.item(), hours.times.item(), hours.end.item()) == (499_998, 500_000, 500_003)
    assert times(1.8e9, time_unit="ns") == [1.8e9]


@pytest.mark.parametrize(
    ("cells", "start"),
    [([1, 2, 3], 0), ([1000, 1100], 1000), ([-1, 5], -1), (list(range(400, 1400)), 400), ([1.7e9, 4e9], 1.7e9)],
)
def test_default_window(cells, start):
    events = read_events({"time": cells})
    assert (events.start.item(), events.end.item()) == (start, cells[-1])


def test_given_windows():
    table = {"time": ["1970-01-05", "1970-01-03", "1970-01-04"], "user": ["b", "a", "b"]}
    default = read_events(table, time_unit="d")
    assert (default.start.tolist(), default.end.tolist()) == ([2, 3], [2, 4])
    given = read_events(table, time_unit="d", start=date(1970, 1, 2), end=["1970-01-03 12:00", "1970-02-01"])
    assert (given.start.tolist(), given.end.tolist()) == ([1, 1], [2.5, 31])
    with pytest.raises(InputError, match="Record 1 has an event at 1970-01-05 00:00:00 UTC, after end='1970-01-04'"):
        read_events(table, end="1970-01-04")
    with pytest.raises(InputError, match="one for each of the 2 sequences"):
        read_events(table, start=[0, 0, 0])
    with pytest.raises(InputError, match="Give it as a number"):
        read_events({"time": [1.0]}, end="1970-01-04")
    assert read_events({"time": [1.0]}, end="20").end.item() == 20
