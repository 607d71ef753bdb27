"""The pairs of an event and an earlier one, and the time at risk, by bin of lag."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from memip_torch.errors import InputError
from memip_torch.events import Events, intervals
from memip_torch.model.memory import numbers_at_once
from memip_torch.simulation.pairs import chunks, expand, history_ranges


def in_runs(pairs: Tensor) -> Iterator[slice]:
    """Cut items that have so many `pairs`, `[n]`, into runs that stay in the cache."""
    return chunks(pairs, numbers_at_once(pairs.device, cached=True))


def check_no_repeats(events: Events) -> None:
    keys, counts = (events.sequences * events.num_types + events.types).unique(return_counts=True)
    if (counts > 1).any():
        sequence, kind = divmod(int(keys[counts > 1][0]), events.num_types)
        raise InputError(
            f"The type {events.type_names[kind]!r} occurs more than once in sequence {sequence}, which repeats=False "
            "rules out. Fit with repeats=True, or keep each type's first event only."
        )


def bin_of(edges: Tensor, lags: Tensor) -> Tensor:
    return torch.bucketize(lags, edges[1:-1], right=True)


def causes(events: Events, edges: Tensor, times: Tensor, first: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
    """For each of `[n]` times and each event in its range `first:last`: which time, and `source * B + bin of lag`."""
    owner, cause = expand(first, last)
    return owner, events.types[cause] * (len(edges) - 1) + bin_of(edges, times[owner] - events.times[cause])


def exposure(events: Events, edges: Tensor, repeats: bool) -> tuple[Tensor, Tensor]:
    """The scored time `[d]` in which each type could occur, and `[d or 1, source, B]` that time at each bin of lag."""
    d = events.num_types
    bins = len(edges) - 1
    gaps = edges.new_zeros(0, 2) if events.gaps is None else events.gaps
    opens, closes = events.since[events.sequences], events.end[events.sequences]

    def add_lags(totals: Tensor, keys: Tensor, begin: Tensor, end: Tensor) -> None:
        """The lags from `begin` to `end`: `totals[0]` counts where they stop, `totals[1]` how far into a bin."""
        for sign, lags in ((1.0, end), (-1.0, begin)):
            lags = lags.clamp(0, float(edges[-1]))
            index = bin_of(edges, lags)
            totals[0].index_add_(0, keys * bins + index, torch.ones_like(lags), alpha=sign)
            totals[1].index_add_(0, keys * bins + index, lags - edges[index], alpha=sign)

    def add(totals: Tensor, keys: Tensor, sources: Tensor, begin: Tensor, end: Tensor) -> None:
        """Add the times from `begin` to `end` as lags after the `sources`' times, and take the gaps back out."""
        add_lags(totals, keys, begin - sources, end - sources)
        first = torch.searchsorted(gaps[:, 1].contiguous(), begin.maximum(sources), right=True)
        last = torch.searchsorted(gaps[:, 0].contiguous(), end.minimum(sources + edges[-1])).maximum(first)
        for rows in in_runs(last - first):
            owner, gap = expand(first[rows], last[rows])
            owner = owner + rows.start
            low, high = gaps[gap].T.clamp(begin[owner], end[owner]) - sources[owner]
            add_lags(totals, keys[owner], high, low)

    def lengths(totals: Tensor) -> Tensor:
        stops, partial = totals.view(2, -1, d, bins)
        return (stops.sum(-1, keepdim=True) - stops.cumsum(-1)) * edges.diff() + partial

    totals = edges.new_zeros(2, d * bins)
    add(totals, events.types, events.times, opens, closes)
    observed = events.observed_time().sum().repeat(d)
    exposed = lengths(totals)
    if repeats:
        return observed, exposed
    # Once a type has occurred, the rest of the window is no exposure for it, to any source.
    barred = events.times.maximum(opens)
    first, last = history_ranges(events, torch.full_like(barred, math.inf), events.sequences)
    totals = edges.new_zeros(2, d * d * bins)
    for rows in in_runs(last - first):
        target, source = expand(first[rows], last[rows])
        keys = events.types[rows][target] * d + events.types[source]
        add(totals, keys, events.times[source], barred[rows][target], closes[rows][target])
    lost = closes - barred - intervals.covered(gaps, barred, closes)
    return observed.index_add(0, events.types, -lost).clamp(min=0), (exposed - lengths(totals)).clamp(min=0)
