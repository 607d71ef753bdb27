"""The configuration, and what a mistake in it looks like."""

import inspect
from dataclasses import fields
from pathlib import Path

import pytest
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from memip_torch.estimation.settings import Settings
from memip_torch.training import make_trainer
from memip_torch.training.options import duration

ROOT = Path(__file__).parents[2]
CHOICES = sorted(f"{path.parent.name}={path.stem}" for path in (ROOT / "conf").glob("*/*.yaml"))


def composed(*overrides):
    with initialize_config_dir(str(ROOT / "conf"), version_base="1.3"):
        return OmegaConf.to_container(compose("config", list(overrides)), resolve=True)


@pytest.mark.parametrize("choice", CHOICES)
def test_every_choice_composes_and_is_documented(choice):
    group, name = choice.split("=")
    node, manual = composed(choice)[group], (ROOT / "docs/configuration.md").read_text()
    assert node.get("name", name) == name
    if group != "experiment":  # those have their own page
        assert [word for word in (name, *node) if word != "name" and f"`{word}`" not in manual] == []


def test_the_defaults_are_those_of_fit_and_every_setting_has_an_option():
    config = composed()
    options = config["model"] | config["solver"] | {"solver": config["solver"]["name"], "seed": config["seed"]}
    del options["name"]
    defaults = {field.name: field.default for field in fields(Settings) if field.name != "features"}  # objects
    assert options.keys() == defaults.keys()
    assert [name for name, value in options.items() if value not in (None, defaults[name])] == []
    parameters = inspect.signature(make_trainer).parameters
    assert all(parameters[name].default == value for name, value in (config["trainer"] | config["logger"]).items())


@pytest.mark.parametrize(
    ("text", "unit", "length"), [(5, None, 5), ("10d", "h", 240), ("90min", "h", 1.5), ("week", "d", 7)]
)
def test_lengths_of_time(text, unit, length):
    assert duration(text, unit, "period") == length


def test_help_shows_the_common_jobs(command):
    finished = command("--help")
    assert finished.status == 0
    for job in "dataset.path=", "dataset=memetracker", "model=saved", "resume=", "--multirun", "experiment=", "taobao":
        assert job in finished.out


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ("model.ordr=3", "Did you mean model.order?"),
        ("order=3", "Did you mean model.order?"),
        ("dataset=taxxi", "taxi, toy"),
        ("dataset=logs/a.csv", "dataset=file dataset.path=logs/a.csv"),
        ("a.csv", "dataset=file dataset.path=a.csv"),
        ("experiment=table9", "There is no experiment=table9"),
        ("dataset.path=a.csv", "an option of dataset=file"),
        ("model = exp", "name=value"),
        ("model.order=1,2", "--multirun"),
        ("model.order=many", "model.order must be a whole number"),
        ("model.order=0", "order must be"),
        ("+model.colour=red", "no option model.colour"),
        ("seed=-1", "seed must be"),
        ("report=false", "report.OPTION=VALUE"),
        ("trainer.accelerator=mps", "float64"),
        ("dataset=file", "dataset.path="),
        ("dataset=file dataset.path=données(2).csv", "données(2).csv: No such file"),
        ("forecast.horizon=10d", "dataset.time_unit"),
        ("forecast.horizon=1 forecast.sequence=ann", "no sequence 'ann'"),
        ("model=saved", "model.path="),
        ("model=saved model.path=nowhere", "no model file at nowhere"),
        ("resume=nowhere", "no run to resume in nowhere"),
        ("hydra.run.dir=a_file/run", "Can't write to a_file/run"),
        ("-m seed=0,1 hydra.sweep.dir=a_file/runs", "Can't write to a_file/runs"),
    ],
)
def test_a_mistake_gets_one_line(command, arguments, advice):
    Path("a_file").touch()
    finished = command(
        *(["dataset.realizations=5", "dataset.test_realizations=5"] * ("dataset=" not in arguments)), *arguments.split()
    )
    assert (finished.status, finished.out) == (1, "")
    (line,) = finished.err.splitlines()
    assert line.startswith("Error: ")
    assert advice in line


@pytest.mark.parametrize("name", ["memetracker", "memetracker_links", "taxi", "taobao", "stackoverflow"])
def test_absent_data_is_never_replaced(command, tmp_path, name):
    finished = command(f"dataset={name}")
    assert finished.status == 1
    assert all(part in finished.err for part in ("https://", str(tmp_path / "data" / name), "python train.py"))
    assert not (finished.folder / "metrics.json").exists()
