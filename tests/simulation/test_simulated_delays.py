"""Sharp delays in the samplers, the live state and the forecasts, against sums over all pairs of events."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from memip_torch import Events, HawkesExpBasis, InputError, simulate
from memip_torch.analysis import forecast
from memip_torch.analysis.forecasts.futures import future_counts, scene_ahead
from memip_torch.model.features.delays import Delays
from memip_torch.simulation.process import Process


def floats(*values):
    return torch.tensor(values, dtype=torch.float64)


# Type 0 acts evenly after 1 to 1.5, and type 1 after 3 to 3.5, a quarter of it in the first half.
DELAYS = Delays(floats([[1, 1.25, 1.5]], [[3, 3.25, 3.5]]), floats([[2, 2]], [[1, 3]]))
BASELINES, RATE = floats(0.5, 0.2), 0.7
SMOOTH, SHARP = floats([0.2, 0], [0.1, 0.1]), floats([0, 0.3], [0.6, 0])  # the integrals, [target, source]
SIGNS = floats([-1, 1], [1, -1])


def layer_with(smooth=SMOOTH, sharp=SHARP, baselines=BASELINES):
    layer = HawkesExpBasis(2, 1, RATE, features=[DELAYS]).requires_grad_(False)
    layer.X[..., 0] = torch.cat([baselines[:, None], RATE * smooth], 1)
    layer.feature_weights["delays"][..., 0] = sharp
    return layer


def brute_force(smooth, sharp):
    def kernel(target, source, lag):
        first = 2.0 * ((lag > 1) & (lag <= 1.5))
        second = 1.0 * ((lag > 3) & (lag <= 3.5)) + 2.0 * ((lag > 3.25) & (lag <= 3.5))
        exponential = smooth[target, source] * RATE * (-RATE * lag).exp()
        return exponential + sharp[target, source] * torch.where(source == 0, first, second)

    return Process(2, kernel, lambda target, age: BASELINES[target], support=20.0, step=0.1)


LINEAR = SMOOTH, SHARP
SIGNED = SMOOTH * SIGNS, SHARP - floats([0.4, 0], [0, 0.2])
CANCELLING = floats([0.2, 0], [-2, 0]), floats([-0.3, 0.1], [3.5, 0])


@pytest.mark.parametrize(
    ("kernels", "end", "sequences"),
    [(LINEAR, 3000, 1), (LINEAR, 10, 400), (SIGNED, 3000, 1), (SIGNED, 10, 400), (CANCELLING, 10, 400)],
)
def test_simulated_events_pass_time_rescaling(kernels, end, sequences):
    events = simulate(layer_with(*kernels), end, sequences)
    own, totals = brute_force(*kernels).compensator(events)
    rescaled = own + (totals.cumsum(0) - totals)[events.sequences, events.types]
    for u in range(2):
        assert stats.kstest(rescaled[events.types == u].diff(), "expon").pvalue > 1e-3
    assert ((events.counts() - totals.sum(0)).abs() < 4 * totals.sum(0).sqrt()).all()


def test_parents_act_after_their_delays():
    events, parents = simulate(layer_with(0 * SMOOTH), 10_000.0, parents=True)
    children = (parents >= 0).nonzero()[:, 0]
    causes = events.types[parents[children]]
    assert (events.types[children] == 1 - causes).all()
    assert (causes.bincount() / events.counts()).tolist() == pytest.approx([0.6, 0.3], abs=0.03)
    lags = events.times[children] - events.times[parents[children]]
    assert stats.kstest(lags[causes == 0], stats.uniform(1, 0.5).cdf).pvalue > 1e-3
    assert stats.kstest(lags[causes == 1], lambda s: np.interp(s, [3, 3.25, 3.5], [0, 0.25, 1])).pvalue > 1e-3
    with pytest.raises(InputError, match="parents=True needs"):
        simulate(layer_with(sharp=-SHARP), 10.0, parents=True)


def test_delays_that_explode_are_counted_in_the_spectral_radius():
    with pytest.raises(InputError, match=r"is 2: 1 or more"):
        simulate(layer_with(0 * SMOOTH, floats([2, 0], [0, 0])), 100.0, max_events=1000)


def test_the_live_state_follows_many_sequences_and_keeps_only_recent_events():
    smooth = SMOOTH * SIGNS
    layer = layer_with(smooth)
    events = simulate(layer, 30.0, 3)
    expected = torch.cat([rates for _, rates in brute_force(smooth, SHARP).intensities(events)])
    state = layer.state(events.until(10))
    for row in events.times.argsort()[int((events.times <= 10).sum()) :].tolist():
        time, sequence = events.times[row], events.sequences[row]
        torch.testing.assert_close(state.intensity(time)[sequence], expected[row], atol=1e-6, rtol=0)
        state.update(time, events.types[row], sequence)
    long = simulate(layer, 5000.0)
    assert len(layer.state(long)._after.lately(3.5)[0]) == (long.times >= long.times[-1] - 3.5).sum()


@pytest.mark.parametrize("sampler", ["clusters", "sweeps", "steps", "ogata"])
def test_futures_hold_what_is_left_of_the_delays_of_the_past(sampler):
    # The first event's delay is over, and the last one's is not yet due. Of the others, 3/4 and 1/2 are left.
    history = Events.from_arrays([1.0, 6.75, 8.75, 9.0], [0, 1, 0, 1], end=10)
    scene = scene_ahead(layer_with(SMOOTH * 0, SHARP * 4, BASELINES * 0), history, 0.9)
    counts = future_counts(replace(scene, sampler=sampler), 5000, 0, None)
    assert counts.double().mean(0).tolist() == pytest.approx([1.2 * 0.75, 2.4 * 0.5], rel=0.05)


def test_a_forecast_waits_for_a_timer():
    layer = layer_with(SMOOTH * 0, floats([0, 0], [2, 0]), BASELINES * 0)
    ahead = forecast(layer, Events.from_arrays([9.5], [0], end=10, num_types=2), 5)
    assert ahead.no_event == pytest.approx(np.exp(-2))
    assert ahead.next_time == pytest.approx(10.5 + np.log(2) / 4)
    assert ahead.next_type.tolist() == [0, 1]
    assert ahead.expected.tolist() == pytest.approx([0, 2], abs=0.15)
