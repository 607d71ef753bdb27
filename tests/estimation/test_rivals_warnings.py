"""The plain model's warnings, and the search for jumps in the rate."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch

from benchmarks.causes import CAUSES, HAWKES
from memip_torch import Events, fit
from memip_torch.estimation.rivals.cycles import find_cycle
from memip_torch.estimation.rivals.outages import without_long_outages
from memip_torch.estimation.rivals.shifts import find_shifts
from memip_torch.estimation.rivals.steps import are_steps


def plain(planted, **settings):
    return fit(
        planted.events, rates=[1 / planted.time_scale], penalty=1.0, objective="relaxed", progress=False, **settings
    )


@pytest.mark.parametrize(
    ("cause", "words"),
    [
        ("repeated_rows", "repeats of one event"),
        ("spread_ties", "spread apart"),
        ("daily_cycle", "daily or weekly cycle"),
        ("opening_hours", "closing hours"),
        ("outages", "no event from"),
        ("growth", "trend"),
        ("unequal_users", "busier than others"),
    ],
)
def test_a_plain_fit_stays_plain_and_warns(cause, words):
    planted = CAUSES[cause](0)
    result = plain(planted)
    assert "features" not in result.chosen
    assert len(result.events) == len(planted.events)
    assert callable(vars(result)["notes"])  # the fit has not paid for the checks
    (warning,) = (note for note in pickle.loads(pickle.dumps(result)).notes if "plain model" in note)
    assert words in warning


def test_no_warning_of_what_the_caller_has_ruled_out():
    assert not any("trend" in note for note in plain(CAUSES["growth"](0), drift=False).notes)


@pytest.mark.parametrize("name", HAWKES)
def test_true_influence_raises_no_warning(name):
    for seed in 1, 10, 13:
        planted = HAWKES[name](seed)
        assert not any("plain model" in note for note in plain(planted).notes)


@pytest.mark.parametrize("name", ["self_exciting", "slowly_self_exciting", "short_sequences"])
def test_moderate_influence_is_not_taken_for_a_jump(name):
    """Violent bursts can be. The drift then merely has a knot that it does not need."""
    assert [len(find_shifts(HAWKES[name](seed).events, None)) for seed in (1, 10, 13)] == [0, 0, 0]


def test_a_jump_is_found_where_it_is():
    random = np.random.default_rng(0)
    times = np.r_[random.uniform(0, 1000, 2000), random.uniform(371, 1000, 2500)]
    assert find_shifts(Events.from_arrays(times, end=1000.0), None).tolist() == pytest.approx([371], abs=2)


def test_a_long_outage_is_a_gap_before_closed_days_are_looked_for():
    times = np.random.default_rng(0).uniform(0, 84, 3000)
    times = times[(times % 7 < 6) & ((times < 20) | (times > 55))]
    events = replace(Events.from_arrays(times, end=84.0, time_unit="d"), dated=True)
    apart = without_long_outages(events, None)
    assert apart.gaps.tolist() == [pytest.approx([20, 56], abs=0.2)]
    cycle = find_cycle(apart)
    assert cycle.calendar.edges.diff()[cycle.exposure < 1].sum().item() == pytest.approx(1, abs=0.05)


def test_steps_that_come_once_are_told_from_events_that_recur():
    generator, cases = torch.Generator().manual_seed(0), torch.arange(900) // 3
    times = torch.rand(300, 3, generator=generator).cumsum(1).flatten()
    assert are_steps(Events.from_arrays(times, torch.arange(900) % 3, cases))
    assert not are_steps(
        Events.from_arrays(times, torch.randint(3, (900,), generator=generator), cases, start=0, end=3)
    )
