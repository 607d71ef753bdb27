"""A fast path to the decayed sums just before a chunk's events."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from memip_torch.model.basis import decayed
from memip_torch.model.history.chunks import Chunk
from memip_torch.model.history.past import Summed
from memip_torch.model.history.scan import in_lanes, scan_in_place
from memip_torch.model.statistics.base import NEGLIGIBLE

_DEPTH_BITS = 4
_DEPTH = 1 << _DEPTH_BITS  # consecutive rows in a lane
_SLAB, _PIECE = 3 << 20, 1 << 18  # numbers that the CPU scans at once, and hands on at once


def sums_before(chunk: Chunk, feature: Summed, rows: Tensor) -> Iterator[Tensor]:
    """`[source, K, len(rows)]`, a few sources at a time: the decayed sums over the events strictly before `rows`.

    The chunk is dealt into lanes of consecutive rows. A short scan gives the state with which each lane opens, and
    from there all lanes advance together. That is more arithmetic than a scan within each type, but it needs no
    exponential for each entry, and is quicker.
    """
    rates = feature.rates
    types, order, lanes = chunk.num_types, len(rates), -(-len(chunk.times) // _DEPTH)

    def place_of(rows: Tensor) -> Tensor:
        return (rows & (_DEPTH - 1)).mul_(lanes).add_(rows >> _DEPTH_BITS)

    # All [K, depth, lane]: the share of a row's state that reaches the next row, and the next lane; the row's size.
    gaps = chunk.times.diff().masked_fill_(chunk.opens_window[1:], torch.inf)
    onward = decayed(rates[:, None, None], in_lanes(gaps, _DEPTH, len(chunk.times)))
    remaining, weights = onward.flip(1).cumprod_(1).flip(1), torch.ones_like(onward)
    if (sizes := chunk.leading_sizes(feature)) is not None:
        weights.flatten(1)[:, place_of(torch.arange(len(sizes), device=rows.device))] = sizes.T
    kinds = in_lanes(chunk.types, _DEPTH, len(chunk.times)).expand_as(onward)
    ends = onward.new_zeros(order, types, lanes).scatter_add_(1, kinds, weights * remaining)
    ends = scan_in_place(remaining[:, :1].permute(2, 0, 1), ends.permute(2, 0, 1).contiguous())

    arrivals, steps = weights.mul_(onward)[None, :, :-1], onward.unbind(1)
    places = place_of(chunk.first_tied_row.index_select(0, rows) if chunk.has_ties else rows)
    # A sum fades to nothing within a lane only over a long gap. Else it is enough to round at the lanes' ends.
    fades = rows.device.type != "cpu" or not remaining.numel() or bool(remaining[:, 0].min() < NEGLIGIBLE)
    ends = torch.hardshrink(ends, NEGLIGIBLE)

    def at_once(numbers: int) -> int:
        return max(numbers // max(onward.numel(), 1), 1) if rows.device.type == "cpu" else types

    for low in range(0, types, at_once(_SLAB)):
        count = min(at_once(_SLAB), types - low)
        state = onward.new_zeros(count + (count < types), order, _DEPTH, lanes)  # a last source for all the others
        sources = kinds[0, :-1]
        if count < types:
            sources = (sources - low).masked_fill_((sources < low) | (sources >= low + count), count)
        state[:, :, 1:].scatter_(0, sources.expand_as(arrivals), arrivals)
        levels = state[:count].unbind(2)
        levels[0][..., 1:] = ends[:-1, :, low : low + count].permute(2, 1, 0)
        for before, level, step in zip(levels, levels[1:], steps, strict=False):
            level.addcmul_(before, step)
        for piece in state[:count].flatten(2).split(at_once(_PIECE)):
            found = piece.gather(2, places.expand(len(piece), order, -1))
            yield torch.hardshrink(found, NEGLIGIBLE, out=found) if fades else found
