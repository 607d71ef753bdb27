"""Names and numbers as they are shown."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Sequence

from memip_torch.errors import InputError
from memip_torch.events import SECONDS_PER_UNIT
from memip_torch.events.clocks import moment as moment


def label(name: str, width: int = 40) -> str:
    """`name` on one short line. A long one loses its middle, since names often differ only at their ends."""
    name = "".join(" " if unicodedata.category(c) in ("Cc", "Cs", "Cn", "Zl", "Zp") else c for c in name)
    return name if len(name) <= width else f"{name[: width // 2]}…{name[width // 2 + 1 - width :]}"


def number(value: float) -> str:
    """Three significant digits, with an exponent only for the very large or small."""
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value + 0.0:.3g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listed(names: Sequence[str], most: int = 5) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(f"“{label(name)}”" for name in names[:most]) + more


def unit_name(time_unit: str | None) -> str:
    return label(time_unit) if time_unit else "time units"


def per_unit(time_unit: str | None) -> str:
    return f"per {label(time_unit or 'time unit')}"


def larger_unit(length: float, time_unit: str | None) -> tuple[float, str]:
    """The largest of minutes, hours and days that `length` holds twice, if it beats the unit: its size and name."""
    seconds = SECONDS_PER_UNIT.get(time_unit or "", math.inf)
    for name in "d", "h", "min":
        if 1 < (size := SECONDS_PER_UNIT[name] / seconds) <= length / 2:
            return size, name
    return 1.0, unit_name(time_unit)


def round_length(most: float, time_unit: str | None) -> float:
    """The longest time up to `most` that is 1, 2 or 5 times a power of ten, in its `larger_unit`."""
    most *= 1 + 1e-9  # so that a length that is round but for rounding stays
    size = larger_unit(most, time_unit)[0]
    power = size * 10.0 ** math.floor(math.log10(most / size))
    return max(step * power for step in (0.5, 1, 2, 5) if step * power <= most)


def duration(length: float, time_unit: str | None) -> str:
    """Such as "0.5 s" or "86,400 s (24 h)"."""
    size, name = larger_unit(length, time_unit)
    return f"{number(length)} {unit_name(time_unit)}" + f" ({number(length / size)} {name})" * (size > 1)


def short_duration(length: float, time_unit: str | None) -> str:
    """Such as "0.5 s" or "24 h"; without a unit, the number alone."""
    size, name = larger_unit(length, time_unit)
    return number(length / size) + f" {name}" * bool(time_unit)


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
