"""Whole runs of the command line, in this process."""

import csv
import io
import json
import math
import shlex
import signal
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from memip_torch import Events, HawkesExpBasis, fit, load
from memip_torch.analysis import attribution, score
from memip_torch.baselines.exp import fit_exp, fit_poisson
from memip_torch.baselines.mmel import fit_mmel
from memip_torch.estimation.estimator import Estimator
from memip_torch.simulation.paper import paper_process
from memip_torch.simulation.simulate import simulate
from memip_torch.training.options import as_options

FIXED = {"order": 2, "alpha": 1, "objective": "relaxed", "penalty": 1, "floor": 0.01}
FIX = [f"model.{name}={value}" for name, value in FIXED.items()]
FILE = ["dataset=file", "dataset.path=log.csv", "dataset.start=0", "dataset.end=20"]


def table(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8-sig").splitlines()))


@pytest.fixture(autouse=True)
def _log_file(write_csv, events):
    write_csv("log.csv", events)


def test_a_file_goes_all_the_way_to_a_report(command, events, recwarn):
    finished = command(*FILE, *FIX, "dataset.time_unit=h", "forecast.horizon=30min", "report.seconds=1e9", brief=False)
    assert finished.status == 0
    assert [str(warning.message) for warning in recwarn if warning.category is not DeprecationWarning] == []
    train, test = events.split(0.2, seed=0)
    model, metrics = load(finished.folder / "model.safetensors"), finished.metrics
    assert (model.type_names, model.time_unit) == (["buy", "view"], "h")
    assert torch.allclose(model.X, fit(train, **FIXED).model.X, atol=1e-9)
    assert metrics["test/log_likelihood"] == pytest.approx(model.log_likelihood(test).item() / len(test))
    assert metrics["converged"] is True
    for name, other in (
        ("poisson", fit_poisson(train)),
        ("order_1", fit(train, order=1, drift=False, levels=False)),
    ):
        assert metrics[f"compare/{name}/log_likelihood"] == pytest.approx(score(other.model, test)["log_likelihood"])
    assert "quick fit" not in finished.out
    for part in f"fitted on {len(train):,} of the {len(events):,} events", "Time is in h", "Guessed":
        assert part in finished.words
    assert f"{metrics['test/auc']:.4f}" in finished.out
    assert "Forecast for the 30 min" in finished.out
    assert next((row["source"], row["target"]) for row in table("run/influence.csv")) == ("view", "buy")
    causes, found = table("run/attribution.csv"), attribution(model, events)
    assert len(causes) == len(events)
    assert sum(float(row["background"]) for row in causes) == pytest.approx(found.background.sum().item(), rel=1e-4)
    page = Path("run/report.html").read_text(encoding="utf-8")
    for text in finished.words, page:
        assert f"Of {len(events):,} events, {found.background.mean():.0%} came from outside" in text
    for row in table("run/forecast.csv"):
        assert f"<td>{float(row['expected']):.3g}</td><td>{row['median']}</td>" in page
    assert "dataset.held_out=0" in page
    assert EventAccumulator("run/tensorboard/version_0").Reload().Tags()["images"]


def test_a_synthetic_run_is_scored_against_its_own_truth(command):
    options = ["dataset=synthetic", "dataset.d=20", "dataset.p=0.9", "dataset.realizations=3000", "seed=3"]
    finished = command(*options, *FIX, "report.compare=true", "report.sample=200", "report.seconds=0.01", "logger=none")
    truth, metrics = paper_process(20, 0.9, 3), finished.metrics
    expected = score(load("run/model.safetensors"), simulate(truth, 20.0, 3000, 7), truth=truth)
    assert [metrics[f"test/{name}"] for name in ("pred", "diff")] == pytest.approx([expected["pred"], expected["diff"]])
    sizes = {metrics[f"compare/{name}/events"] for name in ("model", "poisson", "order_1")}
    assert len(sizes) == 1
    assert sizes.pop() < 0.6 * metrics["test/events"]
    assert all(part in finished.words for part in ("same sample", "order 1, quick fit", "stopped after"))
    assert not any(Path("run", name).exists() for name in ("csv", "tensorboard", "report.html"))


@pytest.mark.parametrize(
    ("options", "direct"),
    [
        (["model=exp", "model.alpha=2"], lambda train: fit_exp(train, tuned=False, alpha=2.0).model),
        (["model=exp_tuned"], lambda train: fit_exp(train).model),
        (["model=poisson"], lambda train: fit_poisson(train).model),
        (["model=mmel", "model.iterations=5"], lambda train: fit_mmel(train, iterations=5)),
        (
            ["model=paper", "model.order=2", "solver=lbfgs"],
            lambda train: fit(train, **FIXED | {"penalty": 0, "floor": 0}, solver="newton").model,
        ),
    ],
)
def test_each_model_is_the_librarys(command, events, options, direct):
    train, test = events.split(0.2, seed=0)
    expected, metrics = score(direct(train), test), command(*FILE, *options).metrics
    key = "log_likelihood_positive" if expected["zero_intensity_events"] else "log_likelihood"
    assert metrics[f"test/{key}"] == pytest.approx(expected[key], abs=1e-4)


def test_a_published_data_set_keeps_its_protocol(command, events):
    Path("data/taxi").mkdir(parents=True)
    for name, chosen in ("train", range(30)), ("dev", range(30, 35)), ("test", range(35, 40)):
        parts = [events.select([s]) for s in chosen]
        rows = [{"dim_process": 2, "time_since_start": p.times.tolist(), "type_event": p.types.tolist()} for p in parts]
        Path(f"data/taxi/{name}.json").write_text(json.dumps(rows))
    assert command("dataset=taxi", *FIX).metrics["test/events"] == len(events.select(range(35, 40))) - 5


def test_other_files_are_matched_by_name_and_nothing_need_be_held_out(command, events, write_csv):
    write_csv("test.csv", replace(events.select([0, 1]), type_names=["ask", "view"]))
    finished = command(*FILE, *FIX, "dataset.test=test.csv", "dataset.validation=log.csv")
    assert load("run/model.safetensors").type_names == ["buy", "view", "ask"]
    assert math.isfinite(finished.metrics["test/log_likelihood"])
    assert "'ask'" in finished.out

    finished = command(*FILE, *FIX, "dataset.held_out=0", "dataset.top_types=1", "dataset.period=5")
    assert finished.metrics["train/events"] == events.counts()[1]
    assert load("run/model.safetensors").period == 5
    assert not any(name.startswith("test/") for name in finished.metrics)


def test_marks_covariates_gaps_and_merged_rows_are_compared_and_saved_alike(command, events):
    seen = events._rows((events.times < 8) | (events.times > 9))
    sizes = torch.rand(len(seen), generator=torch.Generator().manual_seed(0)).tolist()
    rows = zip(seen.times.tolist(), seen.types.tolist(), seen.sequences.tolist(), sizes, strict=True)
    Path("log.csv").write_text("time,type,user,size\n" + "".join(f"{t},k{u},u{s:02},{m}\n" * 2 for t, u, s, m in rows))
    Path("weather.csv").write_text("time,heat\n0,1\n5,3\n12,2\n")
    data = [*FILE, "dataset.marks=size", "dataset.covariates=weather.csv", "dataset.gaps=[[8,9]]", "report.max_lag=1"]
    model = ["model.rates=[1]", "model.penalty=1", "model.link=exp", "model.ties=merge", "logger=none"]
    finished, test = command(*data, *model, "report.compare=true"), seen.split(0.2, seed=0)[1]
    counts = [finished.metrics[f"compare/{name}/events"] for name in ("model", "poisson", "order_1")]
    assert counts == [len(test)] * 3
    poisson = score(fit_poisson(seen.with_gaps([(8, 9)]).split(0.2, seed=0)[0]).model, test.with_gaps([(8, 9)]))
    assert finished.metrics["compare/poisson/log_likelihood"] == pytest.approx(poisson["log_likelihood"])
    assert finished.metrics["test/next_events"] == len(test) - test.num_sequences
    for part in "exp link, covariates", "source event within 1 time units":
        assert part in finished.words
    kept = yaml.safe_load(Path("run/config.yaml").read_text())["dataset"]
    assert kept["covariates"] == kept["test_covariates"] == str(Path.cwd() / "weather.csv")
    again = command("model=saved", "model.path=run", *data, folder="again")
    assert again.metrics["test/events"] == len(seen)
    assert "Give dataset.marks=" in command("model=saved", "model.path=run", *FILE, data[-3], folder="again").err


def test_notes_name_the_options_of_the_command_line():
    assert as_options("give max_lag to test") == "give report.max_lag to test"
    note = 'drift=False or ties="keep"; give period=. Raise max_steps. “link=a” and dataset.end=3 stay.'
    assert as_options(note) == (
        "model.drift=false or model.ties=keep; give dataset.period=. Raise solver.max_steps. "
        "“link=a” and dataset.end=3 stay."
    )


@pytest.fixture
def poisson(tmp_path):
    """A saved model of 2 views and 0.5 of another type an hour."""
    layer = HawkesExpBasis(2, 1, type_names=["view", "=1+1"], time_unit="h")
    layer.X.data[:, 0, 0] = torch.tensor([2.0, 0.5])
    layer.save(tmp_path / "old/model.safetensors")
    return layer


@pytest.mark.parametrize(
    ("time", "options"),
    [
        (repr, ["dataset.start=0", "dataset.end=10"]),
        (lambda t: repr(60 * t), ["dataset.start=0", "dataset.end=600", "dataset.time_unit=min"]),
        (
            lambda t: str(datetime(2024, 1, 1) + timedelta(hours=t)),
            ["dataset.start=2024-01-01", "dataset.end=2024-01-01T10:00"],
        ),
    ],
)
def test_a_saved_model_scores_and_forecasts_a_file_in_its_own_types_and_unit(
    command, write_csv, poisson, time, options
):
    write_csv("new.csv", Events.from_arrays([1.0, 2.5, 4.0], ["=1+1", "view", "view"]), time)
    options = ["dataset=file", "dataset.path=new.csv", *options, "forecast.horizon=1d"]
    finished = command("model=saved", "model.path=old", *options)
    assert finished.metrics["test/log_likelihood"] == pytest.approx((math.log(0.5) + 2 * math.log(2) - 25) / 3)
    counts = {row["type"]: float(row["expected"]) for row in table("run/forecast.csv")}
    assert counts == pytest.approx({"view": 48, "'=1+1": 12}, rel=0.03)
    assert not Path("run/model.safetensors").exists()


def test_a_saved_model_and_what_it_cannot_explain(command, events, poisson):
    saved = ["model=saved", "model.path=old/model.safetensors", *FILE]
    assert "dataset.drop_unknown=true" in command(*saved).err
    assert "would replace" in command(*saved, folder="old").err
    finished = command(*saved, "dataset.drop_unknown=true")
    assert finished.metrics["test/events"] == events.counts()[1]
    assert f"Left out {events.counts()[0]} events" in finished.words

    poisson.X.data[0] = 0
    poisson.save("old/model.safetensors")
    finished = command(*saved, "dataset.drop_unknown=true")
    assert finished.metrics["test/log_likelihood"] is None
    assert finished.metrics["test/zero_intensity_events"] == events.counts()[1]
    assert "intensity zero" in finished.out


def test_an_unconverged_fit_says_so(command):
    finished = command(*FILE, *FIX, "solver.max_steps=1")
    assert finished.metrics["converged"] is False
    assert "NOT CONVERGED" in finished.out
    assert "Warning: The fit did not converge" in finished.err


def test_the_validation_score_is_that_of_the_model_chosen(command, write_csv):
    """Poisson is tried first here, and chosen, while later trials win their own comparisons."""
    train, validation = (simulate(HawkesExpBasis(1, 1), 400.0, seed=seed) for seed in (0, 1))
    files = f"dataset.path={write_csv('a.csv', train)}", f"dataset.validation={write_csv('b.csv', validation)}"
    finished = command("dataset=file", *files, "dataset.test=b.csv", "model.objective=relaxed")
    assert not load("run/model.safetensors").X[:, 1:].any()
    assert finished.metrics["val/log_likelihood"] == pytest.approx(finished.metrics["test/log_likelihood"], abs=1e-6)


def test_a_failure_after_the_fit_and_a_later_mistake_lose_nothing(command, monkeypatch):
    monkeypatch.setattr("memip_torch.training.job.score", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        command(*FILE, *FIX)
    assert command(*FILE, "model.order=0").status == command(*FILE, "dataset.time=when").status == 1
    for model in "memip", "poisson", "mmel":
        assert "occurs twice" in command(*FILE, f"model={model}", "dataset.repeats=false").err
    assert load("run/model.safetensors").order == 2


def test_ctrl_c_prints_the_command_that_carries_on_from_anywhere(command, monkeypatch, tmp_path):
    options = [*FILE, "model.objective=relaxed", "model.max_order=2", "model.prior=ridge"]
    whole, step = command(*options, folder="whole"), Estimator.step

    def interrupted(self, optimizer):
        if len(self.history) == 9:
            signal.raise_signal(signal.SIGINT)
        step(self, optimizer)

    with monkeypatch.context() as patch:
        patch.setattr(Estimator, "step", interrupted)
        stopped = command(*options, folder="my run")
    assert stopped.status == 130
    assert shlex.split(stopped.err.splitlines()[-1])[-1] == "resume=my run"
    assert math.isfinite(command("model=saved", "model.path=my run", *FILE).metrics["test/auc"])
    assert "keeps its model" in command("resume=my run", "model.order=3").err

    monkeypatch.chdir(tmp_path / "whole")
    assert command("resume=../my run", "logger=csv").status == 0
    assert stopped.metrics["test/log_likelihood"] == pytest.approx(whole.metrics["test/log_likelihood"], rel=1e-6)
    assert table(stopped.folder / "csv/version_1/metrics.csv")[0]["step"] == "11"
    assert "dataset=file" in (stopped.folder / ".hydra/overrides.yaml").read_text()


def test_a_sweep_runs_every_job_even_after_a_bad_one(command):
    finished = command(*FILE, *FIX[1:], "-m", "model.order=1,0,3", "hydra.sweep.dir=sweep")
    assert finished.status == 1
    assert finished.err.count("Error: order must be") == 1
    assert [json.loads(Path(f"sweep/{job}/metrics.json").read_text())["order"] for job in (0, 2)] == [1, 3]


def test_an_experiment_gets_its_options_and_the_folder(command, monkeypatch):
    calls = []
    monkeypatch.setattr("memip_torch.training.experiments.run_experiment", lambda *given: calls.append(given))
    finished = command("experiment=figure1", "seed=4")
    command("resume=run")
    assert [(node.name, node.seed, folder) for node, folder in calls] == [("figure1", 4, finished.folder)] * 2


def test_names_that_the_output_cannot_encode_are_escaped(command, events, write_csv, monkeypatch):
    write_csv("log.csv", replace(events, type_names=["Łódź", "view"]))
    output = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr("sys.stdout", output)
    assert command(*FILE, *FIX).status == 0
    assert "\\u0141ód\\u017a" in output.buffer.getvalue().decode("cp1252")
    assert output.errors == "strict"


def test_a_models_path_is_from_where_the_command_was_typed(command, poisson, tmp_path):
    options = ["dataset=file", f"dataset.path={tmp_path / 'log.csv'}", "dataset.drop_unknown=true"]
    finished = command("model=saved", "model.path=old", *options, "hydra.job.chdir=true")
    assert "In run: " in finished.out
    assert yaml.safe_load((finished.folder / "config.yaml").read_text())["model"]["path"] == str(tmp_path / "old")


def test_a_look_shows_how_a_file_was_read_and_leaves_an_earlier_run_alone(command, tmp_path, monkeypatch):
    def files():
        return {path: path.read_bytes() for path in (tmp_path / "run").rglob("*") if path.is_file()}

    command(*FILE, "model=poisson")
    before = files()
    rows = ["01 08:00,a", "01 08:00,b", "01 09:00,a", "04 09:00,a", "04 09:30,b"]
    Path("new.csv").write_text("when,kind\n" + "".join(f"2024-03-{row}\n" for row in rows))
    monkeypatch.setattr("memip_torch.training.job.run", pytest.fail)
    finished = command("look=true", "dataset=file", "dataset.path=new.csv", "dataset.type=kind")
    for part in (
        "5 events of 2 types",
        "type=kind",
        "'when'",
        "(that repeat a time) 1",
        "a 3 b 2",
        "mean 2024-03-01 09:00:00 UTC 2024-03-04 09:00:00 UTC 3 d",
    ):
        assert part in finished.words
    after = files()
    assert after.pop(finished.folder / "look.png").startswith(b"\x89PNG")
    assert after == before
