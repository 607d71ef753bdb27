"""Every tensor follows its input's device, and the GPU's plan gives the CPU's results.

Without a GPU the tests run on a pretend one, which takes the same branches and refuses to mix devices.
"""

from contextlib import nullcontext

import numpy as np
import pytest
import torch
from processes import exciting, inhibited

from benchmarks.pretend_gpu import pretend_gpu
from memip_torch import Events, HawkesExpBasis, fit, simulate
from memip_torch.analysis import forecast, write_report
from memip_torch.estimation.checks import checked_problem
from memip_torch.estimation.estimator import Estimator
from memip_torch.estimation.objective import timeline
from memip_torch.estimation.selection.by_held_out import given_candidate
from memip_torch.estimation.settings import Settings
from memip_torch.estimation.starts import poisson_start
from memip_torch.simulation.paper import paper_process

GIVEN = {"order": 2, "alpha": 1.0, "penalty": 1.0}
CASES = [
    (exciting, GIVEN | {"objective": "relaxed", "path": True, "initial": "multiplicative", "memory_budget": 1e5}),
    (inhibited, GIVEN | {"objective": "exact", "link": "relu", "solver": "newton", "layout": "sparse", "order": 1}),
    (inhibited, GIVEN | {"link": "softplus", "link_scale": 0.2, "solver": "lbfgs", "period": 5.0}),
    (exciting, GIVEN | {"objective": "relaxed", "solver": "lbfgs", "layout": "sparse", "mask": torch.eye(3)}),
    (inhibited, {"effort": 0.5}),
    (lambda: paper_process(12), {"effort": 0.5}),
]
gpu = nullcontext if torch.cuda.is_available() else pretend_gpu


def draw(truth):
    truth = truth()
    return simulate(truth, 20.0, 20 if truth.num_types < 5 else 1000)


@pytest.mark.parametrize(("truth", "settings"), CASES)
def test_a_gpu_matches_the_cpu(truth, settings):
    """The pretend GPU also refuses any tensor that was made on the default device."""
    events = draw(truth)
    here = fit(events, **settings)
    expected = here.model.log_likelihood(events).item(), here.model.state(events).intensity(21.0)
    with gpu():
        there = fit(events.to("cuda"), **settings)
        likelihood, live = there.model.log_likelihood(events), there.model.state(events).intensity(21.0)
        assert all(tensor.is_cuda for tensor in (there.model.X, likelihood, live))
        likelihood.backward()
        assert there.model.X.grad.isfinite().all()
        found = likelihood.item(), live.cpu()
    assert there.log_likelihood == pytest.approx(here.log_likelihood, abs=0.05)
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=0.02)


@pytest.mark.parametrize(("truth", "settings"), [CASES[0], CASES[4]])
def test_no_tensor_is_made_on_the_default_device(truth, settings):
    """With `meta` as the default, a stray one fails at its first use."""
    events = draw(truth)
    expected = fit(events, **settings).model
    with torch.device("meta"):
        model = fit(events, **settings).model
        likelihood, intensities = model.log_likelihood(events), model(events)
        likelihood.backward()
        live = model.state(events).intensity(21.0)
    assert intensities.equal(expected(events))
    assert likelihood.equal(expected.log_likelihood(events))
    assert live.device == model.X.grad.device == events.device


def test_a_fit_from_the_cpu_resumes_on_a_gpu_and_is_simulated_forecast_and_reported_there(tmp_path):
    events = draw(exciting)
    estimator = Estimator(events, None, Settings())
    for _ in range(4):
        estimator.step()
    with gpu():
        moved = events.to("cuda")
        estimator = Estimator(moved, None, Settings(), state=estimator.state_dict())
        while not estimator.done:
            estimator.step()
        result = estimator.result()
        drawn = simulate(result.model, 20.0, 100)
        assert drawn.times.is_cuda
        assert len(drawn) == pytest.approx(5 * len(events), rel=0.2)
        expected = forecast(result.model, moved, 20.0, num_samples=200).expected
        assert expected.sum().item() == pytest.approx(len(events) / 20, rel=0.2)
        write_report(tmp_path / "report.html", result.model, moved, result=result)
    assert result.log_likelihood == pytest.approx(fit(events).log_likelihood, abs=1.0)
    assert "<svg" in (page := (tmp_path / "report.html").read_text()) or "<img" in page


def dipping(objective_settings, types, size, device):
    """An objective, and a point at which each type's events push another type's `z` below zero."""
    generator, rates = np.random.default_rng(0), (1.0, 2.0, 3.0)
    events = Events.from_arrays(generator.exponential(0.1, size).cumsum(), np.arange(size) % types).to(device)
    settings = Settings(rates=rates, baseline_rates=[0.0], penalty=1.0, layout="dense", **objective_settings)
    problem = checked_problem(events, None, settings, False)[0]
    objective = problem.objective(given_candidate(problem, rates))
    coordinates = objective.design.coordinates
    baselines, kernels = coordinates.weights(poisson_start(objective.design, objective.link))
    pushes = torch.eye(types, device=device).roll(-1, 0) * baselines[:, 0].abs()
    kernels[..., 1], kernels[..., 2] = -7 * pushes, 7 * pushes  # a dip that comes and goes between two events
    return objective, coordinates.point([baselines, kernels]), objective.free[:, 0]


OBJECTIVES = {
    "relaxed": {"objective": "relaxed"},
    "softplus": {"link": "softplus", "link_scale": 0.1},
    "exp": {"link": "exp"},
    "relu": {"link": "relu", "objective": "exact", "floor": 1e-3},
}


@pytest.mark.parametrize("types", [10, 300])
@pytest.mark.parametrize("name", OBJECTIVES)
@torch.no_grad()
def test_an_evaluation_on_a_gpu_takes_few_calls_and_reads(name, types):
    with pretend_gpu() as device:
        objective, x, everyone = dipping(OBJECTIVES[name], types, 1500, "cuda")
        for _ in range(2):  # the first builds the statistics
            device.clear()
            objective(x, everyone)
    assert 0 < device.calls.total() <= (100 if name == "relaxed" else 400)
    assert device.reads.total() <= 5
    assert ("Curves._step" in device.calls) == (name == "relu")  # so the clip's count includes finding crossings


@pytest.mark.parametrize("scans", [False, True], ids=["kept states", "scans"])
@pytest.mark.parametrize("memory", [4e9, 3e5], ids=["at once", "in pieces"])
@pytest.mark.parametrize("name", ["softplus", "relu"])
@torch.no_grad()
def test_a_gpu_of_any_size_gives_the_cpus_integral_and_its_derivatives(name, memory, scans, monkeypatch):
    def results(device):
        objective, x, everyone = dipping(OBJECTIVES[name] | {"memory_budget": 1e9}, 5, 600, device)
        return [
            part.cpu()
            for part in (*objective.integral.evaluate(x, everyone.nonzero()[:, 0]), objective.hessian(x, everyone))
        ]

    monkeypatch.setattr(timeline, "_GPU_TYPES", 0 if scans else 5)
    with pretend_gpu(memory):
        there = results("cuda")
    # A GPU takes more nodes for some stretches, which only the clip's closed form doesn't feel.
    for found, expected in zip(there, results("cpu"), strict=True):
        assert (found - expected).abs().max() < (1e-6 if name == "relu" else 0.02) * expected.abs().max()


def test_a_gpu_finds_a_narrow_dip_below_zero():
    # With y = exp(-t), z = (y - 0.4)^2 - 1e-4 is negative only for y within 0.01 of 0.4.
    layer = HawkesExpBasis(1, 3)
    layer.X.data[0, 0] = torch.tensor([0.16 - 1e-4, -0.8, 1.0], dtype=torch.float64)
    with gpu():
        layer, empty = layer.to("cuda"), Events.from_arrays([], end=1.7).to("cuda")
        clipped = (layer.log_likelihood(empty, relaxed=True) - layer.log_likelihood(empty, tolerance=1e-2)).item()
    assert clipped == pytest.approx(0.4 * 0.02 - 0.1599 * np.log(0.41 / 0.39), rel=1e-5)
