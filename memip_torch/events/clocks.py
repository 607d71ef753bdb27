"""Units of time, time zones, and dates as numbers."""

from __future__ import annotations

import re
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import torch
from torch import Tensor

from memip_torch._arrays import as_floats
from memip_torch.errors import InputError

SECONDS_PER_UNIT = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0, "w": 604800.0}
DAY, WEEK = 86400, 604800  # in seconds
DAY_NAMES = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
FIRST_WEEKDAY = 3  # 1970-01-01 was a Thursday
# Relative to a time: how far apart two ways of computing it may land, such as a change of unit and a sum.
ROUNDING = 2 * torch.finfo(torch.float64).eps

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_BLOCK = 366 * DAY  # a zone's offsets are looked up and cached for this many seconds at a time
_MOST_BLOCKS = 200  # on either side of 1970. Further out, a zone's last offset holds.


@lru_cache(maxsize=64)
def find_zone(name: str) -> tzinfo:
    """The zone with a name such as "Europe/Paris" or "UTC", or with a fixed offset such as "+05:30"."""
    if name.upper() in ("UTC", "Z"):
        return UTC
    try:
        if fixed := re.fullmatch(r"(?:UTC)?([+-])(\d\d?)(?::?([0-5]\d))?", name):
            offset = timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0))
            return timezone(-offset if fixed[1] == "-" else offset)
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"There is no time zone {name!r}. Use a name such as 'America/New_York' or 'UTC', or an offset such as "
            "'+05:30'. If the name is right, install the package tzdata."
        ) from None


def zone_offsets(
    name: str | None, time_unit: str | None, low: float, high: float, device: torch.device
) -> tuple[Tensor, Tensor]:
    """The times `[k]` at which a zone's offset from UTC changes, and the offsets `[k + 1]` around them.

    All are in `time_unit`. They cover `low` to `high`, and may reach further. With no zone the offset is 0 throughout.
    """
    if name is None or time_unit is None:
        zero = torch.zeros(1, dtype=torch.float64, device=device)
        return zero[:0], zero
    blocks = (min(max(-_MOST_BLOCKS, x * SECONDS_PER_UNIT[time_unit] / _BLOCK), _MOST_BLOCKS) for x in (low, high))
    return _offset_table(name, time_unit, *(int(block // 1) for block in blocks), device)


@lru_cache(maxsize=256)
def _offset_table(name: str, time_unit: str, first: int, last: int, device: torch.device) -> tuple[Tensor, Tensor]:
    changes = [second for block in range(first, last + 1) for second in _changes(name, block)]
    offsets = [_offset(name, second) for second in (first * _BLOCK, *changes)]
    table = torch.tensor([*changes, *offsets], dtype=torch.float64, device=device) / SECONDS_PER_UNIT[time_unit]
    return table[: len(changes)], table[len(changes) :]


@lru_cache(maxsize=4096)
def _changes(name: str, block: int) -> tuple[int, ...]:
    """The first second of each new offset. `zoneinfo` doesn't list them, so check each day and bisect."""
    found = []
    for low in range(block * _BLOCK, (block + 1) * _BLOCK, DAY):
        high = low + DAY
        before = _offset(name, low)
        if _offset(name, high) != before:
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if _offset(name, middle) == before else (low, middle)
            found.append(high)
    return tuple(found)


def _offset(name: str, second: int) -> float:
    return ((_EPOCH + timedelta(seconds=second)).astimezone(find_zone(name)).utcoffset() or timedelta()).total_seconds()


def as_times(values: Any, name: str, time_unit: str | None, time_zone: str | None) -> Tensor:
    """Numbers as they are, and dates as `time_unit`s since 1970. A date without an offset is in `time_zone`, or UTC."""
    if isinstance(values, Tensor):
        return as_floats(values, name)
    try:
        array = np.asarray(values)
    except (TypeError, ValueError, RuntimeError):
        return as_floats(values, name)
    if array.dtype.kind not in "OUTM":
        return as_floats(values, name)
    # As objects, numbers among text stay numbers.
    array = array.astype("datetime64[us]").astype(object) if array.dtype.kind == "M" else np.asarray(values, object)
    times = [_as_time(value, name, time_unit, time_zone) for value in array.flat]
    return as_floats(times, name).reshape(array.shape)


def _as_time(value: Any, name: str, time_unit: str | None, time_zone: str | None) -> Any:
    if not isinstance(value, str | date | np.datetime64):
        return value
    try:
        moment = datetime.fromisoformat(str(value).strip())
    except ValueError:
        raise InputError(f"{name} holds {value!r}. Give a number, or a date such as '2024-03-01 09:30'.") from None
    if time_unit not in SECONDS_PER_UNIT:
        raise InputError(f"{name} holds the date {value!r}, but the events have no dates. Give numbers on their clock.")
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=find_zone(time_zone or "UTC"))
    return moment.timestamp() / SECONDS_PER_UNIT[time_unit]


def moment(time: float, time_unit: str | None, dated: bool, time_zone: str | None = None) -> str:
    if dated and time_unit in SECONDS_PER_UNIT:
        instant = _EPOCH + timedelta(seconds=round(time * SECONDS_PER_UNIT[time_unit], 3))
        return f"{instant.astimezone(find_zone(time_zone or 'UTC')):%Y-%m-%d %H:%M:%S %Z}"
    return f"time {time:.10g}"
