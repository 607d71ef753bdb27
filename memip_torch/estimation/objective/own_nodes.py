"""Nodes for many types: each target gets its own, just after the events of the few sources that it listens to."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from memip_torch._arrays import sorting_order
from memip_torch.estimation.objective.curvature import Points
from memip_torch.estimation.objective.design import Design
from memip_torch.estimation.objective.nodes import GOLDEN, Nodes
from memip_torch.events import intervals
from memip_torch.model.features.screened import ScreenedExcitation
from memip_torch.model.history.chunks import Chunk, ChunkPlan
from memip_torch.model.history.stretches import pieces
from memip_torch.model.statistics.base import Statistics, sorted_by_type
from memip_torch.model.statistics.dense import DenseStatistics

_EVEN_PER_EVENT = 0.5  # nodes of a target that are spread evenly in time, for each of its events
_PER_EDGE = 160  # nodes under the exponentials of each edge, and as many spread evenly at least


@dataclass(eq=False)
class OwnNodes(Nodes):
    """Each moment serves one target, so that `z`, `targets` and `weights` are all `[q]`."""

    statistics: Statistics
    active: list[int]  # the targets for which the results have to be right

    @property
    def nbytes(self) -> int:
        return self.statistics.nbytes + self.weights.nbytes

    def of(self, targets: Tensor) -> OwnNodes:
        return replace(self, active=targets.tolist())

    def apply(self, x: Tensor) -> Tensor:
        return self.statistics.apply(x, self.active)

    def apply_transposed(self, slopes: Tensor) -> Tensor:
        return self.statistics.apply_transposed(slopes, self.active)

    def total(self, terms: Tensor) -> Tensor:
        return self.statistics.total(terms)

    def points(self, curvatures: Tensor) -> Iterator[Points]:
        yield self.statistics, curvatures


class OwnSample:
    """The nodes are drawn from a linear intensity, whose value at each is a product with its own statistics.

    They join the events as scored rows of size zero, so that the chunks build their statistics as any others'.
    """

    def __init__(self, design: Design, feature: ScreenedExcitation) -> None:
        events, rates, sources = design.events, feature.rates, feature.chosen
        self._design = design
        lengths, phase = events.end - events.since, design.protocols.seed % 1_000_003 * GOLDEN

        evenly = (_EVEN_PER_EVENT * design.counts + _PER_EDGE).round()
        target, place = pieces(evenly.long())
        shares = (place + (GOLDEN * place.double() + phase).frac()) / evenly[target]
        places, ends = shares * lengths.sum(), lengths.cumsum(0)
        windows = torch.searchsorted(ends, places).clamp_max(len(ends) - 1)
        spread = target, windows, events.end[windows] - (ends[windows] - places)

        counts, by_type = events.counts(), events.types.argsort(stable=True)
        per_rate = math.ceil(_PER_EDGE / len(rates))
        drawn = per_rate * (feature.listens & (counts[sources] > 0)).to(lengths.dtype)
        cell, place = pieces(drawn[..., None].expand(-1, -1, len(rates)).flatten().long())
        shares = (place.double() + 0.5) / per_rate
        source = sources.flatten()[cell // len(rates)]
        turns = GOLDEN * (place + per_rate * (cell % len(rates)) + 1).double() + phase
        rank = (turns.frac() * counts[source]).long()
        parent = by_type[(counts.cumsum(0) - counts)[source] + rank]
        lags = -(-shares).log1p() / rates[cell % len(rates)]  # even quantiles, which err least
        following = cell // (len(rates) * sources.shape[1]), events.sequences[parent], events.times[parent] + lags
        self._constant = evenly / lengths.sum()
        self._kernels = (drawn / counts[sources].clamp_min(1))[..., None] * rates

        types, windows, times = (torch.cat(pair) for pair in zip(spread, following, strict=True))
        if (tick := design.protocols.tick) is not None:  # a node stands for the tick in which it would be recorded
            times = _next_ticks(times, events.times[0], tick)
        inside = (times >= events.since[windows]) & (times <= events.end[windows])
        if events.gaps is not None:
            inside &= ~intervals.inside(events.gaps, times)
        real = events.types, events.sequences, events.times
        types, windows, times = (torch.cat([x, y[inside]]) for x, y in zip(real, (types, windows, times), strict=True))
        order = sorting_order(windows, times)
        order = torch.arange(len(times), device=times.device) if order is None else order
        marks = None if events.marks is None else events.marks[order.clamp_max(len(events) - 1)]
        mixed = replace(events, times=times[order], types=types[order], sequences=windows[order], marks=marks)
        is_node = order >= len(events)
        size = design.dense_chunk * len(order) / int(is_node.sum())
        self.plans: list[ChunkPlan] = design.description.plan_chunks(mixed, size, is_node, (~is_node).to(times.dtype))

    def nodes(self, chunk: Chunk) -> OwnNodes:
        design = self._design
        statistics = DenseStatistics.of(chunk, design.at_events)
        others = [self._kernels.new_zeros(chunk.num_types, *f.shape) for f in design.coordinates.features[:-1]]
        proposal = design.coordinates.point([*others, self._kernels])
        everyone = list(range(chunk.num_types))
        density = statistics.apply(proposal, everyone) + self._constant[statistics.targets]
        weights = 1 / density
        if (rhythm := design.description.rhythm) is not None:
            rows = sorted_by_type(chunk, chunk.types.masked_fill(~chunk.scored, chunk.num_types))[1][: len(weights)]
            weights *= rhythm.exposure[rhythm.calendar.bins(chunk.times[rows])]
        return OwnNodes(statistics.targets, weights, statistics, everyone)


def _next_ticks(times: Tensor, origin: Tensor, tick: float) -> Tensor:
    """A hair before the next tick, so that rounding can't put an event of that tick in the node's history."""
    return origin + (((times - origin) / tick).ceil() - 0.01) * tick
