import json
from dataclasses import replace
from pathlib import Path

import pytest
from hydra import compose, initialize_config_dir
from matplotlib.colors import to_rgb
from matplotlib.image import imread

from memip_torch import HawkesExpBasis, InputError, fit, simulate
from memip_torch.analysis.metrics import auc, score
from memip_torch.io import datasets
from memip_torch.simulation.paper import paper_process
from memip_torch.training.experiments import cases, run_experiment
from memip_torch.training.experiments.output import COLOURS, spread
from memip_torch.training.experiments.plan import Plan

CONF = Path(__file__).parents[2] / "conf"
SMALL = {"d": 12, "realizations": 4000, "test_realizations": 8000, "effort": 0.1}


def configured(name, **settings):
    with initialize_config_dir(str(CONF), version_base=None):
        overrides = [f"++experiment.{key}={value}" for key, value in settings.items()]
        return compose("config", [f"experiment={name}", *overrides]).experiment


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run an experiment at its quick size in an empty folder, and return its results and its markdown."""
    monkeypatch.chdir(tmp_path)

    def run(name, **settings):
        run_experiment(configured(name, **{"size": "quick"} | settings), Path("run"))
        return json.loads(Path(f"run/{name}.json").read_text())["results"], Path(f"run/{name}.md").read_text()

    return run


@pytest.fixture
def fits(monkeypatch):
    """The events and the settings of each call of `fit`."""
    calls = []

    def recorded(events, **settings):
        calls.append((events, settings))
        return fit(events, **settings)

    monkeypatch.setattr(cases, "fit", recorded)
    return calls


def drawn_in(picture):
    """The methods whose colour is found below the legend."""
    pixels = imread(picture)[60:, :, :3]
    return {method for method, colour in COLOURS.items() if (abs(pixels - to_rgb(colour)).max(2) < 0.01).any()}


def test_every_experiment_has_both_sizes_and_the_papers_is_the_default():
    names = [path.stem for path in (CONF / "experiment").glob("*.yaml")]
    assert [Plan.of(configured(name, size="quick")).name for name in names] == names
    plans = {name: Plan.of(configured(name)) for name in names}
    table = plans["table2"]
    assert (table.d, table.p, table.draws) == (300, [1, 0.9], 10)
    assert table.realizations == table.test_realizations == plans["figure1"].realizations == 200_000
    assert cases.synthetic(table, 0.9, 0).name == cases.synthetic(plans["sensitivity"], 0.9, 0).name


def test_best_and_worst_are_dropped_from_five_draws_on():
    assert spread([9, 1, 2, 6, 1]) == (3, 1, 6)
    assert spread([9, 1, 2, 4]) == (4, 1, 9)
    assert (str(spread([0.25, 0.75])), str(spread([0.5]))) == ("0.500 [0.250, 0.750]", "0.500")


def test_figure1_shows_inhibition_and_varying_baselines_that_mmel_and_exp_miss(run):
    results, text = run("figure1", realizations=400, effort=0.3)
    for method in "default", "memip":
        assert results[method]["diff"] < 0.15 < results["exp"]["diff"]
        assert max(results[method]["baseline_errors"]) < 0.3 < min(results["mmel"]["baseline_errors"])
    assert results["mmel"]["diff"] >= 0.25  # it can't have the one negative kernel of the four
    assert f"| Default fit | {results['default']['diff']:.4f} |" in text
    assert drawn_in("run/figure1.png") >= {"default", "memip", "mmel", "exp"}


def test_the_tables_have_every_column_and_share_their_fits(run, fits, monkeypatch):
    results, text = run("table1", p=0.9, **SMALL)
    assert "| The paper's MEMIP, MMEL, Exp | MEMIP as in the paper | Default fit | MMEL | Exp | Tuned Exp |" in text
    assert "| Exp, alpha 0.1 | Exp, alpha 1 | Exp, alpha 10 |" in text
    assert "proved unbounded" in text
    rows = {row["method"]: row for row in results}
    assert 0.4 < rows["default"]["pred"]["mean"] < 1.1

    # The same figures from the library alone, for the settings that Exp chose.
    truth, (exp,) = paper_process(12, 0.9, 0), rows["exp"]["draws"]
    train, test = simulate(truth, 20, 4000, 1_000_000), simulate(truth, 20, 8000, 2_000_000)
    settings = next(s for events, s in fits if events.num_sequences == 4000 and s.get("order") == 1)
    with pytest.warns(match="unbounded"):
        model = fit(train, **settings | {"alpha": exp["chosen"]["rates"][0]}).model
    expected = score(model, test, truth=truth)
    assert (exp["pred"], exp["diff"]) == pytest.approx((expected["pred"], expected["diff"]))
    assert {events.num_sequences for events, _ in fits} == {3600, 4000}  # never the test events

    monkeypatch.setattr(cases, "simulate", None)
    second, text = run("table2", p=0.9, **SMALL)
    assert [row["diff"]["mean"] for row in second] == [row["draws"][0]["diff"] for row in results]
    assert f"| {exp['diff']:.3f} |" in text


def test_the_papers_estimator_takes_the_settings_that_validate_best(run):
    ((row,), _), folder = run("table1", p=1, methods="memip", **SMALL), Path("outputs/experiments")
    tried = [json.loads(path.read_text()) for path in folder.glob("*/validation-*.json")]
    best, chosen = max(tried, key=lambda x: x["result"]["score"])["settings"], row["draws"][0]["chosen"]
    assert len(tried) >= 6
    assert (chosen["rates"][0], chosen["order"], chosen["prior"]) == (best["alpha"], best["order"], "none")


def test_an_interrupted_run_goes_on_where_it_stopped(run, fits, monkeypatch):
    settings = SMALL | {"p": 1, "methods": "exp", "draws": 2, "max_steps": 5}
    whole, _ = run("table1", cache="whole", **settings)
    needed, recorded = len(fits), cases.fit

    def interrupted(events, **settings):
        if len(fits) == 8:
            raise KeyboardInterrupt
        return recorded(events, **settings)

    fits.clear()
    monkeypatch.setattr(cases, "fit", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run("table1", **settings)
    next(Path("outputs/experiments").glob("*draw0/memip-*.json")).write_text('{"cut short')
    monkeypatch.setattr(cases, "fit", recorded)
    resumed, _ = run("table1", **settings)
    assert len(fits) == needed + 1  # the damaged one again
    assert resumed[0]["pred"] == pytest.approx(whole[0]["pred"])

    fits.clear()
    run("table1", **settings | {"max_steps": 6, "draws": 1})
    assert len(fits) == needed / 2  # other settings are other fits


def test_sensitivity_varies_one_setting_in_each_panel(run):
    results, text = run("sensitivity", p=1, orders="[1,3]", alphas="[0.1,1]", methods="[memip,exp,mmel]", **SMALL)
    points = {(x["method"], x["varied"], x["value"]): x["draws"][0] for x in results}
    assert points["memip", "alpha", 1]["chosen"]["rates"] == [1, 2, 3]
    assert points["memip", "alpha", 0.1] == points["memip", "K", 3]
    assert points["memip", "K", 1] == points["exp", "alpha", 0.1]
    assert points["mmel", "K", None] == points["mmel", "alpha", None]
    assert f"| 3 | {points['memip', 'K', 3]['diff']:.3f} |" in text
    assert drawn_in("run/sensitivity.png") >= {"memip", "exp", "mmel"}


def test_memetracker_sensitivity_follows_the_protocol_of_the_cascades(run, fits, monkeypatch):
    # Simulated cascades stand in for the real ones, which are not shipped.
    truth = HawkesExpBasis(4, 1, 0.1, repeats=False).requires_grad_(False)
    truth.X[:, 0] = 0.005
    truth.X[[1, 2, 3, 0], [1, 2, 3, 4]] = 0.1
    splits = [replace(simulate(truth, 168, 150, seed), time_unit="h") for seed in range(3)]
    data = datasets.Dataset("simulated", *splits, skip_first=True, repeats=False)
    monkeypatch.setattr(datasets, "memetracker", lambda top_types: data)
    results, _ = run("memetracker_sensitivity", alphas="[0.05,0.1]", orders=1, order=2, effort=0.1)
    assert all(events is data.train and s["skip_first"] and not s["repeats"] for events, s in fits)
    at_truth = [x["draws"][0]["auc"] for x in results if x["varied"] == "alpha" and x["value"] != 0.05]
    assert at_truth == pytest.approx([auc(truth, data.test, skip_first=True)] * 4, abs=0.05)
    assert drawn_in("run/memetracker_sensitivity.png") >= {"memip", "memip_prior", "exp", "mmel"}


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("table1", {"size": "quik"}, "Did you mean quick"),
        ("table1", {"drows": 3}, "Did you mean draws"),
        ("table1", {"draws": 0}, "experiment.draws must be a whole number"),
        ("table1", {"p": "[1,2]"}, "experiment.p is a probability"),
        ("table1", {"methods": "[]"}, "experiment.methods is empty"),
        ("table1", {"max_steps": "null"}, "experiment.max_steps can't be null"),
        ("figure1", {"methods": "[default,mmle]"}, "Did you mean mmel"),
        ("sensitivity", {"alphas": "[1,-1]"}, "experiment.alphas must be"),
        ("memetracker_sensitivity", {"dataset": "taxi"}, "experiment.dataset must be"),
    ],
)
def test_a_mistaken_setting_is_named_before_any_work(run, name, settings, message):
    with pytest.raises(InputError, match=message):
        run(name, **settings)
    assert not list(Path().iterdir())
