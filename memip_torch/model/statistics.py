"""The paper's Algorithm 1: the statistics `A`, such that `z` at an event is its row of `A` times its target's `x`."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import pad

from memip_torch.events import Events
from memip_torch.model.basis import LOG2_E, decayed
from memip_torch.model.chunks import Chunk
from memip_torch.model.coordinates import Coordinates, join
from memip_torch.model.memory import large_empty
from memip_torch.model.scan import scan_in_place

LAYOUTS = ("auto", "dense", "sparse")
_NEGLIGIBLE = 70.0  # decay stops at exp(-70), so that products of statistics never turn subnormal, which is slow
_BAND = 1 << 17  # numbers, or sparse pairs, that are worked on at once, so that they stay in the cache


class Statistics(ABC):
    """`A`, `[n, P]`, for `n` events sorted by target. Methods have to be right only for the `active` targets."""

    def __init__(self, coordinates: Coordinates, targets: Tensor) -> None:
        self.coordinates, self.targets = coordinates, targets
        self.counts = torch.bincount(targets, minlength=coordinates.num_types)
        self.spans = [slice(*ends) for ends in pairwise([0, *self.counts.cumsum(0).tolist()])]

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    @abstractmethod
    def apply(self, x: Tensor, active: list[int]) -> Tensor:
        """`z`, `[n]`, from `x`, `[d, P]`."""

    @abstractmethod
    def apply_transposed(self, slopes: Tensor, active: list[int]) -> Tensor:
        """`[d, P]`: for each target, the sum of its rows of `A` weighted by `slopes`, `[n]`."""

    @abstractmethod
    def add_blocks(self, baselines: Tensor, kernels: Tensor, curvatures: Tensor, active: list[int]) -> None:
        """Add the diagonal blocks of `A' diag(curvatures) A` to `baselines`, `[a, F, F]`, and `[a, source, K, K]`."""

    @abstractmethod
    def columns(self, target: int) -> Tensor:
        """`[P, n_u]`: one target's rows of `A`, transposed."""

    def add_gram(self, total: Tensor, curvatures: Tensor, active: list[int]) -> None:
        """Add `A' diag(curvatures) A` of each active target to `total`, `[len(active), P, P]`."""
        for place, target, span in self._occupied(active):
            columns = self.columns(target)
            total[place].addmm_(columns * curvatures[span], columns.T)

    def total(self, terms: Tensor) -> Tensor:
        """`[d]`: the sum of `terms`, `[n]`, for each target."""
        return torch.segment_reduce(terms, "sum", lengths=self.counts, unsafe=True)

    def _occupied(self, active: list[int]) -> Iterator[tuple[int, int, slice]]:
        return ((place, u, span) for place, u in enumerate(active) if (span := self.spans[u]).stop > span.start)


class DenseStatistics(Statistics):
    """Every entry, as `[P, n]`. For long sequences, where most types have occurred before most events."""

    def __init__(self, coordinates: Coordinates, targets: Tensor, baselines: Tensor, kernels: Iterable[Tensor]) -> None:
        """From the basis functions' statistics: `baselines`, `[n, F]`, and `kernels`, `[source, K, n]`, in pieces."""
        super().__init__(coordinates, targets)
        self.matrix = large_empty(baselines, coordinates.size, len(targets))
        first, rest = coordinates.split(self.matrix.T)
        torch.mm(coordinates.to_baseline.T, baselines.T, out=first.T)
        rest = rest.permute(1, 2, 0)
        for piece in kernels:
            torch.bmm(coordinates.to_kernel.T.expand(len(piece), -1, -1), piece, out=rest[: len(piece)])
            rest = rest[len(piece) :]
        self._columns = [self.matrix[:, span] for span in self.spans]

    @classmethod
    def of(cls, chunk: Chunk, coordinates: Coordinates) -> DenseStatistics:
        rates, types = coordinates.basis.rates, chunk.num_types
        by_type, sums = _running_sums(chunk, rates)
        rows = by_type.masked_select(chunk.scored.index_select(0, by_type))
        times, history = chunk.times.index_select(0, rows), chunk.first_tied_row.index_select(0, rows)
        opening = chunk.first_row.index_select(0, rows) if len(chunk.since) > 1 else None
        # Numbered from 1 in the order of `by_type`, a source's latest event is its count so far, plus an offset.
        counts = torch.zeros(types, len(by_type) + 1, dtype=torch.int32, device=rows.device)
        counts[:, 1:].scatter_(0, chunk.types[None], 1)
        counts.cumsum_(1)
        offsets = counts[:, -1:].cumsum(0) - counts[:, -1:]
        sums, earlier = pad(sums, (1, 0)), pad(chunk.times.index_select(0, by_type), (1, 0))
        exponents = -LOG2_E * rates[:, None]

        def statistics(counts: Tensor, offsets: Tensor) -> Tensor:
            width = len(counts)
            seen = counts.gather(1, history.expand(width, -1))
            exists = seen > (0 if opening is None else counts.gather(1, opening.expand(width, -1)))
            latest = (offsets + seen).mul_(exists)  # 0 stands for none
            lags = earlier.expand(width, -1).gather(1, latest).sub_(times).abs_()
            decays = (lags[:, None] * exponents).clamp_min_(-_NEGLIGIBLE * LOG2_E).exp2_()
            return decays.mul_(sums.expand(width, -1, -1).gather(2, latest[:, None].expand(-1, len(rates), -1)))

        step = max(_BAND // (len(rates) * len(rows) + 1), 1) if rows.device.type == "cpu" else types
        pieces = map(statistics, counts.split(step), offsets.split(step))
        return cls(coordinates, chunk.types.index_select(0, rows), _baselines(chunk, coordinates, rows), pieces)

    @property
    def nbytes(self) -> int:
        return self.matrix.nbytes + self.targets.nbytes

    def apply(self, x: Tensor, active: list[int]) -> Tensor:
        z = x.new_ones(len(self.targets))
        for _, target, span in self._occupied(active):
            z[span] = x[target] @ self._columns[target]
        return z

    def apply_transposed(self, slopes: Tensor, active: list[int]) -> Tensor:
        total = slopes.new_zeros(len(self.spans), len(self.matrix))
        for _, target, span in self._occupied(active):
            torch.mv(self._columns[target], slopes[span], out=total[target])
        return total

    def add_blocks(self, baselines: Tensor, kernels: Tensor, curvatures: Tensor, active: list[int]) -> None:
        for place, target, span in self._occupied(active):
            first, rest = self.coordinates.split(self._columns[target].T)
            baselines[place].addmm_(first.T * curvatures[span], first)
            kernels[place].baddbmm_(rest.permute(1, 2, 0) * curvatures[span], rest.transpose(0, 1))

    def columns(self, target: int) -> Tensor:
        return self._columns[target]


class SparseStatistics(Statistics):
    """Only the `m` pairs of an event and a source seen before it, sorted by edge. For short sequences of many types."""

    def __init__(self, chunk: Chunk, coordinates: Coordinates) -> None:
        rates, types, order = coordinates.basis.rates, chunk.num_types, coordinates.order
        by_type, sums = _running_sums(chunk, rates)
        rows = by_type[chunk.scored[by_type]]
        super().__init__(coordinates, chunk.types[rows])
        self.baselines = _baselines(chunk, coordinates, rows) @ coordinates.to_baseline  # [n, F]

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
        self.values = large_empty(sums, len(sources), order)
        sums, times = sums.T.contiguous(), chunk.times[by_type]
        for part, source, event in zip(*(x.split(1 << 15) for x in (self.values, sources, events)), strict=True):
            lags = (chunk.times[event] - times[source])[:, None].minimum(_NEGLIGIBLE / rates)
            torch.mm(sums.index_select(0, source) * decayed(rates, lags), coordinates.to_kernel, out=part)

        # Indices for the sparse kernels of torch, which are several times faster than gathers and scatters.
        index = torch.int32 if max(self.values.numel(), types * types * order) < 2**31 else torch.int64
        self._edge_starts = torch.searchsorted(self.edges, torch.arange(types**2 + 1, device=rows.device)).to(index)
        self._starts = self._edge_starts[::types].tolist()  # of each target's pairs
        self._columns = self.edges.to(index)[:, None] * order + torch.arange(order, dtype=index, device=rows.device)
        widest = max(_BAND, *(high - low for low, high in pairwise(self._starts)))
        self._numbers = torch.arange(min(widest, len(sources)) + 1, dtype=index, device=rows.device)
        self._row_starts = self._numbers * order

    @property
    def nbytes(self) -> int:
        parts = self.baselines, self.targets, self.edges, self.events, self.values, self._columns, self._edge_starts
        return sum(part.nbytes for part in parts)

    def apply(self, x: Tensor, active: list[int]) -> Tensor:
        baselines, kernels = self.coordinates.split(x)
        z, weights = x.new_ones(len(self.targets)), kernels.flatten()
        for _, _, rows, pairs in self._bands(active):
            z[rows] = torch.linalg.vecdot(baselines.index_select(0, self.targets[rows]), self.baselines[rows])
            starts = self._row_starts[: pairs.stop - pairs.start + 1]
            by_pair = _csr(starts, self._columns[pairs].flatten(), self.values[pairs].flatten(), len(weights))
            z.scatter_add_(0, self.events[pairs], by_pair @ weights)
        return z

    def apply_transposed(self, slopes: Tensor, active: list[int]) -> Tensor:
        total = slopes.new_zeros(len(self.spans), self.coordinates.size)
        baselines, kernels = self.coordinates.split(total)
        for _, targets, rows, pairs in self._bands(active):
            baselines[targets] = self._sum_by_target(targets, slopes[rows], self.baselines[rows])
            kernels[targets] = self._sum_by_edge(
                targets, slopes.index_select(0, self.events[pairs]), self.values[pairs]
            )
        return total

    def add_blocks(self, baselines: Tensor, kernels: Tensor, curvatures: Tensor, active: list[int]) -> None:
        for places, targets, rows, pairs in self._bands(active):
            for k, function in enumerate(self.baselines[rows].T):
                baselines[places, k] += self._sum_by_target(targets, curvatures[rows] * function, self.baselines[rows])
            of_pairs = curvatures.index_select(0, self.events[pairs])
            for k, function in enumerate(self.values[pairs].T):
                kernels[places, :, k] += self._sum_by_edge(targets, of_pairs * function, self.values[pairs])

    def columns(self, target: int) -> Tensor:
        span, pairs = self.spans[target], slice(*self._starts[target : target + 2])
        kernels = self.values.new_zeros(span.stop - span.start, len(self.spans), self.coordinates.order)
        kernels[self.events[pairs] - span.start, self.edges[pairs] % len(self.spans)] = self.values[pairs]
        return join(self.baselines[span], kernels).T

    def _bands(self, active: list[int]) -> Iterator[tuple[slice, slice, slice, slice]]:
        """Runs of active targets that fit the cache: their places in `active`, the targets, their rows and pairs."""
        first = 0
        for after in range(1, len(active) + 1):
            low, high = active[first], active[after - 1] + 1
            if after == len(active) or active[after] != high or self._starts[high + 1] - self._starts[low] > _BAND:
                rows = slice(self.spans[low].start, self.spans[high - 1].stop)
                yield slice(first, after), slice(low, high), rows, slice(self._starts[low], self._starts[high])
                first = after

    def _sum_by_target(self, targets: slice, weights: Tensor, values: Tensor) -> Tensor:
        starts = pad(self.counts[targets].cumsum(0), (1, 0))
        return _csr(starts, torch.arange(len(weights), device=starts.device), weights, len(weights)) @ values

    def _sum_by_edge(self, targets: slice, weights: Tensor, values: Tensor) -> Tensor:
        types = len(self.spans)
        starts = self._edge_starts[targets.start * types : targets.stop * types + 1] - self._starts[targets.start]
        return (_csr(starts, self._numbers[: len(weights)], weights, len(weights)) @ values).unflatten(0, (-1, types))


def sources_per_event(events: Events) -> float:
    """An upper bound on the mean number of types that have occurred before an event: what the sparse layout stores."""
    lengths = torch.bincount(events.sequences).double()
    growing = lengths.clamp_max(events.num_types)
    return float((growing * (growing - 1) / 2 + (lengths - growing) * events.num_types).sum()) / max(len(events), 1)


def choose_layout(events: Events, asked: str = "auto") -> str:
    """A sparse entry costs about five dense ones."""
    if asked != "auto":
        return asked
    return "sparse" if 5 * (sources_per_event(events) + 1) < events.num_types else "dense"


@torch.no_grad()
def build_statistics(chunk: Chunk, coordinates: Coordinates, layout: str) -> Statistics:
    return SparseStatistics(chunk, coordinates) if layout == "sparse" else DenseStatistics.of(chunk, coordinates)


def _running_sums(chunk: Chunk, rates: Tensor) -> tuple[Tensor, Tensor]:
    """The rows sorted by type, and in that order `R_j = 1 + exp(-r * gap) R_{j-1}` within (window, type), `[K, n]`."""
    types, by_type = chunk.types.to(torch.int16 if chunk.num_types < 2**15 else torch.int32).sort(stable=True)
    times, windows = chunk.times.index_select(0, by_type), chunk.windows.index_select(0, by_type)
    follows = (types == types.roll(1)) & (windows == windows.roll(1))
    decay = decayed(rates[:, None], (times - times.roll(1)).abs_()).mul_(follows)
    sums = torch.ones_like(decay) if chunk.weights is None else chunk.weights.index_select(0, by_type).T.contiguous()
    return by_type, scan_in_place(decay.T, sums.T).T


def _baselines(chunk: Chunk, coordinates: Coordinates, rows: Tensor) -> Tensor:
    times, origins = chunk.times.index_select(0, rows), chunk.origin
    origins = origins.index_select(0, chunk.windows.index_select(0, rows)) if len(origins) > 1 else origins
    return coordinates.basis.baselines(times - origins, times)


def _csr(starts: Tensor, columns: Tensor, values: Tensor, width: int) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        shape = len(starts) - 1, width
        return torch.sparse_csr_tensor(starts, columns, values, shape, device=values.device, check_invariants=False)
