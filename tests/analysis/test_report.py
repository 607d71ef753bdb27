from dataclasses import replace
from html.parser import HTMLParser

import pytest
import torch
from matplotlib.figure import Figure

from memip_torch import Events, FitWarning, HawkesExpBasis, InputError, fit, simulate
from memip_torch.analysis import forecast, influence, score, uncertainty, write_report
from memip_torch.baselines.mmel import fit_mmel
from memip_torch.model.features.covariates import CovariateDelays, Covariates
from memip_torch.model.features.drift import SharedDrift
from memip_torch.model.features.interactions import LastEvents
from memip_torch.model.features.marks import Marks
from memip_torch.report.sections import fit as fit_section
from memip_torch.report.sections.covariates import what_covariates_do
from memip_torch.report.sections.forecast import what_comes_next

GIVEN = {"order": 1, "alpha": 2.0, "objective": "relaxed", "penalty": 1.0, "progress": False}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.pieces = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(" ".join(self.pieces).split())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.pieces.append(data)


def layer_of(heights, **keywords):
    layer = HawkesExpBasis(len(heights), order=1, alpha=2.0, **keywords)
    layer.X.data[..., 0] = torch.tensor(heights)
    return layer


def test_the_report_of_a_fit_answers_the_four_questions(tmp_path):
    truth = layer_of([[0.5, 0.0, 0.0], [0.3, 1.0, 0.0]], type_names=["<b>", "$x^$"], time_unit="min")
    events, test = replace(simulate(truth, 2000.0), notes=["Guessed <i>when</i>."]), simulate(truth, 1000.0, seed=1)
    result = fit(events, **GIVEN | {"penalty": None})
    scores = {"MEMIP": score(result.model, test), "<u>": {"log_likelihood": -float("inf")}}
    figures = write_report(
        tmp_path / "new" / "report.html",
        result.model,
        events,
        result=result,
        test=test,
        scores=scores,
        truth=truth,
        title="<script>x</script>",
        notes=["{{ 7 * 7 }}"],
    )
    page = Page(tmp_path / "new" / "report.html")
    assert list(figures) == [
        "network",
        "influence",
        "time_scales",
        "kernels",
        "baselines",
        "background",
        "qq",
        "kernel_check",
        "forecast",
        "backtest",
        "rate",
        "convergence",
    ]
    assert page.text.index("Thicker is stronger") < page.text.index("What drives what?")
    assert all(isinstance(figure, Figure) for figure in figures.values())
    assert sum(link.startswith("data:image/svg+xml") for link in page.links) == len(figures)
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert not page.tags & {"b", "i", "u", "script", "link"}
    answers = [
        f"“<b>” excites “$x^$”: one event adds {influence(result.model, events).effect[1, 0]:.3g}",
        "Significant edges: 1 of the 4 tested",
        "No misfit was found on the held-out events",
        "In the next 20 min, expect",
    ]
    places = [page.text.index(answer) for answer in answers]
    assert places == sorted(places)
    for shown in (
        "<script>x</script>",
        "Guessed <i>when</i>.",
        "{{ 7 * 7 }}",
        "time scale",
        "stages of the fit",
        "its prior was learned by maximising the evidence",
    ):
        assert shown in page.text
    assert f"MEMIP {scores['MEMIP']['log_likelihood']:.4f}" in page.text
    assert "<u> -inf" in page.text


def test_an_unconverged_fit_of_tied_events_is_said_to_be_so(tmp_path):
    times = simulate(layer_of([[0.5, 1.0]]), 300.0).times.floor()
    events = Events.from_arrays(times, end=300.0)
    with pytest.warns(FitWarning):
        result = fit(events, max_steps=1, **GIVEN)
    figures = write_report(tmp_path / "report.html", result.model, events, result=result)
    text = Page(tmp_path / "report.html").text
    assert "don't rely on this report" in text
    assert "No intervals or tests: the fit did not converge" in text
    assert f"repeat a time: {len(times) - len(times.unique())} of {len(times)}" in text
    assert "The gaps can't be tested" in text
    assert "influence" not in figures


def test_many_sequences_of_many_types_get_a_sampled_test():
    events = Events.from_arrays(torch.full((12_000,), 0.5), None, range(12_000), end=1.0, num_types=250)
    assert (
        "a random sample of the sequences"
        in fit_section.does_it_fit(HawkesExpBasis(250), events, True, False, {}).parts[0]
    )


def test_many_types_get_a_few_panels(tmp_path):
    model = HawkesExpBasis(250)
    model.X.data[:, 0], model.X.data[:, 1:], model.X.data[7, 1 + 200] = 0.001, 0.001, 0.4
    figures = write_report(tmp_path / "report.html", model, simulate(model, 10.0, 100))
    text = Page(tmp_path / "report.html").text
    assert max(len(figure.axes) for figure in figures.values()) == 9
    assert figures["influence"].axes[0].images[0].get_array().shape == (250, 250)
    assert [name.get_text() for name in figures["influence_strongest"].axes[0].get_xticklabels()[:2]] == ["7", "200"]
    assert "“200” excites “7”" in text
    assert "Not known" in text
    assert (tmp_path / "report.html").stat().st_size < 1e6


def test_the_forecast_of_an_explosive_model_says_so_and_that_of_an_inhibited_one_does_not():
    events = simulate(layer_of([[1.0, 0.0]]), 200.0)
    explosive, inhibited = layer_of([[1.0, 4.0]]), layer_of([[1.0, -4.0]])
    answer = what_comes_next(explosive, events, influence(explosive), None).answer
    assert answer.startswith("In the next")
    assert "the model may be explosive" in answer
    assert "branching ratio is 2." in answer
    answer = what_comes_next(inhibited, events, influence(inhibited), None).answer
    assert answer.startswith("In the next")
    assert "explosive" not in answer


@pytest.mark.parametrize("end", [None, 50.0])
def test_a_closed_case_is_not_carried_on_unless_the_time_after_it_was_seen(end):
    times = torch.rand(20, 2, generator=torch.Generator().manual_seed(0)).cumsum(1).flatten()
    cases = Events.from_arrays(times, ["open", "close"] * 20, torch.arange(40) // 2, end=end)
    model = layer_of([[0.1, 0.0, 0.0]] * 2, type_names=cases.type_names)
    answer, notes = what_comes_next(model, cases, influence(model), None).answer, forecast(model, cases, 1.0).notes
    assert answer.startswith("No forecast" if end is None else "In the next")
    assert ("dataset.end" in answer) == (end is None)
    assert ("most often “close”" in answer) == (len(notes) == 1) == (end is None)


def test_a_forecast_that_was_made_already_is_the_one_shown():
    model = layer_of([[1.0, 0.5]])
    events = simulate(model, 20.0, 2)
    ahead = forecast(model, events, 7.0, sequence=0, num_samples=9, level=0.8)
    answer = what_comes_next(model, events, influence(model), ahead).answer
    assert f"expect {ahead.median[0]} events (the median); 80% interval: {ahead.lower[0]} to {ahead.upper[0]}" in answer
    assert "the sequence “0” alone" in answer


def test_the_forecast_runs_on_past_closing_time():
    friday = 86400 + 3600 * torch.linspace(8, 16, 81, dtype=torch.float64)[1:-1]  # 2 January 1970
    events = Events.from_arrays(friday, time_unit="s", start=86400.0 + 8 * 3600).with_gaps("Mon-Fri 08:00-16:00")
    model = layer_of([[1 / 360, 0.0]], time_unit="s")
    answer = what_comes_next(model, events, influence(model), None).answer
    assert "next 2.88 d" in answer  # five open hours, and the 64 of the weekend
    assert float(answer.split("expect ")[1].split()[0]) == pytest.approx(50, rel=0.05)


def test_a_response_to_changes_alone_is_the_answer_on_a_covariate():
    one = torch.ones(1, dtype=torch.float64)
    events = Events.from_arrays([1.0, 2.0]).with_covariates([0.0, 1.5], {"sound": [0.0, 1.0]})
    features = [Covariates(("sound",), one, one), CovariateDelays(("sound",), one, torch.cat([one, 2 * one]))]
    model = layer_of([[0.0, 0.0]], link="exp", features=features)
    model.feature_weights["covariate_delays"].data[0, 0] = torch.tensor([-4.0, 4.0])
    # 4 (exp(-t) - exp(-2 t)) peaks at 1, when t is log 2.
    model.requires_grad_(False)
    assert "log-rate of “0” by 1 after 0.69" in what_covariates_do(model, events, None).answer


def test_a_long_sequence_is_tested_on_the_start_of_its_held_out_end():
    model = layer_of([[1.0, 0.0]])
    test = simulate(model, 1e6).split(0.5)[1]
    section = fit_section.does_it_fit(model, test, True, False, {})
    assert "the first part" in section.parts[0]
    tested, expected = (int(cell.replace(",", "")) for cell in section.parts[-1].rows[0][1:3])
    assert 200_000 < tested < 300_000
    assert expected == pytest.approx(tested, rel=0.01)


def test_marks_covariates_a_drift_and_interactions_are_drawn_as_they_are(tmp_path):
    one, times = torch.ones(1, dtype=torch.float64), torch.linspace(101, 199, 50, dtype=torch.float64)
    events = Events.from_arrays(times, start=100.0, end=200.0, marks={"size": times % 3})
    events = events.with_covariates([0.0, 150.0], {"heat": [0.0, 4.0]})
    marks = Marks.of(events.marks, ["size"], 2 * one, 1)
    features = [SharedDrift(torch.cat([100 * one, 200 * one])), marks, LastEvents(one, one, 1)]
    features += [Covariates(("heat",), one, 2 * one), CovariateDelays(("heat",), 2 * one, 3 * one)]
    model = layer_of([[-1.0, 0.2]], link="exp", features=features)
    for name, weight in {"shared_drift": 0.5, "covariates": 0.6, "covariate_delays": 0.6}.items():
        model.feature_weights[name].data.fill_(weight)
    model.feature_weights["marks"].data[..., -1] = 0.2
    figures, text = write_report(tmp_path / "report.html", model, events), Page(tmp_path / "report.html").text

    def curve(name, panel=0):
        return map(torch.tensor, max(figures[name].axes[panel].lines, key=lambda x: len(x.get_xdata())).get_data())

    sizes, integrals = curve("marks")
    assert integrals.allclose(0.1 * (marks.growth[-1] * sizes - marks.log_means[-1]).exp())
    assert len(figures["marks"].axes[0].patches) == 2  # the shaded ends
    (lags, heights), (_, steps) = curve("covariates"), curve("covariates", 1)
    assert heights.allclose(0.9 * (-3 * lags).exp())
    assert steps.allclose(0.3 * (1 - (-3 * lags).exp()))
    since, rates = curve("baselines")
    assert rates.log().allclose(-1 + 0.5 * (1 - since / 50))
    for part in "changes the log-rate of “event” by 0.3", "This model has interactions", "Time counts from time 100":
        assert part in text
    assert text.index("The kernel.") < text.index("What drives what?") < text.index("Influence against the mark")
    assert "for prediction: to read the edges, fit without interactions" in text
    assert "log-rate" in figures["kernels"].get_supylabel()


def test_mmel_gets_what_can_be_shown(tmp_path):
    events = simulate(layer_of([[0.5, 1.0]]), 300.0)
    model = fit_mmel(events, shapes=1, bins=5, spacing=1.0, smoothing=1.0, support=3.0, iterations=20)
    assert list(write_report(tmp_path / "report.html", model, events)) == ["kernels", "baselines", "rate"]
    assert "Events excite further events" in Page(tmp_path / "report.html").text


def test_no_events_and_no_kernels(tmp_path):
    write_report(tmp_path / "report.html", HawkesExpBasis(1), Events.from_arrays([], end=10.0, num_types=1))
    text = Page(tmp_path / "report.html").text
    assert "every kernel is zero" in text
    assert "There are no events of “event”" in text


def test_a_failure_leaves_the_old_report(tmp_path):
    path = tmp_path / "report.html"
    path.write_text("old")
    with pytest.raises(InputError, match="not among"):
        write_report(path, HawkesExpBasis(1, type_names=["a"]), Events.from_arrays([1.0], ["b"]))
    assert path.read_text() == "old"


def test_the_report_takes_first_events_as_the_fit_did(tmp_path):
    drawn = simulate(HawkesExpBasis(1, 1), 3.0, 600)
    sequences = drawn.sequences.unique(return_inverse=True)[1]
    events = Events.from_arrays(drawn.times, drawn.types, sequences, start=None, end=3.0)
    result = fit(events, order=1, alpha=1.0, objective="relaxed", penalty=1.0)
    assert result.skip_first
    write_report(tmp_path / "report.html", result.model, events, result=result)
    assert "No misfit was found" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_arguments_of_the_wrong_kind_are_named(tmp_path):
    layer = HawkesExpBasis(2, 1)
    events = simulate(layer, 50.0)
    other = uncertainty(fit(events.top_types(1), order=1, alpha=1.0, objective="relaxed", penalty=1.0))
    with pytest.raises(InputError, match="a row for each label"):
        write_report(tmp_path / "report.html", layer, events, scores=score(layer, events))
    with pytest.raises(InputError, match="other types"):
        write_report(tmp_path / "report.html", layer, events, uncertainty=other)
    with pytest.raises(InputError, match="other types"):
        influence(layer).describe(other)
