"""Every tensor follows its input's device, and the GPU's plan gives the CPU's results.

Without a GPU the tests run on a pretend one, which takes the same branches and refuses to mix devices.
"""

from contextlib import nullcontext

import pytest
import torch
from processes import exciting, inhibited

from benchmarks.pretend_gpu import pretend_gpu
from memip_torch import fit, simulate
from memip_torch.analysis import forecast, write_report
from memip_torch.estimation.estimator import Estimator
from memip_torch.estimation.settings import Settings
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


def test_the_calls_of_a_relaxed_step_on_a_gpu_do_not_grow_with_the_types():
    counts = []
    for types in 5, 40:
        events = simulate(paper_process(types), 20.0, 200)
        with pretend_gpu() as device:
            settings = Settings(**GIVEN, objective="relaxed", layout="dense")
            task = Estimator(events.to("cuda"), None, settings)._task
            for _ in range(2):  # the first builds the statistics
                device.clear()
                task.objective(task.x, task.objective.free[:, 0])
            counts.append((device.calls.total(), device.reads.total()))
    assert counts[0] == counts[1]
    assert 0 < counts[0][0] <= 100
    assert counts[0][1] <= 5
