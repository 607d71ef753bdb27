"""Independent types that share a daily cycle look as though they excite each other, until the cycle is modelled."""

import math

import torch

from memip_torch import fit, simulate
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
