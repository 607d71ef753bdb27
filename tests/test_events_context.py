"""Marks, gaps, covariates, ties and calendars, against plain Python."""

from dataclasses import replace
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
import torch

from memip_torch import Events, InputError
from memip_torch.events import Calendar

NEW_YORK = ZoneInfo("America/New_York")
MARCH = datetime(2024, 3, 1, tzinfo=UTC).timestamp()
DAY = 86400.0


def floats(values):
    return torch.tensor(values, dtype=torch.float64)


def local(second, zone=NEW_YORK):
    return datetime.fromtimestamp(second, zone)


@pytest.fixture
def full():
    """Each event's mark is its time in hours, and each covariate's value names its sequence."""
    rng = np.random.default_rng(0)
    times, sequences = rng.uniform(0, 10, 90), np.arange(90) % 3
    events = Events.from_arrays(
        times, rng.integers(0, 3, 90), sequences, 0, 10, time_unit="h", marks={"at": times}, gaps=[(2, 3)]
    )
    return events.with_covariates([12, 0], [5, 4], names=["shared"]).with_constants({"own": [0, 1, 2]})


@pytest.mark.parametrize(
    "change",
    [
        lambda e: e.select([0, 2]),
        lambda e: e.until(6),
        lambda e: e.split()[0],
        lambda e: e.split()[1],
        lambda e: e.top_types(2),
        lambda e: e.with_types(["2", "0", "1"]),
        lambda e: e.in_unit("min"),
        lambda e: e.to("cpu"),
    ],
)
def test_every_method_carries_marks_gaps_and_covariates(full, change):
    events = change(full)
    hour = 60 if events.time_unit == "min" else 1
    torch.testing.assert_close(events.marks[:, 0] * hour, events.times)
    assert (events.mark_names, events.covariate_names) == (["at"], ["shared", "own"])
    assert events.gaps.tolist() == [[2 * hour, 3 * hour]]
    shared, own = events.covariates
    assert shared.times.tolist() == [0, 12 * hour]
    origins = full.sequences[(events.marks == full.times).long().argmax(1)]
    assert own.values[own.rows_at(events.times, events.sequences), 0].tolist() == origins.tolist()


def test_to_moves_the_covariates(full):
    moved = full.to("meta")
    tensors = [moved.marks, moved.gaps, moved.covariates[0].values, moved.covariates[1].sequences]
    assert {x.device.type for x in tensors} == {"meta"}


def test_padded_marks_and_covariates_keep_their_gradients():
    marks = floats([[[1, 2], [3, 4]], [[5, 6], [torch.nan, 0]]]).requires_grad_()
    values = floats([7, 8]).requires_grad_()
    events = Events.from_padded([[2, 1], [1, 0]], [[0, 0], [0, 0]], [[1, 1], [1, 0]], marks=marks)
    events = events.with_covariates([1, 0], values)
    assert events.marks.tolist() == [[3, 4], [1, 2], [5, 6]]
    (events.marks[0].sum() + events.covariates[0].values[0, 0]).backward()
    assert (marks.grad.flatten().tolist(), values.grad.tolist()) == ([0, 0, 1, 1, 0, 0, 0, 0], [0, 1])


def test_gaps_are_joined_and_hide_the_events_strictly_inside():
    events = Events.from_arrays([1, 2, 3, 5, 8], end=10, gaps=[(4, 5), (2, 4.5), (9, 1e30)]).with_gaps([(-3, 0.5)])
    assert events.gaps.tolist() == [[-3, 0.5], [2, 5], [9, 1e30]]
    assert events.scored().tolist() == [True, True, False, True, True]
    assert len(events.notes) == 1
    assert "1 of the 5" in events.notes[0]
    assert events.observed_time().tolist() == [5.5]
    assert replace(events, scored_from=floats([3])).observed_time().tolist() == [4]
    assert events.with_gaps([]).gaps_until(50).tolist() == events.gaps.tolist()


@pytest.mark.parametrize(
    ("text", "is_open"),
    [
        ("Mon-Fri 09:30-16:00", lambda day, hour: day < 5 and 9.5 <= hour < 16),
        ("22:00-02:30", lambda day, hour: hour >= 22 or hour < 2.5),
        ("01:30-12:00", lambda day, hour: 1.5 <= hour < 12),
        ("Wed 20:00-04:00", lambda day, hour: 68 <= 24 * day + hour < 76),
        ("sat-mon", lambda day, hour: day in (5, 6, 0)),
        ("Sun 18:00-Fri 17:00", lambda day, hour: not 113 <= 24 * day + hour < 162),
        (
            "Mon,Wed 8:00-12:00, 13:00-24:00; Sunday",
            lambda day, hour: day == 6 or (day in (0, 2) and hour >= 8 and hour // 1 != 12),
        ),
    ],
)
def test_opening_hours_follow_the_local_clock_through_summer_time(text, is_open):
    seconds = MARCH + 900 + 1800 * np.concatenate([np.arange(700), 11500 + np.arange(700)])
    events = Events.from_arrays(seconds / DAY, start=None, time_unit="d", gaps=f"{text} America/New_York")
    assert events.scored().tolist() == [is_open(t.weekday(), t.hour + t.minute / 60) for t in map(local, seconds)]
    assert events.time_zone == "America/New_York"
    early = Events.from_arrays(seconds[:9] / DAY, start=None, time_unit="d", gaps=f"{text} America/New_York")
    assert torch.equal(early.gaps_until(events.end), events.gaps)


def test_events_on_the_stroke_of_opening_and_closing_count_in_any_unit():
    seconds = MARCH + np.add.outer(DAY * np.arange(200), [34200, 57660]).ravel()
    events = Events.from_arrays(seconds, start=None, time_unit="s")
    for unit in ("ms", "min", "h", "d", "w"):
        assert events.in_unit(unit).with_gaps("09:30-16:01").scored().all()


def test_dates_and_opening_hours_mix():
    events = Events.from_arrays([], start=MARCH, end=MARCH + 7 * DAY, time_unit="s")
    events = events.with_gaps(["Mon-Fri 09:00-17:00 +01:00", ("2024-03-04", "2024-03-05 10:00"), "Sat 10:00-12:00"])
    assert events.observed_time().tolist() == [(40 + 2 - 8 - 1) * 3600]
    assert events.with_gaps("Sat-Sun").observed_time().tolist() == [2 * 3600]


def test_rows_at_matches_a_plain_search():
    rng = np.random.default_rng(1)
    names = np.array(["a", "b", "c"])
    events = Events.from_arrays([1, 2, 3], sequences=names, end=9)
    steps, owners = np.r_[0, 0, 0, rng.integers(0, 9, 20)], np.r_[0, 1, 2, rng.integers(0, 3, 20)]
    events = events.with_covariates(steps, rng.random(23), names[owners]).with_covariates(steps, rng.random((23, 2)))
    times, sequences = floats(rng.integers(-2, 22, 200) / 2), torch.tensor(rng.integers(0, 3, 200))
    for signal in events.covariates:
        expected = []
        for time, sequence in zip(times, sequences, strict=True):
            rows = [r for r in range(23) if signal.sequences is None or signal.sequences[r] == sequence]
            expected.append(max((r for r in rows if signal.times[r] <= time), default=rows[0]))
        assert signal.rows_at(times, sequences).tolist() == expected
    assert events.covariate_names == ["covariate", "covariate_1", "covariate_2"]


def test_runs_are_snapped_and_merged():
    times = 1.7e9 + np.array([1, 1.001, 1.002, 1.004, 1.005])
    events = Events.from_arrays(times, [1, 0, 1, 1, 1], [0, 0, 0, 0, 1], marks=[1, 2, 3, 4, 5])
    snapped, merged = events.snapped(0.001), events.merge_ties(0.001)
    assert snapped.times.tolist() == times[[0, 0, 0, 3, 4]].tolist()
    assert (snapped.types.tolist(), snapped.marks[:, 0].tolist()) == ([0, 1, 1, 1, 1], [2, 1, 3, 4, 5])
    assert (merged.types.tolist(), merged.marks[:, 0].tolist()) == ([0, 1, 1, 1], [2, 3, 4, 5])
    assert "5 rows became 4 events" in merged.notes[0]
    assert snapped.snapped(0.001) is snapped
    assert merged.merge_ties(0.001) is merged
    assert events.merge_ties() is events
    assert len(Events.from_arrays([]).merge_ties(1.0)) == 0


@pytest.mark.parametrize("zone", [None, "America/New_York", "Australia/Lord_Howe"])
@pytest.mark.parametrize(("unit", "seconds"), [("s", 1), ("d", DAY)])
def test_a_calendar_matches_the_wall_clock(zone, unit, seconds):
    hours = [0, 1.5, 2, 2.5, 9, 24]
    calendar = Calendar(DAY / seconds, floats(hours) * 3600 / seconds, zone, unit)
    grid = MARCH + 1800 * np.arange(48 * 260)
    clock = [local(t, ZoneInfo(zone or "UTC")) for t in grid]
    expected = np.searchsorted(hours, [t.hour + t.minute / 60 for t in clock], "right") - 1
    assert calendar.bins(floats(grid / seconds)).tolist() == expected.tolist()
    found = calendar.breakpoints(grid[0] / seconds, (grid[-1] + 1) / seconds)
    np.testing.assert_allclose(found * seconds, grid[1:][np.diff(expected) != 0], rtol=0, atol=1e-5)
    assert calendar.bins(found).tolist() == expected[1:][np.diff(expected) != 0].tolist()


def test_a_calendar_describes_its_bins():
    assert Calendar(168.0, floats([0, 105.5, 112, 168]), None, "h").describe(1, 2) == "Mon 09:30 to Mon 16:00 UTC"
    assert Calendar(1.0, floats([0, 1]), "Asia/Tokyo", "d").describe(0.25, 1.0) == "06:00 to 24:00 Asia/Tokyo"
    assert Calendar(10.0, floats([0, 4, 10])).describe(0, 1) == "0 to 4 of each period of 10"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: Events.from_arrays([1, 2], marks={"size": [1, None]}), "'size' is nan in row 1"),
        (lambda e: Events.from_arrays([1, 2], marks=[1, np.inf]), "inf in row 1"),
        (lambda e: Events.from_arrays([1, 2], marks=[1]), "one row for each event"),
        (lambda e: Events.from_arrays([1, 2], marks={}), "no columns"),
        (lambda e: Events.from_padded([[1, 2]], [[0, 0]], marks=[1, 2]), "shape of times"),
        (lambda e: Events.from_arrays([1, 2], gaps="Mon-Fri"), "need events with dates"),
        (lambda e: Events.from_arrays([1, 2], gaps=[("2024-01-01", "2024-01-02")]), "have no dates"),
        (lambda e: e.with_gaps((1, 2)), "A single gap"),
        (lambda e: e.with_gaps(3), "list of"),
        (lambda e: e.with_gaps([(2, 1)]), "later end"),
        (lambda e: e.with_gaps([(2, "soon")]), "Give a number"),
        (lambda e: e.with_gaps("Mon-Fri 9-5"), "Can't read"),
        (lambda e: e.with_gaps("09:00-17:00 Mon-Fri"), "days before"),
        (lambda e: e.with_gaps("09:00-25:00"), "not a time of day"),
        (lambda e: e.with_gaps("09:00-17:00 Mars/Olympus"), "no time zone"),
        (lambda e: e.with_gaps(""), "no days and no hours"),
        (lambda e: e.with_gaps("Mon").with_gaps("Tue"), "never open"),
        (lambda e: e.with_covariates([1], [1]), "after the window"),
        (lambda e: e.with_covariates([0, 0], [1, 1], [0, 2]), "no value for sequence 1"),
        (lambda e: e.with_covariates([0], [1], ["x"]), "no sequence 'x'"),
        (lambda e: e.with_covariates([0], [1], [3]), "0 .. 2"),
        (lambda e: e.with_covariates([0], {"own": [1]}), "not yet in use"),
        (lambda e: e.with_constants([1, 2]), "each sequence"),
        (lambda e: e.merge_ties(-1), "0 or more"),
    ],
)
def test_bad_input_is_named(full, call, message):
    with pytest.raises(InputError, match=message):
        call(full)
