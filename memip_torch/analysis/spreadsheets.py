"""CSV files that a spreadsheet opens as they were meant."""

from __future__ import annotations

import os

import numpy as np
from torch import Tensor

from memip_torch.events import SECONDS_PER_UNIT, Events
from memip_torch.model.storage import write_atomically

_DATE_ROUNDING = 2  # microseconds: how far float64 may move a date of our times, through a change of unit


def write_csv(path: str | os.PathLike[str], columns: dict[str, list[str]]) -> None:
    """Users' text has to have been through `text_cell`."""
    text = "\n".join([",".join(columns), *map(",".join, zip(*columns.values(), strict=True)), ""])
    # Without a byte-order mark Excel garbles names beyond ASCII.
    write_atomically(path, text.encode("utf-8" if text.isascii() else "utf-8-sig", "replace"))


def number_cells(values: Tensor) -> list[str]:
    """Six digits, and nothing for NaN."""
    return [f"{value + 0.0:.6g}" if value == value else "" for value in values.tolist()]


def time_cells(events: Events) -> list[str]:
    """Numbers with all their digits, or dates in UTC, as ISO 8601 with as many decimals as they need."""
    if not events.dated or events.time_unit not in SECONDS_PER_UNIT:
        return [repr(time).removesuffix(".0") for time in events.times.tolist()]
    micros = (events.times * (1e6 * SECONDS_PER_UNIT[events.time_unit])).cpu().numpy()
    steps = {"s": 1e6, "ms": 1e3}
    fitting = (
        name for name, step in steps.items() if (abs(micros - (micros / step).round() * step) < _DATE_ROUNDING).all()
    )
    unit = next(fitting, "us")
    dates = (micros / steps.get(unit, 1)).round().astype(np.int64).astype(f"datetime64[{unit}]")
    return np.datetime_as_string(dates, timezone="UTC").tolist()


def text_cell(text: str) -> str:
    if text.lstrip().startswith(tuple("=+-@＝＋－＠")) or text.startswith(("\t", "\r", "\n")):
        text = "'" + text
    # Semicolons and tabs are quoted too: some spreadsheets split on them.
    return '"' + text.replace('"', '""') + '"' if any(c in text for c in '",;\t\r\n') else text
