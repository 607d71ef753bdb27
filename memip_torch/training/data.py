"""The `dataset` group: from its options to events."""

from __future__ import annotations

import inspect
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from memip_torch._checks import check_count
from memip_torch.errors import FitWarning, InputError
from memip_torch.events import Events
from memip_torch.io import datasets
from memip_torch.io.read import read_events
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.simulation.paper import paper_process, toy_process
from memip_torch.simulation.process import Process
from memip_torch.simulation.simulate import simulate
from memip_torch.training.config import as_typed
from memip_torch.training.options import checked, suggestion

_PAPER_WINDOW = 20.0
# The arguments of read_events: those that each file may have its own of, such as test_end, and those that all share.
_OWN_KEYWORDS = ("start", "end", "gaps", "covariates")
_SHARED_KEYWORDS = tuple(
    name for name in inspect.signature(read_events).parameters if name not in ("source", "type_names", *_OWN_KEYWORDS)
)


@dataclass(frozen=True)
class Data:
    """What a run fits and scores."""

    name: str
    train: Events
    validation: Events | None = None
    test: Events | None = None
    skip_first: bool | None = None
    repeats: bool = True
    period: Any = None
    truth: Process | None = None  # the process that was simulated
    whole: Events | None = None  # a file's events before it was split; forecasts continue these
    split: str = ""  # says how it was split
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _File:
    """The options of `dataset=file`, which its YAML file explains."""

    path: str | list | None
    validation: str | list | None
    test: str | list | None
    held_out: float
    drop_unknown: bool
    time: str | list | None
    type: str | list | bool | None
    sequence: str | list | bool | None
    start: Any
    end: Any
    time_unit: str | None
    top_types: int | None
    format: str | None
    day_first: bool | None
    encoding: str | None
    validation_start: Any
    validation_end: Any
    test_start: Any
    test_end: Any
    skip_first: bool | None
    repeats: bool
    period: Any
    # A run that was saved before these existed resumes without them.
    sheet: str | None = None
    time_format: str | None = None
    time_zone: str | None = None
    year: int | None = None
    sampling_rate: float | None = None
    counts: str | list | bool | None = None
    clusters: str | list | None = None
    marks: str | list | bool | None = None
    constants: str | list | None = None
    covariates: str | None = None
    gaps: Any = None
    merge_ties: bool | float = False
    crop: bool = False
    skip_bad_rows: bool = False
    validation_gaps: Any = None
    validation_covariates: str | None = None
    test_gaps: Any = None
    test_covariates: str | None = None


def load_data(options: dict[str, Any], seed: int, saved: HawkesExpBasis | None = None) -> Data:
    """Read or simulate a data set. For a `saved` model, all of a file is test events, in the model's types and unit."""
    options = dict(options)
    name = options.pop("name")
    if name == "file":
        file = _File(**checked(_File, options, "dataset"))
        if file.path is None:
            raise InputError("dataset=file needs a file. Add dataset.path=events.csv.")
        return _for_fitting(file, file.path, seed) if saved is None else _for_scoring(file, file.path, saved)
    if name in ("toy", "synthetic"):
        simulator: Callable[..., Data] = _toy if name == "toy" else _synthetic
        return simulator(**checked(simulator, options, "dataset"), seed=seed)
    if name not in _PUBLISHED:
        raise InputError(
            f"There is no dataset {name!r}. {suggestion(str(name), ['toy', 'synthetic', 'file', *_PUBLISHED])}"
        )
    found = _PUBLISHED[name](options)
    notes = list(found.train.notes)
    return Data(name, found.train, found.validation, found.test, found.skip_first, found.repeats, notes=notes)


def _published(load: Callable[..., datasets.Dataset], options: dict[str, Any], **fixed: str) -> datasets.Dataset:
    return load(**checked(load, options | fixed, "dataset"))


_PUBLISHED = {
    "earthquakes": partial(_published, datasets.earthquakes),
    "memetracker": partial(_published, datasets.memetracker),
    "memetracker_links": partial(_published, datasets.memetracker_links),
    **{name: partial(_published, datasets.easytpp, name=name) for name in ("taxi", "taobao", "stackoverflow")},
}


def _toy(realizations: int, test_realizations: int, seed: int) -> Data:
    return _simulated("toy", toy_process(), realizations, test_realizations, seed)


def _synthetic(d: int, p: float, realizations: int, test_realizations: int | None, seed: int) -> Data:
    if test_realizations is None:  # with hundreds of types, more would take longer to score than to fit
        test_realizations = min(realizations, 50_000)
    return _simulated(f"synthetic, d={d}, p={p:g}", paper_process(d, p, seed), realizations, test_realizations, seed)


def _simulated(name: str, truth: Process, realizations: int, test_realizations: int, seed: int) -> Data:
    check_count(realizations, "dataset.realizations")
    check_count(test_realizations, "dataset.test_realizations")
    # Two seeds for each, so that one run's test events are never another's training events.
    train = simulate(truth, _PAPER_WINDOW, realizations, 2 * seed)
    test = simulate(truth, _PAPER_WINDOW, test_realizations, 2 * seed + 1)
    return Data(f"{name} (simulated)", train, None, test, skip_first=False, truth=truth)


def _for_fitting(file: _File, source: str | list, seed: int) -> Data:
    if not 0 <= file.held_out < 1:
        raise InputError(f"dataset.held_out must be a share from 0 to below 1, such as 0.2; got {file.held_out:g}.")
    events = _read(file, source)
    path = _spelled(source)
    notes = list(events.notes)
    names = list(events.type_names)
    others = {}
    for role, other_source in ("validation", file.validation), ("test", file.test):
        if other_source is None:
            continue
        dropping = file.drop_unknown or file.top_types is not None
        other_path = _spelled(other_source)
        other = _read(file, other_source, f"{role}_", **(_only(names) if dropping else {}))
        if not set(other.type_names) & set(events.type_names):
            raise InputError(f"{other_path} has none of the types of {path}. Check the files, and dataset.type.")
        others[role] = _in_unit(other, events.time_unit, other_path, path)
        names += [name for name in other.type_names if name not in names]
        notes += [f"{other_path}: {note}" for note in other.notes if note not in events.notes]
    events = events.with_types(names)
    others = {role: other.with_types(names) for role, other in others.items()}

    train = events
    test = others.get("test")
    split = ""
    if test is None and file.held_out > 0:
        first, rest = events.split(file.held_out, seed)
        if first.scored(True).any() and rest.scored(True).any():
            train, test = first, rest
            part = (
                "the first part of each sequence" if first.num_sequences == events.num_sequences else "random sequences"
            )
            split = (
                f"The saved model was fitted on {len(train):,} of the {len(events):,} events ({part}), and tested "
                "on the rest. Add dataset.held_out=0 to fit on all of them."
            )
        else:
            notes.append("There are too few events to hold some out for a test score.")
    split = split or f"The saved model was fitted on all {len(events):,} events of {path}."
    whole = others.get("test", events)
    validation = others.get("validation")
    return Data(path, train, validation, test, file.skip_first, file.repeats, file.period, None, whole, split, notes)


def _for_scoring(file: _File, source: str | list, model: HawkesExpBasis) -> Data:
    if file.validation is not None or file.test is not None:
        raise InputError("A saved model scores all of dataset.path. Leave out dataset.validation and dataset.test.")
    types = _only(model.type_names) if file.drop_unknown or file.top_types else {"type_names": model.type_names}
    events = _read(file, source, time_unit=file.time_unit or model.time_unit, **types)
    path = _spelled(source)
    if file.time_unit is None or model.time_unit is not None:  # else the user has said what the model's unit is
        events = _in_unit(events, model.time_unit, path, "the model")
    return Data(path, events, None, events, file.skip_first, model.repeats, whole=events, notes=list(events.notes))


def _only(type_names: list[str]) -> dict[str, Any]:
    """The keywords with which `read_events` keeps these types and leaves out the others."""
    return {"type_names": type_names, "top_types": len(type_names)}


def _in_unit(events: Events, time_unit: str | None, path: str, other: str) -> Events:
    if events.time_unit is not None and time_unit is None:
        raise InputError(
            f"{path} counts time in {events.time_unit}, and {other} in no stated unit. Give dataset.time_unit."
        )
    return events if time_unit is None else replace(events, time_unit=events.time_unit or time_unit).in_unit(time_unit)


def _spelled(source: str | list) -> str:
    if isinstance(source, str):
        return source
    if not source:
        raise InputError("The dataset has an empty list of files. Name at least one.")
    return f"{source[0]} and {len(source) - 1:,} more" if len(source) > 1 else str(source[0])


def _read(file: _File, source: str | list, role: str = "", **keywords: Any) -> Events:
    """`read_events`, with its advice spelled as options of the command line. `role` picks the file's own options."""

    def as_options(text: str) -> str:
        text = re.sub(rf"(?<![\w.])({'|'.join(_SHARED_KEYWORDS)})=", r"dataset.\1=", text)
        text = re.sub(rf"(?<![\w.])({'|'.join(_OWN_KEYWORDS)})=", rf"dataset.{role}\1=", text)
        return re.sub(r"events\.with_types\(.*?\)", "dataset.drop_unknown=true", text)

    options = {name: getattr(file, name) for name in _SHARED_KEYWORDS}
    options |= {name: getattr(file, role + name) for name in _OWN_KEYWORDS}
    options["covariates"] = options["covariates"] and as_typed(options["covariates"])
    path = _spelled(source)
    paths = as_typed(source) if isinstance(source, str) else [*map(as_typed, source)]
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FitWarning)
            events = read_events(paths, **options | keywords)
    except InputError as error:
        raise InputError(as_options(str(error) if path in str(error) else f"{path}: {error}")) from None
    for warning in caught:
        warnings.warn(as_options(str(warning.message)), warning.category, stacklevel=2)
    return replace(events, notes=[as_options(note) for note in events.notes])
