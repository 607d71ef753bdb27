"""Every feature and link simulates, by the general sampler and by any fast one that serves it."""

import math
from dataclasses import dataclass, replace

import pytest
import torch
from scipy import stats

from memip_torch.analysis.checks.residuals import goodness_of_fit
from memip_torch.analysis.forecasts.futures import scene_ahead
from memip_torch.errors import InputError
from memip_torch.events import Events, sequence_sizes
from memip_torch.events.calendar import Calendar
from memip_torch.model.description import Recording
from memip_torch.model.features.base import Feature
from memip_torch.model.features.covariates import CovariateDelays, Covariates
from memip_torch.model.features.delays import Delays
from memip_torch.model.features.drift import Drift
from memip_torch.model.features.interactions import LastEvents, Saturations
from memip_torch.model.features.level import Level
from memip_torch.model.features.marks import Marks
from memip_torch.model.features.profile import Profile, Rhythm
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.simulation import points
from memip_torch.simulation.scene import seen_shares, with_signals
from memip_torch.simulation.simulate import continuations, simulate


def floats(*values):
    return torch.tensor(values, dtype=torch.float64)


@dataclass(frozen=True, eq=False)
class OddCount(Feature):
    """Not of the package: 1 while the last event is of type 0, and only in every other unit of time."""

    name = "odd_count"
    shape = (1, 1)

    def states(self, stretches):
        last = stretches.past.recent(stretches.history, 0)[0]
        return ((last == 0) & (stretches.middle.floor() % 2 == 1)).double()[:, None, None]

    def cut(self, stretches):
        return stretches.cut_at(torch.arange(100.0, dtype=torch.float64, device=stretches.begin.device))


SIGNED = floats([[1.0, 0.5], [0.6, -1.5], [0.3, 0.2]], [[0.8, -0.5], [-0.7, 0.0], [-0.5, 0.9]])
RHYTHM = Rhythm(Calendar(3.0, floats(0, 1, 2, 3)), floats(0.5, 2.0, 0.5), torch.arange(3), floats(1, 1, 1e-9))
MAGNITUDES = -torch.rand(5000, 1, generator=torch.Generator().manual_seed(0), dtype=torch.float64).log() / 2.3
MARKS = Marks.of(MAGNITUDES, ["size"], floats(1, 2), 2)
HEAT = [Covariates(("heat",), floats(0), floats(1)), CovariateDelays(("heat",), floats(1), floats(0.5, 4))]
STEPS = {"heat": ([0.0, 2.5, 4.0, 9.0], [0.0, 2.0, -1.0, 1.0])}
DELAYS = Delays(
    floats([[0, 0.5, 0.5], [1.1, 1.35, 1.85]], [[2, 2.25, 2.5], [0, 0, 0]]),
    floats([[2, 0], [2, 1]], [[1, 3], [0, 0]]),
)
CASES = {
    "plain": ([], {}),
    "drift": ([Drift(floats(1, 4, 8), RHYTHM), Profile(RHYTHM)], {}),
    "gaps": ([], {"gaps": [(1, 2.5), (6, 7)]}),
    "covariates": (HEAT, {"covariates": STEPS}),
    "constants": (HEAT, {"covariates": {"heat": torch.linspace(-1, 2, 400)}}),
    "delays": ([DELAYS], {}),
    "marks": ([MARKS], {}),
    "level": ([Level(floats(1, 1), floats(0.5, 5))], {}),
    "interactions": ([LastEvents(floats(0, 2), floats(1), 2), Saturations(floats(1), floats(0, 2), 2)], {}),
    "outside": ([OddCount()], {}),
}


def layer_with(features, X=SIGNED, size=0.3, **settings):
    layer = HawkesExpBasis(len(X), X.shape[2], features=features, **settings)
    layer.X.data.copy_(X)
    generator = torch.Generator().manual_seed(0)
    for part in layer.feature_weights.values():
        part.data.copy_(size * (torch.rand(part.shape, generator=generator, dtype=torch.float64) * 1.5 - 0.5))
    return layer


def assert_rescales_to_poisson(layer, events):
    result = goodness_of_fit(layer, events)
    assert len(events) > 2000
    assert result.p_value > 1e-3
    for count, expected in zip(events.counts().tolist(), result.expected, strict=True):
        assert abs(count - expected) < 4 * math.sqrt(expected)


def simulate_by(sampler, layer, end, count, seed=0, gaps=None, covariates=None):
    blank = Events.from_arrays([], end=end, num_types=layer.num_types, num_sequences=count)
    world = with_signals(blank, covariates).with_gaps(gaps)
    scene = scene_ahead(layer, blank.select([0]).until(0), end)
    return continuations(
        replace(scene, sampler=sampler, gaps=world.gaps, covariates=world.covariates), count, seed, None
    )


@pytest.mark.parametrize("link", ["relu", "softplus", "exp"])
@pytest.mark.parametrize("case", CASES)
def test_the_general_sampler_passes_time_rescaling(case, link):
    features, options = CASES[case]
    # Under the exp link any net excitation may run away.
    X = SIGNED - floats(0.4, 0.6, 0.6)[:, None] * floats(1, 0) if link == "exp" else SIGNED
    layer = layer_with(features, X, 0.05 if (link, case) == ("exp", "marks") else 0.3, link=link, link_scale=0.3)
    assert_rescales_to_poisson(layer, simulate_by("ogata", layer, 12, 400, seed=1, **options))


@pytest.mark.parametrize(
    ("sampler", "linear", "delayed"),
    [
        ("clusters", 1, 0),
        ("clusters", 0, 0),
        ("sweeps", 0, 0),
        ("clusters", 1, 1),
        ("sweeps", 0, 1),
        ("steps", 0, 0),
        ("steps", 0, 1),
    ],
)
def test_fast_samplers_agree_with_the_general_one(sampler, linear, delayed):
    options = CASES["gaps"][1] | {"covariates": STEPS}
    X = SIGNED.abs() * floats(4, 0.3, 0.3)[:, None] if linear else SIGNED * floats(3, 1, 1)[:, None]
    layer = layer_with(
        CASES["drift"][0] + HEAT + [DELAYS] * delayed + [MARKS] * (sampler == "steps"), X, period=2.0, harmonics=1
    )
    layer.cycle.data.fill_(0.2)
    if linear and delayed:
        layer.feature_weights["delays"].data.abs_()
    fast = simulate_by(sampler, layer, 12, 300, seed=1, **options)
    assert_rescales_to_poisson(layer, fast)
    general = simulate_by("ogata", layer, 12, 100 if delayed else 300, **options)
    assert stats.ks_2samp(sequence_sizes(fast), sequence_sizes(general)).pvalue > 1e-3


@pytest.mark.parametrize("pooled", [False, True])
def test_steps_carry_on_the_level_of_a_history(pooled):
    layer = layer_with([Level(floats(1, 1), floats(0.05, 5), pooled=pooled), DELAYS], link="softplus", link_scale=0.3)
    layer.feature_weights["level"].data += 0.1
    history = Events.from_arrays(torch.linspace(-2, 0, 30).double(), [0, 0, 1] * 10, start=-2.5, end=0.0)
    futures = continuations(replace(scene_ahead(layer, history, 4.0), sampler="steps"), 2500, 0, None)
    owners = torch.arange(2500).repeat_interleave(len(history))
    times, types = (
        torch.cat([getattr(history, name).repeat(2500), getattr(futures, name)]) for name in ("times", "types")
    )
    whole = Events.from_arrays(times, types, torch.cat([owners, futures.sequences]), start=-2.5, end=4.0)
    result = goodness_of_fit(layer, replace(whole, scored_from=0 * whole.end))
    assert result.p_value > 1e-3
    for count, expected in zip(futures.counts().tolist(), result.expected, strict=True):
        assert expected > 1000
        assert abs(count - expected) < 4 * math.sqrt(expected)


@pytest.mark.parametrize("link", ["relu", "softplus"])
def test_steps_follow_a_negative_baseline_and_a_floor(link):
    layer = layer_with(
        [MARKS], SIGNED - floats(1, 0, 0)[:, None] * floats(0.9, 0), link=link, link_scale=0.3, floor=0.2
    )
    assert_rescales_to_poisson(layer, simulate(layer, 20, 400))


def test_the_general_sampler_matches_closed_forms():
    mu, height, end = 0.5, 0.6, 6.0
    counts = simulate_by("ogata", layer_with([], floats([[mu], [height]])), end, 10_000).sequences.bincount(
        minlength=10_000
    )
    mean = mu / (1 - height) * end - mu * height / (1 - height) ** 2 * (1 - math.exp((height - 1) * end))
    assert abs(counts.double().mean() - mean) < 4 * counts.double().std() / 100
    # With a rate of exp(heat), the steps hold 2.5, 1.5 e^2, 5 / e and 3 e events.
    layer = layer_with(HEAT[:1], floats([[0.0], [0.0]]), link="exp")
    layer.feature_weights["covariates"].data.fill_(1)
    events = simulate(layer, 12, 1000, covariates=STEPS)
    found = torch.bucketize(events.times, floats(2.5, 4, 9)).bincount() / 1000
    assert found.tolist() == pytest.approx([2.5, 1.5 * math.e**2, 5 / math.e, 3 * math.e], rel=0.07)
    assert events.covariate_names == ["heat"]


def test_the_general_sampler_follows_types_that_do_not_repeat_and_weights_that_cancel():
    layer = layer_with([], repeats=False)
    assert_rescales_to_poisson(layer, simulate_by("ogata", layer, 3, 2000))
    # 400 x (x - 0.2)^2 (x - 0.6)^2 (1 - x), with x = exp(-lag), has three humps.
    layer = layer_with(
        [], floats([[0.5, 0, 0, 0, 0, 0], [5.76, -82.56, 428.8, -992, 1040, -400]]) * floats(1, 0.5)[:, None]
    )
    assert_rescales_to_poisson(layer, simulate_by("ogata", layer, 10, 400))


@pytest.mark.parametrize("link", ["relu", "exp"])
def test_nothing_comes_in_gaps_outages_or_closed_hours(link):
    layer = layer_with([Profile(RHYTHM)], -SIGNED.abs() + floats(3, 0, 0)[:, None], link=link)
    layer.recording = Recording(outages=floats([3.2, 3.8], [50, 60]))
    events = simulate(layer, 9, 20, gaps=[(0.5, 1.5)])
    assert events.gaps.tolist() == [[0.5, 1.5], [3.2, 3.8]]
    assert len(events) > 100
    assert events.scored().all()
    assert (events.times % 3 < 2).all()
    assert not len(simulate(layer, 9, 2, gaps=[(-1, 10)]))


def test_marks_come_from_those_seen_or_from_the_user():
    layer = layer_with([MARKS])
    events = simulate(layer, 10, 100)
    assert events.mark_names == ["size"]
    assert stats.ks_2samp(events.marks[:, 0], MAGNITUDES[:, 0]).pvalue > 1e-3
    for model in layer, layer_with([]):
        by_type = simulate(model, 10, 5, marks=lambda types, generator: {"size": 0.1 * types})
        assert by_type.marks[:, 0].tolist() == pytest.approx((0.1 * by_type.types).tolist())
    assert simulate(layer, 10, 5, marks=[0.25, 0.5]).marks.unique().tolist() == [0.25, 0.5]


def test_the_largest_mark_seen_is_drawn_no_more_often_than_it_came():
    feature = Marks.of(torch.cat([MAGNITUDES, floats([5.0])]), ["size"], floats(1), 1, kept=100)
    shares, sizes = seen_shares(feature), feature.sizes(feature.seen)
    assert sizes.mean(0).max() > 10
    assert (shares @ sizes / shares.sum()).abs().max() < 0.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "covariate 'heat'. Give covariates="),
        ({"covariates": [1.0]}, "a dict"),
        ({"covariates": {"heat": ([5.0], [1.0])}}, "starts at 5"),
        ({"covariates": STEPS, "marks": {"depth": [1.0]}}, "uses the marks"),
        ({"covariates": STEPS, "marks": "size"}, "a function"),
        ({"covariates": STEPS, "marks": lambda types, generator: types / 0}, "finite"),
    ],
)
def test_missing_or_bad_surroundings_are_named(options, message):
    with pytest.raises(InputError, match=message):
        simulate(layer_with([MARKS, *HEAT]), 10, **options)


def test_a_run_away_under_the_exp_link_stops_long_before_its_limit():
    with pytest.raises(InputError, match=r"ran away.*exp link"):
        simulate(layer_with([], floats([[0.0], [1.0]]), link="exp"), 1000)


def test_a_running_total_that_falls_by_rounding_draws_no_negative_mass(monkeypatch):
    exact = torch.Tensor.cumsum
    monkeypatch.setattr(torch.Tensor, "cumsum", lambda x, dim: exact(x, dim) - floats(0, 1e-16, 0))
    table = points.cumulative(floats(0.5, 0, 0.5))
    owner, _ = points.draw(table, torch.arange(3), 1, 100.0, torch.Generator().manual_seed(0), 1000)
    assert owner.unique().tolist() == [0, 2]


def test_the_general_sampler_follows_the_layer_rather_than_the_default_device():
    layer = layer_with([MARKS, *CASES["drift"][0]])
    expected = simulate(layer, 5, 3).times
    with torch.device("meta"):
        assert torch.equal(simulate(layer, 5, 3).times, expected)
