"""Spread ties and repeated rows are undone, and honest clocks and quick effects are left alone."""

import numpy as np
import pytest
import torch
from clusters import cascade

from benchmarks.causes import CAUSES
from memip_torch import Events
from memip_torch.estimation.rivals.ties import Ties, find_ties

UNIX = 1.7e9


def log(times, types=None):
    return Events.from_arrays(UNIX + times, types, start=None, time_unit="s")


def mended(events):
    ties = find_ties(events)
    assert len(ties.notes) == (ties.snap > 0) + ties.merge
    assert all('ties="keep"' in note for note in ties.notes)
    return events.merge_ties(ties.snap) if ties.merge else events.snapped(ties.snap)


def places(groups):
    """Each row's place in its run of equal, sorted values."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)


@pytest.mark.parametrize(
    ("tick", "delays"),
    [
        (1.0, [0]),
        (1e-3, [0]),
        (None, [0]),
        (1e-3, [0, 1e-3, 2e-3]),
        (1e-3, [1e-3]),
        (1e-6, [5e-4]),
        (None, [1e-5]),
        (1.0, [1e-3]),
    ],
)
@pytest.mark.parametrize("unit", ["s", "d"])
def test_several_rows_become_one_event(tick, delays, unit):
    rng = np.random.default_rng(0)
    times, types = np.sort(rng.uniform(0, 3e4, 1500)), rng.integers(0, 2, 1500)
    times = times if tick is None else np.floor(times / tick) * tick
    orders = np.arange(1500).repeat(rng.geometric(0.4, 1500))
    waited = rng.choice(delays, len(orders)).cumsum()
    events = log(times[orders] + waited - waited[np.searchsorted(orders, orders)], types[orders])
    assert len(mended(events.in_unit(unit))) == pytest.approx(len(log(times, types).merge_ties()), abs=3)


@pytest.mark.parametrize(
    "spread",
    [
        lambda rng, times: 1e-3 * places(times),
        lambda rng, times: 1e-6 * places(times),
        lambda rng, times: 0.02 * places(times),
        lambda rng, times: rng.uniform(0, 1e-3, len(times)),
        lambda rng, times: rng.uniform(-0.02, 0.02, len(times)),
    ],
)
def test_spread_ties_are_tied_again_and_not_merged(spread):
    times, types = cascade(0, 2e4, 0.6, lambda rng, n: rng.exponential(3, n))
    times, types = np.floor(np.sort(times)), types[times.argsort()]
    events = mended(log(times + spread(np.random.default_rng(1), times), types))
    assert (len(events), events.num_ties) == (len(times), log(times, types).num_ties)
    np.testing.assert_allclose(events.times - UNIX, times, atol=0.021)


@pytest.mark.parametrize(
    ("tick", "lag"), [(None, 1e-4), (1e-6, 1e-3), (1e-3, 1e-3), (1e-3, 5e-4), (1, 2), (1, 1e3), (60, 100)]
)
def test_honest_processes_are_left_alone(tick, lag):
    for seed in range(5):
        times, types = cascade(seed, 2e4, 0.7, lambda rng, n: rng.exponential(lag, n))
        assert find_ties(log(times if tick is None else np.floor(times / tick) * tick, types)) == Ties()


def test_schedules_sessions_and_fixed_delays_are_left_alone():
    rng = np.random.default_rng(0)
    days, calls = 86400.0 * np.arange(60)[:, None], rng.uniform(0, 1e6, 1000)
    for events in (
        log(np.arange(500.0)),
        log((days + np.arange(100)).ravel()),
        log((days + rng.uniform(0, 3600, (60, 50))).ravel()),
        log(np.r_[calls, calls + 5], np.arange(2000) // 1000),
        log(np.zeros(100)),
        log(np.zeros(0)),
    ):
        assert find_ties(events) == Ties()


@pytest.mark.parametrize("name", CAUSES)
def test_only_the_causes_with_ties_have_them(name):
    for seed in range(2):
        events = CAUSES[name](seed).events
        with torch.device("meta"):
            ties = find_ties(events)
        assert (ties.merge, ties.snap > 0) == ("repeated" in name, "spread" in name)
