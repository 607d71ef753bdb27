"""Large fits store their statistics in float32. The layer's own likelihood, in float64, judges what they reach."""

from dataclasses import replace

import pytest
import torch
from processes import exact, exciting, process

from memip_torch import Events, FitWarning, fit, simulate
from memip_torch.estimation import solving
from memip_torch.estimation.estimator import Estimator
from memip_torch.estimation.objective import design
from memip_torch.estimation.objective.float32 import survives_rounding
from memip_torch.estimation.selection import evidence
from memip_torch.estimation.settings import Settings

PLAIN = {"rates": [1.0, 2.0, 3.0], "baseline_rates": [0.0], "objective": "relaxed", "penalty": 0.0}
END = 25_000.0


@pytest.fixture(scope="module")
def events():
    return simulate(exciting(), END, seed=3)


@pytest.fixture
def stored(monkeypatch):
    """The number types in which statistics were built, in turn."""
    seen, build = [], design.build_statistics

    def spy(chunk, coordinates, layout, dtype):
        seen.extend([dtype] * (seen[-1:] != [dtype]))
        return build(chunk, coordinates, layout, dtype)

    monkeypatch.setattr(design, "build_statistics", spy)
    return seen


def rebuilt(times, types, end=END, **options):
    return Events.from_arrays(times, types, end=end, **options)


def with_echo(events, lag):
    """A further type that follows each event of type 0, so that the two are nearly the same source."""
    echoes = events.times[events.types == 0]
    echoes = echoes + lag * torch.rand(len(echoes), dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return rebuilt(torch.cat([events.times, echoes]), torch.cat([events.types, torch.full((len(echoes),), 3)]), END + 1)


CASES = {
    "as drawn": lambda events: (events, {}),
    "order 8": lambda events: (events, {"rates": list(range(1, 9))}),
    "slow rates, which are nearly a baseline": lambda events: (events, {"rates": [1e-3, 1e-2, 1.0]}),
    "a coarse clock": lambda events: (rebuilt((events.times * 200).floor() / 200, events.types), {}),
    "nanoseconds": lambda events: (rebuilt(events.times * 1e9, events.types, END * 1e9), {"rates": [1e-9, 2e-9]}),
    "a type that never occurs": lambda events: (rebuilt(events.times, events.types, num_types=4), {}),
    "a cycle and a fading baseline": lambda events: (
        simulate(exciting(), END / 200, 200, seed=4),
        {"baseline_rates": [0.0, 0.1], "period": 24.0, "harmonics": 1},
    ),
    "streamed": lambda events: (events, {"memory_budget": 2.5e6}),
    "a path over orders": lambda events: (events, {"path": True}),
    "the multiplicative start": lambda events: (events, {"initial": "multiplicative"}),
}


def check_optimum(events, settings, stored):
    """Returns the number types that the fit used."""
    result = fit(events, **settings)
    used, best = list(stored), fit(events, **settings, tolerance=1e-7)
    reached, most = (exact(found.model, events, relaxed=True) for found in (result, best))
    assert result.converged
    assert most - reached < 2e-8 * len(events)  # twice the default tolerance
    assert result.log_likelihood == pytest.approx(reached, abs=1e-3)
    return used


@pytest.mark.parametrize("case", CASES)
def test_a_fit_on_rounded_statistics_reaches_the_optimum(case, events, stored):
    events, settings = CASES[case](events)
    assert check_optimum(events, PLAIN | settings, stored) == [torch.float32]


def test_whole_hessians_take_over_from_the_sample_without_leaving_float32(events, stored, monkeypatch):
    monkeypatch.setattr(solving, "_SAMPLED_STEPS", 1)
    assert check_optimum(events, PLAIN, stored) == [torch.float32]


def test_a_tolerance_below_the_noise_is_met_in_float64(events, stored):
    assert fit(events, **PLAIN, tolerance=1e-7).converged
    assert stored == [torch.float64]


def test_float32_is_not_trusted_once_torch_may_drop_its_digits(events, stored):
    torch.set_float32_matmul_precision("medium")
    try:
        assert fit(events, **PLAIN).converged
    finally:
        torch.set_float32_matmul_precision("highest")
    assert stored == [torch.float64]


def test_autocast_does_not_reach_the_statistics(events):
    with torch.autocast("cpu"):
        inside = fit(events, **PLAIN)
    assert inside.model.X.equal(fit(events, **PLAIN).model.X)


def test_rates_beyond_float32s_range_stay_in_float64(events, stored):
    scaled = replace(events, times=events.times * 1e40, end=events.end * 1e40)
    assert fit(scaled, **PLAIN | {"rates": [1e-40]}).converged
    assert stored == [torch.float64]


def test_events_at_which_z_nearly_vanishes_are_finished_in_float64(stored):
    inhibiting = process([2.0, 2.0], [[0.0, -0.8], [-0.8, 0.0]], [2.0])
    events = simulate(inhibiting, END, seed=5)
    assert check_optimum(events, PLAIN | {"rates": [2.0]}, stored) == [torch.float32, torch.float64]


def test_two_sources_that_are_nearly_the_same_reach_the_optimum(events, stored):
    mask = torch.ones(4, 4)
    mask[3] = 0  # the echo itself is no Hawkes process
    settings = PLAIN | {"rates": [1.0], "mask": mask}
    assert check_optimum(with_echo(events, 1e-4), settings, stored)[0] == torch.float32


def test_a_likelihood_without_a_maximum_is_shown_to_have_none_in_float64(events, stored):
    with pytest.warns(FitWarning, match="unbounded"):
        assert fit(with_echo(events, 1e-6), **PLAIN).unbounded
    assert stored == [torch.float32, torch.float64]


@pytest.mark.parametrize("kind", ["covariates", "marks"])
def test_a_signal_given_twice_with_a_trifling_difference_is_fitted_in_float64(kind, events, stored):
    generator = torch.Generator().manual_seed(0)
    signal, trifle = torch.randn(2, 400 if kind == "covariates" else len(events), generator=generator).double()
    twice = {"a": signal, "b": signal + 1e-4 * trifle}
    if kind == "covariates":
        events = events.with_covariates(torch.arange(400) * END / 400, twice)
    else:
        events = rebuilt(events.times, events.types, marks=twice)
    assert check_optimum(events, PLAIN | {"rates": [1.0]}, stored) == [torch.float64]


def test_a_cycle_that_cancels_the_baseline_is_finished_in_float64(events, stored):
    settings = PLAIN | {"rates": [1.0], "period": 30 * END, "harmonics": 1}
    assert check_optimum(events, settings, stored) == [torch.float32, torch.float64]


@pytest.mark.parametrize("weight", [0.0, 1e4], ids=["no cancelling", "large weights that cancel"])
def test_the_noise_is_found_too_large_where_float64_shows_that_it_is(weight, events):
    task = Estimator(with_echo(events, 1e-6), None, Settings(**PLAIN | {"rates": [1.0]}))._task
    objective, parts, everyone = task.objective, task.objective.design, [1, 2]
    baselines, kernels = parts.coordinates.weights(task.x)
    kernels[everyone, 0] += weight
    kernels[everyone, 3] -= weight
    x = parts.coordinates.point([baselines, kernels])
    rounded = objective.event_terms(x, everyone)[0]
    assert survives_rounding(parts, x, task.tolerance) == (weight == 0)
    parts.store_as(torch.float64)
    error = (rounded - objective.event_terms(x, everyone)[0]).abs().max()
    assert (error < 5 * task.tolerance) if weight == 0 else (error > 5 * task.tolerance)


def test_whole_hessians_of_a_large_log_stay_in_float64(stored):
    assert fit(simulate(process([0.5], [[0.5]], [2.0]), 40_000.0), hessian="whole", solver="newton").converged
    assert stored == [torch.float64]


def test_a_prior_that_is_learned_in_float32_gives_the_same_model(stored, monkeypatch):
    events = simulate(process([0.5], [[0.5]], [2.0]), 50_000.0)
    rounded = fit(events)
    assert stored == [torch.float32, torch.float64]
    monkeypatch.setattr(evidence, "may_round", lambda *_: False)
    precise = fit(events)
    assert rounded.converged
    assert rounded.chosen["rates"] == precise.chosen["rates"]
    assert rounded.log_likelihood == pytest.approx(precise.log_likelihood, abs=0.01)
    lags = torch.linspace(0, 5, 20)
    torch.testing.assert_close(rounded.model.kernel(lags), precise.model.kernel(lags), rtol=0, atol=1e-4)
