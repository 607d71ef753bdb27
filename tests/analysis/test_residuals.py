from dataclasses import replace

import pytest
import torch
from scipy import stats

from memip_torch.analysis.checks.residuals import goodness_of_fit
from memip_torch.errors import InputError
from memip_torch.events import Events
from memip_torch.events.calendar import Calendar
from memip_torch.model.description import Recording
from memip_torch.model.features.profile import Profile, Rhythm
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.simulation.process import Process
from memip_torch.simulation.simulate import simulate


def layer_with(X, **settings):
    layer = HawkesExpBasis(len(X), 1, **settings)
    layer.X.data.copy_(torch.tensor(X, dtype=torch.float64)[..., None])
    return layer


TRUTH = layer_with([[0.5, 0.4, -0.6], [0.3, 0.5, 0.1]])


@pytest.mark.parametrize("numbers", [2**19, 0.5])
def test_gaps_run_on_through_empty_sequences(numbers, small_cache):
    small_cache(numbers)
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


@pytest.mark.parametrize(
    "model",
    [layer_with([[2.0, 0]]), Process(1, lambda u, v, lag: 0 * lag, lambda u, age: torch.full_like(age, 2.0))],
    ids=["layer", "process"],
)
def test_the_clock_stops_in_gaps(model):
    events = Events.from_arrays([1.0, 2.5, 4.0, 0.5], [0] * 4, [0, 0, 0, 1], end=[6, 2.5], gaps=[(2, 3), (5, 9)])
    result = goodness_of_fit(model, events)
    assert result.residuals[0].tolist() == pytest.approx([2, 4, 3])
    assert result.expected == pytest.approx([12])


def test_a_process_is_simulated_and_tested_with_gaps():
    process = Process(1, lambda u, v, lag: 0.8 * (1 - lag) * (-lag).exp(), lambda u, age: 1 + 0 * age, support=8.0)
    events = simulate(process, 12, 300, start=2, gaps=[(3, 5), (8, 9)])
    assert events.scored().all()
    assert goodness_of_fit(process, events).p_value > 0.01


def test_p_values_are_uniform_with_gaps_closed_hours_outages_and_repeated_rows():
    edges, exposure = torch.tensor([0, 2, 3]).double(), torch.tensor([1, 1e-9]).double()
    rhythm = Rhythm(Calendar(3.0, edges), torch.ones(2).double(), torch.arange(2), exposure)
    recording = Recording(merge=True, outages=torch.tensor([[3.5, 4.5]]).double())
    layer = layer_with(TRUTH.X[..., 0].tolist(), features=[Profile(rhythm)], recording=recording)
    events = simulate(layer, 8.0, 30 * 100, gaps=[(0.5, 1.0)])
    # As a file would hold them: some rows twice, and no word of the outage.
    rows = torch.arange(len(events)).repeat_interleave(1 + events.types)
    events = replace(events._rows(rows), gaps=events.gaps[:1])
    parts = [events.select(rows) for rows in torch.arange(events.num_sequences).split(100)]
    p_values = [p for part in parts for p in goodness_of_fit(layer, part).p_values]
    assert stats.kstest(p_values, "uniform").pvalue > 0.01
    assert goodness_of_fit(TRUTH, events).p_value < 1e-6
