"""Read the gaps in observation that a user states."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from memip_torch._arrays import first_true
from memip_torch.errors import InputError
from memip_torch.events.clocks import as_times
from memip_torch.events.opening_hours import OpeningHours

_FORMS = "gaps must be a list of (start, end) pairs, or opening hours such as 'Mon-Fri 09:30-16:00 Europe/Paris'"


def read_gaps(gaps: Any, time_unit: str | None, time_zone: str | None) -> tuple[Tensor, OpeningHours | None]:
    """The `[G, 2]` intervals and the opening hours among `gaps`."""
    hours = None
    if isinstance(gaps, OpeningHours):
        gaps, hours = [], gaps
    elif isinstance(gaps, str) or (isinstance(gaps, Iterable) and not hasattr(gaps, "shape")):
        items = [gaps] if isinstance(gaps, str) else list(gaps)
        if texts := [item for item in items if isinstance(item, str)]:
            hours = OpeningHours.parse(texts, time_zone)
        gaps = [item for item in items if not isinstance(item, str)]
        if any(not hasattr(item, "__len__") or len(item) != 2 for item in gaps):
            raise InputError(f"{_FORMS}. A single gap is gaps=[(start, end)].")
    intervals = as_times(gaps, "gaps", time_unit, time_zone or (hours.time_zone if hours else None)).detach()
    if not intervals.numel():
        return torch.empty(0, 2, dtype=torch.float64, device=intervals.device), hours
    if intervals.ndim != 2 or intervals.shape[1] != 2:
        raise InputError(f"{_FORMS}; got shape {tuple(intervals.shape)}.")
    if (row := first_true(~intervals.isfinite().all(1) | (intervals[:, 1] < intervals[:, 0]))) is not None:
        raise InputError(f"Gap {row} is {tuple(intervals[row].tolist())}. Give a finite start, then a later end.")
    return intervals, hours
