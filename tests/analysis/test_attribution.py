"""`attribution`, against sums over all pairs of events and against the known parents of a branching process."""

import csv
from dataclasses import replace

import numpy as np
import pytest
import reference
import torch
from model.test_features import case, every_feature, every_link

from benchmarks.logs import random_events
from benchmarks.pretend_gpu import pretend_gpu
from benchmarks.random_logs import BASELINES, LAGS, draw
from memip_torch import Events, HawkesExpBasis, InputError, read_events, simulate
from memip_torch.analysis import attribution, influence
from memip_torch.model.description import Recording
from memip_torch.model.features.delays import Delays
from memip_torch.model.features.marks import Marks

DELAYS = Delays(
    torch.tensor([[[1.005, 1.505, 2.005], [7.005, 7.255, 7.255]], [[0, 0.305, 4.305], [0, 0, 0]]]).double(),
    torch.tensor([[[0.5, 1.5], [4, 0]], [[0, 0.25], [0, 0]]]).double(),
)
delayed_or_not = pytest.mark.parametrize("delayed", [False, True])


def exciting(marked, delayed):
    """A layer with a bump, a kernel of two peaks and two that only fall, and events in two sequences, with ties."""
    random, rates = np.random.default_rng(0), torch.tensor([0.3, 0.6, 0.9, 6.0], dtype=torch.float64)
    marks = random.exponential(size=300) if marked else None
    times, types, sequences = random.uniform(0, 40, 300).round(2), *random.integers(2, size=(2, 300))
    events = Events.from_arrays(times, types, sequences, end=40.0, marks=marks)
    features = [Marks.of(events.marks, events.mark_names, rates, 2)] if marked else []
    layer = HawkesExpBasis(2, rates=rates, baseline_rates=[0.0], features=features + [DELAYS] * delayed)
    layer.X.data[:, 0, 0] = 0.05
    layer.X.data[:, 1:] = torch.tensor([[[1, -2, 1, 0], [0.05, 0, 0, 0.3]], [[1, -2, 1, 0.3], [0, 0.1, 0, 0]]])
    if marked:
        layer.feature_weights["marks"].data[..., -4:] = layer.X.data[:, 1:]
    if delayed:
        layer.feature_weights["delays"].data[:] = torch.tensor([[[0.2, 0.05], [0, 0]], [[0, 0.1], [0.3, 0]]])
    return layer, events


def heights(layer, events):
    """`[event, earlier event]`: what each adds to the other's z."""
    lags = (events.times[:, None] - events.times).numpy()
    earlier = (lags > 0) & (events.sequences[:, None] == events.sequences).numpy()
    weights = layer.X.detach()[:, 1:][events.types][:, events.types].numpy()
    sizes = 1.0
    if events.marks is not None:
        sizes = (layer.features[0].growth[-1] * events.marks[:, 0] - layer.features[0].log_means[-1]).exp().numpy()
    added = (weights * reference.decays(np.abs(lags), layer.rates)).sum(2) * sizes
    if layer.delays is not None:
        edges, steps = DELAYS.lags[events.types].numpy(), DELAYS.heights[events.types].numpy()
        under = (edges[..., :-1] < lags[..., None, None]) & (lags[..., None, None] <= edges[..., 1:])
        weights = layer.feature_weights["delays"].detach()[events.types][:, events.types].numpy()
        added += ((under * steps).sum(3) * weights).sum(2)
    return added * earlier


def assert_matches(found, chances, events):
    """`chances` is `[event, earlier event]`."""
    background = 1 - chances.sum(1)
    assert found.background.numpy() == pytest.approx(background, abs=1e-9)
    assert found.by_source.numpy() == pytest.approx(chances @ np.eye(events.num_types)[events.types], abs=1e-9)
    assert found.offspring.numpy() == pytest.approx(chances.sum(0), abs=1e-7)
    with_background = np.column_stack([chances, background])
    assert found.parent_probability.numpy() == pytest.approx(with_background.max(1), abs=1e-6)
    assert with_background[np.arange(len(events)), found.parent] == pytest.approx(with_background.max(1), abs=1e-6)


@delayed_or_not
@pytest.mark.parametrize("marked", [False, True])
@pytest.mark.parametrize("numbers", [1 << 19, 170])
def test_a_linear_model_gives_the_probabilities_of_its_branching_process(marked, delayed, numbers, small_cache):
    small_cache(numbers)
    layer, events = exciting(marked, delayed)
    added, found = heights(layer, events), attribution(layer, events)
    assert_matches(found, added / (0.05 + added.sum(1, keepdims=True)), events)
    assert (found.parent < torch.arange(300) - 10).logical_and(found.parent >= 0).sum() > 20


def copied(events, copies):
    sequences = (events.sequences + 2 * torch.arange(copies)[:, None]).flatten()
    return Events.from_arrays(
        events.times.repeat(copies), events.types.repeat(copies), sequences, marks=events.marks.repeat(copies, 1)
    )


@delayed_or_not
def test_strong_inhibition_undoes_the_oldest_events_first(delayed):
    layer, events = exciting(False, delayed)
    layer.X.data[:, 2] = torch.tensor([[0, -0.2, 0, 0], [0, -0.25, 0, 0]])
    if delayed:
        layer.feature_weights["delays"].data[:, 1] = -0.1
    added = heights(layer, events)
    exciting_part = added.clip(0, None)
    total, z = exciting_part.sum(1, keepdims=True), 0.05 + added.sum(1, keepdims=True)
    standing = (z / (0.05 + total - z).clip(1e-300)).clip(1e-6, 1)
    from_latest = np.minimum(exciting_part[:, ::-1].cumsum(1), standing * total)
    chances = np.diff(from_latest, prepend=0)[:, ::-1] / standing / (0.05 + total)
    assert 0.2 < (standing < 1).mean() < 0.9
    assert_matches(attribution(layer, events), chances, events)


@every_link
@every_feature
def test_every_link_and_feature_is_shared_by_what_each_type_adds(name, link):
    layer, events, counted = case(name, link)
    found, expected = attribution(layer, events), []
    for s in 0, 2:
        own = events.sequences == s
        background, by_source = reference.contributions(layer, counted, s, events.times[own].numpy())
        added = by_source.clip(0, None)
        caused = 1 - reference.linked(layer, background) / reference.linked(layer, background + added.sum(2))
        shares = caused[..., None] * added / added.sum(2, keepdims=True).clip(1e-300)
        expected.append(shares[np.arange(len(shares)), events.types[own]])
    assert found.by_source.numpy() == pytest.approx(np.vstack(expected), abs=1e-9)
    assert (found.background + found.by_source.sum(1)).numpy() == pytest.approx(1)
    for parent in found.parent, found.sample_tree().parent:
        child = (parent >= 0).nonzero()[:, 0]
        assert (events.times[parent[child]] < events.times[child]).all()
        assert events.sequences[parent[child]].equal(events.sequences[child])
        assert (found.by_source[child, events.types[parent[child]]] > 0).all()
    assert (found.parent_probability >= found.background).all()


@delayed_or_not
def test_trees_draw_each_parent_with_its_probability(delayed):
    layer, events = exciting(True, delayed)
    added, found, copies = heights(layer, events), attribution(layer, events), 300
    chances = np.column_stack([added, np.full(300, 0.05)]) / (0.05 + added.sum(1, keepdims=True))
    repeated = copied(events, copies)
    parent, counts = attribution(layer, repeated).sample_tree().parent.numpy(), np.zeros_like(chances)
    np.add.at(counts, (np.arange(len(parent)) % 300, np.where(parent < 0, -1, parent % 300)), 1)
    common = copies * chances > 5
    chi_square = (counts - copies * chances)[common] ** 2 / (copies * chances * (1 - chances) + 1e-9)[common]
    assert chi_square.mean() == pytest.approx(1, abs=0.08)
    assert not counts[chances == 0].any()

    tree, roots = found.sample_tree(1), []
    for row, parent_row in enumerate(tree.parent.tolist()):
        roots.append(row if parent_row < 0 else roots[parent_row])
    assert tree.root.tolist() == roots
    assert tree.size.tolist() == [roots.count(root) for root in roots]
    assert tree.parent.equal(found.sample_tree(1).parent)
    assert not tree.parent.equal(found.sample_tree(2).parent)


def test_the_likeliest_parent_is_right_as_often_as_it_says():
    log = draw(3, {"exponential": LAGS["exponential"]}, {"constant": BASELINES["constant"]})
    log = replace(log, tick=0.0, length=5 * log.length)
    events, parents = random_events(log, 0)
    layer = HawkesExpBasis(len(log.mu), rates=[1 / lag.mean() for lag in log.lags.values()], baseline_rates=[0.0])
    layer.X.data[:, 0, 0] = torch.tensor(log.mu)
    for k, (u, v) in enumerate(log.lags):
        layer.X.data[u, 1 + v, k] = log.effect[u, v] * layer.rates[k]
    found = attribution(layer, events)
    is_right, stated = found.parent.numpy() == parents, found.parent_probability.numpy()
    for half in stated <= np.median(stated), stated >= np.median(stated):
        assert is_right[half].mean() == pytest.approx(stated[half].mean(), abs=0.015)
    assert found.background.mean() == pytest.approx((parents < 0).mean(), abs=0.015)


def test_the_shares_add_up_to_the_effects():
    layer = HawkesExpBasis(2, rates=[2.0], link="exp")
    layer.X.data[..., 0] = torch.tensor([[0.0, -0.8, 0.5], [-0.5, 0.9, -1.0]])
    events = simulate(layer, 100.0, 80)
    counts, effect = events.counts(), influence(layer, events).effect
    by_shares = attribution(layer, events).shares[:, 1:] * counts[:, None] / counts
    assert by_shares.numpy() == pytest.approx(effect.clamp_min(0).numpy(), rel=0.04)


def test_rows_keep_their_order_when_the_model_snaps_merges_and_renumbers_them():
    events = Events.from_arrays([1.0, 1.001, 1.002, 2.0, 2.0], ["b", "a", "b", "a", "a"], end=3.0, time_unit="min")
    layer = HawkesExpBasis(2, rates=[1e-9], type_names=["b", "a"], time_unit="s", recording=Recording(0.1, True))
    layer.X.data[..., 0] = torch.tensor([[1.0, 0, 0], [1.0, 6, 3]])
    found = attribution(layer, events)
    assert found.background.tolist() == pytest.approx([1, 1, 1, 0.1, 0.1])
    assert found.by_source[3:].numpy() == pytest.approx(np.array([[0.6, 0.3]] * 2))
    assert found.parent.tolist() == [-1, -1, -1, 0, 0]
    assert found.offspring.tolist() == pytest.approx([0.6, 0.3, 0, 0, 0])
    once = found.merged()
    assert (once.events.types.tolist(), once.parent.tolist()) == ([0, 1, 1], [-1, -1, 0])
    assert once.background.tolist() == pytest.approx([1, 1, 0.1])


def test_the_file_joins_back_to_the_rows_that_were_read(tmp_path):
    rows = [("=x", "2024-03-01T10:00:02.250Z", "@reply"), ("y", "2024-03-02T00:00:00.000Z", "ask")]
    rows += [("=x", "2024-03-01T10:00:00.000Z", "ask")]
    (tmp_path / "log.csv").write_text("\n".join(map(",".join, [("case", "time", "type"), *rows])))
    events = read_events(tmp_path / "log.csv", "time", "type", "case", time_unit="d")
    layer = HawkesExpBasis(2, rates=[1e-9], type_names=["@reply", "ask"])
    layer.X.data[0, 2] = 3.0
    attribution(layer, events).to_csv(tmp_path / "causes.csv")
    with (tmp_path / "causes.csv").open() as file:
        written = list(csv.DictReader(file))
    assert [tuple(row[key].lstrip("'") for key in ("sequence", "time", "type")) for row in written] == rows
    assert list(written[0].values()) == ["0", "'=x", rows[0][1], "'@reply", "0.25", "2", "0.75", rows[2][1], "ask", "0"]
    assert [(row["parent"], row["offspring"]) for row in written[1:]] == [("-1", "0"), ("-1", "0.75")]


def test_no_events_an_impossible_event_and_refusals():
    layer = HawkesExpBasis(1)
    nothing = attribution(layer, Events.from_arrays([], end=1.0, num_types=1))
    assert (nothing.by_source.shape, len(nothing.sample_tree().root)) == ((0, 1), 0)
    layer.X.data[0, :, 0] = torch.tensor([0.0, -1.0])
    assert attribution(layer, Events.from_arrays([1.0, 2.0])).background.tolist() == [1, 1]
    with pytest.raises(InputError, match="result.model"):
        attribution("model", Events.from_arrays([1.0]))
    layer.X.data[0, 0] = torch.nan
    with pytest.raises(InputError, match="NaN"):
        attribution(layer, Events.from_arrays([1.0]))


def test_a_gpu_gives_the_same_causes_and_effects(tmp_path):
    def answers(device):
        layer, events, _ = case("merged ties", "softplus")
        found, table = attribution(layer.to(device), events), influence(layer.to(device), events)
        found.to_csv(tmp_path / "causes.csv")
        return [x.cpu() for x in (found.by_source, found.parent, found.shares, found.sample_tree().root, table.effect)]

    with pretend_gpu():
        there = answers("cuda")
    torch.testing.assert_close(there, answers("cpu"), equal_nan=True)
