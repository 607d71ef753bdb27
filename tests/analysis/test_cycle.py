"""Independent types that share a cause, such as a daily cycle, seem to excite each other until it is modelled."""

import math

import numpy as np
import pytest
import torch

from benchmarks.calibration import measure_planted
from memip_torch import Events, fit, simulate
from memip_torch.analysis import influence, uncertainty
from memip_torch.simulation.process import Process


def rush_hours(target, age):
    return 1 + 0.8 * torch.cos(2 * math.pi * (age - 9) / 24) + 0 * target


def test_a_shared_cycle_is_read_as_excitation_only_without_a_period():
    events = simulate(Process(3, lambda target, source, lag: 0 * lag, rush_hours, support=1.0), end=24.0 * 60)
    settings = {"rates": [0.5], "baseline_rates": [0.0], "link": "relu", "penalty": 1.0, "progress": False}
    without, cyclic = fit(events, **settings), fit(events, period=24, **settings)

    assert uncertainty(without).significant.all()
    assert influence(without.model).spectral_radius > 0.5
    sure = uncertainty(cyclic)
    assert sure.p_values.isfinite().all()
    assert not sure.significant.any()
    assert influence(cyclic.model).net.abs().max() < 0.15

    hours = torch.arange(24.0, dtype=torch.float64)
    lower, upper = sure.baseline_band(0, hours)
    assert ((lower < rush_hours(0, hours)) & (rush_hours(0, hours) < upper)).double().mean() > 0.8
    assert lower[9] > upper[21]


def test_the_same_holds_for_the_default_fit():
    events = simulate(Process(2, lambda target, source, lag: 0 * lag, rush_hours, support=1.0), end=24.0 * 30)
    assert uncertainty(fit(events, cycles=False, progress=False)).significant.any()
    for settings in {}, {"period": 24}:
        assert not uncertainty(fit(events, progress=False, **settings)).significant.any()


@pytest.mark.parametrize("name", ["opening_hours", "outages_repeated", "growth", "level_shift", "unequal_users"])
def test_the_default_fit_finds_the_planted_edge_and_not_the_common_cause(name):
    counts = measure_planted(name, range(1, 2))
    assert counts["found"] == 1
    assert counts["flagged"] <= 1  # a false-discovery rate of 5% lets one through in about a tenth of such logs
    if name in ("growth", "level_shift"):  # the layer follows these by slow kernels, unless it is told of the drift
        assert counts["covered"] == 1
        counts = measure_planted(name, range(1, 2), drift=True)
    assert counts["error"] < 0.08


@pytest.mark.parametrize("name", ["slowly_self_exciting", "bursty", "near_critical"])
def test_real_influence_is_not_explained_away(name):
    counts = measure_planted(name, range(1, 2))
    assert counts["found"] == counts["real"]
    assert counts["error"] < 0.12


@pytest.mark.parametrize("end", [None, 520.0])
def test_the_steps_of_a_process_are_edges_and_not_levels(end):
    random = np.random.default_rng(0)
    times = np.c_[random.uniform(0, 500, 200), random.exponential(1, (200, 2))].cumsum(1)
    events = Events.from_arrays(times.ravel(), np.tile([0, 1, 2], 200), np.repeat(np.arange(200), 3), end=end)
    result = fit(events, progress=False)
    sure, net = uncertainty(result), influence(result.model).net
    assert (sure.significant & (net > 0)).nonzero().tolist() == [[1, 0], [2, 1]]
    assert not ((net < sure.lower) | (net > sure.upper)).any()


def test_tied_groups_are_no_evidence_of_a_drift_or_an_edge():
    random = np.random.default_rng(0)
    # Independent types. Each event is recorded several times, on a coarse clock.
    times, types, rows = random.integers(0, 20_000, 1500), random.integers(0, 3, 1500), random.geometric(0.3, 1500)
    events = Events.from_arrays(times.repeat(rows), types.repeat(rows), end=20_000)
    result = fit(events, ties="keep", progress=False)
    assert "drift" not in result.chosen.get("features", [])
    assert not uncertainty(result).significant.any()
