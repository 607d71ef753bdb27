"""Times in several columns, with short or missing years, in a stated format or on a local clock."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pandas as pd
import pytest

from memip_torch.errors import InputError
from memip_torch.io.read import read_events

# They pass midnight and the end of a month, and some have leading zeros to lose.
MOMENTS = [
    datetime(2021, 6, 29, 23, 59, 58),
    datetime(2021, 6, 30, 0, 0, 7),
    datetime(2021, 6, 30, 1, 2, 3),
    datetime(2021, 7, 1, 9, 30, 41),
    datetime(2021, 7, 2, 13, 5, 0),
]


def table(header, form, moments=MOMENTS):
    """An underscore in `form` drops the leading zeros of what follows, as a spreadsheet does."""
    rows = [moment.strftime(form).split("_") for moment in moments]
    return "\n".join([header, *(first + "".join(x.lstrip("0") for x in rest) for first, *rest in rows)])


def seconds(moments, zone=UTC):
    return sorted(moment.replace(tzinfo=zone).timestamp() for moment in moments)


@pytest.mark.parametrize(
    ("header", "form", "options"),
    [
        ("Year,Month,Day,Time,Mag", "%Y,%m,%d,%H:%M:%S,3.1", {}),
        ("Year,Month,Day,Time", "%Y,%m,%d,%H:%M:%S", {"time": "Time"}),
        ("Year,Month,Day,Time", "%Y,%m,%d,%H:%M:%S", {"time": "Day"}),
        ("Time,Day,Month,Year", "%I:%M:%S %p,_%d,%B,%y", {}),
        ("year,month,day,hour,minute,second", "%Y,_%m,_%d,%H,%M,%S.0", {}),
        ("YR MO DY HR MN SEC MAG", "%Y %m %d %H %M %S.00 2.5", {}),
        ("yyyy,mm,dd,hh,mm,ss", "%Y,%m,%d,%H,%M,%S", {}),
        ("date,h,m,s", "%F,%H,%M,%S", {}),
        ("Date,Time,AM/PM", "%F,%I:%M:%S,%p", {}),
        ("Date,Time,Shift", "%F,%H:%M:%S,PM", {}),
        ("date,hour,minute,second,half", "%F,%I,%M,%S,%p", {}),
        ("DATE OCC,TIME OCC", "%m/%d/%Y 12:00:00 AM,%H%M%S", {}),
        ("Start Timestamp,Complete Timestamp", "%F %H:%M:%S,2030-01-01 10:00", {}),
        ("year,doy,time", "%Y,%j,%H:%M:%S", {}),
        ("date,hours,minutes,seconds", "%F,%H,%M,%S", {}),
        ("Date,Time", "%Y%m%d,%H%M%S", {}),
        ("Date,Time", "%y%m%d,_%H%M%S", {}),
        ("Date,Time", "%y%m%d,_%H%M%S", {"time": "Time"}),
        ("Date,Time", "%F,_%H%M%S000", {}),
        ("Date,Time", "%F,%H%M%S.00", {}),
        ("Date,Time", "%d%m%y,%H%M%S", {"day_first": True}),
        ("Date,Time", "%F 00:00:00,%H:%M:%S", {}),
        ("Date,Time", "%F,1899-12-30 %H:%M:%S", {}),
        ("Date,Time", "%F,%H:%M:%SZ", {}),
        ("Date,Time", '%F,"%H:%M:%S,000"', {}),
        ("Date,Time", "%d/%m/%y,%H:%M:%S", {}),
        ("Date,Time", "%d.%m.%y,%H.%M.%S", {"time": ["Date", "Time"]}),
        ("Date,Time,Duration", "%F,%H:%M:%S,00:05:00", {}),
        ("Date,Start time,End time", "%F,%H:%M:%S,23:59:59", {}),
        ("start_date,end_date,start_time,end_time", "%F,2030-01-01,%H:%M:%S,23:59:59", {"time": "start_time"}),
        ("Timestamp,Date,Month,Day,Time", "1624000000,%Y.%m.%d,%b,%d,%H:%M:%S", {"time": "Time"}),
        ("Date,Time,DateTime", "%F,%H:%M:%S,%F %H:%M:%S", {}),
        ("", "%F,%H:%M:%S,a", {}),
        ("", "%Y %m %d %H %M %S", {"time": [f"column_{i}" for i in range(1, 7)]}),
        ("a,b", "%F,%H%M%S", {"time": ["a", "b"]}),
        ("date time type", "%F %H:%M:%S a", {}),
        ("Date,Time", "%m-%d,%H:%M:%S", {"year": 2021}),
        ("Month,Date,Time", "%b,_%d,%H:%M:%S", {"year": 2021}),
        ("Date,Day,Time", "%b,%d,%H:%M:%S", {"year": 2021}),
        ("Time", "%b %d %H:%M:%S", {"year": 2021}),
        ("Time", "%d %b %H:%M:%S", {"year": 2021}),
        ("Time", "[%m.%d %H:%M:%S]", {"year": 2021, "format": "csv"}),
        ("Date,Time", "%y/%m/%d,%H:%M:%S", {"time_format": "%y/%m/%d"}),
        ("Date,Time", "%y/%m/%d,%H:%M:%S", {"time_format": "%y/%m/%d %H:%M:%S"}),
        ("Date,Time", "%y%m%d,_%H%M%S", {"time_format": "%y%m%d %H%M%S"}),
        ("Date,Time", "%y%m%d,_%H%M%S", {"time_format": "%y%m%d%H%M%S"}),
        ("Time", "%y-%m-%d %H:%M:%S", {"time_format": "%y-%m-%d"}),
        ("when", "%Hh%M:%S on %j/%Y", {"time_format": "%Hh%M:%S on %j/%Y", "format": "tsv"}),
        ("when", "%d~%m~%H~%M~%S", {"time_format": "%d~%m~%H~%M~%S", "year": 2021}),
    ],
)
def test_every_way_of_writing_gives_the_same_times(read, header, form, options):
    events = read(table(header, form), **options)
    assert (events.times.tolist(), events.dated) == (seconds(MOMENTS), True)


def test_parts_in_a_frame_may_be_floats_or_native():
    frame = pd.DataFrame([moment.timetuple()[:6] for moment in MOMENTS], columns=[*"abcdef"], dtype=float)
    assert read_events(frame, time=[*"abcdef"]).times.tolist() == seconds(MOMENTS)
    stamps = pd.Series(MOMENTS)
    frame = pd.DataFrame({"date": stamps.dt.normalize(), "time": stamps.dt.time})
    assert read_events(frame).times.tolist() == seconds(MOMENTS)
    frame = pd.DataFrame({"date": stamps.dt.normalize(), "time": stamps - stamps.dt.normalize()})
    assert read_events(frame).times.tolist() == seconds(MOMENTS)


def test_days_may_be_counted_and_seconds_run_from_midnight(read):
    events = read("day,time\n1,23:00\n2,01:00\n")
    assert (events.times.tolist(), events.dated) == ([47 * 3600, 49 * 3600], False)
    assert read("Date,Time\n45322,23:00\n45323,01:00\n").times.diff().tolist() == [7200]
    assert read("Date,Time\n1970-01-02,930\n1970-01-02,5\n").times.tolist() == [86400 + 300, 86400 + 34200]
    text = "date,seconds\n1970-01-01,34200.5\n1970-01-02,100\n"
    assert read(text, time=["date", "seconds"]).times.tolist() == [34200.5, 86500]


@pytest.mark.parametrize(
    ("header", "form", "options", "message"),
    [
        ("Date,Time", "%y/%m/%d,%H:%M:%S", {}, "could start with the year"),
        ("Date,Time", "%d%m%y,%H%M%S", {}, "could start with the year"),
        ("Date,Time", "%d~%m~%Y,%H:%M:%S", {}, "only a time of day"),
        ("Date,Time", "%d~%m~%Y,%H:%M:%S", {"time": "Time"}, "only a time of day"),
        ("Date,Time", "%m%d,%H:%M:%S", {}, "only a time of day|could be in any"),
        ("Year,Day,Time", "20%d,%d,%H:%M:%S", {}, "only a time of day"),
        ("Date,Time", "%d,%H:%M:%S", {}, "end of a month"),
        ("yr,xx,dy", "%Y,%m,%d", {}, "No column looks like a time"),
        ("Weekday,Time", "%a,%H:%M:%S", {}, "only a time of day"),
        ("time,logged", "%H:%M:%S,%F %H:%M:%S", {}, "Give time='logged'"),
        ("", "%Y,%m,%d,%H:%M:%S", {"time": "column_4"}, "only a time of day"),
        ("date,month", "%F,%m", {"time": ["date", "month"]}, "don't make one time"),
        ("Date,Time", "%F,%H%M99", {"time": ["Date", "Time"]}, "not all are clock times"),
        ("Date,Time", "%F,%H:%M:%S", {"time_format": "%H:%M:%S"}, "has no date"),
        ("time", "%F", {"time_format": "%d/%m/%Y"}, "Line 2 .* like '31/01/2024'"),
        ("time", "%F", {"time_format": "YYYY-MM-DD"}, "strptime's codes"),
        ("time", "%F %I:%M", {"time_format": "%Y-%m-%d %I:%M"}, "needs %p"),
        ("time", "%H.5", {"time_zone": "Europe/Paris"}, "needs dates"),
        ("time", "%F", {"time_zone": "Paris"}, "no time zone"),
    ],
)
def test_what_could_be_misread_is_refused(read, header, form, options, message):
    with pytest.raises(InputError, match=message):
        read(table(header, form), **options)


def test_numbers_that_start_again_each_day_are_not_used_alone(read):
    text = "date,time\n" + "".join(f"2024-01-0{day},{second}\n" for day in (1, 2, 3) for second in (34275.5, 50099))
    with pytest.raises(InputError) as refusal:
        read(text)
    assert "time='" not in str(refusal.value)  # either column alone would be misread
    assert "'time': '34275.5', '50099'" in str(refusal.value)
    with pytest.raises(InputError, match="fold them"):
        read("year,day\n2019,10\n2019,300\n2020,5\n2020,200\n")
    with pytest.raises(InputError, match="fold them"):
        read(text, time="time")
    assert read(text, time="time", sequence="date").num_sequences == 3


def test_two_digit_years(read):
    assert read("date\n12/31/69\n01/14/70\n", time_unit="d").times.tolist() == [-1, 13]
    assert read("date\n12/31/68\n01/14/70\n", time_unit="d", time_format="%m/%d/%y").times.tolist() == [-366, 13]
    assert read("date\n99/12/31\n00/01/02\n", time_unit="d").times.diff().tolist() == [2]  # no 99th day or month
    assert read("date\n210630\n210701\n210702\n", time_unit="d").times.diff().tolist() == [1, 1]
    assert read("date\n13.01.19\n14.01.23\n", time_unit="d").times.diff().tolist() == [1462]
    with pytest.raises(InputError, match="time_format='%y/%m/%d'"):
        read("date\n21/09/24\n")
    bounded = read("date\n21/06/14\n", time_format="%y/%m/%d", start="21/06/13", end="2021-06-16", time_unit="d")
    assert (bounded.end - bounded.start).item() == 3


def test_missing_years(read):
    def days(*cells, **options):
        events = read_events({"time": [f"{cell} 00:00" for cell in cells]}, time_unit="d", **options)
        return events.times.diff().tolist()

    assert "have no year" in " ".join(read(table("Date,Time", "%m-%d,%H:%M:%S")).notes)
    assert days("Dec 30", "Dec 31", "Jan 2") == days("Jan 2", "Dec 31", "Dec 30") == [1, 2]
    assert days("Jun 1", "Dec 31", "Feb 29", "Mar 1") == [213, 60, 1]
    assert (days("Feb 28", "Mar 1"), days("Feb 28", "Mar 1", year=2024)) == ([1], [2])
    assert days("Mar 5", "Mar 1", "Apr 1") == [4, 27]
    shuffled = ("Dec 30", "Jan 2", "Dec 31", "Jan 1")
    with pytest.raises(InputError, match="New Year"):
        days(*shuffled)
    assert days(*shuffled, year=2023) == [1, 362, 1]
    with pytest.raises(InputError, match="which 2023 lacks"):
        days("Feb 29", year=2023)


@pytest.mark.parametrize("name", ["Europe/Paris", "America/Sao_Paulo", "Australia/Lord_Howe"])
def test_local_times_agree_with_zoneinfo_through_both_changes(name):
    moments = [datetime(2018, 1, 1, tzinfo=UTC) + timedelta(minutes=13 * step) for step in range(40_000)]
    local = pd.Series([moment.astimezone(ZoneInfo(name)).replace(tzinfo=None) for moment in moments])
    for column in (local, local.astype(str)):
        events = read_events({"time": column}, time_zone=name)
        assert (events.times.tolist(), events.time_zone) == (seconds(moments), name)


def test_a_zone_moves_only_local_times(read):
    paris = {"time_zone": "Europe/Paris"}
    events = read(table("Date,Time", "%Y%m%d,%H%M%S"), start="2021-06-29", **paris)
    assert events.times.tolist() == seconds(MOMENTS, ZoneInfo("Europe/Paris"))
    assert events.start.tolist() == seconds([datetime(2021, 6, 28, 22)])
    assert read(table("time", "%FT%H:%M:%SZ"), **paris).times.tolist() == seconds(MOMENTS)
    assert read("time\n1700000000\n", **paris).times.tolist() == [1.7e9]
    assert "showed twice" in " ".join(read("time\n2021-10-31 02:30\n", **paris).notes)
    with pytest.raises(InputError, match="Line 3 .* skipped"):
        read("time\n2021-03-28 01:30\n2021-03-28 02:30\n", **paris)
