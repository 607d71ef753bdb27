"""Enumerate (event, earlier event) pairs as ranges of indices, in bounded memory."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from memip_torch.events import Events, sequence_sizes


def search_ranges(values: Tensor, low: Tensor, high: Tensor, targets: Tensor) -> Tensor:
    """For each of `[Q]` targets, the first index in its sorted run `values[low:high]` that is not below it."""
    for _ in range(int((high - low).max()).bit_length() if len(low) else 0):
        middle = (low + high) >> 1
        below = (values[middle.clamp(max=len(values) - 1)] < targets) & (low < high)
        low = torch.where(below, middle + 1, low)
        high = torch.where(below, high, middle)
    return low


def history_ranges(
    events: Events, times: Tensor, sequences: Tensor, support: float = math.inf
) -> tuple[Tensor, Tensor]:
    """`[Q]` bounds of the events of `sequences` that precede `times` strictly, and by at most `support`."""
    sizes = sequence_sizes(events)
    ends = sizes.cumsum(0)
    first = (ends - sizes)[sequences]
    last = search_ranges(events.times, first, ends[sequences], times)
    return (first if math.isinf(support) else search_ranges(events.times, first, last, times - support)), last


def expand(first: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
    """Every index in the `[Q]` ranges `first:last`, as `[P]` (which range, index)."""
    sizes = last - first
    owner = torch.repeat_interleave(sizes)
    return owner, torch.arange(len(owner), device=owner.device) + (last - sizes.cumsum(0))[owner]


def chunks(costs: Tensor, budget: float) -> Iterator[slice]:
    """Cut `[Q]` items into runs that each cost about `budget`."""
    batch = (costs.cumsum(0) - costs) // max(int(budget), 1)
    begin = 0
    for end in batch.unique_consecutive(return_counts=True)[1].cumsum(0).tolist():
        yield slice(begin, end)
        begin = end


def first_occurrences(events: Events, rows: slice) -> Tensor:
    """`[n, d]`: when each type first occurs in the sequence of each event of `rows`, or infinity."""
    present, local = events.sequences[rows].unique_consecutive(return_inverse=True)
    owner, index = expand(*(torch.searchsorted(events.sequences, present, right=right) for right in (False, True)))
    table = events.times.new_full((len(present) * events.num_types,), math.inf)
    table.scatter_reduce_(0, owner * events.num_types + events.types[index], events.times[index], "amin")
    return table.view(len(present), -1)[local]
