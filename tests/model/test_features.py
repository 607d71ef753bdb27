"""Every feature, under every link and layout, against the brute force of `reference`."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import pytest
import reference
import torch
from torch.func import functional_call
from torch.testing import assert_close

from benchmarks.pretend_gpu import pretend_gpu
from memip_torch import Events, HawkesExpBasis, InputError, fit, load
from memip_torch.estimation.objective.design import Design, Protocols
from memip_torch.estimation.objective.exposure import exposures
from memip_torch.estimation.objective.integrals import ExactIntegral, RelaxedIntegral
from memip_torch.estimation.objective.objective import Objective
from memip_torch.events.calendar import Calendar
from memip_torch.model.coordinates import Coordinates
from memip_torch.model.description import Recording
from memip_torch.model.features.base import Feature
from memip_torch.model.features.covariates import CovariateDelays, Covariates
from memip_torch.model.features.delays import Delays
from memip_torch.model.features.drift import Drift, SharedDrift
from memip_torch.model.features.interactions import LastEvents, Saturations
from memip_torch.model.features.level import Level
from memip_torch.model.features.marks import Marks
from memip_torch.model.features.profile import Profile, Rhythm
from memip_torch.model.layer import restore


def floats(*values):
    return torch.tensor(values, dtype=torch.float64)


def drawn():
    """With two marks, a shared signal and one for each sequence. Ties of one type are among the events."""
    events, rng = reference.random_events(3, size=26, types=2, sequences=2), np.random.default_rng(0)
    times, types, sequences = (torch.cat([x, x[3:5]]) for x in (events.times, events.types, events.sequences))
    marks = {"size": rng.normal(size=28), "volume": np.append(rng.uniform(1, 2, 27), 90)}
    events = Events.from_arrays(times, types, sequences, events.start, events.end, 3, 3, marks=marks)
    events = events.with_covariates([0.0, 2.55, 6.05], {"heat": [1.0, 3.0, 0.5]})
    return events.with_covariates([0.0, 4.45, 0.0, 0.0, 3.35], {"dose": [0.0, 2.0, 1.0, 1.0, -1.0]}, [0, 0, 1, 2, 2])


EVENTS, RATES, NAMES = drawn(), floats(0.7, 1.4), ("dose", "heat")
CALENDAR = Calendar(3.0, floats(0, 0.85, 1.65, 2.25, 3))
RHYTHM = Rhythm(CALENDAR, floats(0.8, 1.3, 0.9, 1.0), torch.tensor([0, 1, 2, 1]), floats(1, 1, 1e-3, 1))
MARKS = Marks.of(EVENTS.marks, EVENTS.mark_names, RATES, 3)
COVARIATES = [Covariates(NAMES, floats(0.5, 1), floats(1, 2)), CovariateDelays(NAMES, floats(1, 2), floats(0.5, 3))]
KNOTS, MEANS, PATIENCE, LAGS = floats(0.5, 3.05, 4.15, 7), floats(0.6, 0.5, 0.1), floats(1, 6), floats(0, 2)
DELAYS = Delays(
    floats([[0, 0.73, 0.73], [1.12, 1.37, 1.87]], [[2.03, 2.28, 2.53], [0, 0, 0]], [[0.26, 0.76, 0.76], [0, 0, 0]]),
    floats([[1 / 0.73, 0], [2, 1]], [[1, 3], [0, 0]], [[2, 0], [0, 0]]),
)
OPTIONS = {
    "baseline and excitation": {},
    "cycle": {"period": 2.5, "harmonics": 2, "origin": 0.0},
    "marks": {"features": [MARKS]},
    "sharp delays": {"features": [DELAYS]},
    "covariates and delays": {"features": COVARIATES},
    "profile with closed hours": {"features": [Profile(RHYTHM), Drift(KNOTS, RHYTHM), Level(MEANS, PATIENCE, RHYTHM)]},
    "drift and shared drift": {"features": [Drift(KNOTS, jumps=KNOTS[1:2]), SharedDrift(KNOTS)]},
    "pooled level": {"features": [Level(MEANS, PATIENCE, pooled=True)]},
    "last events": {"features": [LastEvents(LAGS, floats(1.5), 3)]},
    "saturations": {"features": [Saturations(floats(0.3, 2), LAGS, 3)]},
    "gaps": {"features": [Drift(KNOTS), MARKS]},
    "merged ties": {"features": [MARKS, Level(MEANS, PATIENCE)], "recording": Recording(merge=True)},
}
LINKS = {"relu": {"floor": 0.05}, "softplus": {"link_scale": 0.4}, "exp": {"spread": 0.15}}
every_feature, every_link = pytest.mark.parametrize("name", OPTIONS), pytest.mark.parametrize("link", LINKS)


def case(name, link, events=EVENTS):
    """A layer, its events, and those as the brute force counts them."""
    layer = reference.random_layer(1, 3, 2, link=link, **LINKS[link], **OPTIONS[name])
    events = events.with_gaps([(2.95, 4.25), (8, 9)]) if name == "gaps" else events
    return layer, events, events.merge_ties() if name == "merged ties" else events


@every_link
@every_feature
def test_the_layer_matches_in_one_chunk_and_in_many(name, link, small_cache):
    layer, events, counted = case(name, link)
    times = [events.times[events.sequences == s].numpy() for s in (0, 2)]
    rates = np.vstack([reference.intensity(layer, counted, s, t) for s, t in zip((0, 2), times, strict=True)])
    total, grid = reference.log_likelihood(layer, counted), np.array([9.9, 2.02, 5.51])
    for numbers in 1 << 19, 75:
        small_cache(numbers)
        with torch.no_grad():
            assert_close(layer(events).numpy(), rates, rtol=1e-9, atol=1e-9)
            assert_close(layer.intensity(events, grid, 2).numpy(), reference.intensity(layer, counted, 2, grid))
            assert layer.log_likelihood(events).item() == pytest.approx(total, rel=2e-6)


@every_feature
def test_a_layer_that_first_ran_in_inference_mode_has_the_same_gradient(name):
    layer, events, _ = case(name, "softplus")
    fresh = restore(layer.settings(), layer.state_dict())
    with torch.inference_mode():  # as Lightning's validation does, before any training
        fresh.log_likelihood(events)
    assert_close(*(torch.autograd.grad(x.log_likelihood(events), [*x.parameters()]) for x in (fresh, layer)))


@every_feature
def test_the_live_state_and_a_model_file_match(name, tmp_path):
    layer, events, counted = case(name, "softplus")
    layer.save(tmp_path / "model")
    own = events.select([2])
    state = load(tmp_path / "model").state(own.until(4.3))
    for t, u, marks in zip(own.times.tolist(), own.types.tolist(), own.marks, strict=True):
        if t > 4.3:
            assert_close(state.intensity(t)[0].numpy(), reference.intensity(layer, counted, 2, t))
            state.update(t, u, marks=dict(zip(own.mark_names, marks.tolist(), strict=True)))
    assert_close(state.intensity(11.0)[0].numpy(), reference.intensity(layer, counted, 2, 11.0))


def test_the_live_state_takes_new_values_of_covariates():
    layer, events, _ = case("covariates and delays", "softplus")
    past = events.select([2]).until(4.3)
    state = layer.state(past).set_covariates({"heat": -2.0})
    told = replace(past, covariates=past.covariates[1:]).with_covariates([0.0, 2.55, 4.3], {"heat": [1.0, 3.0, -2.0]})
    for t in 4.5, 7.0:  # the step that was planned for 6.05 is called off
        assert_close(state.intensity(t)[0].numpy(), reference.intensity(layer, told, 0, t))


@every_feature
def test_the_settings_and_the_state_dict_rebuild_a_layer(name):
    layer, events, _ = case(name, "softplus")
    rebuilt = HawkesExpBasis(**layer.settings())
    rebuilt.load_state_dict(layer.state_dict())
    assert rebuilt(events).equal(layer(events))


def test_marks_match_by_position_only_if_one_side_has_no_names():
    layer, events, _ = case("marks", "softplus")
    assert layer(replace(events, mark_names=["mark_0", "mark_1"])).equal(layer(events))
    with pytest.raises(InputError, match="uses the marks 'size', 'volume'"):
        layer(replace(events, mark_names=["market_cap", "markup"]))


@every_feature
def test_gradients_reach_the_weights_the_marks_and_the_covariates(name):
    layer, events, _ = case(name, "relu")
    layer.forward, (shared, own) = layer.log_likelihood, events.covariates
    inside = events.marks.clamp(MARKS.seen.amin(0) + 0.01, MARKS.seen.amax(0) - 0.01)
    point = [x.detach().clone().requires_grad_() for x in (inside, shared.values, own.values, *layer.parameters())]
    generator = torch.Generator().manual_seed(0)
    moves = [torch.randn(x.shape, generator=generator, dtype=x.dtype) for x in point]

    def total(step):
        marks, heat, dose, *weights = (x + step * move for x, move in zip(point, moves, strict=True))
        moved = replace(events, marks=marks, covariates=(replace(shared, values=heat), replace(own, values=dose)))
        return functional_call(layer, dict(zip(dict(layer.named_parameters()), weights, strict=True)), (moved,))

    step = floats(0.0).requires_grad_()
    with torch.no_grad():
        expected = (total(1e-6) - total(-1e-6)) / 2e-6
    assert torch.autograd.grad(total(step), step)[0].item() == pytest.approx(expected.item(), rel=1e-4)


@pytest.mark.parametrize("name", [name for name in OPTIONS if name != "gaps"])
def test_a_padded_batch_equals_its_events(name):
    constants = floats([0.5, 2.0], [1.0, 0.0], [-1.0, 1.5])
    layer, events, _ = case(name, "softplus", replace(EVENTS, covariates=()).with_constants(constants, NAMES))
    sizes = events.sequences.bincount()
    mask = torch.arange(sizes.max()) < sizes[:, None]
    times, types, marks = (x.new_zeros(*mask.shape, *x.shape[1:]) for x in (events.times, events.types, events.marks))
    times[mask], types[mask], marks[mask] = events.times, events.types, events.marks
    given = {"start": events.start, "marks": marks, "constants": constants}
    assert_close(layer(times, types, mask, **given)[mask], layer(events))
    assert_close(layer.log_likelihood((times, types, mask), end=events.end, **given), layer.log_likelihood(events))


@cache
def feasible_case(name, kind):
    """Under the clip every event has to be possible, while `z` still dips below zero between them."""
    layer, _, events = case(name, "relu" if kind == "relaxed" else kind)
    layer.floor.zero_()
    if layer.link == "relu":
        z = reference.at_events(reference.signed_sum, layer, events)
        layer.X.data[:2, 0, 0] += floats(*(0.1 - z[events.types == u, u].min() for u in range(2)))
    return layer, events, reference.log_likelihood(layer, events, kind == "relaxed")


@pytest.mark.parametrize("kind", ["relaxed", *LINKS])
@pytest.mark.parametrize(("layout", "chunk"), [("dense", 14), ("sparse", 100)])
@every_feature
def test_the_objective_and_its_derivatives_match(name, layout, chunk, kind):
    layer, events, expected = feasible_case(name, kind)
    description, weights = layer.parts()
    coordinates = Coordinates.orthonormal(description.features, 3, 10.0)
    design = Design(events, description, coordinates, Protocols(layout=layout), 1e9)
    design.event_plans = description.plan_chunks(events, chunk, design.scored)
    design.timeline_plans = description.plan_chunks(events, 2 * chunk, design.scored)
    x, everyone = coordinates.point(weights).detach(), torch.ones(3, dtype=torch.bool)
    objective = Objective(
        (RelaxedIntegral if kind == "relaxed" else ExactIntegral)(design, description.link), None, x == x
    )
    move = coordinates.point([torch.randn(w.shape, generator=torch.Generator().manual_seed(0)).to(w) for w in weights])
    with torch.no_grad():
        up, down = (objective(x + step * move, everyone) for step in (1e-7, -1e-7))
        bent = (objective.hessian(x, everyone) @ move[..., None])[..., 0]
    found = design.log_exposure - (up.value + down.value).sum() / 2
    assert found.item() == pytest.approx(expected, rel=1e-9 if kind == "relaxed" else 1e-4)
    assert_close((up.value - down.value) / 2e-7, (up.gradient * move).sum(1), rtol=1e-3, atol=1e-3)
    assert_close((up.gradient - down.gradient) / 2e-7, bent, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("size", [5, 100])
def test_the_exposure_of_delays_counts_only_the_scored_time(size):
    layer, events, _ = case("sharp delays", "relu")
    events = replace(events, scored_from=events.start + 2.63)
    description = layer.parts()[0]
    plans = description.plan_chunks(events, size, events.scored(), scored_only=True)
    found = sum(exposures(description, plan())[1][0] for plan in plans)
    expected = torch.zeros_like(found)
    for time, kind, sequence in zip(events.times, events.types, events.sequences, strict=True):
        grid = torch.linspace(events.since[sequence], events.end[sequence], 20_001, dtype=torch.float64)
        expected[kind] += torch.trapezoid(DELAYS.at(grid - time)[kind], grid)
    assert expected.max() > 3
    assert_close(found, expected, rtol=0, atol=0.01)


@every_feature
@torch.no_grad()
def test_a_pretend_gpu_gives_the_same_likelihood_objective_and_hessians(name):
    def results(device):
        layer, _, events = case(name, "softplus")
        (description, weights), events = layer.to(device).parts(), events.to(device)
        coordinates = Coordinates.orthonormal(description.features, 3, 10.0)
        design, x = Design(events, description, coordinates, Protocols(), 1e9), coordinates.point(weights)
        objective, everyone = Objective(ExactIntegral(design, description.link), None, x == x), x[:, 0].isfinite()
        found = layer.log_likelihood(events), objective(x, everyone).gradient, objective.hessian(x, everyone)
        return [part.cpu() for part in found]

    with pretend_gpu():
        there = results("cuda")
    assert_close(there, results("cpu"), rtol=0.02, atol=0.02)


@dataclass(frozen=True, eq=False)
class Switch(Feature):
    """A step in the baseline at a known time."""

    when: torch.Tensor  # [1]

    name, reads_events, shape = "switch", False, (1, 1)

    def states(self, stretches):
        return (stretches.middle >= self.when).double()[:, None, None]

    def cut(self, stretches):
        return stretches.cut_at(self.when)


def test_a_feature_from_outside_the_package_is_fitted_scored_saved_and_loaded(tmp_path):
    rng = np.random.default_rng(0)
    events = Events.from_arrays(np.append(rng.uniform(0, 100, 100), rng.uniform(100, 200, 400)), end=200.0)
    given = {"rates": [1.0], "baseline_rates": [0.0], "penalty": 0.0, "objective": "relaxed", "mask": [[0]]}
    fit(events, features=[Switch(floats(100))], **given).model.save(tmp_path / "model")
    model = load(tmp_path / "model")
    assert isinstance(model, HawkesExpBasis)
    assert model.baseline([50.0, 150.0])[0].tolist() == pytest.approx([1, 4], rel=1e-4)
    assert model.log_likelihood(events).item() == pytest.approx(400 * np.log(4) - 500)
    chosen = fit(events, features=[Switch(floats(100))], drift=False).model
    assert chosen.baseline([50.0, 150.0]).diff().item() == pytest.approx(3, abs=0.7)


@dataclass(frozen=True, eq=False)
class CachingSwitch(Switch):
    @cached_property
    def height(self):
        return 2 + 0 * self.when

    def coefficients(self, past, weights):
        return super().coefficients(past, weights * self.height)

    def statistics(self, moments, targets=None):
        return super().statistics(moments, targets) * self.height

    def pull_back(self, past, gradients):
        return super().pull_back(past, gradients) * self.height


def test_what_an_outside_feature_keeps_from_a_fit_can_take_part_in_a_gradient():
    events = Events.from_arrays(np.random.default_rng(0).uniform(0, 200, 300), end=200.0)
    feature = CachingSwitch(floats(100))
    model = fit(events, features=[feature]).model
    assert not feature.height.is_inference()
    model.log_likelihood(events).backward()
    assert model.feature_weights["switch"].grad.isfinite().all()


def test_one_main_shock_does_not_turn_magnitudes_into_a_heavy_tail():
    rng = np.random.default_rng(0)
    magnitudes, volumes = np.append(2.5 + rng.exponential(0.43, 200), 7.5), rng.lognormal(0, 1.5, 201)
    marks = Marks.of(torch.tensor(np.c_[magnitudes, volumes]), ["magnitude", "volume"], RATES, 1)
    assert marks.logarithmic.equal(marks.columns == 1)
