"""From the values of the command line to checked arguments."""

from __future__ import annotations

import inspect
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any, get_args, get_origin, get_type_hints

from memip_torch.errors import InputError
from memip_torch.events import SECONDS_PER_UNIT

_KINDS = {int: "a whole number", float: "a number", bool: "true or false", str: "text", list: "a list"}
_NAMED_LENGTHS = {"hour": "1h", "day": "1d", "week": "1w", "hourly": "1h", "daily": "1d", "weekly": "1w"}

# The group in which each keyword that a note may name is set.
_GROUPS = {
    **dict.fromkeys(("cycles", "drift", "levels", "outages", "ties", "interactions", "effort"), "model"),
    **dict.fromkeys(("link", "objective", "penalty", "skip_first", "repeats", "origin"), "model"),
    **dict.fromkeys(("period", "gaps", "start", "end", "merge_ties", "top_types", "time_zone", "marks"), "dataset"),
    "max_steps": "solver",
    "max_lag": "report",
}
_KEYWORD = re.compile(
    rf"""(?<![\w./\\'"“])({"|".join(_GROUPS)})(?:=(?:"(\w+)"|(True|False|None))?|(?<=_types|_steps)|(?<=_lag))"""
)


def as_options(note: str) -> str:
    """A note of the library, with its keywords as they are typed: `drift=False` becomes `model.drift=false`."""

    def spelled(found: re.Match[str]) -> str:
        value = found[2] or (found[3] or "").lower().replace("none", "null")
        return f"{_GROUPS[found[1]]}.{found[1]}{'=' * ('=' in found[0])}{value}"

    return _KEYWORD.sub(spelled, note)


def checked(target: Callable[..., Any], options: Mapping[str, Any], group: str) -> dict[str, Any]:
    """The `options` of a config group as keywords of `target`, checked against its annotations."""
    hints = get_type_hints(target)
    parameters = inspect.signature(target).parameters
    known = [name for name, parameter in parameters.items() if parameter.kind is parameter.KEYWORD_ONLY] or [
        *parameters
    ]
    keywords = {}
    for name, value in options.items():
        if name not in known:
            raise InputError(f"There is no option {group}.{name}. {suggestion(name, known)}")
        keywords[name] = of_kind(value, hints[name], f"{group}.{name}")
    return keywords


def of_kind(value: Any, annotation: Any, name: str) -> Any:
    """`value` as one of the annotation's types. Hydra makes a number of `2024`, even where that names a column."""
    kinds = [get_origin(kind) or kind for kind in get_args(annotation) or [annotation]]
    kinds = [list if kind is Sequence else kind for kind in kinds]
    if Any in kinds or type(value) in kinds:
        return value
    if type(value) is float and int in kinds and value.is_integer():
        return int(value)
    if type(value) is int and float in kinds:
        return float(value)
    if type(value) in (int, float) and str in kinds and int not in kinds:
        return str(value)
    raise InputError(f"{name} must be {' or '.join(_KINDS[kind] for kind in kinds if kind in _KINDS)}, got {value!r}.")


def suggestion(name: str, known: Iterable[str]) -> str:
    known = list(known)
    close = get_close_matches(name, known, 1)
    return f"Did you mean {close[0]}?" if close else f"Choose among {', '.join(known)}."


def duration(value: Any, time_unit: str | None, name: str) -> float:
    """A length of time in `time_unit`, from a number or from text such as `10d`."""
    if isinstance(value, str):
        found = re.fullmatch(r"(\d+\.?\d*|\.\d+) ?([a-z]+)", _NAMED_LENGTHS.get(value, value))
        if not found or found[2] not in SECONDS_PER_UNIT:
            raise InputError(
                f"{name} must be a number, or one with a unit such as 90min, 24h, 10d or 1w; got {value!r}."
            )
        if time_unit not in SECONDS_PER_UNIT:
            raise InputError(f"{name}={value} needs times with a unit. Give dataset.time_unit, or a plain number.")
        value = float(found[1]) * SECONDS_PER_UNIT[found[2]] / SECONDS_PER_UNIT[time_unit]
    if type(value) not in (int, float) or not 0 < value < math.inf:
        raise InputError(f"{name} must be a positive length of time, got {value!r}.")
    return float(value)
