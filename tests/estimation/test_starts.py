"""Where a large fit with given rates starts. Every start has to lead to the same optimum."""

import pytest
from processes import exciting, process

from memip_torch import fit, simulate
from memip_torch.estimation import solving
from memip_torch.estimation.estimator import Estimator
from memip_torch.estimation.selection import plan
from memip_torch.estimation.settings import Settings

PLAIN = {"rates": [1.0, 2.0], "baseline_rates": [0.0], "objective": "relaxed", "penalty": 0.0}


@pytest.fixture(scope="module")
def events():
    events = simulate(exciting(), 70_000.0, seed=3)
    assert len(events) > 5 * plan._WARM_START
    return events


def test_newton_starts_from_an_update_and_lbfgs_from_a_samples_optimum(events):
    newton, lbfgs = (fit(events, **PLAIN, solver=solver) for solver in ("newton", "lbfgs"))
    assert [trial.stage for trial in newton.trials] == ["final"]
    assert [trial.stage for trial in lbfgs.trials] == ["warm start", "final"]
    assert newton.log_likelihood == pytest.approx(lbfgs.log_likelihood, abs=0.01)


def test_the_start_from_an_update_halves_the_steps_on_bursts(monkeypatch):
    events = simulate(process([0.01, 0.02], [[0.5, 0.4], [0.4, 0.5]], [20.0]), 150_000.0, seed=1)
    quick = fit(events, **PLAIN | {"rates": [20.0]})
    monkeypatch.setattr(solving, "starts_from_an_update", lambda *_: False)
    slow = fit(events, **PLAIN | {"rates": [20.0]})
    assert 2 * len(quick.history) <= len(slow.history)
    assert quick.log_likelihood == pytest.approx(slow.log_likelihood, abs=0.01)


@pytest.mark.parametrize("steps", [1, 5, 100], ids=["on the sample", "after it", "finished"])
def test_a_checkpoint_that_started_from_a_sample_still_resumes(events, steps, monkeypatch):
    with monkeypatch.context() as patched:
        patched.setattr(plan, "starts_from_an_update", lambda *_: False)
        earlier = Estimator(events, None, Settings(**PLAIN))
        for _ in range(steps):
            earlier.step()
    assert earlier.history[0].stage == "warm start"
    resumed = Estimator(events, None, Settings(**PLAIN), state=earlier.state_dict())
    while not resumed.done:
        resumed.step()
    assert resumed.result().converged
    assert resumed.result().log_likelihood == pytest.approx(fit(events, **PLAIN).log_likelihood, abs=0.01)
