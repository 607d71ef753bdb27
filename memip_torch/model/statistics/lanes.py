"""A fast path to the decayed sums just before a chunk's events.

The events are dealt into `W` lanes of `L` consecutive rows. A short scan gives the state with which each lane opens,
and from there all lanes advance together. That is more arithmetic than a scan within each type, but it needs no
exponential for each entry, and what one step works on stays in the cache.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from memip_torch.model.basis import decayed
from memip_torch.model.history.chunks import Chunk
from memip_torch.model.history.past import Summed
from memip_torch.model.history.scan import in_lanes, scan_in_place
from memip_torch.model.statistics.base import NEGLIGIBLE

_DEPTH_BITS = 4
_DEPTH = 1 << _DEPTH_BITS  # rows in a lane: enough to make the scan cheap beside the rest


def write_sums_before(chunk: Chunk, feature: Summed, rows: Tensor, mix: Tensor | None, out: Tensor) -> None:
    """Write to `out`, `[source, K', len(rows)]`, the sums over the events strictly before `rows`, times `mix`.

    `mix` is `[K, K']`, or None for the identity. If `out` has fewer digits, the result is rounded once, at the end.
    """
    if not len(rows):
        return
    rates, carried = feature.rates, chunk.carried
    count, leading = len(chunk.times) - carried, chunk.leading_sizes(feature)
    gaps = chunk.times.diff(prepend=chunk.times[:1]).masked_fill_(chunk.opens_window, torch.inf)
    # All [L, K, W]: the share of the state that survives from the row before; the row's type; what it adds.
    decays = decayed(rates[:, None], in_lanes(gaps[carried:], _DEPTH, count)[:, None])
    kinds = in_lanes(chunk.types[carried:], _DEPTH, count)[:, None].expand_as(decays)
    sizes = None
    if leading is not None and len(leading) > carried:
        sizes = in_lanes(leading[carried:].T, _DEPTH, count).transpose(0, 1)

    state = decays.new_zeros(chunk.num_types, *decays.shape[1:])  # [source, K, W]
    if leading is not None and carried:
        state[chunk.types[:carried], :, 0] = leading[:carried]
    least = _open_lanes(state, decays, kinds, sizes).min()
    # A sum fades to nothing within a lane only over a long gap. Else it is enough that the openings are rounded.
    fades = rows.device.type != "cpu" or bool(least < NEGLIGIBLE)

    table = out.new_empty(*out.shape[:2], _DEPTH, state.shape[2])
    sizes = decays.new_ones(()).expand_as(decays) if sizes is None else sizes
    write = _writer(state, mix)
    for entry, decay, kind, size in zip(table.unbind(2), decays, kinds[:, None], sizes[:, None], strict=True):
        state.mul_(decay)
        if fades:
            torch.hardshrink(state, NEGLIGIBLE, out=state)
        write(entry)
        state.scatter_add_(0, kind, size)
    history = (chunk.first_tied_row.index_select(0, rows) if chunk.has_ties else rows) - carried
    places = (history & (_DEPTH - 1)).mul_(state.shape[2]).add_(history >> _DEPTH_BITS)
    flat = out.flatten(0, 1)
    torch.gather(table.view(len(flat), -1), 1, places.expand_as(flat), out=flat)


def _writer(state: Tensor, mix: Tensor | None) -> Callable[[Tensor], Tensor]:
    """A function that writes the present `state`, `[source, K, W]`, times `mix` to its argument."""
    if mix is None:
        return lambda entry: entry.copy_(state)
    if mix.numel() == 1:
        return lambda entry: torch.mul(state, mix, out=entry)
    matrices = mix.T.expand(len(state), -1, -1).contiguous()
    mixed = state.new_empty(len(state), mix.shape[1], state.shape[2])
    return lambda entry: entry.copy_(torch.bmm(matrices, state, out=mixed))


def _open_lanes(state: Tensor, decays: Tensor, kinds: Tensor, sizes: Tensor | None) -> Tensor:
    """Given the first lane's `state`, fill in the others'. Returns the share that outlasts each lane, `[K, W]`."""
    # What a lane's own rows leave at its end goes to the next lane, and the scan adds what is left of the earlier ones.
    lasting = torch.ones_like(decays[0])
    following, left = state[..., 1:], lasting[None, :, :-1]
    for row in reversed(range(_DEPTH)):
        following.scatter_add_(0, kinds[row, None, :, :-1], left if sizes is None else left * sizes[row, :, :-1])
        lasting.mul_(decays[row])
    scan_in_place(lasting.roll(1, 1).T[:, None], state.permute(2, 0, 1))
    torch.hardshrink(state, NEGLIGIBLE, out=state)
    return lasting
