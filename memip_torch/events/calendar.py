"""A repeating period, such as a day or a week, cut into bins on the local clock."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from memip_torch.errors import InputError
from memip_torch.events.clocks import (
    DAY,
    DAY_NAMES,
    FIRST_WEEKDAY,
    ROUNDING,
    SECONDS_PER_UNIT,
    WEEK,
    find_zone,
    zone_offsets,
)

_MOST_BREAKPOINTS = 100_000_000  # 800 MB of them


@dataclass(frozen=True, eq=False)
class Calendar:
    """`B` bins that repeat with a period. A bin holds its first edge, and not its last.

    The phase of a time is (time + the zone's offset at that time) mod period. Time 0 is 1970-01-01, so a week starts
    on Thursday. Give `time_unit` only where times are dates.
    """

    period: float
    edges: Tensor  # [B + 1] float64, rising from 0 to period
    time_zone: str | None = None
    time_unit: str | None = None

    def __post_init__(self) -> None:
        edges = self.edges
        whole = edges.ndim == 1 and len(edges) > 1 and edges[0] == 0 and math.isclose(float(edges[-1]), self.period)
        if not (whole and math.isfinite(self.period) and (edges.diff() > 0).all()):
            raise InputError(f"A calendar's edges must rise from 0 to its period, {self.period}.")
        if self.time_zone is not None:
            find_zone(self.time_zone)
            if self.time_unit not in SECONDS_PER_UNIT:
                raise InputError(f"A time zone needs a time_unit among {', '.join(SECONDS_PER_UNIT)}.")

    @property
    def num_bins(self) -> int:
        return len(self.edges) - 1

    @property
    def name(self) -> str | None:
        """Either "daily" or "weekly", if the period is a day or a week."""
        seconds = self.period * SECONDS_PER_UNIT.get(self.time_unit or "", 0.0)
        return "weekly" if math.isclose(seconds, WEEK) else "daily" if math.isclose(seconds, DAY) else None

    def local(self, times: Tensor) -> Tensor:
        """`times` on the local clock, raised by a rounding error so that one on an edge is never just short of it."""
        times = times.detach().double()
        times = times + ROUNDING * (times.abs() + self.period)
        if self.time_zone is None or not times.numel():
            return times
        low, high = map(float, times.aminmax())
        changes, offsets = zone_offsets(self.time_zone, self.time_unit, low, high, times.device)
        return times + offsets[torch.bucketize(times.contiguous(), changes, right=True)]

    def bins(self, times: Tensor) -> Tensor:
        """The bin of each time, in the shape of `times`."""
        phases = self.local(times).remainder(self.period).contiguous()
        return torch.bucketize(phases, self.edges[1:-1].to(phases), right=True)

    def breakpoints(self, low: float, high: float) -> Tensor:
        """`[m]`: the sorted times strictly between `low` and `high` at which the bin changes."""
        edges = self.edges[:-1].double()
        if self.num_bins == 1 or not low < high:
            return edges[:0]
        if not (high - low) / self.period * self.num_bins < _MOST_BREAKPOINTS:
            raise InputError(f"A period of {self.period:g} repeats too often from {low:g} to {high:g}. Check the unit.")
        changes, offsets = (x.tolist() for x in zone_offsets(self.time_zone, self.time_unit, low, high, edges.device))
        found = []
        for since, until, offset in zip([-math.inf, *changes], [*changes, math.inf], offsets, strict=True):
            since = max(since, low)
            until = min(until, high)
            if since >= until:
                continue
            first, last = ((x + offset) // self.period for x in (since, until))
            turns = torch.arange(first, last + 2, dtype=edges.dtype, device=edges.device)
            times = ((turns * self.period)[:, None] + (edges - offset)).flatten()
            slack = 2 * ROUNDING * (max(abs(since), abs(until)) + self.period)
            # Where the clock is put forward or back, it may land in another bin.
            if since > low and self.bins(edges.new_tensor([since - 2 * slack, since])).diff() != 0:
                found.append(edges.new_tensor([since]))
            after = since + slack * (since > low)
            before = until - slack * (until < high)
            found.append(times[(times > after) & (times < before)])
        return torch.cat(found)

    def describe(self, first_edge: int | float, last_edge: int | float) -> str:
        """Words for a part of the period, such as "Mon 09:30 to Mon 16:00 UTC".

        Each end is an index into `edges` if it is an integer, and a phase if it is a float.
        """
        first, last = (
            float(x if torch.as_tensor(x).is_floating_point() else self.edges[int(x)]) for x in (first_edge, last_edge)
        )
        if self.name is None:
            return f"{first:g} to {last:g} of each period of {self.period:g} {self.time_unit or ''}".strip()
        ends = [divmod(round(phase * SECONDS_PER_UNIT[str(self.time_unit)]), DAY) for phase in (first, last)]
        if self.name == "weekly":
            words = [f"{DAY_NAMES[(day + FIRST_WEEKDAY) % 7][:3]} {time_of_day(second)}" for day, second in ends]
        else:
            words = [time_of_day(day * DAY + second) for day, second in ends]
        return f"{words[0]} to {words[1]} {self.time_zone or 'UTC'}"


def time_of_day(second: int) -> str:
    """Seconds after midnight as "09:30", or as "09:30:15"."""
    return f"{second // 3600:02}:{second // 60 % 60:02}:{second % 60:02}".removesuffix(":00")
