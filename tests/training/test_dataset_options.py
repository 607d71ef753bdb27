"""The options of `dataset=file` reach the reader, for every file of a run."""

import inspect

import pytest
from hydra import compose, initialize_config_dir

from memip_torch import HawkesExpBasis, read_events
from memip_torch.errors import InputError
from memip_torch.training.config import config_folder, plain
from memip_torch.training.data import load_data

ORDERS = """Date,Time,Kind,Side,Size,desk,staff
70/01/01,10:00,limit,buy,5,a,3
70/01/01,10:00,limit,buy,7,a,3
70/01/01,soon,limit,buy,1,a,3
70/01/02,11:00,market,sell,2,b,4
70/01/09,11:00,market,sell,2,b,4
"""
OPTIONS = [
    *("time=[Date,Time]", "type=[Kind,Side]", "sequence=desk", "marks=Size", "constants=[staff]", "time_unit=h"),
    *("time_format='%y/%m/%d'", "time_zone=+01:00", "start=1970-01-01", "end=1970-01-03", "crop=true"),
    *("skip_bad_rows=true", "merge_ties=true", "gaps=[[12,14]]", "covariates=rain.csv", "path=orders.csv"),
]


def dataset(*options):
    with initialize_config_dir(str(config_folder()), version_base=None):
        return plain(compose("config", ["dataset=file", *(f"dataset.{option}" for option in options)]))["dataset"]


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "orders.csv").write_text(ORDERS)
    for name, rain in (("rain.csv", 1), ("later.csv", 2)):
        (tmp_path / name).write_text(f"time,rain\n1970-01-01,{rain}\n")


def test_every_argument_of_the_reader_is_an_option_with_its_default():
    arguments = {name: x.default for name, x in inspect.signature(read_events).parameters.items()}
    del arguments["source"], arguments["type_names"]
    assert arguments.items() <= dataset().items()


def test_the_options_hold_for_every_file_and_for_a_saved_model(files):
    own = ["validation=orders.csv", "test=[orders.csv]", "test_covariates=later.csv", "test_gaps='Thu-Fri 09:00-17:00'"]
    data = load_data(dataset(*OPTIONS, *own), 0)
    model = HawkesExpBasis(2, 1, type_names=["limit/buy", "market/sell"], time_unit="h")
    scored = load_data(dataset(*OPTIONS), 0, model).test
    for events in (data.train, data.validation, data.test, scored):
        assert (events.times.tolist(), events.marks.tolist()) == ([9, 34], [[7], [2]])
        assert (events.type_names, events.covariate_names) == (model.type_names, ["rain", "staff"])
        assert events.time_zone == "+01:00"
        assert events.observed_time().tolist() == ([16, 16] if events is data.test else [46, 46])
        assert events.covariates[0].values.item() == (2 if events is data.test else 1)


def test_advice_names_the_options_of_the_command_line(files):
    with pytest.raises(InputError, match=r"orders.csv: Line 4 .* dataset\.skip_bad_rows="):
        load_data(dataset(*OPTIONS, "skip_bad_rows=false"), 0)
    notes = load_data(dataset(*OPTIONS, "marks=null", "held_out=0"), 0).notes
    assert "dataset.marks='Size'" in " ".join(notes)


def test_a_run_saved_with_fewer_options_still_loads(tmp_path):
    (tmp_path / "log.csv").write_text("time\n1\n2\n")
    options = dataset(f"path='{tmp_path / 'log.csv'}'", "held_out=0")
    assert (
        len(load_data({name: x for name, x in options.items() if "gaps" not in name and name != "crop"}, 0).train) == 2
    )


def test_paths_are_relative_to_where_the_command_was_typed(command, files, monkeypatch):
    seen = []

    def stop_after_loading(*arguments):
        seen.append(load_data(*arguments))
        raise InputError("Enough.")

    monkeypatch.setattr("memip_torch.training.job.load_data", stop_after_loading)
    options = [*OPTIONS, "validation=orders.csv", "test=[orders.csv]"]
    command("dataset=file", "hydra.job.chdir=true", *(f"dataset.{option}" for option in options))
    assert [len(events) for events in (seen[0].train, seen[0].validation, seen[0].test)] == [2, 2, 2]


def test_counts_and_a_doubt_about_them_reach_the_terminal(command, tmp_path):
    (tmp_path / "cases.csv").write_text("day,total\n" + "".join(f"{day},{day * day}\n" for day in range(12)))
    options = ["dataset=file", "dataset.path=cases.csv", "look=true"]
    assert "dataset.counts='total'" in command(*options).err
    finished = command(*options, "dataset.counts=total")
    assert "506 events" in finished.words
    assert "Warning: 'total' never falls" in finished.err
