import math

import pytest
import torch
from sklearn.metrics import roc_auc_score

from memip_torch.analysis import metrics
from memip_torch.analysis.metrics import auc, diff, pred, score
from memip_torch.errors import InputError
from memip_torch.events import Events
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.simulation.paper import toy_process
from memip_torch.simulation.process import Process
from memip_torch.simulation.simulate import simulate


def layer_with(X, **settings):
    X = torch.as_tensor(X, dtype=torch.float64)
    layer = HawkesExpBasis(len(X), X.shape[2], **settings)
    layer.X.data.copy_(X)
    return layer


def random_layer(seed, **settings):
    X = 0.15 * torch.randn(4, 5, 2, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    X[:, 0] = torch.tensor([[0.4, 0], [0.3, 0], [0.5, 0], [-9, 0]])  # the last type never occurs
    return layer_with(X, **settings)


def reference_auc(intensities, types):
    total = intensities.sum(1, keepdim=True)
    shares = torch.where(total > 0, intensities / total, 1 / intensities.shape[1])
    return sum(roc_auc_score(types == u, shares[:, u]) for u in types.unique()) / len(types.unique())


@pytest.mark.parametrize("skip_first", [False, True])
def test_auc_and_accuracy_match_scikit_learn_with_ties(skip_first):
    layer, events = random_layer(0), simulate(random_layer(1), 4, 300)
    scored = events.scored(skip_first)
    intensities, types = layer(events).detach()[scored], events.types[scored]
    scores = score(layer, events, skip_first=skip_first)
    assert scores["auc"] == pytest.approx(reference_auc(intensities, types), abs=1e-12)
    assert scores["accuracy"] == pytest.approx(
        int(((intensities.argmax(1) == types) & intensities.any(1)).sum()) / len(types)
    )
    assert scores["events"] == len(types)


@pytest.mark.parametrize(
    "settings", [{}, {"repeats": False}, {"floor": 0.2}, {"link": "softplus"}, {"origin": -1.0, "period": 3.0}]
)
def test_the_route_for_short_sequences_gives_the_layers_intensities(settings, small_cache):
    small_cache(100)
    layer, events = random_layer(0, **settings), simulate(random_layer(1), 4, 50)
    layer.X.data[:, 0, 1], layer.cycle.data[:] = 0.3, 0.1
    tied = Events.from_arrays(events.times.round(), events.types, events.sequences, end=4, num_types=4)
    with torch.no_grad():
        torch.testing.assert_close(torch.cat([x for _, x in metrics._intensities(layer, tied)]), layer(tied))


def test_auc_on_a_long_sequence_matches_scikit_learn():
    layer, events = random_layer(0), simulate(random_layer(1), 500)
    assert auc(layer, events) == pytest.approx(reference_auc(layer(events).detach(), events.types), abs=1e-12)


def test_auc_in_many_pieces_is_the_same(small_cache):
    toy = toy_process()
    events = simulate(toy, 20, 30)
    expected = reference_auc(torch.cat([x for _, x in toy.intensities(events)]), events.types)
    small_cache(12)
    assert auc(toy, events) == pytest.approx(expected, abs=1e-12)


def test_a_poisson_model_scores_its_closed_form_and_chance():
    events = Events.from_arrays([1, 2, 3], ["b", "a", "b"], end=4)
    scores = score(layer_with([[[0.5], [0], [0]], [[0.2], [0], [0]]], type_names=["b", "a"]), events)
    likelihood = (2 * math.log(0.5) + math.log(0.2) - 4 * 0.7) / 3
    expected = {"log_likelihood": likelihood, "auc": 0.5, "accuracy": 2 / 3, "events": 3, "zero_intensity_events": 0}
    assert scores == pytest.approx(expected)


def test_an_impossible_event_gives_minus_infinity_and_the_score_of_the_others():
    # The intensity is 2 until the first event, and zero from then to the end.
    scores = score(layer_with([[[2.0], [-50.0]]]), Events.from_arrays([1.0, 1.1], end=1.2))
    assert scores["log_likelihood"] == -math.inf
    assert scores["zero_intensity_events"] == 1
    assert scores["log_likelihood_positive"] == pytest.approx(math.log(2) - 2)
    assert "auc" not in scores


def test_diff_matches_closed_forms():
    slow, fast = (layer_with([[[1.0], [1.0]]], alpha=rate) for rate in (1.0, 300.0))
    assert diff(slow, fast) == pytest.approx(1 - (2 / 301) / (1 / 2 + 1 / 600), rel=1e-6)
    zero = layer_with([[[1.0], [0.0]]])
    opposite = Process(1, lambda u, v, lag: -(-lag).exp(), lambda u, age: age)
    assert [diff(slow, x) for x in (slow, zero, opposite)] == pytest.approx([0, 1, 2])
    assert diff(zero, zero) == 0


def test_diff_matches_types_by_name():
    layer = random_layer(0, type_names=list("abcd"))
    X = layer.X.detach().flip(0)
    assert diff(layer, layer_with(torch.cat([X[:, :1], X[:, 1:].flip(1)], 1), type_names=list("dcba"))) < 1e-20
    with pytest.raises(InputError, match="same types"):
        diff(layer, toy_process())


def test_pred_is_the_share_of_the_truths_auc_above_chance():
    truth = random_layer(1)
    model, events = layer_with(truth.X.detach() + 0.3 * random_layer(2).X.detach()), simulate(truth, 10, 200)
    ours, best = (reference_auc(x(events).detach(), events.types) - 0.5 for x in (model, truth))
    assert pred(model, truth, events) == pytest.approx(ours / best)
    assert score(model, events, truth=truth)["pred"] == pytest.approx(ours / best)
    assert score(model, events, truth=truth, truth_auc=0.75)["pred"] == pytest.approx(ours / 0.25)


def test_what_cannot_be_scored_is_refused():
    layer, one = random_layer(0), Events.from_arrays([1.0], [0], end=2, num_types=4)
    with pytest.raises(InputError, match="no events to score"):
        score(layer, one, skip_first=True)
    with pytest.raises(InputError, match="two or more types"):
        auc(layer, one)


def test_a_softplus_that_underflows_still_has_a_finite_score():
    layer = HawkesExpBasis(2, 1, link="softplus", link_scale=0.002)
    layer.X.data[0, 1] = -3
    events = Events.from_arrays([1, 1.1, 3, 4], [0, 0, 1, 0], end=5)
    assert layer(events)[1, 0] == 0
    scores = score(layer, events)
    assert scores["log_likelihood"] == pytest.approx(layer.log_likelihood(events).item() / 4)
    assert scores["zero_intensity_events"] == 0
