"""Rows that stand for several events."""

from datetime import date, timedelta

import numpy as np
import pytest
import torch
from test_read_tables import rows

from memip_torch import FitWarning, InputError, fit, read_events
from memip_torch.errors import TooLargeError
from memip_torch.estimation.clock import clock_step
from memip_torch.estimation.rivals.ties import find_ties

CASES = [2, 0, 1, 4, 0, 0, 7, 3, 1, 0, 5, 2]
DAYS = [date(1970, 1, 1) + timedelta(day) for day in range(400)]


def table(header, times=DAYS, cells=CASES):
    return "".join([header, *(f"{time},{cell}\n" for time, cell in zip(times, cells, strict=False))])


def test_counts_give_the_events_and_the_fit_of_their_line_list():
    random, cases = np.random.default_rng(0), [3]
    for _ in range(150):
        cases.append(int(random.poisson(1.5 + 0.6 * cases[-1])))
    cases.append(1)
    counted = read_events({"date": DAYS[: len(cases)], "cases": cases}, counts="cases", time_unit="d")
    listed = read_events({"date": np.repeat(DAYS[: len(cases)], cases).tolist()}, time_unit="d")
    for name in ("times", "types", "sequences", "start", "end"):
        assert torch.equal(getattr(counted, name), getattr(listed, name))
    assert counted.tick == clock_step(listed) == 1
    ours, theirs = (fit(events, order=1, progress=False) for events in (counted, listed))
    assert torch.equal(ours.model.X, theirs.model.X)


def test_the_window_keeps_the_zeros_and_the_step_is_the_tick(read):
    events = read("week,n\n100,0\n101,2\n102,0\n103,0\n104,1\n105,0\n", counts="n", time_unit="w")
    assert (events.times.tolist(), events.start.item(), events.end.item()) == ([101, 101, 104], 100, 105)
    assert (clock_step(events), clock_step(events.in_unit("d")), clock_step(events.until(102))) == (1, 7, 1)
    assert read("time,n\n0.13,2\n1.7,1\n2.03,3\n9.9,1\n", counts="n").tick is None


def test_several_columns_are_types_and_a_long_table_has_its_own(read):
    wide = read("day,south,north\n1,2,0\n2,1,1\n", counts=["south", "north"])
    assert rows(wide) == [(None, 1, "south"), (None, 1, "south"), (None, 2, "south"), (None, 2, "north")]
    text = "day,site,kind,ill,dead,size\n2,x,b,1,0,5\n1,x,a,0,2,6\n7,y,a,0,0,7\n9,y,a,1,0,8\n"
    long = read(text, counts=["ill", "dead"], sequence="site", marks="size")
    assert rows(long) == [("x", 1, "a/dead"), ("x", 1, "a/dead"), ("x", 2, "b/ill"), ("y", 9, "a/ill")]
    assert (long.start.tolist(), long.end.tolist()) == ([1, 7], [2, 9])
    assert (long.mark_names, long.marks.tolist()) == (["size"], [[6], [6], [5], [8]])


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (table("date,cases\n"), "cases"),
        (table("date,burglaries\n", DAYS[::7]), "burglaries"),
        (table("date,sold\n", [date(2020, month, 1) for month in range(1, 13)]), "sold"),
        (table("date,n\n", [DAYS[day * day] for day in range(12)]), "n"),  # days with none are left out
        (table("date,area,ill\n", [f"{day},{area}" for day in DAYS for area in "ab"], CASES * 2), "ill"),
        (table(""), "column_2"),
    ],
    ids=["days", "weeks", "months", "no zeros", "long", "no header"],
)
def test_counts_are_never_taken_for_single_events(read, text, name):
    with pytest.raises(InputError, match=f"counts='{name}'"):
        read(text)
    copies = 2 if name == "ill" else 1
    assert len(read(text, counts=name)) == copies * sum(CASES)
    assert len(read(text, counts=False)) == copies * len(CASES)


@pytest.mark.parametrize(
    "text",
    [
        table("date,age\n", sorted(DAYS[:11] + DAYS[:1])),
        table("date,number\n", cells=range(12)),
        table("date,type\n"),
        table("date,price\n", cells=[x + 0.5 for x in CASES]),
        table("time,count\n", [x**1.5 for x in range(12)]),
    ],
)
def test_events_beside_other_numbers_stay_events(read, text):
    assert len(read(text)) == 12


def test_the_ties_of_counts_are_never_merged():
    days = np.cumsum(np.random.default_rng(0).integers(1, 30, 300))
    assert find_ties(read_events({"time": np.repeat(days, 6)})).merge
    source = {"time": days, "sold": np.full(300, 6)}
    assert not find_ties(read_events(source, counts="sold")).merge
    with pytest.raises(InputError, match="read as counts"):
        read_events(source, counts="sold", merge_ties=True)


@pytest.mark.parametrize(("cell", "message"), [("-3", "count -3"), ("1.5", "count 1.5"), ("", "no count")])
def test_a_bad_count_is_refused_or_its_step_is_noted(read, cell, message):
    text = table("date,cases\n", cells=[1, 2, cell, 4])
    with pytest.raises(InputError, match=f"Line 4 has (the )?{message}"):
        read(text, counts="cases")
    assert "1 step(s) have no row" in " ".join(read(text, counts="cases", skip_bad_rows=True).notes)


def test_counts_by_a_group_that_was_missed_are_warned_of(read):
    text = table("date,zip,cases\n", [f"{day},{code}" for day in DAYS for code in (101, 205)], CASES * 2)
    with pytest.warns(FitWarning, match="counts='cases'"):
        read(text)


def test_months_are_a_step(read):
    text = table("month,cases\n", [f"1970-{month:02}" for month in range(1, 13)])
    events = read(text, counts="cases", time="month", time_format="%Y-%m", time_unit="d")
    assert (len(events), events.tick, events.end.item()) == (sum(CASES), 31, 334)


def test_counts_may_group_their_thousands(read):
    text = table("date,sold\n", cells=['"1,200"', *CASES])
    with pytest.raises(InputError, match="counts='sold'"):
        read(text)
    assert len(read(text, counts="sold")) == 1200 + sum(CASES)


def test_a_running_total_is_pointed_out(read):
    with pytest.warns(FitWarning, match="'cases' never falls"):
        read(table("date,cases\n", cells=np.cumsum(CASES * 2)), counts="cases")


def test_a_huge_total_is_refused_and_its_way_out_works(read):
    text = table("date,views\n", cells=[1, 2, 10**13])
    with pytest.raises(TooLargeError, match="10,000,000,000,003 events.*crop=True"):
        read(text, counts="views")
    assert len(read(text, counts="views", end="1970-01-02", crop=True)) == 3
