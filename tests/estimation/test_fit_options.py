"""Every option is honoured on any data, or refused."""

from dataclasses import replace

import numpy as np
import pytest
import reference
import torch
from processes import exact, exciting, inhibited, integrals, process
from scipy import optimize

from memip_torch import Events, FitWarning, HawkesExpBasis, InputError, fit, load, simulate

LAGS = torch.cat([torch.zeros(1), torch.logspace(-3, 3, 200)]).double()


@pytest.fixture(scope="module")
def marked_crowd():
    """Fifty marked types in 30 daily sequences, too many for the evidence. They rest at night, and for a day."""
    generator = np.random.default_rng(0)
    times = generator.uniform(0, 20, 6000)
    times = times[(times % 1 > 0.4) & ((times < 9) | (times > 11.5))]
    types, sequences, marks = (
        generator.integers(50, size=len(times)),
        generator.integers(3, size=len(times)),
        generator.random(len(times)),
    )
    return replace(Events.from_arrays(times, types, sequences, end=20.0, marks=marks, time_unit="d"), dated=True)


@pytest.mark.parametrize(
    "given", [{"order": 10}, {"rates": [5.0], "objective": "relaxed"}], ids=["many weights", "plain"]
)
def test_rivals_that_are_asked_for_enter_any_model(marked_crowd, given):
    settings = {"alpha": 5.0, "penalty": 100.0, "cycles": True, "drift": True, "levels": True, "outages": True} | given
    result = fit(marked_crowd, **settings)
    assert {"profile", "drift", "level"} <= set(result.chosen["features"])
    assert result.model.recording.outages.flatten().tolist() == pytest.approx([9, 11.5], abs=0.05)


def test_with_the_rates_and_the_penalty_given_many_types_are_not_screened():
    generator = np.random.default_rng(0)
    events = Events.from_arrays(generator.uniform(0, 100, 3000), generator.integers(0, 95, 3000), end=100.0)
    result = fit(events, order=5, alpha=1.0, penalty=30.0)
    assert "screened" not in result.chosen
    assert (integrals(result.model) != 0).all()


def test_a_jump_is_kept_when_the_starts_differ_by_a_little():
    generator = np.random.default_rng(0)
    times = np.r_[generator.uniform(1, 1000, 1500), generator.uniform(371, 1000, 3000)]
    events = Events.from_arrays(times, sequences=generator.integers(3, size=len(times)), start=[0, 0.5, 1], end=1000)
    before, after = fit(events).model.intensity(events, [367.0, 375.0]).flatten().tolist()
    assert (before, after) == pytest.approx((0.5, 2.1), rel=0.25)


def test_the_nonnegative_optimum_is_that_of_a_bounded_solver():
    events, rates = simulate(inhibited(), 30.0, 10), [0.3, 2.0]
    result = fit(events, rates=rates, baseline_rates=[0.0], penalty=0.0, objective="relaxed", nonnegative=True)
    layer = HawkesExpBasis(2, rates=rates, baseline_rates=[0.0])

    def loss(weights):
        layer.X.data = torch.from_numpy(weights).view(2, 3, 2)
        value = -layer.log_likelihood(events, relaxed=True)
        return value.item(), torch.autograd.grad(value, layer.X)[0].flatten().numpy()

    best = optimize.minimize(loss, np.full(12, 0.1), jac=True, bounds=[(1e-9, None)] * 12, tol=1e-13)
    assert result.converged
    assert (result.model.X[:, 1:] >= 0).all()
    assert result.log_likelihood == pytest.approx(-best.fun, abs=1e-4)


@pytest.mark.parametrize("settings", [{}, {"order": 2}, {"penalty": 1.0}, {"link": "exp"}], ids=str)
def test_nonnegative_kernels_leave_out_an_inhibition_and_keep_an_excitation(settings):
    events = simulate(process([1.0, 0.6], [[0.0, -0.8], [0.5, 0.0]], [2.0]), 800.0)
    model = fit(events, nonnegative=True, **settings).model
    assert model.kernel(LAGS).min() > -1e-9
    assert integrals(model)[1, 0] > 0.3


def test_nonnegative_kernels_still_draw_a_bump():
    truth = process([0.3], [[[1.2, -0.6]]], [1.0, 2.0])
    heights = fit(simulate(truth, 4000.0), nonnegative=True).model.kernel(LAGS).flatten()
    assert heights.min() > -1e-9
    assert 0.35 < LAGS[heights.argmax()] < 1.2  # the truth peaks at log 2


def test_under_nonnegative_not_even_a_small_mark_inhibits():
    generator = np.random.default_rng(0)
    causes, sizes = generator.uniform(0, 1000, 600), generator.exponential(1.0, 600)
    answers = causes.repeat(generator.poisson(2.0 * (sizes > 1.5)))
    times = np.r_[causes, answers + generator.exponential(0.2, len(answers)), generator.uniform(0, 1000, 300)]
    marks = np.r_[sizes, generator.exponential(1.0, len(times) - 600)]
    model = fit(
        Events.from_arrays(times, np.arange(len(times)) >= 600, end=1005.0, marks=marks), nonnegative=True
    ).model
    after = [
        model.intensity(Events.from_arrays([1.0], [0], end=2.0, num_types=2, marks=[m]), [0.5, 1.1])[:, 1]
        for m in (0.0, 4.0)
    ]
    assert after[0][1] >= after[0][0] - 1e-9
    assert after[1][1] > after[1][0] + 1


@pytest.mark.parametrize("other", [{"interactions": True}, {"solver": "lbfgs"}], ids=str)
def test_what_cannot_be_nonnegative_is_refused(other):
    with pytest.raises(InputError, match="nonnegative"):
        fit(Events.from_arrays([1.0, 2.0], end=3.0), nonnegative=True, **other)


def test_a_prior_that_has_not_settled_is_not_called_converged():
    with pytest.warns(FitWarning, match="prior had not settled. Raise effort"):
        result = fit(simulate(exciting(), 1500.0), effort=0.02)
    assert not result.converged


def test_the_log_link_turns_linear_beyond_the_training_events(tmp_path):
    events = simulate(process([0.5], [[0.5]], [2.0]), 1000.0)
    model = fit(events, link="exp").model
    assert model(events).max().item() == pytest.approx(model.ceiling.item() + model.floor.item())
    rates = [model(Events.from_arrays(torch.linspace(0, 0.01, size), end=1.0))[-1].item() for size in (100, 200, 300)]
    assert rates[2] - rates[1] == pytest.approx(rates[1] - rates[0], rel=0.02)

    burst = Events.from_arrays(torch.linspace(1, 1.5, 30), end=5.0)
    model.save(tmp_path / "model.safetensors")
    assert exact(load(tmp_path / "model.safetensors"), burst) == pytest.approx(reference.log_likelihood(model, burst))
