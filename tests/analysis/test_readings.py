"""Where slow influence and a drift can't be told apart, the layer predicts and the claims hold in both readings."""

import numpy as np
import pytest
import torch

from benchmarks.causes import CAUSES
from memip_torch import Events, HawkesExpBasis, fit, simulate
from memip_torch.analysis import influence, uncertainty


def outbreak(seed, end=240.0):
    """Five cases from outside. Each case infects 1.8 others at first, and 0.6 later, after about 12 days."""
    generator = np.random.default_rng(seed)
    generations = [generator.uniform(0, 5, 5)]
    while len(parents := generations[-1]):
        later = parents.repeat(generator.poisson(np.where(parents < 90, 1.8, 0.6)))
        later = later + generator.gamma(4, 3, len(later))
        generations.append(later[later < end])
    return Events.from_arrays(np.concatenate(generations), end=end)


@pytest.mark.parametrize("share", [0.6, 1.0])
def test_an_outbreak_keeps_its_contagion_wherever_it_is_cut(share):
    events = outbreak(0)
    events = events.until(events.times[int(share * len(events)) - 1] + 1e-6)
    result = fit(events)
    sure, table = uncertainty(result), influence(result.model, events)
    lower, upper = table.effect_bounds(sure)
    assert "features" not in result.chosen
    assert table.branching_ratio > 0.8
    assert sure.undecided.item() != sure.significant.item()
    assert lower < 0.3 < table.effect <= upper
    assert "span both readings" in str(sure)

    times = torch.linspace(0, float(events.end), 20, dtype=torch.float64)
    for band, curve in (
        (sure.baseline_band(0, times), result.model.baseline(times)[0]),
        (sure.kernel_band(0, 0, times[1:]), result.model.kernel(times[1:])[0, 0]),
    ):
        assert ((band[0] - 1e-12 <= curve) & (curve <= band[1] + 1e-12)).all()


def test_a_wave_of_independent_events_is_undecided_but_for_the_stated_rate_of_errors():
    waves = (np.random.default_rng(seed).gamma(4, 25, 2000) for seed in range(8))
    verdicts = [uncertainty(fit(Events.from_arrays(times[times < 250], end=250.0))) for times in waves]
    assert all(sure.undecided.item() != sure.significant.item() for sure in verdicts)
    assert sum(sure.significant.item() for sure in verdicts) <= 1


def test_the_caller_can_take_either_side():
    events = outbreak(0)
    steady, drifting = fit(events, drift=False), fit(events, drift=True)
    assert (uncertainty(steady).significant.item(), uncertainty(steady).undecided.item()) == (True, False)
    assert drifting.chosen["features"] == ["drift"]
    assert not uncertainty(drifting).undecided.item()


def test_under_a_shared_trend_only_the_planted_edge_is_significant():
    planted = CAUSES["growth"](3)
    sure, truth = uncertainty(fit(planted.events)), torch.from_numpy(planted.integrals)
    assert sure.significant.equal(truth != 0)
    assert not (sure.undecided & sure.significant).any()
    assert ((sure.lower <= truth) & (truth <= sure.upper)).all()


def test_quick_influence_under_a_steady_baseline_has_one_reading():
    truth = HawkesExpBasis(1, order=1, alpha=5.0)
    truth.X.data[0, :, 0] = torch.tensor([0.5, 2.5])
    sure = uncertainty(fit(simulate(truth, 3000.0)))
    assert (sure.significant.item(), sure.undecided.item()) == (True, False)
    assert 0.42 < sure.lower < 0.5 < sure.upper < 0.6
