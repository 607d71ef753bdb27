"""Types that share a timestamp far more often than chance. Which of two tied events came first is not known."""

from __future__ import annotations

import torch
from scipy.special import bdtrc
from torch import Tensor

from memip_torch._text import duration
from memip_torch.estimation.clock import clock_step, positive_gaps
from memip_torch.events import Events
from memip_torch.events.ties import first_of_equals

_FAR_MORE = 3.0  # times as often as one tick apart
_LEVEL = 0.01  # the chance of any false link, among all pairs of types
_SHORT_WAITS = 0.01  # of all waits. Where no tick shows, the longest of these stands for it, since it is no shorter.
# So many repeated rows are suspect, where the usual wait is so many ticks that chance puts hardly any in one.
_MANY_REPEATS, _SPARSE = 0.02, 1000


def tied_shares(events: Events) -> Tensor:
    """`[type, other]`: the share of a type's events that share their time with the other, or 0 if chance explains it.

    By chance two types fall in one tick of the clock about as often as in neighbouring ticks, however their rates
    move. So each pair gets a sign test of the one count against the other.
    """
    size = events.num_types
    opens_moment = first_of_equals(events.sequences, events.times)
    if size == 1 or opens_moment.all():
        return events.times.new_zeros(size, size).cpu()
    keys, repeats = ((opens_moment.cumsum(0) - 1) * size + events.types).unique(return_counts=True)
    moments, types = keys // size, keys % size
    waits = events.times[opens_moment].diff().masked_fill(events.sequences[opens_moment].diff() != 0, torch.inf)
    is_next_tick = torch.cat([waits < 1.5 * _tick(events, waits), opens_moment.new_zeros(1)])
    reach = moments + is_next_tick[moments]

    together, adjacent, tied_events = keys.new_zeros(3, size * size)
    first = torch.arange(len(keys) - 1, device=keys.device)
    apart = 1
    while len(first := first[first + apart < len(keys)]):  # over the entries that are 1, 2, ... apart
        first = first[moments[first + apart] <= reach[first]]
        second = first + apart
        is_tied = (moments[second] == moments[first]).long()
        for one, other in (first, second), (second, first):
            pairs = types[one] * size + types[other]
            together.index_add_(0, pairs, is_tied)
            adjacent.index_add_(0, pairs, 1 - is_tied)
            tied_events.index_add_(0, pairs, is_tied * repeats[one])
        apart += 1

    # Of the three ticks, chance puts a third of the pairs in the middle one.
    linked = (together > _FAR_MORE * adjacent / 2).cpu()
    hits, misses = together.cpu()[linked].numpy(), adjacent.cpu()[linked].numpy()
    linked[linked.clone()] = torch.from_numpy(bdtrc(hits - 1, hits + misses, 1 / 3) < _LEVEL / (size * (size - 1) / 2))
    shares = tied_events.view(size, size).double() / events.counts().clamp_min(1)[:, None]
    return shares.cpu() * linked.view(size, size)


def duplicates_notes(events: Events) -> list[str]:
    """A warning, if events are far apart on their clock and yet often share a time and a type."""
    repeats = int((~first_of_equals(events.sequences, events.times, events.types)).sum())
    waits = positive_gaps(events)
    if repeats <= _MANY_REPEATS * len(events) or not len(waits) or waits.median() < _SPARSE * _tick(events, waits):
        return []
    return [
        f"{repeats:,} of {len(events):,} rows repeat the time and type of another, though the usual wait is "
        f"{duration(float(waits.median()), events.time_unit)}. If events were listed twice, remove the copies: those "
        "that are a moment apart pass for quick influence."
    ]


def _tick(events: Events, waits: Tensor) -> float:
    waits = waits[waits.isfinite()]
    if not len(waits):
        return 0.0
    return clock_step(events) or float(waits.kthvalue(1 + int(_SHORT_WAITS * len(waits))).values)
