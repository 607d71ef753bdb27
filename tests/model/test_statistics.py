"""One suite for all layouts: each must act as the matrix that a sum over all pairs of events gives."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import random_events

from memip_torch import Events
from memip_torch.estimation.objective.exposure import exposures
from memip_torch.estimation.selection.screening import summed_statistics
from memip_torch.model.coordinates import Coordinates
from memip_torch.model.description import Description
from memip_torch.model.features.baseline import Baseline
from memip_torch.model.features.cycle import Cycle
from memip_torch.model.features.excitation import Excitation, ScreenedExcitation
from memip_torch.model.history.past import Past
from memip_torch.model.history.stretches import Stretches
from memip_torch.model.links.clip import Clip
from memip_torch.model.statistics.dense import statistics_at
from memip_torch.model.statistics.layouts import build_statistics, choose_layout, sources_per_event
from memip_torch.model.statistics.tiled import TiledStatistics

every_layout = pytest.mark.parametrize("layout", ["dense", "sparse", "tiled"])


def basis_of(rates=(0.7, 1.4, 2.1), baseline_rates=(0.0, 0.7), frequencies=(), origin=None):
    r, b, f = (torch.tensor(x, dtype=torch.float64) for x in (rates, baseline_rates, frequencies))
    return SimpleNamespace(rates=r, baseline_rates=b, frequencies=f, origin=origin, order=len(r))


def described(basis, types):
    cycle, ones = [Cycle(basis.frequencies)] * bool(len(basis.frequencies)), torch.ones(types, dtype=torch.float64)
    features = Baseline(basis.baseline_rates, basis.origin), *cycle, Excitation(basis.rates, types)
    return Description(features, Clip(ones, 0 * ones)), Coordinates.orthonormal(features, types, 10.0)


def plan_chunks(events, basis, size, skip_first=False, scored_only=False):
    description = described(basis, events.num_types)[0]
    return description.plan_chunks(events, size, events.scored(skip_first), scored_only=scored_only)


def brute_force(events, basis):
    """The paper's A for every event: the baseline functions, `[N, F]`, and the sums over pairs, `[N, source, K]`."""
    times, sequences = events.times.numpy(), events.sequences.numpy()
    lags = times[:, None] - times
    earlier = (lags > 0) & (sequences[:, None] == sequences)
    decays = np.exp(-np.abs(lags)[..., None] * basis.rates.numpy()) * earlier[..., None]
    kernels = np.einsum("ijk,jv->ivk", decays, np.eye(events.num_types)[events.types.numpy()])
    elapsed = times - (events.start.numpy()[sequences] if basis.origin is None else basis.origin)
    angles = np.outer(times, basis.frequencies.numpy())
    baselines = np.hstack([np.exp(-np.outer(elapsed, basis.baseline_rates.numpy())), np.cos(angles), np.sin(angles)])
    return torch.from_numpy(baselines), torch.from_numpy(kernels)


def brute_force_integrals(events, basis):
    """The paper's B: the exponentials of the baseline, `[B]`, and each source's statistic, `[d, K]`, integrated."""
    start, end = events.start.numpy(), events.end.numpy()
    since = start if events.scored_from is None else events.scored_from.numpy()

    def integral(rate, low, high):
        return (np.exp(-rate * low) - np.exp(-rate * high)) / rate if rate else high - low

    origin = start if basis.origin is None else basis.origin
    baselines = [integral(rate, since - origin, end - origin).sum() for rate in basis.baseline_rates.tolist()]
    kernels = np.zeros((events.num_types, basis.order))
    for t, v, s in zip(events.times.tolist(), events.types.tolist(), events.sequences.tolist(), strict=True):
        kernels[v] += [integral(rate, max(since[s] - t, 0), end[s] - t) for rate in basis.rates.tolist()]
    return torch.tensor(baselines, dtype=torch.float64), torch.from_numpy(kernels)


def assert_close(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=1e-10, atol=1e-10)


def check_operations(statistics, A, targets, active):
    """Every method of `statistics` against the plain matrix `A`, `[n, P]`, for the `active` targets."""
    coordinates, generator = statistics.coordinates, torch.Generator().manual_seed(0)
    x = torch.randn(coordinates.num_types, coordinates.size, generator=generator, dtype=torch.float64)
    c = torch.randn(len(A), generator=generator, dtype=torch.float64)
    z, pulled, totals = statistics.apply(x, active), statistics.apply_transposed(c, active), statistics.total(c)
    blocks = [A.new_zeros(len(active), rows, width, width) for rows, width in coordinates.shapes]
    statistics.add_blocks(blocks, c, active)
    grams = A.new_ones(len(active), coordinates.size, coordinates.size)
    statistics.add_gram(grams, c, active)
    assert torch.equal(statistics.targets, targets)
    for place, u in enumerate(active):
        own = targets == u
        gram = A[own].T @ torch.diag(c[own]) @ A[own]
        assert_close(statistics.columns(u), A[own].T)
        assert_close(z[own], A[own] @ x[u])
        assert_close(pulled[u], c[own] @ A[own])
        assert_close(totals[u], c[own].sum())
        assert_close(grams[place], 1 + gram)
        for block, index in zip(blocks, coordinates.split(torch.arange(coordinates.size)), strict=True):
            assert_close(block[place], gram[index[:, :, None], index[:, None, :]])


def check(layout, events, basis=None, size=10**6, skip_first=False, active=None):
    """Check each chunk of about `size` events, and that together they cover the events and the windows once."""
    basis = basis or basis_of()
    (description, coordinates), (baselines, kernels) = described(basis, events.num_types), brute_force(events, basis)
    A = coordinates.statistics(coordinates.split_weights(torch.cat([baselines, kernels.flatten(1)], 1)))
    scored, covered = events.scored(skip_first), []
    chunks = [plan() for plan in plan_chunks(events, basis, size, skip_first, scored_only=True)]
    for chunk in chunks:
        rows = torch.arange(len(events))[chunk.rows][scored[chunk.rows]]
        rows = rows[events.types[rows].argsort(stable=True)]
        statistics = build_statistics(chunk, coordinates, layout)
        statistics = TiledStatistics(statistics) if layout == "tiled" else statistics
        check_operations(statistics, A[rows], events.types[rows], active or list(range(events.num_types)))
        covered += rows.tolist()
    assert sorted(covered) == scored.nonzero()[:, 0].tolist()
    totals = [sum(parts)[0] for parts in zip(*(exposures(description, chunk) for chunk in chunks), strict=True)]
    assert_close((totals[0][0], totals[-1]), brute_force_integrals(events, basis))
    return chunks


CASES = {
    "ties, an empty sequence and an absent type": random_events(0, 80),
    "no ties": random_events(1, 80, ties=False),
    "one long sequence": random_events(2, 150, sequences=1),
    "many short sequences": random_events(3, 60, types=9, sequences=40),
    "Unix times": random_events(4, 80, shift=1.7e9, ties=False),
    "negative times": random_events(5, 40, shift=-1e6),
    "the held-out ends": random_events(6, 120, sequences=2).split(0.3)[1],
    "all tied": Events.from_arrays([2.0] * 9, [0, 1, 2] * 3, end=3.0),
    "the same time in neighbouring sequences": Events.from_arrays([0, 1, 1, 1, 2], [0, 1, 0, 1, 1], [0, 0, 1, 2, 2]),
    "gaps that underflow": Events.from_arrays([0, 1, 1e3, 1e3 + 1, 1e9, 1e9 + 1], [0, 1, 0, 0, 1, 0]),
    "events whose kernels end within the window": Events.from_arrays(np.arange(90.0), np.arange(90) % 3, end=100.0),
    "one event": Events.from_arrays([1.0], end=2.0),
    "no events": Events.from_arrays([], end=2.0, num_types=2, num_sequences=3),
}


@every_layout
@pytest.mark.parametrize("size", [10**6, 13])
@pytest.mark.parametrize("case", CASES)
def test_statistics_match_the_sum_over_pairs(case, size, layout):
    check(layout, CASES[case], size=size)


@every_layout
@pytest.mark.parametrize(
    "options",
    [
        {"skip_first": True},
        {"active": [2, 3]},
        {"basis": basis_of([1.0], [0.0])},
        {"basis": basis_of([0.01, 0.1, 1.0, 10.0, 100.0])},
        {"basis": basis_of(frequencies=[0.9, 1.8], origin=-1.0)},
    ],
    ids=["skip_first", "some targets", "order 1", "geometric rates", "a cycle on a shared clock"],
)
def test_options_hold_across_chunks(options, layout):
    chunks = check(layout, random_events(7, 60, sequences=2), size=16, **options)
    assert any(chunk.carried for chunk in chunks)


@every_layout
@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(
    rows=st.lists(st.tuples(st.integers(0, 8), st.integers(0, 2), st.integers(0, 2)), min_size=1, max_size=14),
    size=st.integers(2, 15),
    shift=st.sampled_from([0.0, 1.7e9]),
    history=st.none() | st.lists(st.integers(0, 8), min_size=3, max_size=3),
    skip_first=st.booleans(),
)
def test_any_events_on_a_coarse_clock_match(layout, rows, size, shift, history, skip_first):
    ticks, types, sequences = zip(*rows, strict=True)
    events = Events.from_arrays(shift + np.array(ticks) / 4, types, sequences, shift, shift + 2, 3, 3)
    if history is not None:
        events = replace(events, scored_from=shift + torch.tensor(history, dtype=torch.float64) / 4)
    check(layout, events, size=size, skip_first=skip_first)


def test_dense_statistics_match_over_many_lanes_and_chunks():
    check("dense", random_events(8, 300, types=7, sequences=2), size=100)


@pytest.mark.parametrize("count", [70_000, 140_000], ids=["16 rows", "32 rows"])
def test_the_longer_lanes_of_a_large_chunk_give_the_statistics_of_the_general_path(count):
    generator, basis = np.random.default_rng(0), basis_of()
    events = Events.from_arrays(generator.exponential(0.2, count).cumsum(), generator.integers(3, size=count))
    (plan,), coordinates = plan_chunks(events, basis, count), described(basis, 3)[1]
    moments = Stretches.before_events(plan(), events.types.argsort(stable=True))
    torch.testing.assert_close(
        build_statistics(plan(), coordinates, "dense").matrix, statistics_at(moments, coordinates)
    )


@pytest.mark.parametrize("rates", [[1.0], np.arange(1.0, 11.0)], ids=["order 1", "order 10"])
@pytest.mark.parametrize("case", CASES)
def test_float32_statistics_are_rounded_once_however_their_functions_cancel(case, rates):
    events, basis = CASES[case], basis_of(rates, frequencies=[0.9])
    coordinates = described(basis, events.num_types)[1]
    for plan in plan_chunks(events, basis, 40):
        single, double = (build_statistics(plan(), coordinates, "dense", t) for t in (torch.float32, torch.float64))
        torch.testing.assert_close(single.matrix, double.matrix.float(), rtol=2e-7, atol=1e-12)


def test_long_runs_of_terms_are_added_up_for_each_target_apart():
    events = Events.from_arrays(np.arange(12_000.0), np.arange(12_000) % 3, num_types=4)
    (plan,) = plan_chunks(events, basis_of(), 10**6)
    terms = torch.ones(12_000, dtype=torch.float64)
    terms[0] = torch.inf
    totals = build_statistics(plan(), described(basis_of(), 4)[1], "dense").total(terms)
    assert totals.tolist() == [np.inf, 4000, 4000, 0]


@pytest.mark.parametrize("layout", ["dense", "sparse"])
@pytest.mark.parametrize("active", [[0, 1, 2, 3, 4, 5], [2]], ids=["all", "one"])
@pytest.mark.parametrize("size", [100, 12_000], ids=["short runs", "long runs"])
def test_a_sum_of_terms_and_its_gradient_match_autograd(size, active, layout):
    events = Events.from_arrays(np.arange(size) / 3, np.arange(size) ** 2 % 7 % 5, num_types=6)
    (plan,) = plan_chunks(events, basis_of(), 10**6)
    coordinates = described(basis_of(), 6)[1]
    statistics = build_statistics(plan(), coordinates, layout)
    x = torch.rand(6, coordinates.size, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    totals, gradient = statistics.sum_terms(lambda z, targets: (z.sin() * targets, z.cos() * targets), x, active)
    for target in active:
        point = x[target].requires_grad_()
        expected = target * (point @ statistics.columns(target)).sin().sum()
        torch.testing.assert_close(totals[target], expected)
        torch.testing.assert_close(gradient[target], torch.autograd.grad(expected, point)[0])


def test_chunks_of_nothing_but_history_are_left_out():
    held = random_events(0, 200, sequences=1).select([0]).split(0.2)[1]
    assert len(check("dense", held, size=20)) <= 4 < len(plan_chunks(held, basis_of(), 20))


def test_short_sequences_of_many_types_get_the_smaller_sparse_layout():
    short, long = random_events(0, 600, types=40, sequences=200), random_events(0, 600, types=3, sequences=1)
    assert (choose_layout(short), choose_layout(long)) == ("sparse", "dense")
    basis = basis_of()
    (plan,), coordinates = plan_chunks(short, basis, 10**6), described(basis, short.num_types)[1]
    small, large = (build_statistics(plan(), coordinates, layout) for layout in ("sparse", "dense"))
    assert small.nbytes < large.nbytes / 5
    pairs = int((brute_force(short, basis)[1][..., 0] > 0).sum())
    assert len(small.values) == pairs <= sources_per_event(short) * len(short)


@pytest.mark.parametrize("case", list(CASES)[:-1])
def test_sums_at_the_last_events_and_screened_kernels_match_the_general_path(case):
    events, basis = CASES[case], basis_of()
    types, generator = events.num_types, torch.Generator().manual_seed(0)
    chosen = torch.rand(types, types, generator=generator).argsort()[:, :2]
    whole, screened = Excitation(basis.rates, types), ScreenedExcitation(basis.rates, types, chosen, chosen >= 0, None)
    weights = torch.randn(types, *screened.shape, generator=generator, dtype=torch.float64)
    for plan in plan_chunks(events, basis, 23):
        moments = Stretches.before_events(chunk := plan())
        asked, targets = (whole, moments.history, moments.begin, torch.arange(types)[:, None]), events.types[chunk.rows]
        fast, general = chunk.sums_at(*asked), Past.sums_at(chunk, *asked)
        assert_close(general.permute(2, 0, 1), brute_force(events, basis)[1][chunk.rows])
        assert_close(fast, general)
        assert_close(chunk.sums_at(*asked), general)  # from the table, which is there by now
        own = general.permute(2, 0, 1)[torch.arange(len(targets))[:, None], chosen[targets]]
        assert_close(screened.statistics(moments, targets).permute(2, 0, 1), own)
        heights = (
            screened.coefficients(chunk, weights)(moments) * screened.functions(moments, moments.length[:, None]).mT
        )
        assert_close(heights.sum(1).gather(1, targets[:, None])[:, 0], (own * weights[targets]).sum((1, 2)))


@pytest.mark.parametrize("size", [7, 50, 10**6])
@pytest.mark.parametrize("case", CASES)
def test_statistics_are_summed_over_each_target_without_being_formed(case, size):
    events, basis = CASES[case], basis_of()
    kernels, scored = Excitation(basis.rates, events.num_types), events.scored(skip_first=True)
    found = sum(summed_statistics(plan(), kernels) for plan in plan_chunks(events, basis, size, skip_first=True))
    by_event = brute_force(events, basis)[1][scored]
    assert_close(found, torch.zeros_like(found).index_add_(0, events.types[scored], by_event))


@pytest.mark.parametrize("size", [7, 10**6])
@pytest.mark.parametrize("case", CASES)
def test_a_target_that_does_not_repeat_is_exposed_until_its_first_event(case, size):
    events, basis = CASES[case], basis_of()
    description = replace(described(basis, events.num_types)[0], repeats=False)
    found = sum(exposures(description, plan())[-1] for plan in plan_chunks(events, basis, size))
    expected, rates = torch.zeros_like(found), basis.rates
    for time, source, sequence in zip(events.times, events.types, events.sequences, strict=True):
        for target in range(events.num_types):
            own = events.times[(events.sequences == sequence) & (events.types == target)]
            since, until = max(time, events.since[sequence]), min([*own, events.end[sequence]])
            if until > since:
                expected[target, source] += ((rates * (time - since)).exp() - (rates * (time - until)).exp()) / rates
    assert_close(found, expected)
    assert not found.diagonal().any()
