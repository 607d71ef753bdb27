import math
from dataclasses import replace

import pytest
import torch

from memip_torch import Events, HawkesExpBasis, InputError, simulate
from memip_torch.analysis import predict_next
from memip_torch.analysis.forecasts import prediction
from memip_torch.model.features.covariates import Covariates
from memip_torch.model.features.delays import Delays
from memip_torch.model.features.interactions import LastEvents


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def random_layer(link, delayed):
    features = [Covariates(("x",), tensor(0), tensor(1)), LastEvents(tensor(0, 3), tensor(1), 2)]
    features += [Delays(tensor([[0.3, 0.8, 1.3]], [[1.1, 1.6, 1.6]]), tensor([[0.5, 1.5]], [[2, 0]]))] * delayed
    layer = HawkesExpBasis(2, rates=[0.5, 20.0], link=link, features=features)
    generator = torch.Generator().manual_seed(0)
    for weights in layer.X[:, 1:], *layer.feature_weights.values():
        weights.data.normal_(0, 0.4, generator=generator)
    return layer


@pytest.mark.parametrize(("link", "delayed"), [("relu", 0), ("softplus", 0), ("exp", 0), ("relu", 1), ("softplus", 1)])
def test_predictions_match_quadrature(link, delayed, small_cache):
    small_cache(42)  # several chunks, and several batches of pieces
    layer = random_layer(link, delayed)
    events = Events.from_arrays(torch.linspace(0.1, 4, 9) ** 1.1, torch.arange(9) % 3 % 2, end=20.0, gaps=[(5.0, 6.0)])
    events = events.with_covariates([0.0, 1.0, 2.5, 4.9], {"x": [0.0, 1.0, -1.0, 0.5]})
    ahead, step = predict_next(layer, events, horizon=10.0), 2e-4
    lags = torch.arange(step / 2, 10, step, dtype=torch.float64)
    for row in 0, 3, 5, 8:
        times = events.times[row] + lags
        rates = layer.intensity(events._rows(torch.arange(row + 1)), times).detach()
        counts = rates * step * ((times < 5) | (times > 6))[:, None]
        density = counts * (counts.sum(1) / 2 - counts.sum(1).cumsum(0)).exp()[:, None]
        wait = density.sum(1) @ lags / density.sum()
        assert ahead.time[row] - events.times[row] == pytest.approx(float(wait), rel=3e-3)
        assert ahead.type_probabilities[row].numpy() == pytest.approx(
            (density.sum(0) / density.sum()).numpy(), abs=2e-3
        )
        assert ahead.no_event[row] == pytest.approx(1 - float(density.sum()), abs=1e-3)


def test_a_poisson_process_has_its_closed_forms():
    layer = HawkesExpBasis(2)
    layer.X.data[:, 0, 0] = tensor(1, 3)
    events = simulate(layer, 1000.0)
    scores = prediction.score_next(layer, events)
    assert scores["next_time_rmse"] == pytest.approx(
        float((events.times.diff() - 0.25).square().mean()) ** 0.5, rel=1e-4
    )
    assert scores["next_type_accuracy"] == pytest.approx(float(events.types[1:].double().mean()))
    assert scores["next_events"] == len(events) - 1
    held_out = replace(events, scored_from=tensor(900))
    assert prediction.score_next(layer, held_out)["next_events"] == (events.times > 900).sum()


def test_after_the_last_possible_event_none_comes():
    ahead = predict_next(HawkesExpBasis(2, repeats=False), Events.from_arrays([1.0, 2.0], [0, 1], end=3.0))
    assert ahead.type_probabilities.tolist() == [[0, 1], [0, 0]]
    assert ahead.no_event.tolist() == pytest.approx([math.exp(-3), 1])
    assert ahead.time.tolist() == pytest.approx([2 - 3 / math.expm1(3), 5])
    with pytest.raises(InputError, match="horizon"):
        predict_next(HawkesExpBasis(2), ahead.events, horizon=-1)
