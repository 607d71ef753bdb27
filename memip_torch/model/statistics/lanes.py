"""A fast path to the decayed sums just before a chunk's events.

The events are dealt into `W` lanes of `L` consecutive rows. A short scan gives the state with which each lane opens,
and from there all lanes advance together. That is more arithmetic than a scan within each type, but it needs no
exponential for each entry, and what one step works on stays in the cache.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from memip_torch.model.basis import decayed
from memip_torch.model.history.chunks import Chunk
from memip_torch.model.history.past import Summed
from memip_torch.model.history.scan import in_lanes, scan_in_place
from memip_torch.model.statistics.base import NEGLIGIBLE

# A lane has 2^bits rows. More rows make the scan cheaper, but each takes its own calls, which few lanes don't repay.
_FEWEST_BITS, _MOST_BITS, _LANES = 3, 5, 1 << 12


def write_sums_before(chunk: Chunk, feature: Summed, rows: Tensor, mix: Tensor | None, out: Tensor) -> None:
    """Write to `out`, `[source, K', len(rows)]`, the sums over the events strictly before `rows`, times `mix`.

    `mix` is `[K, K']`, or None for the identity. If `out` has fewer digits, the result is rounded once, at the end.
    """
    if not len(rows):
        return
    rates, carried = feature.rates, chunk.carried
    count, leading = len(chunk.times) - carried, chunk.leading_sizes(feature)
    bits = min(max((count // _LANES).bit_length() - 1, _FEWEST_BITS), _MOST_BITS)
    lanes = partial(in_lanes, depth=1 << bits, count=count)
    gaps = chunk.times.diff(prepend=chunk.times[:1]).masked_fill_(chunk.opens_window, torch.inf)
    # All [L, K, W]: the share of the state that survives from the row before; where in it a row adds; what it adds.
    decays = decayed(rates[:, None], lanes(gaps[carried:])[:, None])
    width = decays.shape[2]
    cells = torch.arange(width, device=rows.device).add(lanes(chunk.types[carried:]), alpha=width)
    cells = cells[:, None].expand_as(decays)
    sizes = None if leading is None or len(leading) == carried else lanes(leading[carried:].T).transpose(0, 1)

    state = decays.new_zeros(len(rates), chunk.num_types, width)  # [K, source, W]
    if leading is not None and carried:
        state[:, chunk.types[:carried], 0] = leading[:carried].T
    least = _open_lanes(state, decays, cells, sizes).min()
    # A sum fades to nothing within a lane only over a long gap. Else it is enough that negligible openings are zero.
    fades = rows.device.type != "cpu" or bool(least < NEGLIGIBLE)

    table = out.new_empty(*out.shape[:2], len(decays), width)
    sizes = torch.ones_like(decays[0]).expand_as(decays) if sizes is None else sizes
    all_cells = state.flatten(1)
    mixed = state if mix is None else state.new_empty(mix.shape[1], *state.shape[1:])
    mix_now = _mixer(mix, all_cells, mixed.flatten(1))
    for entry, decay, cell, size in zip(table.permute(2, 1, 0, 3), decays[:, :, None], cells, sizes, strict=True):
        state.mul_(decay)
        if fades:
            torch.hardshrink(state, NEGLIGIBLE, out=state)
        mix_now()
        entry.copy_(mixed)
        all_cells.scatter_add_(1, cell, size)
    history = (chunk.first_tied_row.index_select(0, rows) if chunk.has_ties else rows) - carried
    places = (history >> bits).add_(history.bitwise_and_((1 << bits) - 1), alpha=width)
    flat = out.flatten(0, 1)
    torch.gather(table.view(len(flat), -1), 1, places.expand_as(flat), out=flat)


def _mixer(mix: Tensor | None, state: Tensor, out: Tensor) -> Callable[[], object]:
    """A function that writes the present `state`, `[K, m]`, times `mix` to `out`, `[K', m]`."""
    if mix is None:
        return lambda: None
    return partial(torch.mul if mix.numel() == 1 else torch.mm, mix.T.contiguous(), state, out=out)


def _open_lanes(state: Tensor, decays: Tensor, cells: Tensor, sizes: Tensor | None) -> Tensor:
    """Given the first lane's `state`, fill in the others'. Returns the share that outlasts each lane, `[K, W]`."""
    # What a lane's own rows leave at its end goes to the next lane, and the scan adds what is left of the earlier ones.
    lasting = torch.ones_like(decays[0])
    following, left, cells = state.flatten(1)[:, 1:], lasting[:, :-1], cells[..., :-1]
    for row in reversed(range(len(decays))):
        following.scatter_add_(1, cells[row], left if sizes is None else left * sizes[row, :, :-1])
        lasting.mul_(decays[row])
    scan_in_place(lasting.roll(1, 1).T[..., None], state.permute(2, 0, 1))
    torch.hardshrink(state, NEGLIGIBLE, out=state)
    return lasting
