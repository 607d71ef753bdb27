"""Kernels that are too sharp for exponentials, on logs drawn from the cluster representation."""

from functools import partial
from itertools import product

import numpy as np
import pytest
import torch
from processes import exact
from scipy import special, stats

from benchmarks.logs import random_events
from benchmarks.random_logs import Log
from memip_torch import Events, fit
from memip_torch.analysis import influence, uncertainty
from memip_torch.estimation.delays import _block_starts
from memip_torch.estimation.selection.rule import MARGIN

pytestmark = pytest.mark.filterwarnings("error::memip_torch.FitWarning")

EFFECTS = np.array([[0, 0, 0], [0.7, 0, 0], [0, 0.6, 0]])


def chain(first, second, tick=0.0):
    """Type 0 sets off 1, which sets off 2. The lags from 0 to 2 have a peak too, which is only an echo."""
    lags = {(1, 0): first, (2, 1): second}
    return Log({}, EFFECTS, lags, np.array([0.3, 0.1, 0.1]), np.ones_like, 3000.0, 1, tick)


TIMERS = chain(stats.norm(2.0, 0.05), stats.uniform(1.0, 0.5))


@pytest.fixture(scope="module")
def timers():
    return fit(random_events(TIMERS, 0)[0])


def test_timers_are_drawn_and_score_nearly_as_the_truth(timers):
    heights = timers.model.kernel([0.5, 1.25, 2.0, 3.25]).detach()
    assert heights[1, 0].tolist() == pytest.approx([0, 0, 0.7 * stats.norm(0, 0.05).pdf(0), 0], abs=0.05, rel=0.2)
    assert heights[2, 1].tolist() == pytest.approx([0, 0.6 / 0.5, 0, 0], abs=0.05, rel=0.1)
    test = random_events(TIMERS, 1)[0]
    truth = TIMERS.log_likelihood(test.times.numpy(), test.types.numpy(), test.sequences.numpy())
    assert 0 < (truth - exact(timers.model, test)) / len(test) < 0.04


def test_an_echo_is_no_edge_and_the_intervals_hold(timers):
    sure, real = uncertainty(timers), torch.from_numpy(EFFECTS > 0)
    assert sure.significant.equal(real)
    lower, upper = influence(timers.model, timers.events).effect_bounds(sure)
    assert (lower[real] < torch.tensor([0.7, 0.6])).all()
    assert (upper[real] > torch.tensor([0.7, 0.6])).all()
    assert (upper - lower)[real].max() < 0.25
    lower, upper = sure.kernel_band(2, 1, [1.25, 2.0])
    assert 1.0 < lower[0] < 1.2 < upper[0] < 1.4
    assert upper[1] < 0.1


def test_a_twin_gets_the_same_delays(timers):
    events = timers.events
    twin = Events.from_arrays(1e6 + 60 * events.times, 2 - events.types, start=1e6, end=1e6 + 60 * 3000)
    lags = torch.linspace(0.01, 4, 57, dtype=torch.float64)
    found = 60 * fit(twin, memory_budget=1e6).model.kernel(60 * lags).flip(0, 1)
    torch.testing.assert_close(found, timers.model.kernel(lags), atol=1e-3, rtol=1e-3)


def test_a_delay_on_a_coarse_clock_keeps_its_size():
    result = fit(random_events(chain(stats.norm(2.0, 0.05), stats.norm(1.0, 0.05), tick=0.25), 0)[0])
    assert result.model.delays is not None
    assert influence(result.model, result.events).effect.numpy() == pytest.approx(EFFECTS, abs=0.06)


def test_smooth_kernels_get_no_delays():
    assert fit(random_events(chain(stats.expon(scale=0.5), stats.lognorm(1.0)), 0)[0]).model.delays is None


@pytest.mark.parametrize(
    "settings", [{"order": 2}, {"link": "exp"}, {"mask": np.eye(3)}, {"rates": [1.0], "penalty": 1.0}]
)
def test_a_form_that_the_caller_gave_gets_no_delays(timers, settings):
    assert fit(timers.events, **settings).model.delays is None


def test_delays_stay_positive_if_asked(timers):
    model = fit(timers.events, nonnegative=True).model
    assert model.delays is not None
    assert model.kernel(torch.linspace(0, 5, 200)).min() >= -1e-9


def test_a_fitted_layer_can_be_trained_further(timers):
    layer = timers.model
    assert layer.delays is not None
    events = timers.events.until(200.0)
    weights = torch.ones_like(events.times, requires_grad=True)
    slopes = torch.autograd.grad(layer.log_likelihood(events, weights=weights), [weights, *layer.parameters()])
    assert all(slope.isfinite().all() and slope.any() for slope in slopes)
    assert not any(x.is_inference() for x in (layer.delays.lags, layer.delays.heights, *layer.state_dict().values()))


@pytest.mark.parametrize("numbers", [1 << 19, 1000])
def test_the_steps_are_the_best_of_all_partitions(numbers, small_cache):
    small_cache(numbers)
    random = np.random.default_rng(0)
    exposure = random.uniform(1, 3, (5, 8))
    counts = random.poisson(exposure * random.choice([0, 3, 12], (5, 8))).astype(float)

    def fits(row, opens):
        inside, time = (np.add.reduceat(x[row], np.flatnonzero(opens)) for x in (counts, exposure))
        return (special.xlogy(inside, inside / time) - MARGIN).sum()

    partitions = [(True, *rest) for rest in product([False, True], repeat=7)]
    expected = [list(max(partitions, key=partial(fits, row))) for row in range(5)]
    assert _block_starts(torch.tensor(counts), torch.tensor(exposure)).tolist() == expected
