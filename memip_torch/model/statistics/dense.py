"""The dense layout of the statistics."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, partial

import torch
from torch import Tensor

from memip_torch.model.basis import decayed
from memip_torch.model.coordinates import Coordinates, Frame
from memip_torch.model.features.baseline import Baseline
from memip_torch.model.features.excitation import Excitation
from memip_torch.model.features.marks import Marks
from memip_torch.model.history.chunks import Chunk
from memip_torch.model.history.past import Summed
from memip_torch.model.history.scan import in_lanes, scan_in_place
from memip_torch.model.history.stretches import Stretches
from memip_torch.model.statistics.base import NEGLIGIBLE, Statistics, Terms, sorted_by_type

# A lane has 2^bits rows. More rows make the scan cheaper, but each takes its own calls, which few lanes don't repay.
_FEWEST_BITS, _MOST_BITS, _LANES = 3, 5, 1 << 12


class DenseStatistics(Statistics):
    """Every entry, as `[P, n]`. For long sequences, where most types have occurred before most events."""

    def __init__(self, coordinates: Coordinates, targets: Tensor, matrix: Tensor) -> None:
        super().__init__(coordinates, targets)
        self.matrix = matrix
        self._columns = matrix.split(self.sizes, 1)
        self._rows = matrix.T.split(self.sizes)

    @classmethod
    def at(cls, moments: Stretches, targets: Tensor, coordinates: Coordinates) -> DenseStatistics:
        """At any moments, which are sorted by their `targets`."""
        return cls(coordinates, targets, statistics_at(moments, coordinates, targets))

    @classmethod
    def of(cls, chunk: Chunk, coordinates: Coordinates, dtype: torch.dtype = torch.float64) -> DenseStatistics:
        """At the chunk's scored events. They are worked out in float64, and stored as `dtype`."""
        targets, rows = sorted_by_type(chunk, chunk.types, chunk.scored)
        count = int(chunk.scored.count_nonzero())
        targets = targets[:count].long()
        rows = rows[:count]
        moments = cache(lambda: Stretches.before_events(chunk, rows))
        matrix = chunk.times.new_empty(coordinates.size, count, dtype=dtype)
        for frame, part in zip(coordinates.frames, coordinates.split(matrix.T), strict=True):
            feature = frame.feature
            if type(feature) is Excitation or type(feature) is Marks:
                write_sums_before(chunk, feature, rows, frame.to_weights, part.permute(1, 2, 0))
            elif type(feature) is Baseline and not feature.rates.any():
                part.copy_(frame.matrices(chunk.times)[0].sum(0))
            else:
                _fill(part, frame, feature.statistics(moments(), targets))
        return cls(coordinates, targets, matrix)

    @property
    def nbytes(self) -> int:
        return self.matrix.nbytes + self.targets.nbytes

    def apply(self, x: Tensor, active: list[int]) -> Tensor:
        z = self.matrix.new_ones(len(self.targets))
        points = x.to(z.dtype).unbind()
        parts = z.split(self.sizes)
        for _, target, _ in self._occupied(active):
            torch.mv(self._rows[target], points[target], out=parts[target])
        return z.to(x.dtype)

    def apply_transposed(self, slopes: Tensor, active: list[int]) -> Tensor:
        total = self.matrix.new_zeros(len(self.spans), len(self.matrix))
        sums = total.unbind()
        parts = slopes.to(total.dtype).split(self.sizes)
        for _, target, _ in self._occupied(active):
            torch.mv(self._columns[target], parts[target], out=sums[target])
        return total.to(slopes.dtype)

    def sum_terms(self, terms: Terms, x: Tensor, active: list[int]) -> tuple[Tensor, Tensor]:
        if not self._has_long_runs and not self._are_few(active):
            return super().sum_terms(terms, x, active)
        # A target at a time, so that its rows are still in the cache for the second product.
        totals = torch.zeros_like(x[:, 0])
        gradient = self.matrix.new_zeros(x.shape)
        points = x.to(gradient.dtype).unbind()
        sums, gradients = totals.unbind(), gradient.unbind()
        for _, target, span in self._occupied(active):
            values, slopes = terms(self._rows[target].mv(points[target]).double(), self.targets[span][:1])
            torch.mv(self._columns[target], slopes.to(gradient.dtype), out=gradients[target])
            torch.sum(values, 0, out=sums[target])
        return totals, gradient.to(x.dtype)

    def add_blocks(self, blocks: Sequence[Tensor], curvatures: Tensor, active: list[int]) -> None:
        for place, target, span in self._occupied(active):
            for block, part in zip(
                blocks, self.coordinates.split(self._rows[target].to(curvatures.dtype)), strict=False
            ):
                block[place].baddbmm_(part.permute(1, 2, 0) * curvatures[span], part.transpose(0, 1))

    def columns(self, target: int) -> Tensor:
        return self._columns[target]

    def columns_at(self, rows: Tensor | slice, size: int | None = None) -> Tensor:
        matrix = self.matrix[:size]
        return matrix[:, rows] if isinstance(rows, slice) else matrix.gather(1, rows.expand(len(matrix), -1))


def statistics_at(moments: Stretches, coordinates: Coordinates, targets: Tensor | None = None) -> Tensor:
    """`[P, n]`: the general path, for any features at any moments."""
    matrix = moments.begin.new_empty(coordinates.size, len(moments))
    for frame, part in zip(coordinates.frames, coordinates.split(matrix.T), strict=True):
        _fill(part, frame, frame.feature.statistics(moments, targets))
    return matrix


def _fill(part: Tensor, frame: Frame, of_weights: Tensor) -> None:
    """Write statistics of the weights, `[rows, W, n]`, to a feature's `part`, `[n, rows, W']`."""
    out = part.permute(1, 2, 0)
    of_weights = torch.hardshrink(of_weights, NEGLIGIBLE)
    if frame.to_weights is None:
        out.copy_(of_weights)
    elif frame.to_weights.numel() == 1:
        torch.mul(of_weights, frame.to_weights, out=out)
    elif out.dtype == of_weights.dtype:
        torch.bmm(frame.to_weights.T.expand(len(out), -1, -1), of_weights, out=out)
    else:
        out.copy_(frame.to_weights.T @ of_weights)


def write_sums_before(chunk: Chunk, feature: Summed, rows: Tensor, mix: Tensor | None, out: Tensor) -> None:
    """Write to `out`, `[source, K', len(rows)]`, the sums over the events strictly before `rows`, times `mix`.

    `mix` is `[K, K']`, or None for the identity. If `out` has fewer digits, the result is rounded once, at the end.

    This is a fast path. The events are dealt into `W` lanes of `L` consecutive rows. A short scan gives the state with
    which each lane opens, and from there all lanes advance together. That is more arithmetic than a scan within each
    type, but it needs no exponential for each entry, and what one step works on stays in the cache.
    """
    if not len(rows):
        return
    rates, carried = feature.rates, chunk.carried
    count = len(chunk.times) - carried
    leading = chunk.leading_sizes(feature)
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
    following = state.flatten(1)[:, 1:]
    left = lasting[:, :-1]
    cells = cells[..., :-1]
    for row in reversed(range(len(decays))):
        following.scatter_add_(1, cells[row], left if sizes is None else left * sizes[row, :, :-1])
        lasting.mul_(decays[row])
    scan_in_place(lasting.roll(1, 1).T[..., None], state.permute(2, 0, 1))
    torch.hardshrink(state, NEGLIGIBLE, out=state)
    return lasting
