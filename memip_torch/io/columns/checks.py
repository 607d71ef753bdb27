"""No rules know every layout, so look at what came out: a misread table leaves signs, whatever its columns' names."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from memip_torch.errors import InputError
from memip_torch.events import Events
from memip_torch.events.clocks import DAY, SECONDS_PER_UNIT
from memip_torch.io.columns import rules
from memip_torch.io.columns.choice import Chosen
from memip_torch.io.columns.counts import FEWEST_STEPS, regular_step
from memip_torch.io.reading import Reading, listed, shown
from memip_torch.io.table import Table
from memip_torch.io.times.column import Times, to_utc
from memip_torch.io.times.window import unix_unit

_FEWEST_ROWS = 20  # fewer show no pattern
_NEARLY_ALL = 0.9
_SPARSEST = 30  # steps with no row for each with one, in counts that leave out their zeros
_HOUR = 3600
_EASTMOST = 13.5 * _HOUR  # no zone with summer time is further ahead of UTC


def check_outcome(table: Table, chosen: Chosen, events: Events, reading: Reading) -> None:
    """Refuse or warn. `events` has one event for each row of the table."""
    if len(events) < FEWEST_STEPS:
        return
    free = [x for x in rules.free_columns(table, chosen.columns) if x.varies]
    if reading.counts is None:
        _check_not_counts(table, chosen, events, free, reading)
    # Back in the order of the file, which shows how it was put together.
    order = torch.arange(len(events))
    if events.input_rows is not None:
        order[events.input_rows] = order.clone()
    times, types, sequences = (x[order].numpy() for x in (events.times, events.types, events.sequences))
    steps = np.where(np.diff(sequences) == 0, np.diff(times), np.nan)
    _check_time_moves(steps, chosen, free, reading)
    if reading.sequence is None and len(events) >= _FEWEST_ROWS:
        _check_time_runs_on(steps, np.diff(types) != 0, free, reading)


def with_midnights_as_dates(times: Times, table: Table, chosen: Chosen, reading: Reading) -> Times:
    """In UTC, local midnights move by an hour with summer time, and would pass for an hour of opening."""
    unit = times.unit if times.dated else unix_unit(float(times.values[0]))
    seconds = times.values * SECONDS_PER_UNIT.get(unit or "", np.nan)
    if unit is None or np.ptp(seconds % _HOUR) or len(np.unique(seconds % DAY)) != 2:
        return times
    instants = np.unique(seconds)
    shifts = np.diff(instants) % DAY
    follows_seasons = np.count_nonzero(shifts) <= 2 + 2 * np.ptp(instants) / (365 * DAY)
    if len(instants) < FEWEST_STEPS or not follows_seasons or not np.isin(shifts, [0, _HOUR, DAY - _HOUR]).all():
        return times
    dates = (seconds + _EASTMOST) // DAY * DAY
    name = chosen.columns[0]
    written_so = table.frame[name].cast(str).str.contains("[ T]00:00").all()
    if not written_so and (to_utc(dates * 1e6, table.where, reading) != seconds * 1e6).any():
        reading.doubts.append(
            f"The times in {shown(name)} all have one time of day, which moves with summer time. If they are local "
            "midnights, give time_zone=, so that they are read as dates. Otherwise give their dates alone."
        )
        return times
    reading.notes.append(f"The times in {shown(name)} are all local midnights, and were read as dates with no zone.")
    reading.time_zone = None
    return replace(times, values=dates / SECONDS_PER_UNIT[unit])


def _check_not_counts(table: Table, chosen: Chosen, rows: Events, free: list[rules.Column], reading: Reading) -> None:
    """At most one row for each step, type and sequence, beside whole numbers: at nearly all steps, or called counts."""
    # With no header, counts would have been taken for the codes of types.
    coded = [] if table.named or reading.type else [rules.Column(name, table) for name in chosen.type]
    whole = [x for x in [*free, *coded] if rules.could_be_counts(x)]
    named = [x for x in whole if x.is_called(rules.COUNT)]
    if not whole:
        return
    names = [x.name for x in named or whole]
    step, absent = regular_step(rows)
    instants = len(rows) - rows.num_ties
    most_absent = (_SPARSEST if named else 1 - _NEARLY_ALL) * instants
    is_grid = step is not None and instants >= FEWEST_STEPS and absent < most_absent
    if is_grid and len(rows.merge_ties()) == len(rows) and not (rows.num_ties and set(coded) & set(whole)):
        several = f", or a list with a type in each, among {listed(names)}" * (len(names) > 1)
        raise InputError(
            f"The rows are at a regular step beside whole numbers, like counts of events. Give counts={names[0]!r}"
            f"{several}. If each row is one event, give counts=False."
        )
    if named:
        remarks = reading.doubts if is_grid else reading.notes
        remarks.append(f"Each row is one event. If it stands for several, give counts={names[0]!r}; else counts=False.")


def _check_time_moves(steps: np.ndarray, chosen: Chosen, free: list[rules.Column], reading: Reading) -> None:
    """`steps` are `[N - 1]`, from row to row, and NaN between sequences. A recording's date is no time of an event."""
    still = steps == 0
    time = listed([*chosen.time.values()])
    if not still.any() or still.sum() < _NEARLY_ALL * np.isfinite(steps).sum():
        return
    clocks = [x for x in free if x.has_clocks or x.has_fractions or (x.is_numeric and x.is_called(rules.CLOCK_LIKE))]
    rising = [x for x in clocks if x.rises[still].mean() > _NEARLY_ALL and not x.rises[~still].all()]
    if rising and reading.time is None:
        raise InputError(
            f"The time was guessed to be {time}, but that stands still while {shown(rising[0].name)} runs and starts "
            f"again. Give time={rising[0].name!r}, and a sequence= for each recording. Or confirm the guess with time=."
        )
    if not np.nansum(np.abs(steps)):
        reading.doubts.append(
            f"The time in {time} is the same for all events{' of a sequence' * bool(chosen.sequence)}. Check time= and "
            f"sequence={f'; {shown(rising[0].name)} runs like a time' if rising else ''}. If it comes from a "
            "workbook's formulas, have them computed, and save it again."
        )


def _check_time_runs_on(steps: np.ndarray, new_type: np.ndarray, free: list[rules.Column], reading: Reading) -> None:
    """Rows that are in order, but for where a column changes, are several records that lie over one another."""
    jumps = min(steps < 0, steps > 0, key=np.count_nonzero)  # the newest row may come first

    def explains(changes: np.ndarray) -> bool:
        """Whether nearly all jumps are at these changes, which are rare, and a fair share of which are jumps."""
        count = np.count_nonzero(changes & np.isfinite(steps))
        common = np.count_nonzero(changes & jumps)
        return bool(common >= _NEARLY_ALL * jumps.sum() and count <= 3 * common and 2 * count <= len(steps))

    if jumps.any() and not explains(new_type) and (found := [x.name for x in free if explains(x.changes)]):
        columns = [*reading.sequence_columns, found[0]] if reading.sequence_columns else found[0]
        reading.doubts.append(
            f"The time jumps back where {shown(found[0])} changes, so its parts are laid over one another. If each is "
            f"a record of its own, give sequence={columns!r}. If not, say so with "
            f"sequence={reading.sequence_columns or False!r}."
        )
