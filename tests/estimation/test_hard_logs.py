"""Logs that are hard on the default fit: violent bursts, twin types, the steps of a process, masks and dead times."""

import dataclasses

import numpy as np
import pytest
import torch
from processes import exact, integrals, process

from memip_torch import Events, fit, simulate
from memip_torch.analysis import influence
from memip_torch.estimation.priors.gamma import LogBilinear
from memip_torch.estimation.rivals.cycles import coarsened
from memip_torch.events.calendar import Calendar
from memip_torch.model.features.profile import Rhythm

pytestmark = pytest.mark.filterwarnings("error::memip_torch.FitWarning")


def alarm_storms(seed):
    """Whole seconds of quiet devices. A fault sets off a storm of type 0, and twins 1 and 2 nearly always together."""
    generator = np.random.default_rng(seed)
    faults, devices = generator.uniform(0, 5e6, 150), generator.integers(0, 30, 150)
    sizes = generator.geometric(0.1, 150)
    storms = faults.repeat(sizes) + generator.exponential(20, sizes.sum())
    twinned = generator.random(150) < 0.95
    times = np.concatenate([storms, faults, faults[twinned]]).round()
    types = np.repeat([0, 1, 2], [len(storms), 150, twinned.sum()])
    return Events.from_arrays(
        times, types, np.concatenate([devices.repeat(sizes), devices, devices[twinned]]), 0, 5.1e6
    )


def test_storms_a_million_times_the_baseline_are_fitted():
    result = fit(alarm_storms(0), ties="keep")
    assert result.converged
    assert max(trial.steps for trial in result.trials) < 250
    fresh = alarm_storms(1)
    # A storm's events come at about 0.25 a second, and the faults at one in a million seconds.
    assert result.model.log_likelihood(fresh, tolerance=1e-4) / len(fresh) > -5.2


def test_the_steps_of_a_process_are_influence_and_not_levels():
    generator, rows = np.random.default_rng(0), []
    for case in range(300):
        steps = ["submit", "review", *["ask", "answer", "review"] * (generator.geometric(0.75) - 1), "close"]
        rows += zip(generator.gamma(2, 1, len(steps)).cumsum(), steps, [case] * len(steps), strict=True)
    times, steps, cases = (list(column) for column in zip(*rows, strict=True))
    events = Events.from_arrays(times, steps, cases, end=60.0)
    result = fit(events)
    assert not {"level", "drift"} & set(result.chosen.get("features", []))
    ask, answer = (events.type_names.index(name) for name in ("ask", "answer"))
    # One answer follows each question.
    assert influence(result.model, events).effect[answer, ask] == pytest.approx(1, abs=0.2)


@pytest.fixture(scope="module")
def bursts():
    return simulate(process([0.3, 0.2], [[0.4, 0.0], [0.5, 0.0]], [2.0]), 20.0, 150)


def test_with_every_edge_masked_no_level_does_their_work(bursts):
    result = fit(bursts, mask=torch.zeros(2, 2), drift=False)
    poisson = (bursts.counts() * ((bursts.counts() / 3000).log() - 1)).sum()
    assert result.log_likelihood == pytest.approx(float(poisson), abs=0.1)


def test_the_rates_of_a_given_order_gather_at_the_true_one(bursts):
    result = fit(bursts, order=2)
    assert result.log_likelihood > fit(bursts, rates=[2.0], penalty=0.0).log_likelihood - 3
    assert integrals(result.model)[:, 0].tolist() == pytest.approx([0.4, 0.5], abs=0.08)


def test_the_notes_are_a_field_like_any_other(bursts):
    result = fit(bursts, rates=[2.0], penalty=1.0)
    assert dataclasses.replace(result, notes=["mine"]).notes == ["mine"]
    assert dataclasses.replace(result, converged=False).notes == result.notes


def test_the_low_rank_mean_finds_two_communities():
    sides = torch.arange(24) % 2
    means = torch.where(sides[:, None] == sides, 20.0, 2.0).double()
    counts, model = torch.poisson(means, torch.Generator().manual_seed(0)), LogBilinear(1)
    for _ in range(20):
        found = model.update(counts, torch.ones_like(means), 50.0)
    assert (found / means).log().abs().mean() < 0.2


def test_a_dead_time_on_a_coarse_clock_leaves_no_spike_within_the_tick():
    generator = np.random.default_rng(0)
    clock = 250  # ticks a second
    times = np.floor((0.02 + generator.exponential(0.03, (2, 2, 2000))).cumsum(2) * clock) / clock
    train, test = (Events.from_arrays(x.flatten(), np.arange(4000) // 2000).until(95.0) for x in times)
    result = fit(train)
    model = result.model
    assert result.chosen["tick"] == pytest.approx(1 / clock)
    assert (model.kernel(torch.zeros(1, dtype=torch.float64))[..., 0].diagonal() < 0).all()
    assert (
        exact(model, test) / len(test) > np.log(1 / 0.03) - 1.15
    )  # the truth's, less what a sum over all spikes loses


def test_newton_does_not_jam_on_sharp_bursts_and_says_that_the_relaxation_ran_away():
    rates, generator = [0.01, 0.1, 1.0, 10.0, 100.0], np.random.default_rng(0)
    sizes = generator.random((6, 6)) * (generator.random((6, 6)) < 0.3)
    sizes *= 0.85 / np.abs(np.linalg.eigvals(sizes)).max()
    events = simulate(process([1e-3] * 6, sizes[..., None] * np.eye(5)[-1], rates), 2e5)
    result = fit(events, rates=rates, baseline_rates=[0], objective="relaxed", penalty=0.01, max_steps=150)
    assert result.converged
    assert any("only the penalty keeps" in note for note in result.notes)


def test_a_rhythm_is_joined_down_to_a_bounded_number_of_steps_and_keeps_its_mass():
    edges = torch.linspace(0, 1, 201, dtype=torch.float64)
    heights = torch.where(edges[:-1] < 0.25, 2.5, 0.5) + 0.01 * (20 * edges[:-1]).sin()
    exposure = torch.ones_like(heights).masked_fill(edges[:-1] >= 0.895, 1e-3)
    rhythm = Rhythm(Calendar(1.0, edges), heights, torch.arange(200) // 4, exposure)
    few = coarsened(rhythm, Events.from_arrays([1.0, 2.0], end=12.0))
    assert few.calendar.num_bins == 4
    assert {0.25, 0.895} <= set(few.calendar.edges.round(decimals=9).tolist())
    assert few.heights @ few.calendar.edges.diff() == pytest.approx(float(heights.mean()))
    assert coarsened(rhythm, Events.from_arrays(torch.linspace(0, 12, 100))) is rhythm
