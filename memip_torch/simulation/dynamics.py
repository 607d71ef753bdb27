"""What the fast samplers need of a model: proposals from the baseline and from events, and the sums that judge them.

An additive link has slope at most 1, so `link(mu + sum g) <= link(mu) + sum G` for any `G >= max(g, 0)`. This bound
ignores inhibition altogether, and so stays valid when inhibition wears off. Times count from the window's start.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from memip_torch.model.basis import decay_integral, decayed
from memip_torch.model.features.delays import Delays
from memip_torch.model.features.excitation import Excitation
from memip_torch.model.history.scan import scan_in_place
from memip_torch.model.memory import numbers_at_once
from memip_torch.simulation.background import SmoothBackground, background_of
from memip_torch.simulation.envelopes import markov_envelope, step_envelope
from memip_torch.simulation.pairs import chunks, expand, search_ranges
from memip_torch.simulation.points import Points, cumulative, draw, under, uniform
from memip_torch.simulation.process import Process
from memip_torch.simulation.scene import Scene

_TEMPORARIES = 4  # that a sum over pairs works on together, and that should all stay in the cache


class Memory(NamedTuple):
    """The state at `now`: the events within the longest delay, and one that stands for all older ones of each type."""

    points: Points
    weights: Tensor  # [n, M]: of the exponentials, at each point's own time
    now: float

    def copies(self, count: int) -> Memory:
        """This memory of one sequence, for each of `count`."""
        return Memory(self.points.copies(count), self.weights.repeat(count, 1), self.now)


class Sums(NamedTuple):
    kernels: Tensor  # [Q]: the sum of g over the earlier events
    envelopes: Tensor  # [Q]: the sum of G


class FunctionDynamics:
    """A `Process`: `G = max(g, 0)`, sampled by rejection under steps, and summed over all pairs of events."""

    def __init__(self, process: Process, span: float, gaps: Tensor | None = None) -> None:
        d = process.num_types
        self.device = torch.device("cpu")
        self.process = process
        self.span = span
        self.repeats = True
        self.most_events = math.inf
        steps = step_envelope(process.baseline, d, span, self.device)
        self.background = SmoothBackground(self._baseline, self.activate, steps, gaps=gaps)
        self.steps = step_envelope(process.kernel, d * d, min(span, process.support), self.device)
        self.table = cumulative(self.steps.masses.transpose(0, 1))  # [source, target, bin]
        self.linear = bool((self.steps.lowest >= 0).all() and (self.background.steps.lowest >= 0).all())

    def seeds(self, first: int, count: int, generator: Generator, limit: int) -> Points:
        return self.background.immigrants(count, generator, limit)

    def _baseline(self, points: Points) -> Tensor:
        return self.process.baseline_function(points.types, points.times) + torch.zeros_like(points.times)

    def activate(self, z: Tensor, types: Tensor) -> Tensor:
        return z.clamp(min=0)

    def spectral_radius(self) -> float:
        edges = self.steps.edges
        nodes = edges[:-1, None].lerp(edges[1:, None], edges.new_tensor([0.125, 0.375, 0.625, 0.875]))
        return radius(torch.stack([self.process.kernel(lags).abs() @ edges.diff() for lags in nodes.T]).mean(0))

    def offspring(self, parents: Points, span: float, generator: Generator, limit: int) -> tuple[Tensor, Points]:
        """The proposals that `parents` make, and the index of each one's parent."""
        d, bins = self.steps.heights.shape[1:]
        parent, cell = draw(self.table, parents.types * (d * bins), d * bins, 1.0, generator, limit)
        source = cell // (d * bins)
        target = cell // bins % d
        step = cell % bins
        lag = self.steps.edges[step].lerp(self.steps.edges[step + 1], uniform(len(cell), generator))
        values = self.process.kernel_at(target, source, lag)
        kept = under(values, self.steps.heights[target, source, step], generator).nonzero()[:, 0]
        parent = parent[kept]
        children = Points(parents.times[parent] + lag[kept], target[kept], parents.sequences[parent])
        at_risk = self.background.at_risk(children, generator)
        return parent[at_risk], children.take(at_risk)

    def sums(self, queries: Points, sources: Points, first: Tensor, last: Tensor, weights: Tensor) -> Sums:
        """Sum over `sources`, each of which precedes the queries `first:last` in its sequence."""
        kernels, envelopes = torch.zeros_like(queries.times), torch.zeros_like(queries.times)
        for query, cause, lag in _pairs(queries, sources, first, last, self.process.support, _at_once(first, 4)):
            values = self.process.kernel_at(queries.types.take(query), cause, lag)
            kernels.scatter_add_(0, query, values)
            envelopes.scatter_add_(0, query, values.clamp(min=0))
        return Sums(kernels, envelopes)


class DelayedKernels:
    """The kernels' sharp parts. `G` has the shapes whose `weights`, `[target, source, J]`, are positive."""

    def __init__(self, feature: Delays, weights: Tensor) -> None:
        self.feature = feature
        self.signed = weights
        self.bound = weights.clamp_min(0)
        masses = self.bound[..., None] * feature.heights * feature.lags.diff()
        self.table = cumulative(masses.transpose(0, 1))  # [source, target, J, L]

    @classmethod
    def of(cls, scene: Scene) -> DelayedKernels | None:
        feature = scene.description.find(Delays)
        weights = scene.weights_of(Delays)
        return None if feature is None or weights is None else cls(feature, weights)

    def heights(self, sources: Tensor, lags: Tensor) -> Tensor:
        """`[n, J]`: the shapes of events of these `sources`, `[n]`, each at its own lag."""
        steps = (self.feature.lags[sources] < lags[:, None, None]).sum(2, keepdim=True)
        return pad(self.feature.heights, (1, 1))[sources].gather(2, steps)[..., 0]

    def offspring(self, parents: Points, generator: Generator, limit: int) -> tuple[Tensor, Points]:
        """The index of each proposal's parent, and all the proposals that `parents` ever make."""
        d, shapes, steps = self.feature.heights.shape
        width = d * shapes * steps
        parent, cell = draw(self.table, parents.types * width, width, 1.0, generator, limit)
        source = cell // width
        target = cell // (shapes * steps) % d
        shape = cell // steps % shapes
        step = cell % steps
        early, late = (self.feature.lags[source, shape, step + side] for side in (0, 1))
        lag = late.lerp(early, uniform(len(cell), generator))
        return parent, Points(parents.times[parent] + lag, target, parents.sequences[parent])

    def add_to(self, sums: Sums, queries: Points, sources: Points, first: Tensor, last: Tensor) -> None:
        feature = self.feature
        size = _at_once(first, feature.shape[1])
        for query, cause, lag in _pairs(queries, sources, first, last, feature.longest, size):
            heights = self.heights(cause, lag)
            for total, weights in zip(sums, (self.signed, self.bound), strict=True):
                total.scatter_add_(0, query, (weights[queries.types.take(query), cause] * heights).sum(1))


class LayerDynamics:
    """A layer: `G` is a mixture of exponentials, whose sums are Markov, plus any sharp delays."""

    def __init__(self, scene: Scene) -> None:
        description = scene.description
        X = scene.weights[-1]
        rates = description.rates
        self.repeats = description.repeats
        self.link = description.link
        self.device = X.device
        self.start = scene.start
        self.span = scene.end - scene.start
        bound, proposing, self.rates = markov_envelope(X, rates)
        signed = pad(X, (0, len(self.rates) - len(rates)))
        used = ((proposing != 0) | (signed != 0)).flatten(0, 1).any(0)
        used[0] = True
        self.signed = signed[..., used]
        self.bound = bound[..., used]
        self.rates = self.rates[used]
        self.proposing = proposing[..., used]
        self.rejects = not bound.equal(proposing)
        self._table = (math.nan, X)
        self.factors = scene.factors
        self.most_events = scene.most_events
        self.first_sequence = 0  # the scene's number of sequence 0 in the batch that is being drawn
        self.background = background_of(scene)
        unclipped = self.link.is_linear and bool((self.background.lowest >= self.link.floor).all())
        self.delays = DelayedKernels.of(scene)
        exciting = (X >= 0).all() and (self.delays is None or (self.delays.signed >= 0).all())
        self.linear = unclipped and self.repeats and bool(exciting)
        history = Points(scene.history.times - self.start, scene.history.types, scene.history.sequences)
        self.past = self.remember(history, history.times.new_ones(1, 1), 0.0)

    @staticmethod
    def serves(scene: Scene) -> bool:
        """Whether the bound holds, and all that is not a kernel is the same in every sequence."""
        *others, last = scene.description.features
        shared = all(signal.sequences is None for signal in scene.covariates)
        plain = type(last) is Excitation and all(type(other) is Delays or not other.reads_events for other in others)
        return plain and shared and scene.description.link.is_additive

    def activate(self, z: Tensor, types: Tensor) -> Tensor:
        return self.link[types](z)

    def spectral_radius(self) -> float:
        return absolute_radius(self.signed, self.rates, None if self.delays is None else self.delays.signed)

    def seeds(self, first: int, count: int, generator: Generator, limit: int) -> Points:
        """Begin the scene's `count` sequences from number `first`, with the proposals of their baselines."""
        self.first_sequence = first
        seeds = self.background.immigrants(count, generator, limit)
        return seeds.take(self._under_factors(seeds, generator))

    def offspring(self, parents: Points, span: float, generator: Generator, limit: int) -> tuple[Tensor, Points]:
        """The proposals that `parents` make within `span`, and the index of each one's parent."""
        width = self.bound[0].numel()
        parent, cell = draw(self._masses(span), parents.types * width, width, 1.0, generator, limit)
        parent, children = self._place(parents, None, parent, cell, span, generator)
        if self.delays is None:
            return parent, children
        delayed_parent, delayed = self._at_risk(*self.delays.offspring(parents, generator, limit), generator)
        return torch.cat([parent, delayed_parent]), Points.join([children, delayed])

    def _under_factors(self, proposals: Points, generator: Generator) -> Tensor | slice:
        """Which `proposals` to keep. Thinning all of them scales the bound, and with it the intensity."""
        if self.factors is None:
            return slice(None)
        chances = self.factors[self.first_sequence + proposals.sequences, proposals.types]
        return (uniform(len(chances), generator) < chances).nonzero()[:, 0]

    def fertility(self) -> Tensor:
        """`[target, source]`: the proposals that an event makes within the window, at most."""
        proposals = self.bound @ decay_integral(self.rates, self.rates.new_tensor(self.span))
        if self.delays is None:
            return proposals
        areas = self.delays.feature.areas_until(self.rates.new_full((1,), self.span))[..., 0]
        return proposals + (self.delays.bound * areas).sum(2)

    def safe_width(self) -> float:
        """A length of time in which a cascade of proposals can't grow by much."""
        fertile = (self.bound / self.rates).sum((0, 2)).max() > 1
        return 2 / float(self.proposing.sum((0, 2)).max()) if fertile else math.inf

    def recall(self, memory: Memory, span: float, generator: Generator, limit: int) -> Points:
        """The proposals that the past still makes within `span`."""
        d, count = len(self.bound), len(self.rates)
        points, weights = self._folded(memory.points, memory.weights, memory.now)
        rows = (points.types[:, None] * count + torch.arange(count, device=self.device)).flatten()
        owner, cell = draw(self._masses(span), rows * d, d, weights.flatten(), generator, limit)
        proposals = self._place(points, weights, owner // count, cell, span, generator)[1]
        if self.delays is None:
            return proposals
        parent, delayed = self.delays.offspring(memory.points, generator, limit)
        due = ((delayed.times > memory.now) & (delayed.times <= memory.now + span)).nonzero()[:, 0]
        return Points.join([proposals, self._at_risk(parent[due], delayed.take(due), generator)[1]])

    def remember(self, points: Points, weights: Tensor, now: float) -> Memory:
        """The state at `now`, after `[n]` points whose `weights` broadcast to `[n, M]`."""
        if self.delays is None:
            return Memory(*self._folded(points, weights, now), now)
        # What stands for the older events is put so far back that its delays are over too.
        since = now - self.delays.feature.longest
        weights = weights.expand(len(points.times), len(self.rates))
        is_old = points.times <= since
        old, totals = self._folded(points.take(is_old), weights[is_old], since)
        return Memory(Points.join([old, points.take(~is_old)]), torch.cat([totals, weights[~is_old]]), now)

    def _folded(self, points: Points, weights: Tensor, now: float) -> tuple[Points, Tensor]:
        """One point at `now` for each sequence and type among the `points`, with the sum of their decayed weights."""
        d = len(self.bound)
        keys, group = (points.sequences * d + points.types).unique(return_inverse=True)
        left = weights * decayed(self.rates, now - points.times[:, None])
        total = left.new_zeros(len(keys), len(self.rates)).index_add_(0, group, left)
        return Points(total.new_full((len(keys),), now), keys % d, keys // d), total

    def sums(self, queries: Points, sources: Points, first: Tensor, last: Tensor, weights: Tensor) -> Sums:
        """Sum over `sources` with `[n, M]` weights, each of which precedes the queries `first:last` in its sequence."""
        d = len(self.bound)
        sums = Sums(torch.zeros_like(queries.times), torch.zeros_like(queries.times))
        if self.delays is not None:
            self.delays.add_to(sums, queries, sources, first, last)
        keys, order = (sources.sequences * d + sources.types).sort(stable=True)
        sources = sources.take(order)
        first = first[order]
        last = last[order]
        follows = keys.diff(prepend=keys[:1] - 1) == 0
        gaps = sources.times.diff(prepend=sources.times[:1]).clamp(min=0)
        state = scan_in_place(decayed(self.rates, gaps[:, None]) * follows[:, None], weights[order])
        # The state at an event stands for all earlier ones of its type, until the next of that type takes over.
        last = torch.where(follows.roll(-1), first.roll(-1), last)
        for part in chunks(last - first, _at_once(first, len(self.rates))):
            source, query = expand(first[part], last[part])
            lag = queries.times.take(query) - sources.times[part].take(source)
            left = decayed(self.rates, lag[:, None]).mul_(state[part].index_select(0, source))
            target = queries.types.take(query)
            cause = sources.types[part].take(source)
            pair = target * d + cause
            ones = torch.ones_like(self.rates)
            for total, table in zip(sums, (self.signed, self.bound), strict=True):
                total.scatter_add_(0, query, table.flatten(0, 1).index_select(0, pair).mul_(left) @ ones)
        return sums

    def _masses(self, span: float) -> Tensor:
        """The running total of the envelope's integrals over `[0, span]`, in the order [source, rate, target]."""
        if self._table[0] != span:
            masses = self.proposing * decay_integral(self.rates, self.rates.new_tensor(span))
            self._table = (span, cumulative(masses.permute(1, 2, 0)))
        return self._table[1]

    def _place(
        self, parents: Points, weights: Tensor | None, parent: Tensor, cell: Tensor, span: float, generator: Generator
    ) -> tuple[Tensor, Points]:
        """Give the drawn cells their times, and keep those under `G` and at risk. Parents may have `[n, M]` weights."""
        d = len(self.bound)
        component = cell // d % len(self.rates)
        reach = (-self.rates * span).expm1()[component]
        lag = -(uniform(len(cell), generator) * reach).log1p() / self.rates[component]
        children = Points(parents.times[parent] + lag, cell % d, parents.sequences[parent])
        if self.rejects:
            left = decayed(self.rates, lag[:, None])
            pair = children.types, parents.types[parent]
            left = left if weights is None else left * weights[parent]
            wanted, drawn = ((table[pair] * left).sum(1) for table in (self.bound, self.proposing))
            under_bound = (uniform(len(lag), generator) * drawn < wanted).nonzero()[:, 0]
            parent = parent[under_bound]
            children = children.take(under_bound)
        return self._at_risk(parent, children, generator)

    def _at_risk(self, parent: Tensor, children: Points, generator: Generator) -> tuple[Tensor, Points]:
        for keeps in self.background.at_risk, self._under_factors:
            kept = keeps(children, generator)
            parent = parent[kept]
            children = children.take(kept)
        return parent, children


Dynamics = FunctionDynamics | LayerDynamics


def radius(integrals: Tensor) -> float:
    return float(torch.linalg.eigvals(integrals).abs().max())


def absolute_radius(kernels: Tensor, rates: Tensor, delayed: Tensor | None) -> float:
    """The spectral radius of the absolute integrals of kernels with `[d, d, K]` weights and `[d, d, J]` of delays."""
    low = math.log10(1e-3 / float(rates.max()))
    high = math.log10(40 / float(rates.min()))
    lags = torch.logspace(low, high, 400, dtype=torch.float64, device=rates.device)
    lags[0] = 0
    decays = (-rates[:, None] * lags).exp() / rates[:, None]
    integrals = torch.stack([(row @ decays.diff()).abs().sum(1) for row in kernels])
    return radius(integrals if delayed is None else integrals + delayed.abs().sum(2))


def _at_once(like: Tensor, width: int) -> int:
    """How many pairs to work on, if each takes `width` numbers."""
    return max(numbers_at_once(like.device, cached=True) // (_TEMPORARIES * width), 1)


def _pairs(
    queries: Points, sources: Points, first: Tensor, last: Tensor, support: float, size: int
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Each source with those of its queries `first:last` within `support`: the query, the source's type, the lag."""
    if math.isfinite(support):
        last = search_ranges(queries.times, first, last, sources.times + support)
    for part in chunks(last - first, size):
        source, query = expand(first[part], last[part])
        yield query, sources.types[part].take(source), queries.times.take(query) - sources.times[part].take(source)
