import math
from dataclasses import replace

import pytest
import torch
from scipy import integrate, stats

from memip_torch.analysis.forecasting import forecast
from memip_torch.analysis.futures import scene_ahead
from memip_torch.errors import InputError
from memip_torch.events import Events
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.simulation.simulate import continuations, simulate


def layer_with(X, **settings):
    X = torch.tensor(X, dtype=torch.float64)
    layer = HawkesExpBasis(len(X), X.shape[2], **settings)
    layer.X.data.copy_(X)
    return layer


SIGNED = [[[1.0, 2.0], [1.5, -4.0], [0.5, 0.2]], [[0.8, -1.5], [-0.7, 0.0], [-0.5, 1.8]]]
HISTORY = Events.from_arrays([5.1, 5.4, 5.5], [1, 1, 0], start=5, end=5.5)


def test_a_poisson_forecast_matches_closed_forms():
    layer = layer_with([[[3.0], [0], [0]], [[1.0], [0], [0]]], type_names=["buy", "sell"], time_unit="h")
    result = forecast(layer, replace(HISTORY, dated=True), 10, num_samples=4000, level=0.9)
    assert result.expected.tolist() == pytest.approx([30, 10], rel=0.02)
    assert result.lower.tolist() == pytest.approx(stats.poisson.ppf(0.05, [30, 10]), abs=1)
    assert result.upper.tolist() == pytest.approx(stats.poisson.ppf(0.95, [30, 10]), abs=1)
    assert result.next_type.tolist() == pytest.approx([0.75, 0.25])
    assert result.next_time == pytest.approx(5.5 + math.log(2) / 4)
    assert result.next_time_interval == pytest.approx([5.5 - math.log(q) / 4 for q in (0.95, 0.05)])
    assert all(text in repr(result) for text in ("buy", "90% interval", "10 h after 1970-01-01 05:30:00 UTC"))


def test_the_expected_count_after_a_burst_matches_its_closed_form():
    mu, height, horizon = 0.2, 0.6, 3.0
    history = Events.from_arrays([9.0, 9.5, 9.9, 10.0], end=10)
    result = forecast(layer_with([[[mu], [height]]]), history, horizon, num_samples=20_000)
    now, net = mu + height * float((history.times - 10).exp().sum()), 1 - height
    mean = mu / net * horizon + (now - mu / net) * (1 - math.exp(-net * horizon)) / net
    assert abs(result.expected - mean) < 4 * result.counts.double().std() / math.sqrt(20_000)
    hazard = integrate.quad(lambda s: mu + (now - mu) * math.exp(-s), 0, horizon)[0]
    assert result.no_event == pytest.approx(math.exp(-hazard), rel=1e-5)


@pytest.mark.parametrize("settings", [{}, {"link": "softplus"}, {"origin": 4.0}, {"period": 2.0, "harmonics": 1}])
def test_simulated_futures_agree_with_the_integrated_next_event(settings):
    layer, count = layer_with(SIGNED, **settings), 10_000
    layer.cycle.data.fill_(0.7)
    result, futures = (
        forecast(layer, HISTORY, 1.5, num_samples=10),
        continuations(scene_ahead(layer, HISTORY, 1.5), count, 0, None),
    )
    first = ~futures.scored(skip_first=True)
    assert 1 - first.sum() / count == pytest.approx(result.no_event, abs=0.015)
    assert futures.types[first].double().mean() == pytest.approx(float(result.next_type[1]), abs=0.02)
    assert (futures.times[first] < result.next_time).sum() / count == pytest.approx(0.5, abs=0.02)


def test_intervals_cover_what_really_follows():
    layer = layer_with(SIGNED)
    events = simulate(layer, 25, 40)
    past, covered = events.until(5), []
    for sequence in range(40):
        result = forecast(layer, past, 20, sequence=sequence, num_samples=60, level=0.8, seed=sequence)
        actual = events.select([sequence]).counts() - past.select([sequence]).counts()
        covered += ((result.lower <= actual) & (actual <= result.upper)).tolist()
    assert 0.7 < sum(covered) / len(covered) < 0.96


def test_types_that_have_occurred_do_not_come_again():
    layer = layer_with(SIGNED, repeats=False)
    result = forecast(layer, Events.from_arrays([1.0], [0], end=1, num_types=2), 50)
    assert result.expected.tolist() == [0, 1]
    assert result.next_type.tolist() == [0, 1]
    spent = forecast(layer, Events.from_arrays([1.0, 2.0], [0, 1]), 50)
    assert (spent.no_event, spent.next_time, spent.next_type.tolist()) == (1, math.inf, [0, 0])
    assert "over 50" in repr(spent)


def test_an_empty_history_is_a_fresh_start():
    layer = layer_with(SIGNED)
    result = forecast(layer, Events.from_arrays([], end=0, num_types=2), 5, num_samples=20_000)
    assert result.expected.tolist() == pytest.approx(
        (simulate(layer, 5, 20_000, seed=1).counts() / 20_000).tolist(), rel=0.06
    )


@pytest.mark.parametrize(
    "options",
    [
        {"horizon": 0},
        {"level": 95},
        {"num_samples": 0},
        {"sequence": 1},
        {"sequence": "b"},
        {"level": "95%"},
        {"seed": None},
    ],
)
def test_bad_arguments_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        forecast(layer_with(SIGNED), HISTORY, **{"horizon": 1} | options)


def test_a_sequence_can_be_named():
    history = Events.from_arrays([1.0, 2.0], [0, 1], ["a", "b"])
    assert forecast(layer_with(SIGNED), history, 1, sequence="a", num_samples=5).start == 1
    with pytest.raises(InputError, match="Expected Events"):
        forecast(layer_with(SIGNED), [1.0, 2.0], 1)
