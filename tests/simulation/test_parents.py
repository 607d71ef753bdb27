import pytest
import torch
from scipy import stats

from memip_torch import HawkesExpBasis, simulate
from memip_torch.errors import InputError
from memip_torch.simulation.process import Process

BASELINES = torch.tensor([0.5, 0.2], dtype=torch.float64)
INTEGRALS = torch.tensor([[0.3, 0.0], [0.6, 0.2]], dtype=torch.float64)
RATE = 4.0


def exciting(**settings):
    layer = HawkesExpBasis(2, 1, RATE, **settings)
    layer.X.data[..., 0] = torch.cat([BASELINES[:, None], RATE * INTEGRALS], 1)
    return layer


PROCESS = Process(
    num_types=2,
    kernel_function=lambda target, source, lag: INTEGRALS[target, source] * RATE * (-RATE * lag).exp(),
    baseline_function=lambda target, age: BASELINES[target],
    support=5.0,
)


@pytest.mark.parametrize("model", [exciting(), PROCESS], ids=["layer", "process"])
def test_parents_follow_the_kernels(model):
    events, parents = simulate(model, 1100.0, 10, start=100.0, parents=True)
    children = (parents >= 0).nonzero()[:, 0]
    causes = parents[children]
    assert events.sequences[children].equal(events.sequences[causes])
    background = events.types[parents < 0].bincount() / 10_000
    assert background.tolist() == pytest.approx(BASELINES.tolist(), rel=0.07)
    pairs = (2 * events.types[children] + events.types[causes]).bincount().view(2, 2)
    torch.testing.assert_close(pairs / events.counts().double(), INTEGRALS, atol=0.03, rtol=0)
    lags = events.times[children] - events.times[causes]
    assert stats.kstest(lags, stats.expon(scale=1 / RATE).cdf).pvalue > 0.001


def test_a_window_without_events_has_no_parents():
    events, parents = simulate(exciting(), 1.0, gaps=[[0.0, 1.0]], parents=True)
    assert len(events) == len(parents) == 0


@pytest.mark.parametrize("settings", [{"link": "softplus"}, {"link": "exp"}, {"repeats": False}, {"floor": 0.3}, {}])
def test_a_model_that_is_not_a_sum_of_positive_parts_is_refused(settings):
    layer = exciting(**settings)
    if not settings:
        layer.X.data[0, 2] = -0.1
    with pytest.raises(InputError, match="parents=True needs"):
        simulate(layer, 10.0, parents=True)
