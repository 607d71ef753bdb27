"""Cycles and periods, against the rates that the events were drawn from."""

from dataclasses import replace
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
import torch
from clusters import cascade

from benchmarks.causes import CAUSES, MONDAY
from memip_torch import Events, InputError
from memip_torch.estimation.rivals.cycles import find_cycle, find_period
from memip_torch.estimation.rivals.cycles.folding import Observed


def dated(times, types, days, **options):
    events = Events.from_arrays(MONDAY + times, types, start=MONDAY, end=MONDAY + days, time_unit="d", **options)
    return replace(events, dated=True)


def thinned(rate, days, count=5000, seed=0):
    """About `count` times and types. `rate` takes the days since a Monday, and the types."""
    rng = np.random.default_rng(seed)
    trial = rate(rng.uniform(0, days, 20_000), rng.integers(0, 3, 20_000)) * 1.0
    size = int(count * trial.max() / trial.mean())
    times, types = rng.uniform(0, days, size), rng.integers(0, 3, size)
    kept = rng.uniform(0, trial.max(), size) < rate(times, types)
    return times[kept], types[kept]


def hour(t):
    return t % 1 * 24


def market(t, _):
    return (t % 7 < 5) & (hour(t) >= 9.5) & (hour(t) < 16)


def wave(t, _):
    return 1 + 0.8 * np.cos(2 * np.pi * (t - 0.6))


def rush(t, _):
    return 1 + 8 * np.exp(-(((hour(t) - 8.25) / 0.3) ** 2)) + 4 * (np.abs(hour(t) - 17.5) < 0.5)


def error_of(cycle, rate):
    """The root mean square of the relative error, over events."""
    grid = (np.arange(10_080) + 0.5) / 1440
    bins = cycle.calendar.bins(torch.tensor(MONDAY + grid))
    found, truth = (cycle.heights * cycle.exposure)[bins].numpy(), rate(grid, 0) * 1.0
    found, truth = found / found.mean(), truth / truth.mean()
    return np.sqrt(np.mean((found - truth) ** 2 / np.maximum(found, truth)))


@pytest.mark.parametrize("days", [12, 26, 90])
def test_opening_hours_are_found_to_the_minute(days):
    cycle = find_cycle(dated(*thinned(market, days, 3000), days))
    assert cycle.notes[0].startswith(
        "Events occur only Mon-Fri 09:30 to 16:00 UTC; other times count as closed. The fit"
    )
    assert "cycles=False" in cycle.notes[0]
    closed = cycle.exposure < 1
    assert cycle.calendar.edges.diff()[~closed].sum() * 24 == pytest.approx(32.5)
    assert 0 < cycle.exposure.min() <= cycle.exposure[closed].max() < 0.001
    torch.testing.assert_close(cycle.heights, torch.ones_like(cycle.heights))


@pytest.mark.parametrize(("closed", "words"), [([6], "Mon-Sat"), ([4, 5], "Mon-Thu 09:00 to 17:00, Sun")])
def test_an_outage_does_not_hide_the_days_off(closed, words):
    def rate(t, _):
        return ~np.isin(t % 7 // 1, closed) & (hour(t) >= 9) & (hour(t) < 17) & ((t < 15.5) | (t > 24.5))

    assert f"only {words} 09:00 to 17:00 UTC" in find_cycle(dated(*thinned(rate, 42), 42)).notes[0]


def test_a_few_hundred_events_give_round_opening_hours():
    assert all("09:30 to 16:00" in find_cycle(dated(*thinned(market, 30, 300, seed), 30)).notes[0] for seed in range(3))


def test_the_bottom_of_a_deep_wave_is_not_closed():
    cycle = find_cycle(dated(*thinned(lambda t, _: (1 + np.cos(2 * np.pi * t)) ** 2, 40), 40))
    assert (cycle.exposure == 1).all()


def test_three_days_and_a_part_show_a_wave():
    assert all(error_of(find_cycle(dated(*thinned(wave, 3.4, seed=seed), 3.4)), wave) < 0.1 for seed in range(3))


def test_stragglers_set_the_exposure_of_closed_time():
    cycle = find_cycle(dated(*thinned(lambda t, _: np.where(hour(t) < 12, 1, 0.004), 50, 40_000), 50))
    assert cycle.exposure.min() == pytest.approx(0.004, rel=0.25)


@pytest.mark.parametrize(
    ("rate", "period", "count", "error"),
    [
        (wave, 1, 3000, 0.06),
        (wave, 1, 100_000, 0.025),
        (rush, 1, 3000, 0.15),
        (rush, 1, 100_000, 0.04),
        (lambda t, u: np.where(t % 7 < 5, rush(t, u), 0.5 * wave(t, u)), 7, 20_000, 0.08),
        (lambda t, u: wave(t, u) * (1 + t % 7 // 1 / 4), 7, 20_000, 0.06),
        (lambda t, _: 1 + 20 * (hour(t) % 1 < 1 / 60), 1, 10_000, 0.15),
        (lambda t, _: 1 + np.cos(2 * np.pi * t), 1, 20_000, 0.06),
    ],
)
def test_heights_follow_the_rate_despite_growth(rate, period, count, error):
    cycle = find_cycle(dated(*thinned(lambda t, u: rate(t, u) * 3 ** (t / 42), 42, count), 42))
    assert cycle.calendar.period == period
    assert error_of(cycle, rate) < error
    assert (cycle.exposure == 1).all()
    assert cycle.heights @ cycle.calendar.edges.diff() == pytest.approx(period)
    assert cycle.labels.unique().tolist() == list(range(int(cycle.labels.max()) + 1))
    assert cycle.labels.max() < 64
    assert "mix of types" not in cycle.notes[0]


def test_working_days_share_labels_and_weekends_have_their_own():
    cycle = find_cycle(dated(*thinned(lambda t, u: wave(t, u) * np.where(t % 7 < 5, 1, 0.4), 21), 21))
    noon = cycle.labels[cycle.calendar.bins(MONDAY + 0.5 + torch.arange(7.0, dtype=torch.float64))].tolist()
    assert noon == [noon[0]] * 5 + [noon[5]] * 2
    assert noon[0] != noon[5]


def test_the_note_names_the_busy_time():
    cycle = find_cycle(dated(*thinned(lambda t, _: np.where(t % 7 < 5, 1, 0.2), 35), 35))
    assert "weekly cycle" in cycle.notes[0]
    assert "highest from Mon 00:00 to Sat 00:00 UTC" in cycle.notes[0]


def test_rhythms_that_cancel_in_the_total_get_labels():
    events = dated(*thinned(lambda t, u: wave(t + u / 3, u), 30), 30)
    cycle = find_cycle(events)
    assert "The mix of types follows a daily cycle" in cycle.notes[0]
    assert (cycle.heights - 1).abs().max() < 0.1
    assert 40 <= cycle.labels.max() < 64
    assert find_period(events) == 1


def test_a_swarm_does_not_bend_the_heights():
    times, types = thinned(wave, 40)
    swarm = 17.1 + np.random.default_rng(1).exponential(0.03, 5000)
    assert error_of(find_cycle(dated(np.r_[times, swarm], np.r_[types, types[:1].repeat(5000)], 40)), wave) < 0.07


@pytest.mark.parametrize("given", [True, False])
def test_hours_follow_summer_time(given):
    times, types = thinned(lambda t, _: (hour(t) >= 9.5) & (hour(t) < 16), 140)
    zone = ZoneInfo("America/New_York")
    offsets = [datetime.fromtimestamp((MONDAY + t // 1 + 0.5) * 86400, zone).utcoffset().total_seconds() for t in times]
    events = dated(times - np.array(offsets) / 86400, types, 140)
    cycle = find_cycle(replace(events, time_zone=zone.key) if given else events)
    assert "only 09:30 to 16:00 America/New_York" in cycle.notes[0]
    assert len(cycle.notes) == 1 + (not given)


@pytest.mark.parametrize("given", [True, False])
@pytest.mark.parametrize("weekend", [1, 0.2])
def test_local_midnights_are_dates_and_not_opening_hours(given, weekend):
    times, types = thinned(lambda t, _: np.where(t % 7 < 5, 1, weekend), 700)
    zone = ZoneInfo("Europe/Rome")
    days = 1 + times // 1
    offsets = [datetime.fromtimestamp((MONDAY + day) * 86400, zone).utcoffset().total_seconds() for day in days]
    events = dated(days - np.array(offsets) / 86400, types, 702)
    cycle = find_cycle(replace(events, time_zone=zone.key) if given else events)
    if weekend == 1:
        assert cycle is None
    else:
        assert (cycle.calendar.period, cycle.exposure.min()) == (7, 1)
        assert cycle.heights.min() / cycle.heights.max() == pytest.approx(weekend, rel=0.2)


def test_stated_gaps_are_not_a_rhythm():
    assert find_cycle(dated(*thinned(market, 60), 60, gaps="Mon-Fri 09:30-16:00")) is None
    rate = lambda t, u: market(t, u) * np.where(hour(t) < 10, 4, 1)  # noqa: E731
    cycle = find_cycle(dated(*thinned(rate, 60), 60, gaps="Mon-Fri 09:30-16:00"))
    early, late = cycle.heights[cycle.calendar.bins(MONDAY + torch.tensor([9.7, 13], dtype=torch.float64) / 24)]
    assert early / late == pytest.approx(4, rel=0.15)
    assert (cycle.exposure == 1).all()


@pytest.mark.parametrize("ticks", [1, 24, 96])
def test_a_coarse_clock_is_not_a_rhythm(ticks):
    def rounded(rate):
        times, types = thinned(rate, 200)
        return dated(np.floor(times * ticks) / ticks, types, 200)

    flat = rounded(lambda t, _: 1 + 0 * t)
    assert (find_cycle(flat), find_period(flat)) == (None, None)
    cycle = find_cycle(rounded(lambda t, u: wave(t, u) * np.where(t % 7 < 5, 1, 0.3)))
    torch.testing.assert_close(cycle.calendar.edges * ticks, (cycle.calendar.edges * ticks).round())
    assert (cycle.calendar.period, cycle.exposure.min()) == (7, 1)


@pytest.mark.parametrize(
    ("branching", "lags"),
    [
        (0.97, lambda rng, n: rng.exponential(0.01, n)),
        (0.95, lambda rng, n: 1e-4 * rng.pareto(0.25, n)),
        (0.8, lambda rng, n: rng.gamma(30, 0.2 / 30, n)),
    ],
)
def test_bursts_and_echoes_are_not_a_rhythm(branching, lags):
    for seed, days in enumerate([4, 10, 15, 30, 100, 1000] * 2):
        events = dated(*cascade(seed, days, branching, lags), days)
        assert (find_cycle(events), find_period(events)) == (None, None)


def test_a_nearly_regular_process_has_no_period():
    for shape in (3, 30, 100):
        assert find_period(Events.from_arrays(np.random.default_rng(shape).gamma(shape, size=5000).cumsum())) is None


@pytest.mark.parametrize("name", CAUSES)
def test_each_cause_is_told_from_the_others(name):
    planted = CAUSES[name](3)
    assert (planted.integrals > 0).sum() == 1
    assert 3000 <= len(planted.events) <= 8000
    cyclic = any(word in name for word in ("opening", "rush", "daily", "weekends"))
    events = replace(planted.events, dated=True, time_unit="d").merge_ties()
    assert (find_cycle(events) is not None) == cyclic
    # Four or five weeks are too few cycles for a line in the spectrum.
    assert find_period(events) in ((None, 7) if name == "weekends" else (1, 7) if cyclic else (None,))


@pytest.mark.parametrize("rate", [wave, rush, lambda t, _: 1 + 30 * (hour(t) < 0.3)])
def test_the_fundamental_is_found_and_rounded_only_if_that_fits(rate):
    times, types = thinned(rate, 60)
    assert find_period(Events.from_arrays(times * 24, types, end=60 * 24)) == 24
    events = Events.from_arrays(times * 24.137, types, end=60 * 24.137)
    period = find_period(events)
    assert abs(period / 24.137 - 1) * 60 < 0.05
    assert "a cycle with period 24.1" in find_cycle(events, period).notes[0]
    assert find_cycle(events) is None


def test_a_period_is_found_beside_a_trend_and_from_its_harmonics_alone():
    def period_of(rate, days):
        return find_period(Events.from_arrays(*thinned(rate, days, 3000), end=days))

    assert period_of(lambda t, _: (1 + 0.5 * np.cos(2 * np.pi * t)) * 10 ** (t / 25), 25) == 1
    period = period_of(lambda t, _: 1.5 + np.cos(4 * np.pi * t) + 0.5 * np.cos(6 * np.pi * t), 40)
    assert period == pytest.approx(1, abs=0.002)


def test_undated_hours_give_the_week():
    times, types = thinned(market, 28)
    events = Events.from_arrays(times * 24, types, end=28 * 24)
    assert find_period(events) == 168
    assert (
        "only 9.5 to 16, 33.5 to 40, 57.5 to 64, 81.5 to 88, 105.5 to 112 of each" in find_cycle(events, 168).notes[0]
    )


def test_short_sequences_confirm_a_given_period():
    times, types = thinned(wave, 100)
    cycle = find_cycle(Events.from_arrays(times % 1, types, times // 1, end=1), 1.0)
    assert error_of(cycle, wave) < 0.06


def test_neither_the_unit_nor_the_default_device_matters():
    events = dated(*thinned(lambda t, u: market(t, u) * rush(t - 0.1, u), 90), 90)
    expected = find_cycle(events)
    with torch.device("meta"):
        cycle, period = find_cycle(events.in_unit("ms")), find_period(events.in_unit("h"))
    torch.testing.assert_close(cycle.calendar.edges / 86_400_000, expected.calendar.edges)
    torch.testing.assert_close(cycle.heights, expected.heights)
    assert (cycle.notes, period) == (expected.notes, 168)


def test_exposure_matches_a_fine_grid():
    start, end = np.array([0.3, 2.2, 5.0]), np.array([7.7, 4.1, 11.35])
    events = Events.from_arrays(np.linspace(1, 2, 60), None, [0] * 60, start, end, gaps=[(3.05, 5.5)])
    cells, firsts = np.array([0, 0.2, 0.7, 1]), np.array([0.0, 1, 4])
    grid = (np.arange(120_000) + 0.5) / 10_000
    at_risk = ((grid[:, None] > start) & (grid[:, None] < end)).sum(1) * ((grid < 3.05) | (grid > 5.5))
    expected = np.histogram2d(grid // 2, grid / 2 % 1, [[*firsts, 9], cells], weights=at_risk / 20_000)[0]
    np.testing.assert_allclose(
        Observed.of(events).exposure(2.0, torch.tensor(cells), torch.tensor(firsts)), expected, atol=1e-9
    )


@pytest.mark.parametrize(
    "times", [[], [1.0], [2.0] * 100, [1.0, 2.0] * 50, np.linspace(0, 1e-3, 100), np.arange(1, 99)]
)
def test_degenerate_events_have_no_cycle(times):
    events = dated(np.array(times, float), None, 100)
    assert (find_cycle(events), find_period(events)) == (None, None)
    with pytest.raises(InputError, match="positive"):
        find_cycle(events, 0.0)
