"""`fit` with settings left to choose."""

import math

import pytest
import torch
from processes import exact, exciting, inhibited, integrals, process

from memip_torch import Events, InputError, fit, simulate
from memip_torch.analysis import uncertainty
from memip_torch.analysis.metrics import diff, score
from memip_torch.baselines.exp import fit_exp, fit_poisson
from memip_torch.estimation.clock import clock_step
from memip_torch.estimation.estimator import Estimator
from memip_torch.estimation.settings import Settings
from memip_torch.simulation.paper import paper_process, toy_process

pytestmark = pytest.mark.filterwarnings("error::memip_torch.FitWarning")


@pytest.fixture(scope="module")
def events():
    return simulate(exciting(), 1500.0)


@pytest.fixture(scope="module")
def default(events):
    return fit(events)


def test_no_decay_has_to_be_given(default):
    torch.testing.assert_close(integrals(default.model), integrals(exciting()), atol=0.12, rtol=0)
    test = simulate(exciting(), 3000.0, seed=1)
    assert (exact(exciting(), test) - exact(default.model, test)) / len(test) < 0.006


def test_the_result_says_what_was_tried_and_chosen(default):
    assert [default.trials[0].stage, default.trials[-1].stage] == ["wide", "final"]
    assert len(default.trials) <= 6
    assert default.chosen["rates"] == pytest.approx(default.model.rates[: default.chosen["order"]].tolist())
    assert default.trials[-1].settings.items() <= default.chosen.items()
    assert default.stop_reason == "The evidence had settled."


@pytest.mark.parametrize(("factor", "shift"), [(86400.0, 0.0), (1 / 3600, 0.0), (1000.0, 1.7e9), (1e9, 0.0)])
def test_the_time_unit_and_origin_do_not_matter(events, default, factor, shift):
    moved = Events.from_arrays(
        events.times * factor + shift, events.types, start=shift, end=events.end * factor + shift
    )
    model = fit(moved).model
    torch.testing.assert_close(integrals(model), integrals(default.model), atol=1e-4, rtol=0)
    torch.testing.assert_close(model(moved) * factor, default.model(events), rtol=1e-3, atol=0)


@pytest.mark.parametrize("seed", range(8))
def test_one_slow_type_converges_for_every_seed(seed):
    truth = process([0.01], [[0.8]], [0.025])
    events = simulate(truth, 2922.0, seed=seed)
    best = fit(events, order=1, alpha=0.025, objective="exact", penalty=0.0, link="relu")
    assert best.converged
    assert best.log_likelihood >= exact(truth, events)
    default = fit(events)
    assert default.converged
    # It chooses its own rates, and may find too few events for any kernel.
    assert exact(default.model, events) > max(exact(fit_poisson(events).model, events) - 0.1, exact(truth, events) - 8)


def test_strong_inhibition_leaves_the_relaxed_objective_and_no_event_impossible():
    train, test = simulate(inhibited(), 50.0, 60), simulate(inhibited(), 50.0, 100, seed=1)
    result = fit(train)
    assert result.chosen["objective"] == "exact"
    assert score(result.model, test)["log_likelihood"] > score(inhibited(), test)["log_likelihood"] - 0.03
    burst = Events.from_arrays(torch.linspace(1, 1.1, 50), [1, 0] * 25, end=2.0)
    assert math.isfinite(score(result.model, burst)["log_likelihood"])


def test_a_heavy_tail_gets_several_rates_and_beats_order_one():
    rates = [0.03, 0.3, 3.0, 30.0]
    truth = process([0.1], [[[0.2] * 4]], rates)
    train, test = simulate(truth, 10_000.0), simulate(truth, 20_000.0, seed=1)
    result = fit(train)
    assert result.model.order > 2
    assert exact(result.model, test) > exact(fit_exp(train).model, test) + 0.02 * len(test)


def test_independent_events_get_no_kernels_to_speak_of():
    truth = process([1.0, 0.1], torch.zeros(2, 2), [1.0])
    train, test = simulate(truth, 2000.0), simulate(truth, 5000.0, seed=1)
    assert exact(fit(train).model, test) > exact(fit_poisson(train).model, test) - 0.002 * len(test)


@pytest.mark.parametrize("seed", range(3))
def test_slow_kernels_and_a_trend_do_not_beat_poisson_by_chance(seed):
    events = simulate(process([0.4, 0.4], torch.zeros(2, 2), [1.0]), 3000.0, seed=seed)
    assert fit(events, objective="relaxed").chosen["order"] == 0


def test_a_busy_validation_set_does_not_raise_the_floor_above_the_baseline():
    events = simulate(process([0.02], [[0.97]], [2.0]), 3000.0)
    middle = float(events.times[len(events) // 2])
    busy = Events.from_arrays(middle + torch.linspace(0, 5, 200, dtype=torch.float64), start=middle)
    model = fit(events, busy, order=1, alpha=2.0, objective="relaxed", skip_first=True).model
    assert model.floor.item() < 0.02


def test_the_gamma_prior_beats_a_tuned_ridge_on_many_thin_edges():
    truth = paper_process(20, 1.0)
    events = simulate(truth, 20.0, 10_000)
    result = fit(events)
    assert result.chosen["prior"] == "gamma"
    assert diff(result.model, truth) < diff(fit_exp(events, objective="relaxed").model, truth) - 0.1


def test_a_runaway_relaxed_fit_teaches_no_prior():
    for p in 1.0, 0.9:
        events = simulate(paper_process(20, p), 20.0, 10_000, 1_000_000)
        result = fit(events, alpha=0.1, order=1, objective="relaxed")
        assert result.converged
        assert exact(result.model, events) > exact(fit_poisson(events).model, events)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"order": 2}, {"order": 2}),
        ({"rates": [0.5, 4.0]}, {"rates": [0.5, 4.0]}),
        ({"penalty": 3.0, "objective": "relaxed"}, {"penalty": 3.0, "objective": "relaxed", "link": "relu"}),
        ({"link": "softplus", "order": 1}, {"link": "softplus"}),
        ({"baseline_rates": [0.0, 0.001]}, {"baseline_rates": [0.0, 0.001]}),
        ({"prior": "ridge", "max_order": 1}, {"prior": "ridge", "order": 1}),
    ],
    ids=str,
)
def test_what_is_given_is_respected(events, given, expected):
    assert expected.items() <= fit(events.until(500.0), **given).chosen.items()


def test_a_given_order_and_given_rates_hold_on_few_or_independent_events(events):
    assert fit(events.until(events.times[55]), order=3).model.order == 3
    independent = simulate(process([1.0], [[0.0]], [1.0]), 500.0)
    assert fit(independent, rates=[0.5, 2.0, 8.0]).model.rates.tolist() == [0.5, 2.0, 8.0]


def test_a_varying_baseline_is_not_paid_for_going_negative():
    generator = torch.Generator().manual_seed(0)
    events = Events.from_arrays(3 * torch.rand(300, generator=generator), sequences=torch.arange(300) % 60, end=10.0)
    model = fit(events, baseline_rates=[0.0, 0.3]).model
    assert exact(model, events) > exact(fit_poisson(events).model, events)
    assert math.isfinite(exact(model, Events.from_arrays([9.0], end=10.0)))


def test_one_sequence_among_empty_ones_is_split_by_time(events):
    padded = Events.from_arrays(events.times, events.types, end=[1500.0] + [1.0] * 24, num_sequences=25)
    train, held = padded.split()
    assert int(held.scored().sum()) == len(events) - len(train) == pytest.approx(len(events) / 5, abs=1)


def test_kernels_do_not_stray_beyond_the_window():
    result = fit(simulate(toy_process(), 20.0, 1000))
    lags = torch.linspace(0, 20, 2001, dtype=torch.float64)
    torch.testing.assert_close(
        integrals(result.model), torch.trapezoid(toy_process().kernel(lags), lags), atol=0.1, rtol=0
    )
    slow = fit(result.events, rates=[0.01], objective="relaxed", penalty=1.0)
    assert ["extrapolated" in " ".join(r.notes) for r in (result, slow)] == [False, True]


def test_a_floor_does_not_inflate_a_softplus_fit():
    events = simulate(process([0.3, 0.4], torch.zeros(2, 2), [1.0]), 1000.0)
    expected = fit(events, rates=[0.5, 2.0], penalty=1.0, link="softplus").model.compensator(events)[1][0]
    torch.testing.assert_close(expected, events.counts().double(), rtol=0.02, atol=0)


def test_with_alpha_the_order_is_chosen_on_the_validation_events():
    truth = process([0.5], [[[0.9, -0.6]]], [1.0, 2.0])
    truth.X[0, 1] = torch.tensor([1.2, -1.2])
    train, validation = simulate(truth, 50.0, 100), simulate(truth, 50.0, 50, seed=1)
    result = fit(train, validation, alpha=1.0, objective="relaxed", penalty=0.0)
    assert result.model.rates.tolist() == [1.0, 2.0]
    best = max(trial.score for trial in result.trials if trial.kept and trial.score is not None)
    assert best == pytest.approx(exact(result.model, validation) / len(validation), abs=2e-3)


def test_a_mask_holds_through_the_search(events):
    mask = torch.tensor([[1, 0, 1], [0, 0, 0], [0, 1, 1]])
    assert (integrals(fit(events.until(500.0), mask=mask).model) != 0).equal(mask.bool())


def test_ties_need_no_jitter_and_their_order_changes_nothing(events):
    times, types = events.until(600.0).times.floor(), events.until(600.0).types
    first, second = (Events.from_arrays(t, u, end=600.0) for t, u in ((times, types), (times.flip(0), types.flip(0))))
    assert first.num_ties > len(first) / 3
    result = fit(first)
    assert result.model.X.equal(fit(second).model.X)
    assert any("steps of 1" in note for note in result.notes)


@pytest.mark.parametrize("settings", [{}, {"order": 1, "alpha": 0.5}], ids=str)
def test_rounded_times_do_not_pass_for_inhibition(settings):
    truth = process([0.4, 0.4], [[0.5, 0.0], [0.0, 0.0]], [0.3])
    drawn = simulate(truth, 6000.0)
    result = fit(Events.from_arrays(drawn.times.floor(), drawn.types, end=6000.0), **settings)
    assert result.chosen["tick"] == 1
    found = integrals(result.model)
    assert 0.25 < found[0, 0] < 0.55
    assert found.flatten()[1:].abs().max() < 0.08
    assert uncertainty(result).significant.flatten().tolist() == [True, False, False, False]


def test_a_fit_to_heavily_tied_events_beats_poisson_by_the_layers_own_score():
    truth = process([0.3, 0.2], [[0.5, 0.1], [0.25, 0.3]], [1.0])
    train, test = simulate(truth, 2000.0), simulate(truth, 5000.0, seed=1)
    train, rounded = (Events.from_arrays(e.times.floor(), e.types, end=e.end) for e in (train, test))
    model, poisson = fit(train).model, fit_poisson(train).model
    assert exact(model, rounded) > exact(poisson, rounded) + 0.02 * len(test)
    assert math.isfinite(exact(model, test))
    heights = model.kernel(torch.arange(1, 5000)).sum(2).detach()
    torch.testing.assert_close(heights, integrals(model), atol=1e-6, rtol=0)


def test_on_a_coarse_clock_the_relaxed_likelihood_is_that_of_the_counts_in_each_tick():
    drawn = simulate(process([0.5], [[0.5]], [0.5]), 300.0)
    events = Events.from_arrays(drawn.times.floor(), end=400.0)
    result = fit(events, rates=[0.5], baseline_rates=[0.0], objective="relaxed", penalty=1.0, link="relu")
    assert "tick" not in result.chosen
    assert any("false inhibition" in note for note in result.notes)

    result = fit(events, events, rates=[0.5], baseline_rates=[0.0], objective="relaxed", prior="ridge", outages=False)
    (level, height), counts = result.model.X.detach().flatten(), torch.bincount(events.times.long(), minlength=400)
    lags = (torch.arange(400)[:, None] - torch.arange(400)).double()
    in_tick = height / 0.5 * ((-0.5 * (lags - 1)).exp() - (-0.5 * lags).exp()) * (lags > 0)
    means = level + in_tick @ counts.double()
    assert height > 0
    assert result.log_likelihood == pytest.approx(float(counts.double() @ means.log() - means.sum()), abs=1e-6)


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (lambda waits: (waits.cumsum(0) * 3).floor() * 1e-3 + 1.7e9, 1e-3),
        (lambda waits: (waits.cumsum(0).floor() * 30.44).round(), 30),
        (lambda waits: waits.cumsum(0).floor().unique() * 7, 7),
        (lambda waits: waits.cumsum(0), None),
        (lambda waits: (1 + 0.1 * waits).cumsum(0), None),
    ],
    ids=["Unix milliseconds", "months", "no ties", "continuous", "a dead time"],
)
def test_the_clocks_step_is_found(times, step):
    waits = torch.empty(2000, dtype=torch.float64).exponential_(generator=torch.Generator().manual_seed(0))
    assert clock_step(Events.from_arrays(times(waits))) == (step and pytest.approx(step, rel=0.04))


@pytest.mark.parametrize("names", [["a", "b", "c"], [0, 1, 2]], ids=str)
def test_a_type_only_in_the_validation_events_gets_a_note(events, names):
    part = events.until(200.0)
    kinds = [names[u] for u in part.types.tolist()]
    known = [kind if kind != names[2] else names[0] for kind in kinds]
    result = fit(*(Events.from_arrays(part.times, k, end=200.0) for k in (known, kinds)), order=1, alpha=1.0)
    assert result.model.type_names == [str(name) for name in names]
    assert any(f"'{names[2]}'" in note for note in result.notes)


def test_an_absent_type_gets_a_note_and_finite_scores(events):
    part = events.until(300.0)
    result = fit(Events.from_arrays(part.times, part.types, end=300.0, type_names=["a", "b", "c", "never"]))
    assert any("'never'" in note for note in result.notes)
    test = Events.from_arrays([1.0, 2.0], ["never", "a"], end=3.0)
    assert math.isfinite(score(result.model, test)["log_likelihood"])


def test_a_longer_empty_tail_lowers_the_baseline(events):
    part = events.until(300.0)
    fits = [
        fit(
            Events.from_arrays(part.times + 50, part.types, start=start, end=end),
            order=1,
            alpha=1.0,
            penalty=1.0,
            objective="relaxed",
        )
        for start, end in ((50, 350), (50, 400), (0, 400))
    ]
    levels = [result.model.X[:, 0, 0].sum() for result in fits]
    assert levels[0] > levels[1] > levels[2]


@pytest.mark.parametrize("size", [1, 2, 10, 31, 60])
def test_a_handful_of_events_gives_a_usable_model(events, size):
    model = fit(events.until(events.times[size - 1] + 0.01)).model
    assert math.isfinite(score(model, events.until(100.0))["log_likelihood"])


def test_a_fit_resumed_at_any_step_ends_the_same(events):
    part, settings = events.until(400.0), Settings(effort=0.3)
    whole, states = Estimator(part, None, settings), []
    while not whole.done:
        whole.step()
        states.append(whole.state_dict())
    for state in states[:: len(states) // 3] + states[-1:]:
        resumed = Estimator(part, None, settings, state=state)
        while not resumed.done:
            resumed.step()
        assert resumed.result().chosen == whole.result().chosen
        torch.testing.assert_close(resumed.model()(part), whole.model()(part), rtol=5e-3, atol=0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"alpha": 0}, "alpha"),
        ({"alpha": math.nan}, "alpha"),
        ({"rates": [1.0, -1.0]}, "rates"),
        ({"penalty": -1}, "penalty"),
        ({"order": 2.5}, "order"),
        ({"oder": 2}, "Did you mean order"),
        ({"objective": "softplus"}, 'link="softplus"'),
        ({"mask": [[1, 0], [0, 1]]}, "mask"),
        ({"order": 1, "rates": [1, 2]}, "disagrees"),
        ({"origin": 5.0}, "origin"),
        ({"origin": math.nan}, "origin"),
        ({"link": "softplus", "link_scale": 0}, "link_scale"),
        ({"floor": -1}, "floor"),
        ({"seed": None}, "seed"),
        ({"effort": None}, "effort"),
    ],
    ids=str,
)
def test_bad_settings_are_named(events, settings, message):
    with pytest.raises(InputError, match=message):
        fit(events, **settings)


def test_forty_thousand_types_are_refused_with_the_size_and_a_way_out():
    with pytest.raises(InputError, match=r"40,000 types.*[GT]B.*top_types"):
        fit(Events.from_arrays(torch.arange(40_000.0), torch.arange(40_000)))
