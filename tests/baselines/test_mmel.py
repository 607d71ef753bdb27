from dataclasses import replace

import numpy as np
import pytest
import torch

from memip_torch.analysis.metrics import diff, score
from memip_torch.baselines.mmel import fit_mmel
from memip_torch.errors import InputError
from memip_torch.events import Events
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.simulation.paper import toy_process
from memip_torch.simulation.simulate import simulate

FIXED = {"shapes": 2, "smoothing": 1.0, "support": 3.0, "bins": 6, "spacing": 1.5, "iterations": 30}


def truth(**settings):
    layer = HawkesExpBasis(3, 1, 2.0, **settings)
    layer.X.data[..., 0] = torch.tensor([[0.4, 0.6, 0.3, 0.4], [0.2, 0.8, 0.3, 0.3], [0.1, 0.3, 0.7, 0.4]])
    return layer


@pytest.mark.parametrize("smoothing", [0.0, 0.01, 10.0, 1e4])
@pytest.mark.parametrize("repeats", [True, False])
def test_the_objective_never_worsens_and_is_the_penalised_likelihood(smoothing, repeats):
    events = simulate(toy_process() if repeats else truth(repeats=False), 8, 100)
    model = fit_mmel(events, repeats=repeats, skip_first=True, **FIXED | {"smoothing": smoothing, "iterations": 80})
    assert np.diff(model.objective).max() < 1e-9
    assert model.objective[-1] < model.objective[0] - 1
    centres = (model.edges[1:] + model.edges[:-1]) / 2 / 3
    penalty = model.amplitudes.square().sum() + ((3 * model.shapes).diff().square() / centres.diff()).sum()
    assert model.objective[-1] == pytest.approx(
        float(smoothing * penalty - model.log_likelihood(events, skip_first=True))
    )


def test_the_iteration_stops_where_the_objectives_gradient_vanishes():
    events = simulate(truth(), 10, 60)
    model = fit_mmel(events, **FIXED | {"shapes": 1, "iterations": 1500})
    a, h = model.amplitudes.clone().requires_grad_(), model.shapes.clone().requires_grad_()
    centres = (model.edges[1:] + model.edges[:-1]) / 2 / 3
    penalty = a.square().sum() + ((3 * h).diff().square() / centres.diff()).sum()
    (penalty - replace(model, amplitudes=a, shapes=h).log_likelihood(events)).backward()
    assert (a.grad * a).abs().max() < 0.01
    assert (h.grad * h).abs().max() < 0.01


@pytest.mark.parametrize("repeats", [True, False])
@pytest.mark.parametrize("held_out", [False, True])
@pytest.mark.parametrize("gaps", [[], [(0.2, 0.4), (1.2, 2.2), (2.4, 2.6), (3.0, 3.5), (4.8, 7.0)]])
def test_intensities_and_likelihood_match_a_brute_force(repeats, held_out, gaps):
    model = fit_mmel(simulate(truth(repeats=repeats), 10, 100), repeats=repeats, **FIXED)
    events = Events.from_arrays([1.0, 1.0, 2.5, 0.7, 4.4], [0, 2, 1, 1, 0], [0, 0, 0, 2, 2], end=5, gaps=gaps)
    since = 2.0 if held_out else 0.0
    if held_out:
        events = replace(events, scored_from=torch.full_like(events.start, since))

    def intensity(sequence, t):
        total, allowed = model.baseline(t), torch.ones(3, len(t))
        for time, v in zip(*(x[events.sequences == sequence] for x in (events.times, events.types)), strict=True):
            total += model.kernel(t - time)[:, v] * (t > time)
            allowed[v] *= (t <= time) | repeats
        return total * allowed

    expected = torch.cat([intensity(s, t[None]).T for s, t in zip(events.sequences, events.times, strict=True)])
    torch.testing.assert_close(torch.cat([x for _, x in model.intensities(events)]), expected)

    def seen(t):
        return torch.tensor([not any(low < x < high for low, high in gaps) for x in t.tolist()])

    grid = since + (torch.arange(100_000, dtype=torch.float64) + 0.5) / 100_000 * (5 - since)
    integral = sum(intensity(s, grid).sum(0) for s in range(3))[seen(grid)].sum() * (5 - since) / len(grid)
    own = expected.gather(1, events.types[:, None])[(events.times > since) & seen(events.times)]
    assert model.log_likelihood(events) == pytest.approx(float(own.log().sum() - integral), abs=1e-3)


@pytest.mark.parametrize(("end", "sequences"), [(20, 300), (4000, 1)])
def test_chosen_settings_recover_the_process(end, sequences):
    model, test = fit_mmel(simulate(truth(), end, sequences)), simulate(truth(), 20, 200, seed=1)
    assert diff(model, truth()) < 0.05
    assert score(model, test)["log_likelihood"] > score(truth(), test)["log_likelihood"] - 0.01


def test_given_settings_are_kept_and_the_rest_chosen_on_the_validation_events():
    events, validation = simulate(truth(), 10, 50), simulate(truth(), 10, 50, seed=1)
    model = fit_mmel(events, validation, shapes=2, bins=8)
    assert {(trial["shapes"], trial["bins"]) for trial in model.trials} == {(2, 8)}
    best = max(trial["validation_log_likelihood"] for trial in model.trials)
    assert score(model, validation)["log_likelihood"] == pytest.approx(best, abs=1e-4)
    assert torch.equal(fit_mmel(events, **model.settings).amplitudes, model.amplitudes)


def test_the_time_unit_does_not_matter():
    events = simulate(truth(time_unit="h"), 10, 50)
    hours, seconds = fit_mmel(events, **FIXED), fit_mmel(events.in_unit("s"), **FIXED | {"support": 3 * 3600})
    torch.testing.assert_close(hours.kernel([0.1, 1.0]), 3600 * seconds.kernel([360, 3600]))


def test_a_type_absent_from_training_keeps_finite_scores():
    model = fit_mmel(Events.from_arrays([1.0, 1.5, 4.0], [0, 1, 0], end=5, num_types=3), **FIXED)
    assert np.isfinite(list(score(model, simulate(truth(), 10, 5)).values())).all()


def test_bad_input_is_named():
    events = simulate(truth(), 10, 5)
    for name, value in ("shapes", 0), ("smoothing", -1), ("bins", 2.5), ("support", float("nan")):
        with pytest.raises(InputError, match=name):
            fit_mmel(events, **{name: value})
    with pytest.raises(InputError, match="more than once"):
        fit_mmel(events, repeats=False)
    with pytest.raises(InputError, match="Too few events"):
        fit_mmel(Events.from_arrays([1.0], end=9))
