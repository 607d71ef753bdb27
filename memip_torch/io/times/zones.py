"""From a local clock to UTC, across the changes to and from summer time."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch

from memip_torch.events.clocks import zone_offsets
from memip_torch.io.reading import Reading
from memip_torch.io.table import refuse_rows
from memip_torch.io.times.years import DAY


def to_utc(local: np.ndarray, where: Callable[[int], str], reading: Reading) -> np.ndarray:
    """`[N]` microseconds on the clock of `reading.time_zone`, as microseconds since 1970 UTC."""
    if (zone := reading.time_zone) is None:
        return local
    span = (local.min() - DAY) / 1e6, (local.max() + DAY) / 1e6
    changes, offsets = (x.numpy() * 1e6 for x in zone_offsets(zone, "s", *span, torch.device("cpu")))
    # The changes that a time has passed, by the clock before each change and by the clock after it.
    early = np.searchsorted(changes + offsets[:-1], local, side="right")
    late = np.searchsorted(changes + offsets[1:], local, side="right")
    skipped = late < early
    # Where the clocks go forward at midnight, a date with no time still means the start of its day.
    refuse_rows(
        skipped & (local % DAY != 0),
        lambda row: (
            f"{where(row)} has the time {np.datetime64(int(local[row] // 1e6), 's')}, which the clocks of {zone} "
            "skipped. If the clock that wrote it ignores summer time, give time_zone as an offset such as '+01:00'."
        ),
    )
    chosen, unsure = np.minimum(early, late), 0
    twice = (late > early).nonzero()[0]
    in_order = len(twice) and (np.diff(local)[(late == early)[1:]] >= 0).all()
    for change in np.unique(early[twice]):
        rows = twice[early[twice] == change]
        steps_back = (np.diff(local[rows]) < 0).nonzero()[0]
        if in_order and len(steps_back) == 1:
            chosen[rows[steps_back[0] + 1 :]] += 1
        else:
            unsure += len(rows)
    if unsure:
        reading.notes.append(
            f"{unsure:,} time(s) lie in an hour that the clocks of {zone} showed twice, and were put in the first. "
            "To be exact, write the times with their offsets."
        )
    return local - offsets[chosen]
