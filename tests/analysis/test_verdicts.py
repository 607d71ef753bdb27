"""What is said of edges that are undecided, untested, tied or counted twice, wherever it is said."""

import csv
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from test_plots import texts
from test_report import Page, layer_of

from memip_torch import Events, fit, simulate
from memip_torch._text import duration
from memip_torch.analysis import Uncertainty, forecast, goodness_of_fit, influence, plots, uncertainty, write_report
from memip_torch.analysis.edges.headline import interval_words
from memip_torch.analysis.edges.ties import duplicates_notes
from memip_torch.report.sections.certainty import how_sure
from memip_torch.report.sections.influence import what_drives_what
from memip_torch.report.sections.selection import the_model

IF_STEADY = "if the outside rate was steady; the data can't rule out that the rate drifted instead"


def with_q_values(layer, with_drift, steady):
    """An uncertainty with these q-values in the two readings, and intervals from 0 to 1."""
    q, steady = (torch.tensor(x, dtype=torch.float64) for x in (with_drift, steady))
    bounds = torch.zeros_like(q), torch.ones_like(q)
    return Uncertainty(layer.type_names, 0.95, 0.05, *bounds, q, q, [], _steady_q_values=steady)


def words(text):
    return " ".join(text.split())


def test_an_undecided_edge_is_given_with_both_readings_everywhere(tmp_path):
    layer = layer_of([[0.5, 0.6, 0.0], [0.3, 0.8, 0.0]], type_names=["a", "b"])
    events = simulate(layer, 300.0)
    table, sure = influence(layer, events), with_q_values(layer, [[0.01, 1], [0.5, 1]], [[0.01, 1], [0.01, 1]])
    assert table.strongest(2, sure) == [(0, 0), (1, 0)]
    figures = write_report(tmp_path / "report.html", layer, events, uncertainty=sure, table=table)
    for text in words(table.describe(sure)), Page(tmp_path / "report.html").text:
        assert "“a” excites itself: one event adds 0.3 on average" in text
        assert "A cause that is not in the data" in text
        assert "if the outside rate was steady (95% interval, with a drift or without: 0 to 1)" in text
        assert f"“a” excites “b”: one event adds 0.4 on average, mostly within 0.5 time units, {IF_STEADY}" in text
    assert {"1 significant edge and 1 undecided edge", "excites, if the outside rate was steady"} <= set(
        texts(figures["network"])
    )
    assert len(np.unique(figures["network"].axes[0].collections[1].get_colors(), axis=0)) == 2
    assert {"0.3*", "0.4?"} <= set(texts(figures["influence"]))
    table.to_csv(tmp_path / "influence.csv", sure)
    with (tmp_path / "influence.csv").open() as file:
        verdicts = [row["verdict"] for row in csv.DictReader(file)]
    assert verdicts == ["only if the outside rate was steady", "significant", "not significant", "not significant"]


@pytest.mark.parametrize("height", [0.0, 1.0])
@pytest.mark.parametrize(
    ("with_drift", "steady", "said"),
    [(0.5, 0.5, "No influence"), (0.5, 0.01, IF_STEADY), (math.nan, math.nan, "The data can't tell")],
)
def test_no_influence_is_said_only_when_both_readings_were_tested_and_have_none(height, with_drift, steady, said):
    layer = layer_of([[0.5, height]])
    text = words(influence(layer).describe(with_q_values(layer, [[with_drift]], [[steady]])))
    assert said in text
    assert ("No influence" in text) == (said == "No influence")


def test_an_interval_holds_the_effect_and_a_reading_with_no_influence():
    layer = layer_of([[1.0, 3.0]])
    table = influence(layer, simulate(layer, 6.0))
    sure = replace(with_q_values(layer, [[0.5]], [[0.01]]), upper=torch.tensor([[1.7]], dtype=torch.float64))
    assert [bound.item() for bound in table.effect_bounds(sure)] == pytest.approx([0, 1.7], abs=0.002)
    narrow = replace(sure, lower=torch.tensor([[1.4]], dtype=torch.float64))
    assert table.effect_bounds(narrow)[0] == table.effect < 1


def test_tied_types_are_a_link_and_no_inhibition(tmp_path):
    random = np.random.default_rng(0)
    a, c = random.uniform(0, 1000, (2, 300))
    events = Events.from_arrays(np.r_[a, a[:150], c], ["a"] * 300 + ["b"] * 150 + ["c"] * 300)
    layer = layer_of([[0.3, 0, 0, 0], [0.15, -1, 0, 0], [0.3, -1, 0, 0]], type_names=list("abc"))
    q = [[1, 1, 1], [0.001, 1, 1], [0.001, 1, 1]]
    table, sure = influence(layer, events), with_q_values(layer, q, q)
    assert table.ties.tolist() == [[0, 0.5, 0], [1, 0, 0], [0, 0, 0]]
    assert table.effect[1, 0] == 0 > table.effect[2, 0]
    figures = write_report(tmp_path / "report.html", layer, events, uncertainty=sure, table=table)
    for text in words(table.describe(sure)), Page(tmp_path / "report.html").text:
        assert "100% of “b” share their time with “a”" in text
        assert "inhibits “b”" not in text
    assert {"1 significant edge", "tied in time"} <= set(texts(figures["network"]))
    layer.X.data[:, 1:] = 0
    nothing = [[1] * 3] * 3
    assert "No influence" not in influence(layer, events).describe(with_q_values(layer, nothing, nothing))


@pytest.mark.parametrize("seed", range(3))
def test_the_ties_of_a_coarse_clock_under_a_shared_wave_are_chance(seed):
    random = np.random.default_rng(seed)
    times = np.r_[random.normal(1500, 300, 3000).clip(0), random.uniform(0, 3000, 1000)].round()
    events = Events.from_arrays(times, random.integers(4, size=4000))
    assert events.num_ties > 2000
    assert not influence(layer_of([[1.0] * 5] * 4), events).ties.any()


def test_copied_spikes_are_flagged_while_two_real_connections_are_not():
    random = np.random.default_rng(0)
    trains = list(random.uniform(1, 299, (4, 1500)))
    trains[1] = np.r_[trains[1], trains[0][:200] + random.normal(0, 3e-4, 200)]
    delays = random.uniform(5e-4, 3e-3, (2, 200))
    trains[2:] = np.r_[trains[2], trains[3][:200] + delays[0]], np.r_[trains[3], trains[2][:200] + delays[1]]
    events = Events.from_arrays(np.concatenate(trains), np.repeat(range(4), list(map(len, trains))), end=300.0)
    result = fit(events, rates=[500.0], baseline_rates=[0.0], penalty=1.0, objective="relaxed", progress=False)
    table, sure = influence(result.model, events, max_lag=0.01), uncertainty(result, max_lag=0.01)
    assert sure.significant.nonzero().tolist() == [[2, 3], [3, 2]]
    assert sure.doubled.nonzero().tolist() == [[0, 1], [1, 0]]
    assert "double counting" in str(sure)
    assert "on both sides of lag zero: “0” and “1”" in words(table.describe(sure))
    assert {"2 significant edges", "likely double counting"} <= set(texts(plots.plot_network(table, sure)))


def test_the_headline_is_of_the_edge_that_accounts_for_the_most_events():
    layer = layer_of([[0.01, 0, 0, 0], [1.0, 0, 0, 0], [0.1, 1.8, 1.0, 0]], type_names=["rare", "common", "reply"])
    q = [[1, 1, 1], [1, 1, 1], [0.001, 0.001, 1]]
    table, sure = influence(layer, simulate(layer, 500.0)), with_q_values(layer, q, q)
    assert table.strongest(1) == [(2, 0)]
    assert table.describe(sure).splitlines()[2].split()[:2] == ["common", "reply"]
    assert "effect: “common” excites “reply”" in words(table.describe(sure))


def test_an_interval_is_given_only_as_far_as_it_means_something():
    intervals = (0.4, 0.9), (-0.1, 0.2), (-24, 23), (-0.4, 3), (-2.9, -0.3), (math.nan, math.nan)
    shown = ["0.4 to 0.9", "-0.1 to 0.2", "too wide to tell", "too wide to tell", "-0.3 or less", "none"]
    assert [interval_words(*ends) for ends in intervals] == shown
    assert [interval_words(low, -0.3, -1) for low in (-0.5, -2.9)] == ["0.3 to 0.5", "0.3 or more"]
    layer = layer_of([[2.0, -8000.0]])
    table = influence(layer, Events.from_arrays([1.0, 21.0], end=40.0))
    assert table.effect < -1
    assert table.effect_bounds(with_q_values(layer, [[0.01]], [[0.01]]))[0].isnan()


def test_a_fixed_step_is_neither_counted_as_significant_nor_drawn_as_a_kernel():
    waits = np.random.default_rng(0).exponential(1, (50, 3)) * [0, 1, 1]
    events = Events.from_arrays(waits.cumsum(1).ravel(), list("abc") * 50, np.arange(150) // 3)
    layer = layer_of([[0, 0, 0, 0], [1.0, -0.5, -9, 0], [0.2, -0.2, 1.0, 0]], type_names=list("abc"))
    q = [[1, 1, 1], [0.001, 1, 1], [1, 0.001, 1]]
    table, sure = influence(layer, events), with_q_values(layer, q, q)
    section = how_sure(layer, events, table, sure, None)
    assert section.answer.startswith("Significant edges: 1 of")
    assert any(text.startswith("1 significant edge and") for text in texts(plots.plot_network(table, sure)))
    rows = next(part.rows for part in what_drives_what(layer, table, sure).parts if hasattr(part, "rows"))
    assert {row[-1] for row in rows if row[2] == "next in the process"} == {""}
    (kernels,) = section.pictures
    assert [axes.get_title() for axes in kernels.figure.axes] == ["b → c", "b → b"]


def test_no_lag_within_a_step_of_the_clock_is_shown():
    layer = layer_of([[3.0, 1.0]], time_unit="d")
    table = influence(layer, Events.from_arrays(simulate(layer, 50.0).times.floor(), time_unit="d"))
    assert table.lags[1] == 2
    assert plots.plot_kernels(layer, table=table).axes[0].get_xlim()[0] == 1


def test_rows_that_repeat_on_a_fine_clock_are_remarked_on_and_daily_counts_are_not():
    times = np.random.default_rng(0).uniform(0, 1e7, 300).round()
    (note,) = duplicates_notes(Events.from_arrays(np.r_[times, times[:30], times[30:60] + 1], time_unit="s"))
    assert note.startswith("30 of 360 rows repeat")
    assert not duplicates_notes(Events.from_arrays(times // 86400))


def test_a_lone_type_is_called_event():
    layer = layer_of([[1.0, 0.5]])
    events = simulate(layer, 20.0)
    assert str(goodness_of_fit(layer, events)).splitlines()[2].startswith("event ")
    for figure in (
        plots.plot_forecast(forecast(layer, events, 1.0, num_samples=9)),
        plots.plot_influence(influence(layer)),
    ):
        assert figure.axes[0].get_yticklabels()[0].get_text() == "event"


def test_times_are_given_in_units_that_people_use():
    lengths = (36000, "s"), (0.002, "s"), (0.0005, "d"), (90, "s"), (3652.5, "d"), (7, None), (7, "laps")
    shown = ["10 h", "2 ms", "43.2 s", "90 s", "10 yr", "7 time units", "7 laps"]
    assert [duration(*length) for length in lengths] == shown
    assert duration(0.00099993, "s") == "1 ms"
    assert ["time scales", "12 h"] in the_model(layer_of([[1.0, 1.0]], time_unit="d"), None).parts[0].rows
    layer = layer_of([[1 / 3600, 0.0]], time_unit="s")
    labels = texts(plots.plot_baselines(layer, 36000.0))
    assert {"time (h)", "baseline height (events per h)", "10", "1"} <= set(labels)
