"""Sets of time, each held as `[G, 2]` sorted and disjoint intervals."""

from __future__ import annotations

import torch
from torch import Tensor

from memip_torch.events.clocks import ROUNDING


def union(*parts: Tensor | None) -> Tensor | None:
    """Any `[G, 2]` intervals, sorted, with those that overlap or touch joined. None if they cover no time."""
    given = [part[part[:, 1] > part[:, 0]] for part in parts if part is not None]
    if not sum(map(len, given)):
        return None
    intervals = torch.cat(given)
    intervals = intervals[intervals[:, 0].argsort()]
    reach = intervals[:, 1].cummax(0).values
    opens = torch.cat([reach.new_ones(1, dtype=torch.bool), intervals[1:, 0] > reach[:-1]])
    return torch.stack([intervals[opens, 0], reach[opens.roll(-1)]], 1)


def inside(intervals: Tensor, times: Tensor) -> Tensor:
    """Whether each time lies strictly inside an interval."""
    return _locate(intervals, times)[1]


def covered(intervals: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """How much of the time from each `low` to its `high` the intervals cover."""
    if not len(intervals) or not low.numel():
        return torch.zeros_like(low)
    # An interval that reaches far outside would cost the sums their precision.
    opens, closes = intervals.clamp(low.detach().min(), high.detach().max()).T.contiguous()
    lengths = closes - opens
    earlier = lengths.cumsum(0) - lengths

    def up_to(times: Tensor) -> Tensor:
        last = (torch.bucketize(times.detach().contiguous(), opens, right=True) - 1).clamp_min(0)
        return earlier[last] + (times - opens[last]).clamp_min(0).minimum(lengths[last])

    return up_to(high) - up_to(low)


def sparing(intervals: Tensor, times: Tensor) -> Tensor:
    """The intervals, each shrunk to leave out the times that are inside it only by a rounding error."""
    which, within = _locate(intervals, times)
    which = which[within]
    times = times.detach()[within]
    intervals = intervals.clone()
    for side, inward in enumerate(("amax", "amin")):
        near = (times - intervals[which, side]).abs() <= 2 * ROUNDING * times.abs()
        intervals[:, side] = intervals[:, side].scatter_reduce(0, which[near], times[near], inward)
    return intervals


def _locate(intervals: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
    which = torch.bucketize(times.detach().contiguous(), intervals[:, 0].contiguous()) - 1
    closes = torch.cat([intervals[:, 1], intervals.new_full((1,), -torch.inf)])
    return which, times < closes[which]
