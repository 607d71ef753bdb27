"""Every tensor follows its input's device. With `meta` as the default, a stray one fails at its first use."""

import pytest
import torch
from processes import exciting, inhibited

from memip_torch import fit, simulate
from memip_torch.simulation.paper import paper_process

GIVEN = {"order": 2, "alpha": 1.0, "penalty": 1.0}
CASES = [
    (exciting, GIVEN | {"objective": "relaxed", "path": True, "initial": "multiplicative", "memory_budget": 1e5}),
    (inhibited, GIVEN | {"objective": "exact", "link": "relu", "solver": "newton", "layout": "sparse"}),
    (inhibited, GIVEN | {"link": "softplus", "link_scale": 0.2, "solver": "lbfgs", "period": 5.0}),
    (exciting, GIVEN | {"objective": "relaxed", "solver": "lbfgs", "layout": "sparse", "mask": torch.eye(3)}),
    (inhibited, {"effort": 0.5}),
    (lambda: paper_process(12), {"effort": 0.5}),
]


def draw(truth):
    truth = truth()
    return simulate(truth, 20.0, 20 if truth.num_types < 5 else 4000)


@pytest.mark.parametrize(("truth", "settings"), CASES)
def test_no_tensor_is_made_on_the_default_device(truth, settings):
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


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize(("truth", "settings"), CASES[:4])
def test_cuda_matches_the_cpu(truth, settings):
    events = draw(truth)
    here, there = fit(events, **settings), fit(events.to("cuda"), **settings)
    assert there.model.X.is_cuda
    assert there.log_likelihood == pytest.approx(here.log_likelihood, abs=0.01)
    assert there.model.log_likelihood(events).item() == pytest.approx(
        here.model.log_likelihood(events).item(), abs=0.01
    )
