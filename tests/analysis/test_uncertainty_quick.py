"""`max_lag`, on spike trains that NumPy draws: a shared drive with a few known effects on top."""

import numpy as np
import pytest
import torch

from memip_torch import Events, InputError, fit
from memip_torch.analysis import uncertainty
from memip_torch.analysis.inference.correlograms import Correlograms
from memip_torch.analysis.inference.quick import quick_p_values

END, MAX_LAG = 600.0, 0.01


def spike_trains(seed, units=8):
    """Waves of 20 ms reach each unit with a delay of its own. 0 excites 1, which excites 2, and 3 silences 4.

    5 excites 6 too, but slowly. Returns the events, and `[target, source]` for the quick effects.
    """
    random = np.random.default_rng(seed)
    waves = random.uniform(0, END, int(3 * END))
    trains = []
    for delay in random.uniform(0, 0.02, units):
        driven = np.repeat(waves, random.poisson(0.8, len(waves)))
        trains.append(np.r_[driven + random.normal(delay, 0.02, len(driven)), random.uniform(0, END, int(2 * END))])
    for source, target, share, lags in (0, 1, 0.4, (0.001, 0.003)), (1, 2, 0.4, (0.002, 0.004)):
        parents = np.repeat(trains[source], random.poisson(share, len(trains[source])))
        trains[target] = np.r_[trains[target], parents + random.uniform(*lags, len(parents))]
    trains[6] = np.r_[trains[6], trains[5] + random.exponential(0.1, len(trains[5]))]
    lags = trains[4][:, None] - trains[3]
    trains[4] = trains[4][~((lags > 0.001) & (lags < 0.006)).any(1)]
    times, types = np.concatenate(trains), np.repeat(np.arange(units), [len(train) for train in trains])
    inside, quick = (times > 0) & (times < END), torch.zeros(units, units, dtype=torch.bool)
    quick[[1, 2, 4], [0, 1, 3]] = True
    return Events.from_arrays(times[inside], types[inside], end=END), quick


def test_quick_edges_are_told_from_the_drive_from_a_chain_and_from_a_slow_edge():
    events, quick = spike_trains(0)
    result = fit(events, rates=[20.0, 300.0], baseline_rates=[0.0], penalty=1.0, objective="relaxed", progress=False)
    whole, sure = uncertainty(result), uncertainty(result, max_lag=MAX_LAG)
    assert whole.significant.double().mean() > 0.5
    assert "shared cause" in str(whole)
    assert "max_lag" in str(whole)
    assert (whole.max_lag, sure.max_lag) == (None, MAX_LAG)
    assert sure.significant.nonzero().tolist() == quick.nonzero().tolist()
    assert "shared cause" not in str(sure)
    with pytest.raises(InputError, match="max_lag must be"):
        uncertainty(result, max_lag=0)
    with pytest.raises(InputError, match="Too many pairs"):
        uncertainty(result, max_lag=100.0, max_work=1e8)


@pytest.mark.parametrize("tick", [None, 0.002])
def test_absent_edges_are_flagged_no_more_often_than_stated(tick):
    absent = []
    for seed in 1, 2, 3:
        events, quick = spike_trains(seed)
        if tick:
            events = Events.from_arrays((events.times / tick).floor() * tick, events.types, end=END)
        p_values = quick_p_values(Correlograms.of(events, MAX_LAG, 5e10), torch.ones_like(quick))
        assert (p_values[quick] < 1e-3).all()
        absent.append(p_values[~quick])
    assert (torch.cat(absent) < 0.05).double().mean() < 0.07
    assert torch.cat(absent).min() > 1e-4
    if tick:
        with pytest.raises(InputError, match="shorter than the step"):
            Correlograms.of(events, tick / 2, 5e10)


@pytest.mark.parametrize("max_lag", [0.005, 0.01, 0.02, 0.04])
def test_weak_synapses_are_found_whatever_the_max_lag(max_lag):
    """Each of ten units gives the next 45 spikes, some 2 to 8 ms later, where chance puts 35."""
    random = np.random.default_rng(0)
    trains = [random.uniform(0, END, 1800) for _ in range(11)]
    for source in range(10):
        parents = trains[source][:45]
        trains[source + 1] = np.r_[trains[source + 1], parents + 0.001 + random.gamma(2, 0.0015, len(parents))]
    events = Events.from_arrays(np.concatenate(trains), np.repeat(np.arange(11), [len(train) for train in trains]))
    p_values = quick_p_values(Correlograms.of(events, max_lag, 5e10), torch.ones(11, 11, dtype=torch.bool))
    true = torch.ones(10).diag(-1).bool()
    assert (p_values[true] < 0.005).sum() >= 8
    assert (p_values[~true] < 0.005).sum() <= 2


@pytest.mark.parametrize(("mean", "shape"), [(5, 1e6), (5, 1.0), (20, 3.0)])
def test_counts_that_vary_more_than_poissons_give_valid_tests_that_still_find_an_edge(mean, shape):
    absent, random = [], np.random.default_rng(0)
    for _ in range(8):
        counts = random.negative_binomial(shape, shape / (shape + mean), (4, 500))
        counts[1, 2:] += random.binomial(counts[0, :-2], 0.5)
        types, days = (x.ravel().repeat(counts.ravel()) for x in np.indices(counts.shape))
        correlograms = Correlograms.of(Events.from_arrays(days, types), 3.0, 5e10)
        p_values = quick_p_values(correlograms, torch.ones(4, 4, dtype=torch.bool))
        assert p_values[1, 0] < 1e-4
        absent.append(p_values.flatten()[torch.arange(16) != 4])
    assert (torch.cat(absent) < 0.05).double().mean() < 0.08
    assert torch.cat(absent).min() > 1e-4


def test_correlograms_count_every_pair_of_a_sequence():
    random = np.random.default_rng(0)
    times, types, sequences = random.uniform(0, 30, 200), random.integers(0, 3, 200), random.integers(0, 2, 200)
    counts = Correlograms.of(Events.from_arrays(times, types, sequences, end=30.0), 0.5, 5e10).counts
    paired = (sequences[:, None] == sequences) & ~np.eye(200, dtype=bool)
    for u, v in np.ndindex(3, 3):
        lags = (times[:, None] - times)[paired & (types[:, None] == u) & (types == v)]
        assert counts[u, v].tolist() == np.histogram(lags, 200, (-2.5, 2.5))[0].tolist()
