import copy
import math
from dataclasses import replace

import numpy as np
import pytest
import reference
import torch
from reference import random_events, random_layer
from torch.func import functional_call
from torch.testing import assert_close

from memip_torch import Events, HawkesExpBasis
from memip_torch.errors import FitWarning, InputError, TooLargeError
from memip_torch.model.history.scan import linear_scan

VARIANTS = {
    "floor": {"floor": 0.05},
    "softplus": {"link": "softplus", "link_scale": [0.05, 0.3, 1.0, 2.0]},
    "cycle": {"floor": 0.01, "period": 2.5, "harmonics": 2, "origin": 0.0},
    "own rates": {"floor": 0.1, "rates": [40.0, 0.1, 3.0], "baseline_rates": [0.0, 0.05]},
}


@pytest.fixture(params=["whole", "chunks"])
def chunking(request, small_cache):
    if request.param == "chunks":
        small_cache(16)


@pytest.mark.parametrize("size", [0, 1, 2, 3, 7, 8, 33])
def test_scan_matches_a_loop(size):
    decay, inputs = torch.rand(2, size, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(size))
    expected = inputs.clone()
    for i in range(1, size):
        expected[i] += decay[i] * expected[i - 1]
    assert_close(linear_scan(decay, inputs), expected)


@pytest.mark.parametrize("shift", [0.0, 1.7e9])
@pytest.mark.parametrize("options", [{}, {"repeats": False}, VARIANTS["softplus"], VARIANTS["own rates"]])
def test_intensities_match_brute_force(chunking, options, shift):
    layer, events = random_layer(0, **options), random_events(1, shift=shift)
    rows = zip(events.sequences.tolist(), events.times.tolist(), strict=True)
    expected = np.array([reference.intensity(layer, events, s, t) for s, t in rows])
    assert_close(layer(events).detach().numpy(), expected, rtol=1e-10, atol=1e-10)
    assert_close(torch.cat([part for _, part in layer.intensities(events)]), layer(events))
    grid = [shift + t for t in (9.0, 2.0, 30.0)] + events.times[events.sequences == 2].tolist()
    expected = np.array([reference.intensity(layer, events, 2, t) for t in grid])
    assert_close(layer.intensity(events, grid, 2).detach().numpy(), expected, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("name", VARIANTS)
def test_exact_likelihood_matches_quadrature(chunking, name):
    layer, events = random_layer(2, **VARIANTS[name]), random_events(3, size=24, sequences=2)
    expected = reference.log_likelihood(layer, events, skip_first=True)
    assert layer.log_likelihood(events, skip_first=True).item() == pytest.approx(expected, rel=1e-7)


def test_relaxed_likelihood_matches_quadrature(chunking):
    layer, events = random_layer(4, **VARIANTS["cycle"]), random_events(5, size=20, sequences=2)
    expected = reference.log_likelihood(layer, events, relaxed=True)
    assert layer.log_likelihood(events, relaxed=True).item() == pytest.approx(expected, rel=1e-10)


def test_a_narrow_dip_below_zero_is_found():
    # With y = exp(-t), z = (y - 0.4)^2 - 1e-4 is negative only for y within 0.01 of 0.4.
    layer = HawkesExpBasis(1, 3)
    layer.X.data[0, 0] = torch.tensor([0.16 - 1e-4, -0.8, 1.0], dtype=torch.float64)
    empty = Events.from_arrays([], end=1.7)
    clipped = layer.log_likelihood(empty, relaxed=True) - layer.log_likelihood(empty, tolerance=1e-2)
    assert clipped.item() == pytest.approx(-(-0.8 * 0.02 + 0.4 * 0.02 + 0.1599 * math.log(0.41 / 0.39)), rel=1e-5)


@pytest.mark.parametrize("options", [{"order": 6, "spread": 20.0}, {"rates": [40.0, 0.1, 3.0]}, {"period": 2.5}])
@pytest.mark.parametrize("scale", [1e-2, 1e-7])
def test_a_sharp_softplus_is_integrated_to_the_default_tolerance(scale, options):
    for seed in range(3):
        layer = random_layer(seed, link="softplus", link_scale=scale, **options)
        events = random_events(seed, size=16, sequences=1)
        expected = sum(reference.integral(layer, events, s, 10.0).sum() for s in range(2))
        assert layer.compensator(events)[1].sum().item() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("end", [1.3, 1.7, 2.2, 3.0])
def test_a_sharp_softplus_finds_a_peak_between_its_nodes(end):
    # With y = exp(-t), z = 1e-4 - (y - 0.4)^2 is positive only for y within 0.01 of 0.4.
    layer = HawkesExpBasis(1, 3, link="softplus", link_scale=1e-9)
    layer.X.data[0, 0] = torch.tensor([1e-4 - 0.16, 0.8, -1.0], dtype=torch.float64)
    area = -layer.log_likelihood(Events.from_arrays([], end=end)).item()
    assert area == pytest.approx(0.4 * 0.02 - 0.1599 * math.log(0.41 / 0.39), rel=1e-5)


def test_a_tolerance_that_cannot_be_met_ends_with_a_warning():
    layer, events = random_layer(0, link="softplus", link_scale=1e-7), random_events(0, size=8, sequences=1)
    with pytest.warns(FitWarning, match="did not settle"):
        found = layer.compensator(events, tolerance=1e-30)[1].sum().item()
    assert found == pytest.approx(sum(reference.integral(layer, events, s, 10.0).sum() for s in range(2)), rel=1e-6)


@pytest.mark.parametrize("options", [{"floor": 0.05}, {"link": "softplus", "repeats": False}])
def test_compensator_matches_quadrature(chunking, options):
    layer, events = random_layer(6, **options), random_events(7, size=12, sequences=2).split(0.5)[1]
    own, totals = layer.compensator(events)
    rows = zip(events.sequences.tolist(), events.times.tolist(), events.types.tolist(), strict=True)
    assert_close(
        own.numpy(), np.array([reference.integral(layer, events, s, t)[u] for s, t, u in rows]), rtol=1e-6, atol=1e-8
    )
    assert_close(
        totals.numpy(), np.array([reference.integral(layer, events, s, 10.0) for s in range(3)]), rtol=1e-6, atol=1e-8
    )


def test_zero_kernels_give_poissons_likelihood():
    events, layer = random_events(8), HawkesExpBasis(4, 3)
    rates = torch.tensor([0.5, 2.0, 1.0, 0.1], dtype=torch.float64)
    layer.X.data[:, 0, 0] = rates
    expected = events.counts().double() @ rates.log() - (events.end - events.start).sum() * rates.sum()
    for relaxed in (False, True):
        assert_close(layer.log_likelihood(events, relaxed), expected, rtol=1e-13, atol=0)


def test_held_out_tail_and_its_past_add_up(chunking):
    layer, events = random_layer(9, floor=0.1), random_events(10)
    past, tail = events.split(0.3)
    assert_close(layer.log_likelihood(past) + layer.log_likelihood(tail), layer.log_likelihood(events))


def test_an_impossible_event_gives_minus_infinity_and_no_nan():
    layer = HawkesExpBasis(1, 1)
    layer.X.data[0, 1] = -5
    value = layer.log_likelihood(Events.from_arrays([1.0, 1.1], end=2.0))
    value.backward()
    assert value == -torch.inf
    assert layer.X.grad.isfinite().all()


@pytest.mark.parametrize("options", [{"floor": 0.05}, {"link": "softplus", "period": 4.0, "harmonics": 1}])
def test_gradients_reach_every_input(chunking, options):
    events, layer = (
        random_events(11, size=9, types=1, sequences=2, ties=False),
        random_layer(12, 2, 2, learn_rates=True, **options),
    )
    layer.forward = lambda *inputs, **keywords: (
        layer.log_likelihood(*inputs, **keywords, tolerance=1e-10)
        + HawkesExpBasis.forward(layer, *inputs, **keywords).sum()
    )

    def total(X, shift, times, weights, offset):
        parameters = {"X": X, "log_rate_shift": shift}
        return functional_call(
            layer, parameters, (replace(events, times=times),), {"weights": weights, "offset": offset}
        )

    extra = (
        torch.linspace(0.5, 1.5, 9, dtype=torch.float64),
        torch.linspace(-0.3, 0.4, 6, dtype=torch.float64).view(3, 2),
    )
    inputs = [x.detach().clone().requires_grad_() for x in (layer.X, layer.log_rate_shift, events.times, *extra)]
    assert torch.autograd.gradcheck(total, inputs, atol=1e-5, fast_mode=True)


def test_gradient_is_the_same_when_chunks_are_recomputed(small_cache):
    layer, events = random_layer(13, floor=0.1, learn_rates=True), random_events(14, size=60, sequences=2)
    whole = torch.autograd.grad(layer.log_likelihood(events), list(layer.parameters()))
    small_cache(16)
    assert_close(torch.autograd.grad(layer.log_likelihood(events), list(layer.parameters())), whole)


def test_padded_batches_equal_events():
    layer = random_layer(15, floor=0.1)
    times = torch.tensor([[3.0, 1.0, 2.0], [0.5, torch.nan, 0.0]])
    types, mask = torch.tensor([[0, 1, 2], [3, -1, -1]]), torch.tensor([[1, 1, 1], [1, 0, 0]])
    weights = torch.tensor([[0.5, 2.0, 3.0], [4.0, torch.nan, 0.0]])
    events = Events.from_arrays([1.0, 2.0, 3.0, 0.5], [1, 2, 0, 3], [0, 0, 0, 1], end=5.0)
    flat, padded = layer(events, weights=[2.0, 3.0, 0.5, 4.0]), layer(times, types, mask, weights=weights)
    assert_close(padded[0], flat[[2, 0, 1]])
    assert_close(padded[1], torch.cat([flat[3:], torch.zeros(2, 4)]))
    assert_close(layer.log_likelihood([times, types, mask], end=5.0), layer.log_likelihood(events))


def test_weights_scale_kernels_and_offset_adds_to_baseline():
    layer = HawkesExpBasis(1, 1, 2.0)
    layer.X.data[0, 1] = 0.5
    result = layer(Events.from_arrays([1.0, 2.0]), weights=[3.0, 7.0], offset=[[0.25]])
    assert result[:, 0].tolist() == pytest.approx([1.25, 1.25 + 1.5 * math.exp(-2)])


def test_it_is_an_ordinary_module():
    events, layer = random_events(16, shift=1.7e9), HawkesExpBasis(4, 2, link="softplus")
    untouched, optimizer = copy.deepcopy(layer), torch.optim.Adam(layer.parameters(), lr=0.02)
    for _ in range(10):
        optimizer.zero_grad()
        (-layer.log_likelihood(events)).backward()
        optimizer.step()
    assert layer.log_likelihood(events) > untouched.log_likelihood(events) > -torch.inf
    untouched.load_state_dict(layer.state_dict())
    assert_close(untouched.float()(events), layer(events).float())


@pytest.mark.parametrize("options", [{"repeats": False}, VARIANTS["cycle"], VARIANTS["softplus"]])
def test_live_state_matches_the_whole_history(options):
    layer, events = random_layer(17, **options), random_events(18, size=25, sequences=1).select([0])
    state = layer.state(events.until(4.0))
    for t, u in zip(events.times.tolist(), events.types.tolist(), strict=True):
        if t > 4:
            assert_close(state.intensity(t)[0].numpy(), reference.intensity(layer, events, 0, t))
            state.update(t, u)
    assert_close(state.intensity(12.0)[0].numpy(), reference.intensity(layer, events, 0, 12.0))
    with pytest.raises(InputError, match="forwards only"):
        state.update(1.0, 0)


def test_types_match_by_name_and_units_convert():
    layer = random_layer(19, 2, type_names=["buy", "sell"], time_unit="min")
    named = Events.from_arrays([60.0, 120.0], [0, 1], type_names=["sell", "buy"], time_unit="s")
    assert_close(layer(named), layer(Events.from_arrays([1.0, 2.0], [1, 0])))
    with pytest.raises(InputError, match="'hold'"):
        layer(Events.from_arrays([1.0], ["hold"]))


@pytest.mark.parametrize("value", [0.0, -1.0, math.nan, math.inf])
@pytest.mark.parametrize("name", ["alpha", "rates", "period", "link_scale"])
def test_bad_rates_are_refused_by_name(name, value):
    with pytest.raises(InputError, match=name):
        HawkesExpBasis(2, 1, **{name: value})


def test_a_huge_layer_is_refused_with_a_way_out():
    with pytest.raises(TooLargeError, match="GB.*top_types"):
        HawkesExpBasis(400_000, 5)


def clipped_case(**options):
    layer = HawkesExpBasis(2, 2, **options)
    layer.X.data[:, 1:] = torch.tensor([[[0.5, 0.2], [-2.0, 0.3]], [[0.2, 0.1], [0.3, -0.1]]])
    layer.X.data[0, 0, 0] = 1.2
    return layer, Events.from_arrays([0.5, 1, 1.7, 3, 3, 4], [0, 1, 0, 1, 0, 1], end=5.0)


@pytest.mark.parametrize("link", ["relu", "softplus"])
def test_second_derivatives_of_the_exact_likelihood_match_differences(link):
    layer, events = clipped_case(link=link, learn_rates=True)
    parameters, generator = list(layer.parameters()), torch.Generator().manual_seed(0)
    moves = [torch.randn(p.shape, generator=generator, dtype=p.dtype) for p in parameters]

    def gradients(step):
        for parameter, move in zip(parameters, moves, strict=True):
            parameter.data += step * move
        return torch.autograd.grad(layer.log_likelihood(events), parameters, create_graph=True)

    bent = torch.autograd.grad(gradients(0), parameters, moves)
    for found, up, down in zip(bent, gradients(1e-6), gradients(-2e-6), strict=True):
        assert_close(found, (up - down) / 2e-6, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("transform", [torch.func.jacrev, torch.func.jacfwd, torch.func.hessian])
def test_torch_func_transforms_agree_with_autograd(transform):
    layer, events = clipped_case(link="softplus")

    def total(X):
        return functional_call(layer, {"X": X}, (events,)).log().sum()

    plain = torch.autograd.functional.hessian if transform is torch.func.hessian else torch.autograd.functional.jacobian
    assert_close(transform(total)(layer.X.detach()), plain(total, layer.X.detach()))


def test_it_is_built_on_the_meta_device_and_filled_later():
    source, events = random_layer(20, period=3.0, floor=0.1), random_events(21)
    with torch.device("meta"):
        implicit = HawkesExpBasis(4, 3, period=3.0)
    for layer in implicit, HawkesExpBasis(4, 3, period=3.0, device="meta"):
        assert all(tensor.is_meta for tensor in layer.state_dict().values())
        assert "num_types=4" in repr(layer)
        layer.to_empty(device="cpu").load_state_dict(source.state_dict())
        assert layer(events).equal(source(events))


def test_a_float32_layer_sits_in_a_float32_network():
    events, layer = random_events(22, shift=1.7e9), HawkesExpBasis(4, 2, link="softplus", dtype=torch.float32)
    before, after = torch.nn.Linear(1, 1), torch.nn.Linear(4, 1)
    layer.X.data[:, 1:] = 0.3
    weights = before(torch.ones(len(events), 1))[:, 0]
    after(layer(events, weights=weights)).sum().backward()
    assert before.weight.grad.abs() > 0
    assert layer.X.grad.dtype == torch.float32
    results = layer(events), layer.kernel([1.0]), layer.baseline([1.0]), layer.intensity(events, [1.7e9 + 5])
    assert {result.dtype for result in (*results, next(layer.intensities(events))[1])} == {torch.float32}
    assert_close(layer(events), copy.deepcopy(layer).double()(events).float())


@pytest.mark.parametrize("kind", ["relaxed", "relu", "softplus"])
def test_grad_and_vmap_of_the_likelihood_work_over_many_chunks(kind, small_cache):
    small_cache(16)
    layer = random_layer(23, floor=0.1, link="softplus" if kind == "softplus" else "relu")
    events, layer.forward = random_events(24, size=48, sequences=2), layer.log_likelihood

    def total(X):
        return functional_call(layer, {"X": X}, (events, kind == "relaxed"))

    points = torch.stack([layer.X.detach(), 0.5 * layer.X.detach()]).requires_grad_()
    values = torch.stack([total(X) for X in points])
    gradients = torch.autograd.grad(values.sum(), points)[0]
    assert_close(torch.func.grad(total)(points[0]), gradients[0])
    batched = torch.func.vmap(torch.func.grad_and_value(total))
    if kind == "relu":
        with pytest.raises(InputError, match="vmap"):
            batched(points)
    else:
        assert_close(batched(points), (gradients, values), rtol=1e-5, atol=1e-4)


def test_a_compiled_network_runs_the_layer_as_it_is():
    layer, events, graphs = random_layer(0, link="softplus"), random_events(0), []

    def loss(x):
        return layer(events, offset=x.sin()).sum() - layer.log_likelihood(events, offset=x.cos())

    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    x = torch.ones(events.num_sequences, 4, dtype=torch.float64, requires_grad=True)
    compiled, plain = torch.compile(loss, backend=backend)(x), loss(x)
    assert_close((compiled, torch.autograd.grad(compiled, x)), (plain, torch.autograd.grad(plain, x)))
    assert 0 < len(graphs) <= 3  # before, between and after the two calls
