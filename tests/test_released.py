"""What has been released keeps working. The files in released/ may be added to, and never changed."""

import inspect
import json
import shutil
from importlib import import_module
from pathlib import Path

import pytest
import safetensors
import torch
import yaml

from memip_torch import Events, fit, load
from memip_torch.training import EventsDataModule, HawkesModule, load_checkpoint_model, make_trainer

RELEASED = Path(__file__).parent / "released"
INTERFACES = {path.name: json.loads(path.read_text()) for path in sorted(RELEASED.glob("interface*.json"))}
EXPECTED = json.loads((RELEASED / "format_1.json").read_text())
EVENTS = Events.from_arrays(**EXPECTED["events"])
every_interface = pytest.mark.parametrize("interface", INTERFACES.values(), ids=INTERFACES)


def record(version):
    """The events and the expected numbers that go with the files of format 2 or later."""
    return json.loads((RELEASED / f"format_{version}.json").read_text())


def find(name):
    module, _, path = name.partition(":")
    found = import_module(module)
    for part in path.split("."):
        found = getattr(found, part)
    return found


def parameters(function):
    """Each as it is written, such as `seed=0`, or `*seed=0` if it is keyword-only."""
    written = []
    for p in inspect.signature(function).parameters.values():
        stars = "*" * (p.kind == p.KEYWORD_ONLY) + "**" * (p.kind == p.VAR_KEYWORD)
        written.append(stars + p.name + ("" if p.default is p.empty else f"={p.default!r}"))
    return written


def breaks(released, now):
    """Whether a call that suited the `released` parameters could fail, or mean something else, with those of `now`."""
    positional = [p for p in released if not p.startswith("*")]
    old, new = ({p.lstrip("*") for p in side} for side in (released, now))
    required = {p for p in now if "=" not in p and not p.startswith("**")}
    return now[: len(positional)] != positional or bool(old - new) or any(p.lstrip("*") not in old for p in required)


@every_interface
def test_every_signature_still_takes_its_calls(interface):
    assert [name for name, was in interface["signatures"].items() if breaks(was, parameters(find(name)))] == []


def test_a_break_is_noticed():
    was = ["a", "b=1", "*c=2"]
    assert not breaks(was, ["a", "b=1", "d=0", "*c=2"])
    assert all(
        breaks(was, now) for now in (["a", "b=2", "*c=2"], ["a", "b=1"], ["a", "d=0", "b=1", "*c=2"], [*was, "*d"])
    )


@every_interface
def test_every_field_and_setting_is_still_there(interface):
    for name, fields in interface["fields"].items():
        assert set(fields) <= {*dir(find(name)), *getattr(find(name), "__dataclass_fields__", ())}, name


def keys(node, prefix=""):
    if not isinstance(node, dict):
        return set()
    return {key for name, value in node.items() for key in {f"{prefix}{name}", *keys(value, f"{prefix}{name}.")}}


@every_interface
def test_every_option_of_the_command_line_is_still_there(interface):
    for file, options in interface["options"].items():
        assert set(options) <= keys(yaml.safe_load((RELEASED.parents[1] / "conf" / file).read_text())), file


def test_a_model_of_format_1_opens_whole():
    model = load(RELEASED / "format_1.safetensors")
    assert EXPECTED["settings"].items() <= model.settings().items()
    assert model.log_likelihood(EVENTS).item() == pytest.approx(EXPECTED["log_likelihood"], rel=1e-6)
    torch.testing.assert_close(model(EVENTS)[-5:], torch.tensor(EXPECTED["last_intensities"], dtype=torch.float64))


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_checkpoint_of_format_1_opens_and_resumes(tmp_path):
    checkpoint = shutil.copy(RELEASED / "format_1.ckpt", tmp_path / "old.ckpt")
    assert load_checkpoint_model(checkpoint).X.flatten().tolist() == EXPECTED["checkpoint_X"]
    assert HawkesModule.load_from_checkpoint(checkpoint).model().X.flatten().tolist() == EXPECTED["checkpoint_X"]
    resumed, fresh = (HawkesModule(**EXPECTED["fit"]) for _ in range(2))
    for module, path in (resumed, checkpoint), (fresh, None):
        trainer = make_trainer(tmp_path / str(bool(path)), accelerator="cpu", progress=False, tensorboard=False)
        trainer.fit(module, datamodule=EventsDataModule(EVENTS), ckpt_path=path)
    assert resumed.result().converged
    assert [status.log_likelihood for status in resumed.result().history[:3]] == EXPECTED["first_steps"]
    assert resumed.result().log_likelihood == pytest.approx(fresh.result().log_likelihood, abs=1e-3)


def events_of(given):
    events = Events.from_arrays(**given["arrays"])
    for signal in given["covariates"]:
        events = events.with_covariates(*signal)
    return events


def is_within(old, new):
    """Whether `new` holds all of `old`, at any depth. Its dicts may have gained keys."""
    if isinstance(old, dict):
        return all(key in new and is_within(value, new[key]) for key, value in old.items())
    if isinstance(old, list):
        return len(old) == len(new) and all(map(is_within, old, new))
    return old == new


@pytest.mark.parametrize(
    ("version", "name"), [(2, "marks"), (2, "rivals"), (2, "interactions"), (3, "delays"), (3, "ceiling")]
)
def test_a_model_of_a_later_format_opens_whole(version, name):
    given = record(version)
    path, expected = RELEASED / f"format_{version}_{name}.safetensors", given["models"][name]
    model, events = load(path), events_of(given["events"])
    with safetensors.safe_open(path, "pt") as file:
        assert is_within(json.loads(file.metadata()["settings"]), model.settings())
    assert model.log_likelihood(events).item() == pytest.approx(expected["log_likelihood"], rel=2e-6)
    intensities = torch.tensor(expected["intensities"], dtype=torch.float64)
    torch.testing.assert_close(model.intensity(events, given["times"]), intensities)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(("name", "nats"), [("plain", 1e-3), ("default", 10.0)])
@pytest.mark.parametrize("version", [2, 3, "3_state_4"])
def test_a_checkpoint_of_a_later_format_opens_and_resumes(version, name, nats, tmp_path):
    """A later default fit may choose another model than a fresh one would, but not a much worse one."""
    given = record(version)
    checkpoint = shutil.copy(RELEASED / f"format_{version}_{name}.ckpt", tmp_path / "old.ckpt")
    expected, events = given["checkpoints"][name], events_of(given["fitted_events"])
    for model in load_checkpoint_model(checkpoint), HawkesModule.load_from_checkpoint(checkpoint).model():
        assert model.log_likelihood(events).item() == pytest.approx(expected["log_likelihood"], rel=2e-6)
    module = HawkesModule(**expected["fit"])
    trainer = make_trainer(tmp_path, accelerator="cpu", progress=False, tensorboard=False)
    trainer.fit(module, datamodule=EventsDataModule(events), ckpt_path=checkpoint)
    resumed, steps = module.result(), expected["first_steps"]
    assert resumed.converged
    assert len(resumed.history) > len(steps)
    assert [status.log_likelihood for status in resumed.history[: len(steps)]] == steps
    assert resumed.log_likelihood == pytest.approx(fit(events, **expected["fit"]).log_likelihood, abs=nats)
