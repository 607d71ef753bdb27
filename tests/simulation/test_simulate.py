import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from memip_torch.analysis.checks.residuals import goodness_of_fit
from memip_torch.analysis.forecasts.futures import scene_ahead
from memip_torch.errors import InputError
from memip_torch.events import Events
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.simulation.clusters import standing_sums
from memip_torch.simulation.envelopes import exponential_envelope
from memip_torch.simulation.paper import paper_process, toy_process
from memip_torch.simulation.process import Process
from memip_torch.simulation.simulate import continuations, simulate

EXCITING = [[[0.6, 0.0], [0.2, 0.3], [0.1, 0.0]], [[0.3, 0.0], [0.0, 0.8], [0.3, 0.1]]]
SIGNED = [[[1.0, 0.5], [1.5, -4.0], [0.5, 0.2]], [[0.8, -1.5], [-0.7, 0.0], [-0.5, 1.8]]]


def layer_with(X, cycle=None, **settings):
    X = torch.as_tensor(X, dtype=torch.float64)
    layer = HawkesExpBasis(len(X), X.shape[2], **settings)
    layer.X.data.copy_(X)
    if cycle is not None:
        layer.cycle.data.copy_(torch.tensor(cycle))
    return layer


def ill_conditioned_weights():
    """Order-10 least-squares fits of the toy's kernels and baselines, whose terms nearly cancel."""
    t, toy = torch.linspace(0, 30, 600, dtype=torch.float64), toy_process()
    rates = 0.2 * torch.arange(1, 11, dtype=torch.float64)
    kernels = np.linalg.lstsq((-t[:, None] * rates).exp(), toy.kernel(t).flatten(0, 1).T, rcond=None)[0]
    baselines = np.linalg.lstsq((-t[:, None] * (rates - 0.2)).exp(), toy.baseline(t).T, rcond=None)[0]
    return torch.from_numpy(np.concatenate([baselines.T[:, None], kernels.T.reshape(2, 2, 10)], 1)), rates


def assert_rescales_to_poisson(model, events):
    result = goodness_of_fit(model, events)
    assert len(events) > 3000
    assert result.p_value > 1e-3
    for count, expected in zip(events.counts().tolist(), result.expected, strict=True):
        assert abs(count - expected) < 4 * math.sqrt(expected)


@pytest.mark.parametrize(
    ("X", "settings", "end", "sequences"),
    [
        (EXCITING, {}, 10, 1000),
        (EXCITING, {}, 8000, 1),
        (SIGNED, {}, 10, 1000),
        (SIGNED, {}, 10000, 1),
        (SIGNED, {"floor": [0.3, 0.1]}, 100, 100),
        (EXCITING, {"floor": [1.0, 0.0]}, 100, 50),
        (SIGNED, {"link": "softplus", "link_scale": [0.5, 0.2]}, 100, 100),
        (SIGNED, {"repeats": False}, 3, 9000),
        (EXCITING, {"repeats": False}, 300, 3000),
        (SIGNED, {"origin": 1.5}, 4, 4000),
        (SIGNED, {"period": 3.0, "harmonics": 2, "cycle": [[1.0, 0, 0.5, 0.3], [0, -0.6, 0.9, 0]]}, 2000, 4),
        # Without the inhibition this one would explode.
        ([[[1.0], [1.3], [-2.0]], [[0.1], [1.0], [-0.5]]], {}, 300, 10),
    ],
)
def test_layers_pass_time_rescaling(X, settings, end, sequences):
    layer = layer_with(X, **settings)
    assert_rescales_to_poisson(layer, simulate(layer, 2 + end, sequences, seed=1, start=2))


@pytest.mark.parametrize(("end", "sequences"), [(10, 1000), (5000, 1)])
def test_sweeps_pass_time_rescaling_where_clusters_would_serve(end, sequences):
    layer = layer_with(SIGNED)
    scene = replace(scene_ahead(layer, Events.from_arrays([], end=0, num_types=2), end), sampler="sweeps")
    assert_rescales_to_poisson(layer, continuations(scene, sequences, 1, None))


@pytest.mark.parametrize(
    ("seed", "slowest", "d", "order", "count"),
    [*((seed, slowest, 3, 2, 600) for seed in range(3) for slowest in (1.0, 0.01)), (0, 0.3, 64, 64, 9000)],
)
def test_lanes_give_the_verdicts_of_one_pass_in_order(seed, slowest, d, order, count):
    """The last state is so large that the points are judged in several blocks."""
    generator = np.random.default_rng(seed)
    rates, kernels = np.geomspace(slowest, 3.0, order), generator.normal(-0.3, 1, (d, d, order)) * 2 / order
    times, types = generator.exponential(0.2, count).cumsum(), generator.integers(d, size=count)
    sequences, hurdles = (np.arange(count) > 0.75 * count).astype(int), generator.normal(-1, 1, count)
    gaps = np.where(np.diff(sequences), np.inf, np.diff(times))
    expected, state = np.zeros(count), np.zeros((d, order))
    for i, gap in enumerate([*gaps, 0]):
        expected[i] = (kernels[types[i]] * state).sum()
        state[types[i]] += expected[i] > hurdles[i]
        state *= np.exp(-gap * rates)
    sums = standing_sums(*map(torch.from_numpy, (kernels, rates, types, gaps, hurdles)))
    assert 0.05 < (expected > hurdles).mean() < 0.95
    np.testing.assert_allclose(sums, expected, atol=1e-9)


def test_a_chain_that_only_inhibition_keeps_small_is_drawn():
    X = torch.zeros(8, 9, 1)
    X[0, 0] = 1
    for u in range(1, 8):
        X[u, u], X[u, u + 1] = 5, -5
    assert 400 < len(simulate(layer_with(X), 100.0)) < 1000


def test_cancelling_weights_get_a_valid_and_tight_bound():
    X, rates = ill_conditioned_weights()
    assert X[:, 1:].abs().max() > 100
    weights, ladder = exponential_envelope(X[:, 1:], rates)
    t = torch.cat([torch.linspace(0, 40, 40001), torch.linspace(40, 1000, 2000)]).double()
    kernels, bound = X[:, 1:] @ (-rates[:, None] * t).exp(), weights @ (-ladder[:, None] * t).exp()
    assert (weights >= 0).all()
    assert (bound >= kernels - 1e-12).all()
    assert (torch.trapezoid(bound, t) < 3 * torch.trapezoid(kernels.abs(), t)).all()
    layer = layer_with(X, alpha=0.2)
    assert_rescales_to_poisson(layer, simulate(layer, 20, 500))


@pytest.mark.parametrize("seed", range(5))
def test_the_envelope_lies_above_random_signed_kernels(seed):
    generator = torch.Generator().manual_seed(seed)
    rates = 10 ** (5 * torch.rand(6, generator=generator, dtype=torch.float64) - 3)
    X = torch.randn(6, 6, 6, generator=generator, dtype=torch.float64) * rates ** (seed % 2)
    weights, ladder = exponential_envelope(X, rates)
    t = torch.logspace(-6, 5, 20000, dtype=torch.float64)
    assert (weights @ (-ladder[:, None] * t).exp() >= X @ (-rates[:, None] * t).exp() - 1e-12).all()


def busy_paper_process():
    return Process(3, paper_process(3, 0.5).kernel_function, lambda target, age: torch.full_like(age, 0.2))


def delayed_process():
    def kernel(target, source, lag):
        return torch.where(lag < 1, -3.0, 0.6) * (target == source) + 0.1 * (target > source)

    return Process(2, kernel, lambda target, age: 1 + (age + target).sin(), support=2.0, step=0.05)


@pytest.mark.parametrize(
    ("process", "end", "sequences"),
    [(toy_process(), 20, 600), (busy_paper_process(), 20, 500), (delayed_process(), 3000, 1)],
    ids=["toy", "paper", "delayed"],
)
def test_processes_pass_time_rescaling(process, end, sequences):
    assert_rescales_to_poisson(process, simulate(process, end, sequences, seed=2))


@pytest.mark.parametrize("as_process", [False, True])
def test_the_mean_count_matches_its_closed_form(as_process):
    mu, height, rate, end = 0.5, 1.2, 2.0, 6.0
    model = layer_with([[[mu], [height]]], alpha=rate)
    if as_process:
        model = Process(1, lambda u, v, lag: height * (-rate * lag).exp(), lambda u, age: torch.full_like(age, mu))
    counts = simulate(model, end, 40_000).sequences.bincount(minlength=40_000).double()
    net = rate - height
    mean = mu * rate / net * end - mu * height / net**2 * (1 - math.exp(-net * end))
    assert abs(counts.mean() - mean) < 4 * counts.std() / 200


def test_gaps_follow_their_closed_form_as_inhibition_wears_off():
    # After its first event the intensity is max(1 - 3 exp(-s), 0): zero until log 3, then rising.
    events = simulate(layer_with([[[1.0], [-3.0]]]), 40, 3000)
    first = (~events.scored(skip_first=True)).nonzero()[:, 0]
    gaps = (events.times[first + 1] - events.times[first]).numpy()
    assert gaps.min() > math.log(3)
    assert stats.kstest(gaps, lambda s: 1 - np.exp(-(s - math.log(3) + 3 * np.exp(-s) - 1))).pvalue > 1e-3


def test_no_type_repeats_when_repeats_is_off():
    events = simulate(layer_with(EXCITING, repeats=False), 50, 500)
    assert len(events) == len((events.sequences * 2 + events.types).unique()) == 1000


def test_seeds_names_units_and_windows_are_kept():
    layer = layer_with(SIGNED, type_names=["buy", "sell"], time_unit="s")
    state = torch.get_rng_state()
    a, b, c = (simulate(layer, 1.7e9 + 10, 5, seed, start=1.7e9) for seed in (0, 0, 1))
    assert torch.equal(a.times, b.times)
    assert not torch.equal(a.times, c.times)
    assert torch.equal(state, torch.get_rng_state())
    assert (a.type_names, a.time_unit, a.num_sequences) == (["buy", "sell"], "s", 5)
    assert (a.start.tolist(), a.end.tolist()) == ([1.7e9] * 5, [1.7e9 + 10] * 5)


@pytest.mark.parametrize("level", [0.0, -1.0])
def test_a_silent_model_gives_empty_sequences(level):
    events = simulate(layer_with([[[level], [0.5]]]), 10, 3)
    assert (len(events), events.num_sequences) == (0, 3)


@pytest.mark.parametrize(
    "model",
    [
        layer_with([[[1.0], [3.0]]], alpha=2.0),
        layer_with([[[1.0], [3.0]]], alpha=2.0, link="softplus"),
        Process(1, lambda u, v, lag: 3 * (-2 * lag).exp(), lambda u, age: torch.ones_like(age)),
    ],
)
def test_an_explosion_stops_with_the_spectral_radius(model):
    with pytest.raises(InputError, match=r"5,000 events.* is 1\.5: 1 or more"):
        simulate(model, 100, max_events=5000)


def test_the_default_limit_stops_an_explosion_and_a_given_one_stops_anything():
    with pytest.raises(InputError, match="may explode"):
        simulate(layer_with([[[1.0], [3.0]]]), 1000)
    with pytest.raises(InputError, match="is stable"):
        simulate(layer_with([[[1.0], [0.0]]]), 1000, max_events=500)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"end": 0}, "start < end"),
        ({"end": math.inf}, "finite"),
        ({"end": 1, "num_sequences": 0}, "num_sequences"),
        ({"end": None}, "numbers"),
        ({"end": 1, "seed": None}, "seed"),
        ({"end": 1, "max_events": "many"}, "max_events"),
        ({"end": 1, "max_events": 0}, "max_events"),
        ({"end": 1, "start": -1}, "origin"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(InputError, match=message):
        simulate(layer_with(SIGNED, origin=0.0), **options)


def test_tensors_follow_the_layer_rather_than_the_default_device():
    layer = layer_with(SIGNED, period=2.0)
    expected = simulate(layer, 50, 3).times
    with torch.device("meta"):
        events = simulate(layer, 50, 3)
    assert torch.equal(events.times, expected)
