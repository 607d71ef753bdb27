import csv
import math
from unittest.mock import Mock

import numpy as np
import pytest
import reference
import torch
from scipy.integrate import quad

from memip_torch import Events, HawkesExpBasis, InputError, fit, simulate
from memip_torch.analysis import attribution, influence, uncertainty
from memip_torch.analysis.edges import effects
from memip_torch.baselines.mmel import MMEL
from memip_torch.model.features.delays import Delays
from memip_torch.model.features.interactions import LastEvents, Saturations
from memip_torch.model.features.marks import Marks
from memip_torch.simulation.paper import toy_process

DELAYS = Delays(
    torch.tensor([[[9.0, 9.125, 9.25]], [[0.5, 1.5, 1.5]]]).double(), torch.tensor([[[2.0, 6]], [[1, 0]]]).double()
)


def layer_of(integrals, rate=2.0, **keywords):
    layer = HawkesExpBasis(len(integrals), order=1, alpha=rate, **keywords)
    layer.X.data[:, 1:, 0] = rate * torch.tensor(integrals, dtype=torch.float64)
    return layer


def read(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_an_exponential_has_its_integral_and_time_scale():
    table = influence(layer_of([[0.5, -0.2], [0.0, 0.1]], rate=0.025))
    assert table.net.numpy() == pytest.approx(np.array([[0.5, -0.2], [0, 0.1]]))
    assert table.inhibiting.numpy() == pytest.approx(np.array([[0, -0.2], [0, 0]]))
    assert table.time_scale.numpy() == pytest.approx(np.array([[40, 40], [0, 40]]), rel=1e-4)
    assert table.strongest(10) == [(0, 0), (0, 1), (1, 1)]


def test_the_spectral_radius_is_of_the_absolute_integrals():
    # The signed matrix has radius sqrt(0.18).
    assert influence(layer_of([[0.3, -0.3], [0.3, 0.3]])).spectral_radius == pytest.approx(0.6)


@pytest.mark.parametrize(("types", "tolerance"), [(2, 1e-5), (400, 2e-3)])
def test_signed_parts_match_quadrature(types, tolerance):
    layer, rates = HawkesExpBasis(types, rates=[0.01, 0.3, 2.0, 50.0]), np.array([0.01, 0.3, 2.0, 50.0])
    generator = torch.Generator().manual_seed(0)
    layer.X.data[:, 1:] = torch.randn(types, types, 4, generator=generator, dtype=torch.float64) * layer.rates
    table, cuts = influence(layer), [0, *np.geomspace(1e-3, 5e3, 60)]
    for u, v in (0, 0), (0, -1), (-1, 0), (-1, -1):
        weights = layer.X[u, 1:][v].detach().numpy()

        def integral(part, end=math.inf, weights=weights):
            pieces = [(a, min(b, end)) for a, b in zip(cuts, cuts[1:], strict=False) if a < end]  # noqa: RUF007
            return sum(quad(lambda s: part(weights @ np.exp(-rates * s)), *piece)[0] for piece in pieces)

        size = integral(abs)
        assert table.net[u, v] == pytest.approx((weights / rates).sum())
        assert table.exciting[u, v] == pytest.approx(integral(lambda g: max(g, 0)), abs=tolerance * size)
        assert table.inhibiting[u, v] == pytest.approx(integral(lambda g: min(g, 0)), abs=tolerance * size)
        assert integral(abs, float(table.time_scale[u, v])) / size == pytest.approx(1 - 1 / math.e, abs=tolerance)


def test_a_delay_is_part_of_its_kernel_and_of_the_effect():
    layer = layer_of([[0.0, 0.0], [0.1, 0.2]], features=[DELAYS])
    layer.feature_weights["delays"].data[..., 0] = torch.tensor([[0.6, 0.0], [0.0, 0.1]], dtype=torch.float64)
    integrals, lag = np.array([[0.6, 0], [0.1, 0.3]]), 9.125 + (1 - 1 / math.e - 0.25) / 6
    for table in influence(layer), influence(layer, Events.from_arrays(range(100), [0, 1] * 50, end=150.0)):
        assert table.net.numpy() == pytest.approx(integrals)
        assert table.effect.numpy() == pytest.approx(integrals, abs=1e-5)
        assert table.time_scale[0, 0] == pytest.approx(lag)
        assert table.branching_ratio == pytest.approx(0.6)
    assert table.by_lag[table.lags[1:] < 9, 0, 0].abs().sum() == 0

    layer.feature_weights["delays"].data[1, 1] = -0.5
    heights = layer.kernel(torch.arange(0.00005, 20, 0.0001))[1, 1].detach()
    assert influence(layer).inhibiting[1, 1] == pytest.approx(0.0001 * float(heights.clamp_max(0).sum()), abs=1e-4)
    assert influence(layer).effect is None


def test_mmel_steps():
    amplitudes, shapes, edges = (torch.tensor(x, dtype=torch.float64) for x in ([[[0.5]]], [[0.4, 0.1]], [0, 1, 5]))
    table = influence(MMEL(torch.ones(1), amplitudes, shapes, edges, ["a"]))
    assert table.net.item() == pytest.approx(0.4)
    assert table.time_scale.item() == pytest.approx(1 + (0.8 * (1 - 1 / math.e) - 0.4) / 0.1)


def test_the_table_says_from_whom_to_whom(tmp_path):
    table = influence(layer_of([[0.0, 0.0], [0.5, -0.1]], type_names=["quake", "slide"], time_unit="h"))
    table.to_csv(tmp_path / "influence.csv")
    rows = read(tmp_path / "influence.csv")
    assert list(rows[0].values()) == ["quake", "slide", "0.5", "0.5", "0", "0.5", "h"]
    assert list(rows[0]) == ["source", "target", "net", "exciting", "inhibiting", "time_scale", "time_unit"]
    assert [row["time_scale"] for row in rows[1:]] == ["0.5", "", ""]
    header, first = str(table).splitlines()[1:3]
    assert header.split()[:2] == ["source", "target"]
    assert first.split()[:3] == ["quake", "slide", "0.5"]
    assert first.endswith(" 30 min")
    assert "every kernel is zero" in str(influence(HawkesExpBasis(2)))


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    formulas, others = ["=1+1", "+1", "-x", "@SUM(A1)", " =2", "\t=3"], ['a,"b"', "x;=1", "two\nlines", "東京", "<b>"]
    influence(HawkesExpBasis(11, type_names=formulas + others)).to_csv(tmp_path / "influence.csv")
    assert [row["source"] for row in read(tmp_path / "influence.csv")[:11]] == ["'" + x for x in formulas] + others


def test_refusals(tmp_path):
    with pytest.raises(InputError, match="result.model"):
        influence(toy_process())
    with pytest.raises(InputError, match="NaN"):
        influence(layer_of([[math.nan]]))
    with pytest.raises(InputError, match="Can't write"):
        influence(layer_of([[0.1]])).to_csv(tmp_path)


def by_shares(layer, events, step=0.004):
    """The effect by brute force: each type's share of what is added and prevented, summed over a fine grid."""
    times = np.arange(step / 2, events.end.item(), step)
    background, by_source = reference.contributions(layer, events, 0, times)
    exciting, inhibiting = by_source.clip(0, None), by_source.clip(None, 0)
    outside, uninhibited, rate = (
        reference.linked(layer, background + part.sum(2)) for part in (0 * exciting, exciting, by_source)
    )
    added = rate * (1 - outside / uninhibited)
    mean_rates = events.counts().numpy() / events.end.item()
    prevented = np.minimum(uninhibited - rate, np.maximum(rate, outside + mean_rates - rate))
    with np.errstate(invalid="ignore"):
        shares = (np.nan_to_num(part / part.sum(2, keepdims=True)) for part in (exciting, inhibiting))
        total = added[..., None] * next(shares) - prevented[..., None] * next(shares)
    return step * total.sum(0) / events.counts().numpy()


def scattered(count, marked):
    """Events of two types on [0, 30], in a window that goes on until every effect has died out."""
    times, marks = torch.rand(2, count, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return Events.from_arrays(30 * times, torch.arange(count) % 2, end=60.0, marks=-marks.log() if marked else None)


@pytest.mark.parametrize("link", ["relu", "softplus", "exp"])
@pytest.mark.parametrize("extra", ["plain", "marks", "interactions", "delays"])
def test_the_effect_is_a_types_share_of_the_events_added_and_prevented(link, extra):
    events, rates = scattered(30, extra == "marks"), torch.tensor([2.0], dtype=torch.float64)
    features = {
        "plain": [],
        "delays": [DELAYS],
        "marks": [events.marks is not None and Marks.of(events.marks, events.mark_names, rates, 2)],
        "interactions": [LastEvents(rates, rates, 2), Saturations(rates, rates, 2)],
    }[extra]
    layer, generator = (
        layer_of([[0.4, -1.5], [0.6, 0.2]], link=link, features=features),
        torch.Generator().manual_seed(1),
    )
    for weights in layer.feature_weights.values():
        weights.data.normal_(0, 0.3, generator=generator)
    table, expected = influence(layer, events), by_shares(layer, events)
    expected[1, expected[1] > 0] /= max(expected[1].clip(0, None).sum(), 1)  # the types have equally many events
    assert table.effect.numpy() == pytest.approx(expected, rel=0.04, abs=0.015)
    assert table.effect[0, 1] > table.net[0, 1] + 0.3
    assert table.log_rates == (link == "exp")
    assert influence(layer).effect is None


def test_an_effect_below_minus_one_is_explained_and_does_not_bury_excitation():
    layer, events = layer_of([[-4000.0, 1e-9], [1.2, 0.0]]), Events.from_arrays([1.0, 21.0], [0, 1], end=40.0)
    layer.X.data[:, 0] = 2.0
    table = influence(layer, events)
    # The rate of 2 is held at zero until 8000 exp(-2 t) falls to 2, and the kernel's tail then takes 1 more.
    assert table.effect[0, 0] == pytest.approx(-math.log(4000) - 1, rel=0.015)
    assert table.strongest(3) == [(1, 0), (0, 0)]  # type 0 came first, so type 1 added none of it
    assert "below -1" in str(table)
    assert "and 2 weaker" in str(influence(layer))


def test_chunks_that_open_within_a_sequence_give_the_same_effect(small_cache):
    events, rates = scattered(30, False), torch.tensor([2.0], dtype=torch.float64)
    layer = layer_of([[0.4, 0.1], [0.6, 0.2]], features=[LastEvents(rates, rates, 2), Saturations(rates, rates, 2)])
    layer.feature_weights["saturations"].data.fill_(0.01)
    layer.feature_weights["last_events"].data.fill_(0.01)
    whole = influence(layer, events).effect
    small_cache(200)
    assert influence(layer, events).effect.allclose(whole)


def test_a_linear_effect_is_the_integral_even_in_short_windows_with_gaps():
    layer = layer_of([[0.5, 0.0], [0.3, 0.2]])
    events = simulate(layer, 6.0, 200).with_gaps([(2.0, 2.5)])
    table = influence(layer, events)
    assert table.effect.numpy() == pytest.approx(table.net.numpy(), abs=2e-3)
    assert influence(layer).effect.equal(table.net)
    within = -(-2 * table.lags).exp().diff()
    assert table.by_lag[:, 0, 0].numpy() == pytest.approx(0.5 * within.numpy(), abs=2e-3)
    quick = influence(layer, events, max_lag=0.3)
    assert quick.effect[0, 0] == pytest.approx(0.5 * (1 - math.exp(-0.6)))
    assert quick.branching_ratio == pytest.approx(0.5, abs=2e-3)
    assert influence(layer_of([[1.5]]), simulate(layer_of([[0.1]]), 20.0)).branching_ratio == pytest.approx(1.5, 1e-3)


@pytest.mark.parametrize("end", [None, 3.0, 50.0])
def test_each_step_of_a_process_brings_one_next_step_however_the_windows_end(end):
    steps = torch.empty(2000, 3, dtype=torch.float64).exponential_(generator=torch.Generator().manual_seed(0)).cumsum(1)
    seen = steps <= (end or math.inf)
    sequences, types = seen.nonzero().unbind(1)
    events = Events.from_arrays(steps[seen], types, sequences, end=end)
    # A step switches the next one on and itself off, for good. Windows that end at the last step can't show the latter.
    layer = HawkesExpBasis(3, rates=[1e-4])
    layer.X.data[..., 0] = torch.tensor([[1.0, -2, 0, 0], [0, 1, -2, 0], [0, 0, 1, -2 * (end is not None)]])
    table = influence(layer, events)
    assert table.net[1, 0] == pytest.approx(1e4)
    followed = events.counts()[1:] / events.counts()[:-1]  # 1, unless the windows end before the next step
    assert [table.effect[1, 0], table.effect[2, 1]] == pytest.approx(followed.tolist(), abs=0.07)
    assert (table.effect.diagonal() <= 0).all()
    assert table.branching_ratio == 0


def test_a_history_that_was_never_seen_does_not_blow_the_effect_up():
    # Type 0 always comes with type 1, and their huge effects on type 2 cancel.
    layer = layer_of([[0, 0, 0], [0, 0, 0], [-15.0, 15.0, 0]], link="exp")
    events = Events.from_arrays(torch.arange(40) // 2 * 10.0, torch.arange(40) % 2, end=200.0, num_types=3)
    effect = influence(layer, events).effect[2]
    # The model expects 10 events of type 2 for each pair, and there are none that could have been added.
    assert -10 < effect[0] <= 0
    assert effect[1] == 0


def test_steps_that_alternate_get_their_size_and_lag_from_kernels_that_cancel():
    waits = torch.empty(2000, dtype=torch.float64).exponential_(generator=torch.Generator().manual_seed(0))
    events = Events.from_arrays(waits.cumsum(0), ["ask", "reply"] * 1000)
    layer = HawkesExpBasis(2, rates=[1e-6], baseline_rates=[0.0], type_names=["ask", "reply"])
    layer.X.data[..., 0] = torch.tensor([[1.0, -1, 1], [0, 1, -1]])
    table, found = influence(layer, events), attribution(layer, events)
    assert table.net[1, 0] == pytest.approx(1e6)
    assert table.effect[1, 0] == pytest.approx(1, abs=0.05)
    assert 1 / 2 < table.time_scale[1, 0] < 2
    assert found.parent[1::2].equal(torch.arange(0, 2000, 2))
    assert found.parent_probability[1::2].mean() > 0.95


def test_an_effect_stays_within_the_events_there_are_while_the_branching_ratio_shows_growth():
    layer = layer_of([[1.5]])
    events = simulate(layer, 6.0)
    table = influence(layer, events)
    assert 0.9 < table.effect.item() < 1
    assert table.by_lag.sum().item() == pytest.approx(table.effect.item())
    assert table.branching_ratio == pytest.approx(1.5, rel=1e-3)


def test_the_type_that_opens_every_sequence_answers_for_the_baseline():
    waits = np.random.default_rng(0).exponential(5, 600)
    sent = np.flatnonzero(waits < 8)
    times, sequences = np.r_[np.zeros(600), waits[sent]], np.r_[np.arange(600), sent]
    events = Events.from_arrays(times, ["create"] * 600 + ["send"] * len(sent), sequences, end=8.0)
    # The rate of a send is 0.2 until it comes: a baseline of 4, less 3.8 for the create.
    layer = HawkesExpBasis(2, rates=[1e-9], baseline_rates=[0.0], type_names=["create", "send"])
    layer.X.data[..., 0] = torch.tensor([[0.0, 0, 0], [4.0, -3.8, -9]])
    table, found = influence(layer, events), attribution(layer, events)
    assert table.net[1, 0] < 0
    assert table.effect[1, 0] == pytest.approx(1 - math.exp(-8 / 5), abs=0.04)
    assert table.effect[1, 1] == pytest.approx(-1)  # no case has had a second one
    assert "“create” is followed by 0." in " ".join(str(table).split())
    sends = (events.types == 1).nonzero()[:, 0]
    assert found.parent[sends].equal(sends - 1)
    assert found.background.equal((events.types == 0).double())


@pytest.mark.parametrize("ordered", [True, False])
def test_a_step_that_has_to_come_first_answers_for_a_late_one_that_it_holds_back(ordered):
    random = np.random.default_rng(0)
    resolved = random.exponential(2, 400)
    closed = resolved + random.uniform(15, 45, 400) if ordered else random.exponential(2, 400)
    times, types = np.r_[0 * closed, resolved, closed], np.repeat(["open", "resolve", "close"], 400)
    events = Events.from_arrays(times, types, np.arange(1200) % 400, type_names=["open", "resolve", "close"])
    # The baseline of a close is held down at first by the two steps before it.
    layer = HawkesExpBasis(3, rates=[0.05], baseline_rates=[0.0], type_names=events.type_names)
    layer.X.data[1:, :3, 0] = torch.tensor([[0.5, 0, -9], [0.2, -0.2, -0.3]])
    table, found = influence(layer, events), attribution(layer, events)
    assert table.steps.nonzero().tolist() == [[1, 0], [2, 0], *[[2, 1]] * ordered]
    assert (events.types[found.parent[events.types == 2]] == int(ordered)).all()
    if ordered:
        assert table.net[2, 1] < 0
        assert table.effect[2, 1] == pytest.approx(1, abs=0.2)
        assert 15 < table.time_scale[2, 1] < 45


def test_the_weaker_of_very_many_sources_are_pooled_at_little_cost(monkeypatch):
    choose = Mock(wraps=effects._main_sources)
    monkeypatch.setattr(effects, "_main_sources", choose)
    random = np.random.default_rng(0)
    integrals = random.uniform(-0.03, 0.06, (20, 20))
    integrals[3, 5], integrals[7, 2] = 0.5, -0.4
    layer = layer_of(integrals.tolist())
    events = Events.from_arrays(random.uniform(0, 4, 100), np.arange(100) % 20, end=10.0)
    assert influence(layer, events).effect.numpy() == pytest.approx(by_shares(layer, events), rel=0.15, abs=0.003)
    assert choose(*choose.call_args.args).shape[1] < 20


def test_a_type_that_does_not_repeat_is_added_at_most_once():
    layer = layer_of([[0.0, 0.0], [3.0, 0.0]], repeats=False)
    layer.X.data[:, 0, 0] = torch.tensor([5.0, 0.0])
    table = influence(layer, simulate(layer, 20.0, 3000))
    assert table.effect[1, 0] == pytest.approx(1 - math.exp(-3), abs=0.04)
    assert influence(layer).effect is None


def test_an_effect_is_inside_its_interval_and_leads_the_table(tmp_path):
    truth = layer_of([[0.0, -2.0], [0.5, 0.0]], link="softplus", link_scale=0.5)
    events = simulate(truth, 2000.0)
    result = fit(events, rates=[2.0], link="softplus", link_scale=0.5, penalty=1.0)
    table, sure, true = influence(result.model, events), uncertainty(result), influence(truth, events).effect
    lower, upper = table.effect_bounds(sure)
    assert ((lower < table.effect) & (table.effect < upper) & (lower < true) & (true < upper)).all()
    assert (upper - lower).max() < 0.25
    assert table.describe(sure).splitlines()[1].split()[:3] == ["source", "target", "effect"]
    table.to_csv(tmp_path / "influence.csv", sure)
    row = read(tmp_path / "influence.csv")[0]
    assert float(row["effect_lower"]) < float(row["effect"]) < float(row["effect_upper"])
    assert float(row["effect"]) == pytest.approx(float(table.effect[table.strongest(1)[0]]), 1e-5)
