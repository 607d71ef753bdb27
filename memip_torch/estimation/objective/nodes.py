"""Quadrature nodes: weighted moments that stand in for the time at risk. They depend on the events and the seed alone.

They are the Gauss-Legendre nodes with which the layer integrates each stretch, in `model/blocks.py`. Where those are
too many, each is kept with some chance, and its weight is divided by that chance.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from memip_torch._arrays import GOLDEN, sorting_order, sums_by
from memip_torch.estimation.objective.curvature import Points
from memip_torch.estimation.objective.design import Design
from memip_torch.estimation.objective.timeline import DENSITY
from memip_torch.events import Events, intervals, sequence_sizes
from memip_torch.model.blocks import Block, fastest_rate, graded, points_of
from memip_torch.model.coordinates import Coordinates
from memip_torch.model.features.base import Feature
from memip_torch.model.features.excitation import ScreenedExcitation
from memip_torch.model.history.chunks import Chunk, ChunkPlan
from memip_torch.model.history.stretches import Stretches, pieces
from memip_torch.model.quadrature import gauss_legendre
from memip_torch.model.statistics.base import Statistics, sorted_by_type
from memip_torch.model.statistics.dense import DenseStatistics, statistics_at

_TINY = 1e-150  # stands for a zero that is divided by
_LATER_DIGITS = 1000  # times a phase: its first digits have already chosen the nodes
_SLACK = 1.1  # how far a sum over an interval's nodes may exceed the integral that it stands for
_EVEN_PER_EVENT = 0.5  # nodes of a target that are spread evenly in time, for each of its events
_PER_EDGE = 160  # nodes under the exponentials of each edge, and as many spread evenly at least


@dataclass(eq=False)
class Nodes(ABC):
    """Pairs of a moment and a target. `targets` and `weights` broadcast to the shape of `z` at them."""

    targets: Tensor
    weights: Tensor
    is_calibrated = False  # see `Quadrature`

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    @abstractmethod
    def of(self, targets: Tensor) -> Nodes:
        """The same, with results that have to be right only for these `targets`."""

    @abstractmethod
    def apply(self, x: Tensor) -> Tensor:
        """`z`, from `x`, `[d, P]`."""

    @abstractmethod
    def apply_transposed(self, slopes: Tensor) -> Tensor:
        """`[d, P]`."""

    @abstractmethod
    def total(self, terms: Tensor) -> Tensor:
        """`[d]`: the sum for each target."""

    @abstractmethod
    def points(self, curvatures: Tensor) -> Iterator[Points]:
        """The targets' statistics, each with its share of the `curvatures`."""


@dataclass(eq=False)
class SharedNodes(Nodes):
    """Every target has the same `q` moments, so that `z`, `[a, q]`, is one product.

    `targets` is `[a, 1]`. `weights` is `[a, q]`, or `[1, q]` if all targets are at risk alike.
    """

    coordinates: Coordinates
    matrix: Tensor  # [P, q]
    lots: Tensor  # [q] in [0, 1): they decide a thinning, and don't depend on how the events are cut into chunks
    surplus: Tensor  # [q]: how many times its chance each node would have had, if a chance could exceed 1

    @property
    def nbytes(self) -> int:
        return self.matrix.nbytes + self.weights.nbytes + self.lots.nbytes + self.surplus.nbytes

    def of(self, targets: Tensor) -> SharedNodes:
        weights = self.weights if len(self.weights) == 1 else self.weights[targets]
        return replace(self, targets=targets[:, None], weights=weights)

    def apply(self, x: Tensor) -> Tensor:
        return x[self.targets[:, 0]] @ self.matrix

    def apply_transposed(self, slopes: Tensor) -> Tensor:
        return self._for_all(slopes @ self.matrix.T)

    def total(self, terms: Tensor) -> Tensor:
        return self._for_all(terms.sum(1))

    def diagonals(self, curvatures: Tensor) -> Tensor:
        """`[a, P]`: those of the Hessians, as far as these nodes make them."""
        return curvatures @ self.matrix.square().T

    def thinned(self, curvatures: Tensor, diagonals: Tensor, count: float) -> Tensor:
        """`curvatures` that give about the same Hessians, and are zero at all but `count` nodes of all chunks.

        A node's chance goes by its part in the whole `diagonals`, so that one which alone sees a weight is kept.
        """
        parts = (diagonals.clamp_min(_TINY).reciprocal_() @ self.matrix.square()).mul_(curvatures)
        chances = parts.mul_(count / diagonals.shape[1]).clamp_max_(1)
        return (curvatures / chances).where(self.lots < chances, 0)

    def fewer(self, share: float) -> SharedNodes:
        """The nodes that a sample of this `share` of the size would hold."""
        chances = (share * self.surplus).clamp_max_(1)
        kept = (self.lots < chances).nonzero()[:, 0]
        matrix = self.matrix.gather(1, kept.expand(len(self.matrix), -1))
        weights = (self.weights / chances)[:, kept]
        return replace(self, weights=weights, matrix=matrix, lots=self.lots[kept], surplus=self.surplus[kept])

    @staticmethod
    def joined(parts: Sequence[SharedNodes]) -> SharedNodes:
        names = "weights", "matrix", "lots", "surplus"
        columns: dict[str, Any] = {name: torch.cat([getattr(part, name) for part in parts], -1) for name in names}
        return replace(parts[0], **columns)

    def points(self, curvatures: Tensor) -> Iterator[Points]:
        for target, own in zip(self.targets, curvatures, strict=True):
            matrix = self.matrix
            if 2 * len(counted := own.nonzero()[:, 0]) < len(own):
                matrix = matrix.gather(1, counted.expand(len(matrix), -1))
                own = own[counted]
            yield DenseStatistics(self.coordinates, target.repeat(len(own)), matrix), own

    def _for_all(self, rows: Tensor) -> Tensor:
        """`[d, ...]` from `[a, ...]`, with zeros for the other targets."""
        return rows.new_zeros(self.coordinates.num_types, *rows.shape[1:]).index_copy_(0, self.targets[:, 0], rows)


class SharedSample:
    """About `count` nodes, or all if they are fewer.

    Half are spread evenly in time. The others are spread evenly in the log of the lag, where kernels change, and
    follow the events of a rare type more often, so that no kernel can rise or dip unseen.
    """

    def __init__(self, design: Design, count: float, keeps_last: bool = False) -> None:
        """`keeps_last` adds the node that comes last before each event."""
        events, description = design.events, design.description
        self._design, self._keeps_last = design, keeps_last
        self._rate = fastest_rate(description.features, events.times)
        duration = design.durations.max()
        num_intervals = design.counts.sum() + events.num_sequences
        folds = (self._rate * duration / num_intervals).log1p()  # between two events, typically
        self._per_time = count / 2 / duration
        attention = design.of_events("attention", lambda: _attention(events))
        self._per_fold = count / 2 / (folds * num_intervals).clamp_min(1) * attention
        self._phases = design.of_events("phases", lambda: _phases(events, design.protocols.seed))

        # A chunk lists all its nodes before it samples them.
        listed = DENSITY * float(folds) + description.stretches_per_event(events)
        numbers = listed + min(count / float(num_intervals) + keeps_last, listed) * design.coordinates.size
        self.plans = design.plans(design.dense_chunk * design.coordinates.size / numbers, numbers)

    def nodes(self, chunk: Chunk) -> SharedNodes:
        design = self._design
        stretches = design.description.cut(self._hopeful(chunk), chunk.events.gaps)
        owner, offsets, weights = _gauss_nodes(design.description.features, stretches, design.protocols.tick)
        risk = design.description.at_risk(stretches)

        interval = _interval_numbers(chunk, stretches)[owner]
        density = self._per_time + self._per_fold[interval] / (stretches.quiet[owner] + offsets + 1 / self._rate)
        wanted = weights * density * (1 if risk is None else risk.amax(1)[owner])
        chances = wanted.clamp_max(1)
        if self._keeps_last:
            chances = chances.masked_fill(interval != interval.roll(-1), 1)
        kept = _systematic_sample(chances, interval, self._phases)
        owner = owner[kept]
        weights = (weights / chances)[None, kept]

        matrix = statistics_at(stretches[owner].moments(offsets[kept]), design.at_events)
        targets = torch.arange(chunk.num_types, device=matrix.device)[:, None]
        weights = weights if risk is None else weights * risk[owner].T
        lots = _lots(interval[kept], self._phases)
        return SharedNodes(targets, weights, design.coordinates, matrix, lots, wanted[kept] / chances[kept])

    def _hopeful(self, chunk: Chunk) -> Stretches:
        """The intervals between events whose chances may add up to a node. The others need not list theirs."""
        intervals = Stretches.between_events(chunk)
        if self._keeps_last:
            return intervals
        numbers = _interval_numbers(chunk, intervals)
        folds = (self._rate * intervals.length).log1p()
        chances = self._per_time * intervals.length + self._per_fold[numbers] * folds
        return intervals[self._phases[numbers] + _SLACK * chances >= 1]


def _gauss_nodes(features: Sequence[Feature], stretches: Stretches, tick: float | None) -> tuple[Tensor, ...]:
    """For each node, in the order of time: its stretch, its offset into that, and its weight."""
    whole, grades = graded(features, stretches, DENSITY)
    rules, sizes = _rules(int(pad(grades, (0, 1)).max()), grades.device)
    owner, place = pieces(sizes[grades])
    columns = (sizes.cumsum(0) - sizes)[grades][owner] + place
    fractions, shares, passed = rules.gather(1, columns.expand(len(rules), -1))
    block = whole[owner]
    if tick is not None:
        return owner, *_on_ticks(block, passed, place == 0, tick)
    offsets, widths = block.spread(fractions[None])
    return owner, offsets[:, 0], widths[:, 0] * shares


@cache
def _rules(top: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Gauss's rules up to the `top` grade, end to end: `[3, m]`, nodes, weights and running sums, and their sizes."""
    rules = [gauss_legendre(points_of(grade), device) for grade in range(top + 1)]
    rows = torch.cat([torch.stack([nodes, weights, weights.cumsum(0)]) for nodes, weights in rules], 1)
    return rows, torch.tensor([len(nodes) for nodes, _ in rules], device=device)


def _on_ticks(block: Block, passed: Tensor, is_first: Tensor, tick: float) -> tuple[Tensor, Tensor]:
    """On a coarse clock a node stands for a run of whole ticks, and lies where the middle one's events are recorded.

    The `block` has each node's stretch, of which the share `passed` is behind at the end of the node's run.
    """
    lag, length = block.stretches.lag, block.length
    ends = ((lag + block.spread(passed[None])[0][:, 0]) / tick).round() * tick - lag
    ends = ends.clamp_min(0).minimum(length).where(~is_first.roll(-1), length)
    begins = ends.roll(1).masked_fill(is_first, 0)
    middles = (lag + (begins + ends) / 2) / tick  # whole or half, so a quarter is clear of both
    return ((middles - 0.25).ceil().clamp_min(1) * tick - lag).clamp_min(0).minimum(length), ends - begins


def _interval_numbers(chunk: Chunk, stretches: Stretches) -> Tensor:
    """`[n]`: the event that each stretch follows or, before any, the number of events plus that of its sequence."""
    following = chunk.rows.start + stretches.history - chunk.carried - 1
    return following.where(stretches.history > 0, len(chunk.events) + chunk.sequence_numbers[stretches.windows])


def _attention(events: Events) -> Tensor:
    """`[N + S]`, about 1 on average: half is the same for each event, and half the same for each type."""
    rarity = len(events) / events.num_types / events.counts().double()[events.types]
    moves_on = (events.times.diff() != 0) | (events.sequences.diff() != 0)
    moments = pad(moves_on.cumsum(0), (1, 0))
    rarest = torch.zeros_like(rarity).scatter_reduce_(0, moments, rarity, "amax")  # whichever tied event comes last
    opening = max(len(events) / events.num_types / events.num_sequences, 1)
    return (1 + pad(rarest[moments], (0, events.num_sequences), value=opening)) / 2


def _phases(events: Events, seed: int) -> Tensor:
    """`[N + S]` in [0, 1): from the seed, the place in the sequence, and the sequence's rank by what it holds."""
    lengths = (events.end - events.start) / (events.end - events.start).max()
    ages = (events.times - events.start[events.sequences]) / (events.end - events.start).max()
    contents = (ages + 1).log() * (events.counts().double()[events.types] + 1).log()
    ranks = (lengths + sums_by(events.sequences, contents, len(lengths))).argsort(stable=True).argsort()
    firsts = (ranks + seed % 1_000_003 * len(ranks)).double() * math.sqrt(2)
    places = pieces(sequence_sizes(events))[1] + 1
    return torch.cat([firsts[events.sequences] + GOLDEN * places.double(), firsts]).frac()


def _lots(interval: Tensor, phases: Tensor) -> Tensor:
    """`[q]` in [0, 1): from the later digits of the phase of each node's interval, and from its place in that."""
    places = pieces(interval.unique_consecutive(return_counts=True)[1])[1]
    return (_LATER_DIGITS * phases[interval] + GOLDEN * places.double()).frac()


def _systematic_sample(chances: Tensor, interval: Tensor, phases: Tensor) -> Tensor:
    """The nodes at which their interval's running sum of `chances`, from its phase on, passes a whole number."""
    before = chances.cumsum(0) - chances
    opens = interval != interval.roll(1)
    opens[:1] = True
    passed = before - before[opens][opens.cumsum(0) - 1] + phases[interval]
    return (passed.frac() + chances >= 1).nonzero()[:, 0]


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
    """For many types: each target gets its own nodes, just after the events of the few sources that it listens to.

    The nodes are drawn from a linear intensity, whose value at each is a product with its own statistics.
    They join the events as scored rows of size zero, so that the chunks build their statistics as any others'.
    """

    def __init__(self, design: Design, feature: ScreenedExcitation) -> None:
        events, rates, sources = design.events, feature.rates, feature.chosen
        self._design = design
        lengths = events.end - events.since
        phase = design.protocols.seed % 1_000_003 * GOLDEN

        evenly = (_EVEN_PER_EVENT * design.counts + _PER_EDGE).round()
        target, place = pieces(evenly.long())
        shares = (place + (GOLDEN * place.double() + phase).frac()) / evenly[target]
        places = shares * lengths.sum()
        ends = lengths.cumsum(0)
        windows = torch.searchsorted(ends, places).clamp_max(len(ends) - 1)
        spread = target, windows, events.end[windows] - (ends[windows] - places)

        counts = events.counts()
        by_type = events.types.argsort(stable=True)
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
