"""Rows that stand for several events. They pass through the window as rows, with their zeros, and are expanded last."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import polars as pl
import torch

from memip_torch.events import Events
from memip_torch.io.files import BYTES_PER_ROW
from memip_torch.io.reading import Reading, shown
from memip_torch.io.table import THOUSANDS, Table, numbers_in, refuse_rows
from memip_torch.model.memory import require_memory

FEWEST_STEPS = 10  # in fewer, a regular step or a steady rise may be chance
_UNEVEN = 0.13  # of a step: February is a tenth shorter than January, and a day may lack an hour


def counts_in(table: Table, name: str, notes: list[str]) -> np.ndarray:
    """`[N]` whole numbers from 0."""
    if table.frame[name].dtype == pl.String and table.separator != ";":  # where commas aren't decimal marks
        table = replace(table, frame=table.frame.select(pl.col(name).str.replace_all(THOUSANDS, "${1}")))
    counts = numbers_in(table, name, "count", notes)
    refuse_rows(
        (counts < 0) | (counts % 1 != 0),
        lambda row: (
            f"{table.where(row)} has the count {counts[row]:g} in {shown(name)}. Give whole numbers from 0: no rates "
            "or averages, and take a correction off the rows that it corrects."
        ),
    )
    return counts


def regular_step(rows: Events) -> tuple[float | None, int]:
    """The step of the rows' times, if they keep to one, and how many steps within the sequences have no row."""
    gaps = rows.times.diff()[rows.sequences.diff() == 0]
    gaps = gaps[gaps > 0]
    if not len(gaps):
        return None, 0
    step = float(gaps[gaps < (1 + 2 * _UNEVEN) * gaps.min()].median())
    steps = (gaps / step).round()
    errors = (gaps / step - steps).abs()
    # Nearly all gaps are about whole steps, and a good share exactly so, as of months, but not of a slow drift.
    is_regular = (errors < _UNEVEN).double().mean() > 0.9 and (errors < _UNEVEN / 10).double().mean() > 0.3
    return (step, int((steps - 1).sum())) if is_regular else (None, 0)


def expanded(rows: Events, columns: list[str], reading: Reading) -> Events:
    """The events of `rows`, whose last marks are the counts in `columns`. Several columns are a type each."""
    assert rows.marks is not None
    marks, counts = rows.marks.tensor_split([-len(columns)], dim=1)
    total = float(counts.sum())
    remedy = "Keep a part with start=, end= and crop=True, or count in larger units, such as hundreds."
    require_memory((BYTES_PER_ROW + 8 * marks.shape[1]) * total, rows.device, f"Reading {total:,.0f} events", remedy)
    step, absent = regular_step(rows)
    notes = [*rows.notes, f"Read {len(rows):,} rows as counts of {total:,.0f} events."]
    if absent:
        notes.append(f"{absent:,} step(s) have no row, and count as zero. If they were not observed, give gaps=.")
    series = rows.sequences * rows.num_types + rows.types
    order = series.argsort(stable=True)
    changes = counts[order].diff(dim=0)[series[order].diff() == 0]
    for name, change in zip(columns, changes.T, strict=True):
        if (change > 0).sum() >= FEWEST_STEPS and (change >= 0).all():
            reading.doubts.append(
                f"{shown(name)} never falls, like a running total. If it is one, give its differences."
            )
    names = rows.type_names
    if len(columns) > 1:
        names = [f"{kind}/{column}" if reading.type_columns else column for kind in names for column in columns]
    cells = torch.repeat_interleave(counts.flatten().long())  # [N], an index into [row, column]
    rows = replace(rows, marks=marks if marks.shape[1] else None, mark_names=rows.mark_names[: marks.shape[1]])
    events = rows._rows(cells // len(columns))
    types = events.types * len(columns) + cells % len(columns)
    return replace(events, types=types, type_names=names, tick=step, counted=True, notes=notes)._sorted()
