import pytest
import torch
from scipy import stats

from memip_torch.analysis import metrics
from memip_torch.analysis.residuals import goodness_of_fit
from memip_torch.errors import InputError
from memip_torch.events import Events
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.simulation.simulate import simulate


def layer_with(X, **settings):
    layer = HawkesExpBasis(len(X), 1, **settings)
    layer.X.data.copy_(torch.tensor(X, dtype=torch.float64)[..., None])
    return layer


TRUTH = layer_with([[0.5, 0.4, -0.6], [0.3, 0.5, 0.1]])


@pytest.mark.parametrize("entries", [2**23, 2])
def test_gaps_run_on_through_empty_sequences(entries, monkeypatch):
    monkeypatch.setattr(metrics, "_BLOCK_ENTRIES", entries)
    events = Events.from_arrays([1.0, 3.0, 0.5], [0, 0, 0], [0, 0, 2], end=4, num_types=2)
    result = goodness_of_fit(layer_with([[2.0, 0, 0], [1.0, 0, 0]], type_names=["a", "never"]), events)
    assert result.residuals[0].tolist() == pytest.approx([2, 4, 2 * (1 + 4 + 0.5)])
    assert result.expected == pytest.approx([24, 12])
    assert result.p_values == [pytest.approx(stats.kstest([2, 4, 11], "expon").pvalue), None]
    theory, observed = result.quantiles("a")
    assert theory.tolist() == pytest.approx(stats.expon.ppf([1 / 6, 3 / 6, 5 / 6]))
    assert observed.tolist() == pytest.approx([2, 4, 11])
    assert len(result.quantiles("never")[0]) == 0
    assert "24.0" in repr(result)
    with pytest.raises(InputError, match="no type"):
        result.quantiles("b")


@pytest.mark.parametrize("skip_first", [False, True])
def test_p_values_are_uniform_under_the_truth_on_short_sequences(skip_first):
    events = simulate(TRUTH, 2.0, 60 * 200)
    parts = [events.select(rows) for rows in torch.arange(events.num_sequences).split(200)]
    p_values = [p for part in parts for p in goodness_of_fit(TRUTH, part, skip_first).p_values]
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_a_held_out_end_is_tested_given_its_history():
    held_out = simulate(TRUTH, 3000).split(0.3)[1]
    result = goodness_of_fit(TRUTH, held_out)
    assert sum(map(len, result.residuals)) == held_out.scored().sum()
    assert sum(result.expected) == pytest.approx(int(held_out.scored().sum()), rel=0.1)
    assert result.p_value > 0.01


def test_a_poisson_model_with_the_right_rates_is_rejected():
    events = simulate(TRUTH, 5000)
    poisson = layer_with([[count / 5000, 0, 0] for count in events.counts().tolist()])
    assert goodness_of_fit(poisson, events).p_value < 1e-6
