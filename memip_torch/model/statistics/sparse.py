"""The sparse layout of the statistics."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import pairwise

import torch
from torch import Tensor

from memip_torch.model.basis import decayed
from memip_torch.model.coordinates import Coordinates
from memip_torch.model.features.excitation import Excitation
from memip_torch.model.history.chunks import Chunk
from memip_torch.model.history.scan import running_sums
from memip_torch.model.history.stretches import Stretches
from memip_torch.model.memory import numbers_at_once
from memip_torch.model.statistics.base import NEGLIGIBLE, Statistics, sorted_by_type
from memip_torch.model.statistics.dense import DenseStatistics
from memip_torch.model.statistics.tiled import for_device

_BAND = 1 << 18  # pairs that are worked on at once, so that they stay in the cache


class SparseStatistics(Statistics):
    """For short sequences of many types: the excitation only has the `m` pairs of an event and a source seen before it.

    They are sorted by edge. The other features' statistics are dense.
    """

    def __init__(self, chunk: Chunk, coordinates: Coordinates) -> None:
        *others, kernels = coordinates.frames
        assert isinstance(kernels.feature, Excitation)
        rates, types = kernels.feature.rates, chunk.num_types
        order = kernels.shape[1]
        kinds, by_type = sorted_by_type(chunk, chunk.types)
        sums = running_sums(rates, chunk.times, chunk.windows, chunk.sizes(kernels.feature), kinds, by_type)
        rows = by_type[chunk.scored[by_type]]
        super().__init__(coordinates, chunk.types[rows])
        moments = Stretches.before_events(chunk, rows)
        self._others = for_device(DenseStatistics.at(moments, self.targets, Coordinates(tuple(others), types)))
        self._num_others = self._others.coordinates.size

        # A row is its type's latest from when its time has passed until that of the next such row has.
        scored = chunk.scored.nonzero()[:, 0]
        begin = torch.searchsorted(chunk.first_tied_row[scored], by_type, right=True)
        window_end = torch.searchsorted(chunk.windows[scored], chunk.windows[by_type], right=True)
        last_of_type = chunk.types[by_type].diff(append=by_type.new_full((1,), types)) != 0
        lengths = torch.where(last_of_type, window_end, begin.roll(-1).minimum(window_end)) - begin
        sources = torch.repeat_interleave(lengths)
        events = scored[torch.arange(len(sources), device=rows.device) + (begin + lengths - lengths.cumsum(0))[sources]]
        targets, by_edge = chunk.types[events].int().sort(stable=True)
        sources, events = sources[by_edge], events[by_edge]
        self.edges = targets.long() * types + chunk.types[by_type][sources]  # [m]
        places = torch.empty_like(by_type).index_copy_(0, rows, torch.arange(len(rows), device=rows.device))
        self.events = places[events]  # [m]
        self.values = sums.new_empty(len(sources), order)
        step = max(numbers_at_once(rows.device, cached=True) // order, 1)
        times = chunk.times[by_type]
        to_weights = kernels.matrices(rates)[0]
        for part, source, event in zip(*(x.split(step) for x in (self.values, sources, events)), strict=True):
            lags = (chunk.times[event] - times[source])[:, None].minimum(-math.log(NEGLIGIBLE) / rates)
            torch.mm(sums.index_select(0, source) * decayed(rates, lags), to_weights, out=part)

        # Indices for the sparse kernels of torch, which are several times faster than gathers and scatters.
        index = torch.int32 if max(self.values.numel(), types * types * order) < 2**31 else torch.int64
        self._edge_starts = torch.searchsorted(self.edges, torch.arange(types**2 + 1, device=rows.device)).to(index)
        self._starts = self._edge_starts[::types].tolist()  # of each target's pairs
        self._columns = self.edges.to(index)[:, None] * order + torch.arange(order, dtype=index, device=rows.device)
        self._in_bands = rows.device.type == "cpu"
        widest = max(_BAND if self._in_bands else len(sources), *(high - low for low, high in pairwise(self._starts)))
        self._numbers = torch.arange(min(widest, len(sources)) + 1, dtype=index, device=rows.device)
        self._row_starts = self._numbers * order

    @property
    def nbytes(self) -> int:
        parts = self._others, self.edges, self.events, self.values, self._columns, self._edge_starts
        return sum(part.nbytes for part in parts)

    def apply(self, x: Tensor, active: list[int]) -> Tensor:
        z = self._others.apply(x[:, : self._num_others], active)
        weights = x[:, self._num_others :].flatten()
        for _, _, pairs in self._bands(active):
            starts = self._row_starts[: pairs.stop - pairs.start + 1]
            by_pair = _csr(starts, self._columns[pairs].flatten(), self.values[pairs].flatten(), len(weights))
            z.scatter_add_(0, self.events[pairs], by_pair @ weights)
        return z

    def apply_transposed(self, slopes: Tensor, active: list[int]) -> Tensor:
        total = slopes.new_zeros(len(self.spans), self.coordinates.size)
        total[:, : self._num_others] = self._others.apply_transposed(slopes, active)
        kernels = self.coordinates.split(total)[-1]
        for _, targets, pairs in self._bands(active):
            kernels[targets] = self._sum_by_edge(
                targets, slopes.index_select(0, self.events[pairs]), self.values[pairs]
            )
        return total

    def add_blocks(self, blocks: Sequence[Tensor], curvatures: Tensor, active: list[int]) -> None:
        if not self._in_bands and len(active) < len(self.spans):
            whole = [block.new_zeros(len(self.spans), *block.shape[1:]) for block in blocks]
            self.add_blocks(whole, curvatures, list(range(len(self.spans))))
            for block, sums in zip(blocks, whole, strict=True):
                block += sums[active]
            return
        self._others.add_blocks(blocks[:-1], curvatures, active)
        for places, targets, pairs in self._bands(active):
            of_pairs = curvatures.index_select(0, self.events[pairs])
            for k, function in enumerate(self.values[pairs].T):
                blocks[-1][places, :, k] += self._sum_by_edge(targets, of_pairs * function, self.values[pairs])

    def columns(self, target: int) -> Tensor:
        span = self.spans[target]
        pairs = slice(*self._starts[target : target + 2])
        kernels = self.values.new_zeros(span.stop - span.start, len(self.spans), self.values.shape[1])
        kernels[self.events[pairs] - span.start, self.edges[pairs] % len(self.spans)] = self.values[pairs]
        return torch.cat([self._others.columns(target).T, kernels.flatten(1)], 1).T

    def _bands(self, active: list[int]) -> Iterator[tuple[slice, slice, slice]]:
        """Runs of active targets that fit the cache: their places in `active`, the targets, and their pairs."""
        if not self._in_bands:  # a GPU takes all at once
            yield slice(None), slice(0, len(self.spans)), slice(0, len(self.edges))
            return
        first = 0
        for after in range(1, len(active) + 1):
            low = active[first]
            high = active[after - 1] + 1
            if after == len(active) or active[after] != high or self._starts[high + 1] - self._starts[low] > _BAND:
                yield slice(first, after), slice(low, high), slice(self._starts[low], self._starts[high])
                first = after

    def _sum_by_edge(self, targets: slice, weights: Tensor, values: Tensor) -> Tensor:
        types = len(self.spans)
        starts = self._edge_starts[targets.start * types : targets.stop * types + 1] - self._starts[targets.start]
        return (_csr(starts, self._numbers[: len(weights)], weights, len(weights)) @ values).unflatten(0, (-1, types))


def _csr(starts: Tensor, columns: Tensor, values: Tensor, width: int) -> Tensor:
    _spend_beta_warning()
    shape = len(starts) - 1, width
    return torch.sparse_csr_tensor(starts, columns, values, shape, device=values.device, check_invariants=False)


@cache
def _spend_beta_warning() -> None:
    """Torch warns once in a process. A filter around every product would make users' once-only warnings repeat."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        torch.zeros(1, 1, device="cpu").to_sparse_csr()
