"""The dense layout of the statistics."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from memip_torch.model.basis import decayed
from memip_torch.model.chunks import Chunk
from memip_torch.model.coordinates import Coordinates
from memip_torch.model.scan import in_lanes, scan_in_place
from memip_torch.model.statistics import NEGLIGIBLE, Statistics, baseline_values, sorted_by_type

_DEPTH_BITS = 4
_DEPTH = 1 << _DEPTH_BITS  # consecutive rows in a lane
_SLAB, _PIECE = 3 << 20, 1 << 18  # numbers that the CPU scans at once, and hands on at once


class DenseStatistics(Statistics):
    """Every entry, as `[P, n]`. For long sequences, where most types have occurred before most events."""

    def __init__(self, coordinates: Coordinates, targets: Tensor, matrix: Tensor) -> None:
        super().__init__(coordinates, targets)
        self.matrix, self._sizes = matrix, self.counts.tolist()
        self._columns, self._rows = matrix.split(self._sizes, 1), matrix.T.split(self._sizes)

    @classmethod
    def of_functions(
        cls, coordinates: Coordinates, targets: Tensor, baselines: Tensor, kernels: Iterable[Tensor]
    ) -> DenseStatistics:
        """From the basis functions' statistics: `baselines`, `[n, F]`, and `kernels`, `[source, K, n]`, in pieces."""
        matrix = baselines.new_empty(coordinates.size, len(targets))
        first, rest = coordinates.split(matrix.T)
        torch.mm(coordinates.to_baseline.T, baselines.T, out=first.T)
        rest = rest.permute(1, 2, 0)
        for piece in kernels:
            torch.bmm(coordinates.to_kernel.T.expand(len(piece), -1, -1), piece, out=rest[: len(piece)])
            rest = rest[len(piece) :]
        return cls(coordinates, targets, matrix)

    @classmethod
    def of(cls, chunk: Chunk, coordinates: Coordinates) -> DenseStatistics:
        targets, rows = sorted_by_type(chunk, chunk.types.masked_fill(~chunk.scored, chunk.num_types))
        count = int(chunk.scored.count_nonzero())
        targets, rows = targets[:count].long(), rows[:count]
        kernels = _states_before(chunk, coordinates.basis.rates, rows)
        return cls.of_functions(coordinates, targets, baseline_values(chunk, coordinates, rows), kernels)

    @property
    def nbytes(self) -> int:
        return self.matrix.nbytes + self.targets.nbytes

    def apply(self, x: Tensor, active: list[int]) -> Tensor:
        z = x.new_ones(len(self.targets))
        points, parts = x.unbind(), z.split(self._sizes)
        for _, target, _ in self._occupied(active):
            torch.mv(self._rows[target], points[target], out=parts[target])
        return z

    def apply_transposed(self, slopes: Tensor, active: list[int]) -> Tensor:
        total = slopes.new_zeros(len(self.spans), len(self.matrix))
        sums, parts = total.unbind(), slopes.split(self._sizes)
        for _, target, _ in self._occupied(active):
            torch.mv(self._columns[target], parts[target], out=sums[target])
        return total

    def add_blocks(self, baselines: Tensor, kernels: Tensor, curvatures: Tensor, active: list[int]) -> None:
        for place, target, span in self._occupied(active):
            first, rest = self.coordinates.split(self._rows[target])
            baselines[place].addmm_(first.T * curvatures[span], first)
            kernels[place].baddbmm_(rest.permute(1, 2, 0) * curvatures[span], rest.transpose(0, 1))

    def columns(self, target: int) -> Tensor:
        return self._columns[target]


def _states_before(chunk: Chunk, rates: Tensor, rows: Tensor) -> Iterator[Tensor]:
    """`[source, K, len(rows)]`, a few sources at a time: the decayed sums over the events strictly before `rows`.

    The chunk is dealt into lanes of consecutive rows. A short scan gives the state with which each lane opens, and
    from there all lanes advance together. That is more arithmetic than a scan within each type, but it needs no
    exponential for each entry, and is quicker.
    """
    types, order, lanes = chunk.num_types, len(rates), -(-len(chunk.times) // _DEPTH)

    def place_of(rows: Tensor) -> Tensor:
        return (rows & (_DEPTH - 1)).mul_(lanes).add_(rows >> _DEPTH_BITS)

    # All [K, depth, lane]: the share of a row's state that reaches the next row, and the next lane; the row's weight.
    gaps = chunk.times.diff().masked_fill_(chunk.opens_window[1:], torch.inf)
    onward = decayed(rates[:, None, None], in_lanes(gaps, _DEPTH, len(chunk.times)))
    remaining, weights = onward.flip(1).cumprod_(1).flip(1), torch.ones_like(onward)
    if chunk.state is not None:
        weights.flatten(1)[:, place_of(torch.arange(chunk.carried, device=rows.device))] = chunk.state.T
    kinds = in_lanes(chunk.types, _DEPTH, len(chunk.times)).expand_as(onward)
    ends = onward.new_zeros(order, types, lanes).scatter_add_(1, kinds, weights * remaining)
    ends = scan_in_place(remaining[:, :1].permute(2, 0, 1), ends.permute(2, 0, 1).contiguous())

    arrivals, steps = weights.mul_(onward)[None, :, :-1], onward.unbind(1)
    places = place_of(chunk.first_tied_row.index_select(0, rows))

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
            yield torch.hardshrink(found, NEGLIGIBLE, out=found)
