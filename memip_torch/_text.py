"""Names and numbers as they are shown."""

from __future__ import annotations

import math
import textwrap
import unicodedata
from collections.abc import Sequence

from torch import Tensor

from memip_torch.errors import InputError
from memip_torch.events import SECONDS_PER_UNIT
from memip_torch.events.clocks import DAY
from memip_torch.events.clocks import moment as moment

LINE_WIDTH = 110  # in a terminal
LONE_TYPE = "event"  # in place of the number that an only type has for a name
_DECADES = 20  # below a second and above a year: more than float64 times resolve
_HANDY_UNITS = {"yr": 365.25 * DAY} | {name: SECONDS_PER_UNIT[name] for name in ("d", "h", "min", "s", "ms", "us")}


def label(name: str, width: int = 40) -> str:
    """`name` on one short line. A long one loses its middle, since names often differ only at their ends."""
    name = "".join(" " if unicodedata.category(c) in ("Cc", "Cs", "Cn", "Zl", "Zp") else c for c in name)
    return name if len(name) <= width else f"{name[: width // 2]}…{name[width // 2 + 1 - width :]}"


def paragraph(text: str) -> str:
    return textwrap.fill(text, LINE_WIDTH, break_long_words=False, break_on_hyphens=False)


def number(value: float) -> str:
    """Three significant digits, with an exponent only for the very large or small."""
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value + 0.0:.3g}"


def percent(share: float) -> str:
    """Never 0% or 100%, unless it is that to within rounding."""
    if 1e-9 < share < 0.005:
        return "under 1%"
    return "over 99%" if 0.995 <= share < 1 - 1e-9 else f"{share:.0%}"


def shown_names(names: list[str]) -> list[str]:
    return [LONE_TYPE] if names == ["0"] else names


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listed(names: Sequence[str], most: int = 5) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(f"“{label(name)}”" for name in names[:most]) + more


def listed_pairs(pairs: Tensor, names: Sequence[str]) -> str:
    """The types of each pair that is true in a symmetric `[d, d]`."""
    return first_pairs([f"{listed([names[u]])} and {listed([names[v]])}" for u, v in pairs.triu().nonzero().tolist()])


def first_pairs(clauses: Sequence[str], most: int = 3) -> str:
    more = f"; and {counted(len(clauses) - most, 'more pair')}" if len(clauses) > most else ""
    return "; ".join(clauses[:most]) + more


def unit_name(time_unit: str | None) -> str:
    return label(time_unit) if time_unit else "time units"


def per_unit(time_unit: str | None) -> str:
    return f"per {label(time_unit or 'time unit')}"


def round_length(most: float, time_unit: str | None) -> float:
    """The longest time up to `most` that is 1, 2 or 5 times a power of ten, in the largest unit that it holds."""
    most *= 1 + 1e-9  # so that a length that is round but for rounding stays
    size = handy_unit(2 * most, time_unit)[0]
    power = size * 10.0 ** math.floor(math.log10(most / size))
    return max(step * power for step in (0.5, 1, 2, 5) if step * power <= most)


def round_times(low: float, high: float, time_unit: str | None) -> list[float]:
    """Times about a decade apart, such as 10 s, 1 min and 10 min, from the last one up to `low` to below `high`."""
    times = [10.0**power for power in range(math.floor(math.log10(low)), math.ceil(math.log10(high)))]
    if time_unit in SECONDS_PER_UNIT:
        seconds = [10.0**power for power in range(-_DECADES, 2)] + [60, 600, 3600, 6 * 3600]
        seconds += [DAY, 10 * DAY, 100 * DAY] + [_HANDY_UNITS["yr"] * 10.0**power for power in range(_DECADES)]
        times = [length / SECONDS_PER_UNIT[time_unit] for length in seconds]
    first = max((time for time in times if time <= low), default=low)
    return [time for time in times if first <= time < high]


def handy_unit(length: float, time_unit: str | None) -> tuple[float, str]:
    """The unit in which people would give `length`: its size in `time_unit`, and its name."""
    if time_unit in SECONDS_PER_UNIT:
        for name, seconds in _HANDY_UNITS.items():
            size = seconds / SECONDS_PER_UNIT[time_unit]
            count = float(f"{abs(length) / size:.3g}")  # as it will be shown
            if count == 1 or count >= (2 if seconds > 1 else 1):
                return size, name
    return 1.0, unit_name(time_unit)


def rate_unit(rate: float, time_unit: str | None) -> tuple[float, str]:
    """The unit in which people would give a `rate` of events: its size, and such words as "per h".

    It is the shortest from a second to a day in which about one event comes.
    """
    if time_unit not in SECONDS_PER_UNIT:
        return 1.0, per_unit(time_unit)
    sizes = {name: SECONDS_PER_UNIT[time_unit] / SECONDS_PER_UNIT[name] for name in ("s", "min", "h", "d")}
    name = next((name for name, size in sizes.items() if abs(rate) >= size / 2), "d")
    return sizes[name], per_unit(name)


def duration(length: float, time_unit: str | None) -> str:
    """Such as "500 ms" or "36 h", whatever the events' unit."""
    size, name = handy_unit(length, time_unit)
    return f"{number(length / size)} {name}"


def short_duration(length: float, time_unit: str | None) -> str:
    """The same; without a unit, the number alone."""
    return duration(length, time_unit) if time_unit else number(length)


def probability(p: float) -> str:
    return "< 0.0001" if p < 1e-4 else f"{p:.2g}"


def p_equals(p: float) -> str:
    """What follows the letter p: "= 0.03" or "< 0.0001"."""
    return "= " * (p >= 1e-4) + probability(p)


def type_index(names: list[str], kind: int | str) -> int:
    """The index of a type given by index or by name."""
    if kind not in (names if isinstance(kind, str) else range(len(names))):
        raise InputError(f"There is no type {kind!r}. Give an index or one of {names[:8]}.")
    return names.index(kind) if isinstance(kind, str) else int(kind)
