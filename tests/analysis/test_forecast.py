import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from memip_torch.analysis import backtest, influence
from memip_torch.analysis.forecasts.forecasting import forecast
from memip_torch.analysis.forecasts.futures import future_counts, scene_ahead
from memip_torch.errors import InputError
from memip_torch.events import Events
from memip_torch.model.features.covariates import Covariates
from memip_torch.model.features.drift import Drift
from memip_torch.model.features.marks import Marks
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.report.sections.forecast import what_comes_next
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
    result = backtest(
        layer, replace(events, scored_from=events.start + 5), 20, num_origins=40, num_samples=59, level=0.8
    )
    assert (result.sequences.tolist(), result.origins.tolist()) == (list(range(40)), [5] * 40)
    assert result.observed.sum(0).tolist() == [
        *(events.counts() - events.until(5).counts()).tolist(),
        (events.times > 5).sum(),
    ]
    assert 0.7 < result.covered[:, :2].double().mean() < 0.96
    assert f"in {round(40 * result.coverage)} of 40 forecasts" in repr(result)


def poisson_events(rates, width, seed=0):
    """Independent of the samplers: one type at these `rates`, each for a time `width`."""
    generator = np.random.default_rng(seed)
    steps = np.repeat(np.arange(len(rates)), generator.poisson(np.asarray(rates) * width))
    return Events.from_arrays((steps + generator.random(len(steps))) * width, end=len(rates) * width)


@pytest.mark.parametrize("link", ["relu", "exp"])
def test_a_forecast_follows_a_level_that_has_moved_and_leaves_a_steady_one(link):
    layer = layer_with([[[1.0 if link == "relu" else 0.0], [0.0]]], link=link)
    assert not forecast(layer, poisson_events([1.0], 1000), 20, num_samples=10).wanders
    result = forecast(layer, poisson_events([1.0, 2.0], 500), 20, num_samples=300)
    assert result.wanders
    assert float(result.expected) == pytest.approx(40, rel=0.2)
    assert result.next_time - 1000 == pytest.approx(math.log(2) / 2, rel=0.25)


@pytest.mark.parametrize(
    ("sampler", "slight"), [("clusters", 0), ("clusters", -1e-9), ("sweeps", 0), ("steps", 0), ("ogata", 0)]
)
def test_each_future_follows_its_own_factors(sampler, slight):
    # Type 1 only follows type 0, half an event for each. Any inhibition, however slight, has the clusters thinned.
    scene = scene_ahead(layer_with([[[3.0], [0], [slight]], [[0.0], [25.0], [0]]], alpha=50), HISTORY.until(5), 4)
    # So many futures are drawn in several batches.
    factors = torch.tensor([[1.0, 0.5], [0.25, 1.0]], dtype=torch.float64).repeat_interleave(2000, 0)
    counts = future_counts(replace(scene, factors=factors, sampler=sampler), 4000, 0, None)
    assert counts.view(2, 2000, 2).double().mean(1).flatten().tolist() == pytest.approx([12, 3, 3, 1.5], rel=0.07)


@pytest.mark.parametrize("X", [[[[30.0], [0.0]]], [[[3.0], [0.09]]]], ids=["steady", "slow kernel"])
def test_a_fading_sequence_fades(X):
    rates = 200 * np.exp(-np.arange(80) / 15)
    truth, results = rates[70:].sum(), []
    for seed in range(5):
        history = poisson_events(rates[:70], 1, seed)
        results.append(result := forecast(layer_with(X, alpha=0.1), history, 10, num_samples=300))
        assert result.lower <= truth <= result.upper
        assert result.median < (history.times > 60).sum()
    assert "strayed" in repr(results[0])
    assert 2 / 3 < stats.gmean([int(result.median) for result in results]) / truth < 3 / 2
    assert stats.gmean([int(result.upper) for result in results]) < 4 * truth


def test_a_drift_that_has_ended_does_not_hide_how_the_level_moved():
    rates = np.tile([10.0, 30.0, 15.0, 40.0, 20.0], 4)
    drift = Drift(torch.arange(21.0).double() * 10)
    layer = layer_with([[[0.0], [0.0]]], features=[drift])
    heights = torch.from_numpy(np.append(rates, 20.0))
    design = torch.cat([torch.ones(21, 1).double(), drift._lines[1:, 0]], 1)
    solution = torch.linalg.solve(design, heights)
    layer.X.data[0, 0, 0], layer.feature_weights["drift"].data[0, :, 0] = solution[0], solution[1:]
    history = poisson_events(np.interp(np.arange(200) + 0.5, drift.knots, heights), 1)
    result = forecast(layer, history, 10, num_samples=300)
    assert result.wanders
    assert result.upper - result.lower > 2 * np.ptp(stats.poisson.interval(0.95, 200))


def test_a_type_follows_its_own_level():
    layer, truth, means = layer_with([[[2.0], [0], [0]], [[2.0], [0], [0]]]), torch.tensor([10, 70]), []
    for seed in range(0, 10, 2):
        parts = poisson_events([2.0, 0.5], 200, seed), poisson_events([2.0, 3.5], 200, seed + 1)
        types = torch.cat([torch.full((len(part),), u) for u, part in enumerate(parts)])
        history = Events.from_arrays(torch.cat([part.times for part in parts]), types, end=400)
        result = forecast(layer, history, 20, num_samples=300)
        assert ((result.lower <= truth) & (truth <= result.upper)).all()
        means.append(result.expected)
    assert torch.stack(means).mean(0).tolist() == pytest.approx(truth.tolist(), rel=0.25)


def daily_counts(mean, shape, days, tick=1.0):
    """Negative binomial counts with the variance `mean + mean^2 / shape`, and the counts themselves."""
    generator = np.random.default_rng(0)
    counts = generator.poisson(generator.gamma(shape, mean / shape, days))
    return Events.from_arrays(np.repeat(np.arange(days) * tick, counts)), counts


@pytest.mark.parametrize("tick", [1.0, 0.1], ids=["exact", "with rounding errors"])
def test_intervals_hold_for_counts_that_vary_more_than_poissons(tick):
    events, counts = daily_counts(40, 5, 120, tick)
    result = backtest(
        layer_with([[[40 / tick], [0.0]]]),
        replace(events, scored_from=events.end - 30 * tick),
        1.3 * tick,
        num_origins=30,
        num_samples=119,
    )
    assert result.horizon == pytest.approx(tick)
    assert result.observed[:, -1].tolist() == counts[-30:].tolist()
    assert result.previous[:, -1].tolist() == counts[-31:-1].tolist()
    low, high = stats.poisson.interval(0.95, 40)
    assert ((low <= counts) & (counts <= high)).mean() < 0.6
    assert result.coverage >= 0.85
    assert (result.upper - result.lower).double().mean() < 1.5 * np.ptp(stats.nbinom.interval(0.95, 5, 5 / 45))


def test_the_report_forecasts_daily_counts_by_the_day():
    layer = layer_with([[[300.0], [0.0]]], time_unit="d")
    events = replace(daily_counts(300, 20, 60)[0], time_unit="d").split()[1]
    section = what_comes_next(layer, events, influence(layer), None)
    assert section.answer.startswith("In the next 1 d,")
    assert "forecasts of 1 d" in section.parts[-1]
    assert "in line with its level" in section.parts[-1]


def test_futures_that_are_too_large_are_refused_rather_than_called_runaways():
    with pytest.raises(InputError, match="lower num_samples"):
        forecast(layer_with([[[1e5], [0.0]]]), Events.from_arrays([], end=0), 1)


def test_a_backtest_says_when_its_medians_are_lower_bounds():
    events = Events.from_arrays([0.5], end=2)
    result = backtest(layer_with([[[20.0], [3000.0]]], alpha=1000), events, 1, num_samples=20)
    assert result.cut_short.tolist() == [1, 1]
    assert "off at least" in repr(result)


def test_a_right_model_keeps_intervals_near_its_own():
    events = poisson_events([2.0], 2000).split(0.5)[1]
    result = backtest(layer_with([[[2.0], [0.0]]]), events, 25, num_samples=199)
    assert (result.upper - result.lower).double().mean() < 1.3 * np.ptp(stats.poisson.interval(0.95, 50))
    assert result.fold_error < result.rival_fold_error


def test_a_short_record_moves_a_right_model_less_than_its_own_noise():
    layer = layer_with([[[2.0], [0.0]]])
    means = [float(forecast(layer, poisson_events([2.0], 20, seed), 20).expected) for seed in range(30)]
    assert np.std(means) < math.sqrt(40)


def test_a_model_past_criticality_has_the_median_of_its_branching_process():
    # Each event has 1.5 children at once, so a cascade dies out with the chance q = exp(1.5 (q - 1)) = 0.417.
    layer, history = layer_with([[[0.5], [1500.0]]], alpha=1000), Events.from_arrays([], end=0)
    result = forecast(layer, history, 1, num_samples=1000)
    assert result.cut_short == pytest.approx(1 - math.exp(-0.5 * (1 - 0.417)), abs=0.05)
    assert (int(result.lower), int(result.median), int(result.upper)) == (0, 0, 1000)
    assert "cut short at 1,000 events" in repr(result)
    with pytest.raises(InputError, match="limit of 50 events"):
        forecast(layer, history, 1, num_samples=100, max_events=50)


def test_a_burst_that_outruns_the_clock_is_cut_short():
    result = forecast(layer_with([[[1.0], [2.0]]], link="exp"), Events.from_arrays([], end=1e6), 5, num_samples=20)
    assert (result.cut_short, int(result.median)) == (1, 1000)


def test_the_rival_is_the_count_in_the_stretch_before():
    events = Events.from_arrays([0.5, 1.5, 2.0, 2.5, 2.6, 2.7, 3.5], end=4)
    result = backtest(layer_with([[[1e-9], [0.0]]]), replace(events, scored_from=events.end - 2), 1, num_samples=5)
    assert (result.previous[:, -1].tolist(), result.observed[:, -1].tolist()) == ([2, 3], [3, 1])
    assert result.rival_fold_error == pytest.approx(math.sqrt(4 / 3 * 4 / 2))
    assert result.fold_error == pytest.approx(math.sqrt(4 * 2))
    assert "stretch before was off 1.63-fold" in repr(result)


def test_a_name_cannot_send_codes_to_the_terminal():
    layer = layer_with([[[1.0], [0.0]]], type_names=["\x1b[31mred\x07"])
    text = repr(forecast(layer, Events.from_arrays([], end=0), 1, num_samples=5))
    assert "red" in text
    assert text.replace("\n", "").isprintable()


def test_intervals_hold_under_a_random_walk_that_the_model_lacks():
    walk = np.exp(np.random.default_rng(1).normal(0, 0.1, 200).cumsum())
    events = poisson_events(2 * walk / walk.mean(), 10).split(0.5)[1]
    layer = layer_with([[[2.0], [0.0]]])
    result = backtest(layer, events, 25, num_samples=119)
    low, high = stats.poisson.interval(0.95, 50)
    assert ((low <= result.observed) & (result.observed <= high)).double().mean() < 0.6
    assert result.coverage >= 0.85


def test_opening_hours_ahead_hold_no_events():
    # 1970-01-01 from 12:00 to the same time next day: five open hours, and then three.
    history = Events.from_arrays([10.0], end=12, time_unit="h").with_gaps("09:00-17:00 UTC")
    layer = layer_with([[[2.0], [0.0]]])
    result = forecast(layer, history, 24, num_samples=2000)
    assert float(result.expected) == pytest.approx(16, rel=0.02)
    assert "take 67% of the horizon" in repr(result)
    evening = replace(history, end=history.end + 6).with_gaps("09:00-17:00 UTC")
    assert forecast(layer, evening, 24, num_samples=5).next_time == pytest.approx(33 + math.log(2) / 2)
    closed = forecast(layer, evening, 3, num_samples=5)
    assert (closed.no_event, int(closed.upper)) == (1, 0)


def test_covariates_ahead_are_given_or_said_to_be_assumed():
    one = torch.ones(1, dtype=torch.float64)
    layer = layer_with([[[0.0], [0.0]]], features=[Covariates(("heat",), 0 * one, one)])
    layer.feature_weights["covariates"].data.fill_(1)
    events = Events.from_arrays([1.0], end=2)
    past = events.with_covariates([0, 1], {"heat": [1, 3]})
    for history, given, mean, assumed in [
        (past, None, 30, True),
        (past, {"heat": 5}, 50, False),
        (past, {"heat": ([7], [1])}, 20, False),
        (events.with_covariates([0, 6, 12], {"heat": [1, 6, 9]}), None, 40, False),
        (events.with_constants({"heat": [2]}), None, 20, False),
    ]:
        result = forecast(layer, history, 10, covariates=given)
        assert float(result.expected) == pytest.approx(mean, rel=0.03)
        assert ("assumed to keep its last value, 3" in repr(result)) == assumed
    with pytest.raises(InputError, match="no covariate 'cold'"):
        forecast(layer, past, 10, covariates={"cold": 1})


@pytest.mark.parametrize("sampler", ["steps", "ogata"])
def test_the_marks_of_the_past_and_the_future_scale_their_offspring(sampler):
    marks = Marks.of(torch.arange(5.0).double()[:, None], ["size"], torch.ones(1).double(), 1)
    layer = layer_with([[[0.0], [0.3]]], features=[marks])
    layer.feature_weights["marks"].data[..., -1] = 0.3
    history = Events.from_arrays([1.0], end=1.5, marks={"size": [4.0]})
    first, later = 0.3 * (1 + marks.sizes(torch.tensor([[4.0], [1.0]]).double())[:, -1])
    counts = future_counts(replace(scene_ahead(layer, history, 50, [1.0]), sampler=sampler), 10_000, 0, None)
    assert float(counts.double().mean()) == pytest.approx(float(first * math.exp(-0.5) / (1 - later)), rel=0.06)
    assert not forecast(layer, history, 1, num_samples=1, marks=[1.0]).notes
    assert "Future marks are drawn" in forecast(layer, history, 1, num_samples=1).notes[0]


def test_a_backtest_needs_room_for_its_horizon():
    with pytest.raises(InputError, match=r"horizon of 2: the longest is 0\.5"):
        backtest(layer_with(SIGNED), HISTORY, 2)


def test_the_report_shows_a_backtest_and_says_when_it_failed():
    layer, steady = layer_with([[[1.0], [0.0]]]), poisson_events([1.0], 1000).split(0.5)[1]
    section = what_comes_next(layer, steady, influence(layer), None)
    assert [picture.name for picture in section.pictures] == ["forecast", "backtest"]
    assert "from 10 origins" in section.parts[-1]
    assert "stretch before" in section.parts[-1]
    assert "backtest" not in section.answer
    short = simulate(layer_with([[[5.0], [0.0]]]), 10, 10)
    assert "In a backtest only 1 of 10" in what_comes_next(layer, short, influence(layer), None, short).answer


def test_the_report_cuts_long_futures_short_and_says_so():
    layer = layer_with([[[0.5], [1500.0]]], alpha=1000)
    section = what_comes_next(layer, Events.from_arrays([1.0], end=10), influence(layer), 1.0)
    assert "expect 0 events (the median); 95% interval: 0 to 1,000 or more." in section.answer
    assert "cut short at 1,000 events" in section.parts[2]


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
