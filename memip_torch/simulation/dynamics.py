"""What the fast samplers need of a model: proposals from the baseline and from events, and the sums that judge them.

An additive link has slope at most 1, so `link(mu + sum g) <= link(mu) + sum G` for any `G >= max(g, 0)`. This bound
ignores inhibition altogether, and so stays valid when inhibition wears off. Times count from the window's start.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from memip_torch.events import Events
from memip_torch.model.basis import decay_integral, decayed
from memip_torch.model.features.excitation import Excitation
from memip_torch.model.history.scan import scan_in_place
from memip_torch.simulation.background import SmoothBackground, background_of
from memip_torch.simulation.envelopes import markov_envelope, step_envelope
from memip_torch.simulation.pairs import chunks, expand, search_ranges
from memip_torch.simulation.points import Points, cumulative, draw, under, uniform
from memip_torch.simulation.process import Process
from memip_torch.simulation.scene import Scene

_CHUNK_ENTRIES = 2**17


class Memory(NamedTuple):
    """The Markov state: one stand-in event for each (sequence, type) that has occurred, with its decayed weights."""

    points: Points
    weights: Tensor  # [n, M]


class Sums(NamedTuple):
    kernels: Tensor  # [Q]: the sum of g over the earlier events
    envelopes: Tensor  # [Q]: the sum of G


class FunctionDynamics:
    """A `Process`: `G = max(g, 0)`, sampled by rejection under steps, and summed over all pairs of events."""

    def __init__(self, process: Process, span: float, gaps: Tensor | None = None) -> None:
        d, self.device = process.num_types, torch.device("cpu")
        self.process, self.span, self.repeats = process, span, True
        steps = step_envelope(process.baseline, d, span, self.device)
        self.background = SmoothBackground(self._baseline, _clipped, steps, gaps=gaps)
        self.steps = step_envelope(process.kernel, d * d, min(span, process.support), self.device)
        self.table = cumulative(self.steps.masses.transpose(0, 1))  # [source, target, bin]
        self.linear = bool((self.steps.lowest >= 0).all() and (self.background.steps.lowest >= 0).all())

    def _baseline(self, points: Points) -> Tensor:
        return self.process.baseline_function(points.types, points.times) + torch.zeros_like(points.times)

    def activate(self, z: Tensor, types: Tensor) -> Tensor:
        return _clipped(z, types)

    def spectral_radius(self) -> float:
        edges = self.steps.edges
        nodes = edges[:-1, None].lerp(edges[1:, None], edges.new_tensor([0.125, 0.375, 0.625, 0.875]))
        return radius(torch.stack([self.process.kernel(lags).abs() @ edges.diff() for lags in nodes.T]).mean(0))

    def offspring(self, parents: Points, span: float, generator: Generator, limit: int) -> tuple[Tensor, Points]:
        """The proposals that `parents` make, and the index of each one's parent."""
        d, bins = self.steps.heights.shape[1:]
        parent, cell = draw(self.table, parents.types * (d * bins), d * bins, 1.0, generator, limit)
        source, target, step = cell // (d * bins), cell // bins % d, cell % bins
        lag = self.steps.edges[step].lerp(self.steps.edges[step + 1], uniform(len(cell), generator))
        values = self.process.kernel_at(target, source, lag)
        kept = under(values, self.steps.heights[target, source, step], generator).nonzero()[:, 0]
        parent = parent[kept]
        children = Points(parents.times[parent] + lag[kept], target[kept], parents.sequences[parent])
        at_risk = self.background.at_risk(children, generator)
        return parent[at_risk], children.take(at_risk)

    def sums(self, queries: Points, sources: Points, first: Tensor, last: Tensor, weights: Tensor) -> Sums:
        """Sum over `sources`, each of which precedes the queries `first:last` in its sequence."""
        if math.isfinite(self.process.support):
            last = search_ranges(queries.times, first, last, sources.times + self.process.support)
        kernels, envelopes = torch.zeros_like(queries.times), torch.zeros_like(queries.times)
        for part in chunks(last - first, _CHUNK_ENTRIES // 4):
            source, query = expand(first[part], last[part])
            lag = queries.times.take(query) - sources.times[part].take(source)
            values = self.process.kernel_at(queries.types.take(query), sources.types[part].take(source), lag)
            kernels.scatter_add_(0, query, values)
            envelopes.scatter_add_(0, query, values.clamp(min=0))
        return Sums(kernels, envelopes)


class LayerDynamics:
    """A layer: `G` is a mixture of exponentials, so both sums are Markov."""

    def __init__(self, scene: Scene) -> None:
        description, X, rates = scene.description, scene.weights[-1], scene.description.rates
        self.repeats, self.link, self.device = description.repeats, description.link, X.device
        self.start, self.span = scene.start, scene.end - scene.start
        bound, proposing, self.rates = markov_envelope(X, rates)
        signed = torch.nn.functional.pad(X, (0, len(self.rates) - len(rates)))
        used = ((proposing != 0) | (signed != 0)).flatten(0, 1).any(0)
        used[0] = True
        self.signed, self.bound, self.rates = signed[..., used], bound[..., used], self.rates[used]
        self.proposing, self.rejects = proposing[..., used], not bound.equal(proposing)
        self._table = (math.nan, X)
        self.factors = scene.factors
        self.first_sequence = 0  # the scene's number of sequence 0 in the batch that is being drawn
        self.background = background_of(scene)
        unclipped = self.link.is_linear and bool((self.background.lowest >= self.link.floor).all())
        self.linear = unclipped and self.repeats and bool((X >= 0).all())

    @staticmethod
    def serves(scene: Scene) -> bool:
        """Whether the bound holds, and all that is not a plain kernel is the same in every sequence."""
        *others, last = scene.description.features
        shared = all(signal.sequences is None for signal in scene.covariates)
        plain = type(last) is Excitation and not any(feature.reads_events for feature in others)
        return plain and shared and scene.description.link.is_additive

    def activate(self, z: Tensor, types: Tensor) -> Tensor:
        return self.link[types](z)

    def spectral_radius(self) -> float:
        return absolute_radius(self.signed, self.rates)

    def offspring(self, parents: Points, span: float, generator: Generator, limit: int) -> tuple[Tensor, Points]:
        """The proposals that `parents` make within `span`, and the index of each one's parent."""
        width = self.bound[0].numel()
        parent, cell = draw(self._masses(span), parents.types * width, width, 1.0, generator, limit)
        return self._place(parents, None, parent, cell, span, generator)

    def under_factors(self, proposals: Points, generator: Generator) -> Tensor | slice:
        """Which `proposals` to keep. Thinning all of them scales the bound, and with it the intensity."""
        if self.factors is None:
            return slice(None)
        chances = self.factors[self.first_sequence + proposals.sequences, proposals.types]
        return (uniform(len(chances), generator) < chances).nonzero()[:, 0]

    def fertility(self) -> Tensor:
        """`[target, source]`: the proposals that an event makes within the window, at most."""
        return self.bound @ decay_integral(self.rates, self.rates.new_tensor(self.span))

    def safe_width(self) -> float:
        """A length of time in which a cascade of proposals can't grow by much."""
        fertile = (self.bound / self.rates).sum((0, 2)).max() > 1
        return 2 / float(self.proposing.sum((0, 2)).max()) if fertile else math.inf

    def recall(self, memory: Memory, span: float, generator: Generator, limit: int) -> Points:
        """The proposals that the past still makes within `span`."""
        d, count = len(self.bound), len(self.rates)
        rows = (memory.points.types[:, None] * count + torch.arange(count, device=self.device)).flatten()
        owner, cell = draw(self._masses(span), rows * d, d, memory.weights.flatten(), generator, limit)
        return self._place(memory.points, memory.weights, owner // count, cell, span, generator)[1]

    def remember(self, points: Points, weights: Tensor, now: float) -> Memory:
        """Fold `[n]` points with `[n, M]` weights into the Markov state at `now`."""
        d = len(self.bound)
        keys, group = (points.sequences * d + points.types).unique(return_inverse=True)
        left = weights * decayed(self.rates, now - points.times[:, None])
        total = left.new_zeros(len(keys), len(self.rates)).index_add_(0, group, left)
        return Memory(Points(total.new_full((len(keys),), now), keys % d, keys // d), total)

    def remember_history(self, history: Events) -> Memory:
        past = Points(history.times - self.start, history.types, history.sequences)
        return self.remember(past, past.times.new_ones(1, 1), 0.0)

    def sums(self, queries: Points, sources: Points, first: Tensor, last: Tensor, weights: Tensor) -> Sums:
        """Sum over `sources` with `[n, M]` weights, each of which precedes the queries `first:last` in its sequence."""
        d = len(self.bound)
        keys, order = (sources.sequences * d + sources.types).sort(stable=True)
        sources, first, last = sources.take(order), first[order], last[order]
        follows = keys.diff(prepend=keys[:1] - 1) == 0
        gaps = sources.times.diff(prepend=sources.times[:1]).clamp(min=0)
        state = scan_in_place(decayed(self.rates, gaps[:, None]) * follows[:, None], weights[order])
        # The state at an event stands for all earlier ones of its type, until the next of that type takes over.
        last = torch.where(follows.roll(-1), first.roll(-1), last)
        kernels, envelopes = torch.zeros_like(queries.times), torch.zeros_like(queries.times)
        for part in chunks(last - first, _CHUNK_ENTRIES // len(self.rates)):
            source, query = expand(first[part], last[part])
            lag = queries.times.take(query) - sources.times[part].take(source)
            left = decayed(self.rates, lag[:, None]).mul_(state[part].index_select(0, source))
            target, cause = queries.types.take(query), sources.types[part].take(source)
            pair, ones = target * d + cause, torch.ones_like(self.rates)
            for total, table in ((kernels, self.signed), (envelopes, self.bound)):
                total.scatter_add_(0, query, table.flatten(0, 1).index_select(0, pair).mul_(left) @ ones)
        return Sums(kernels, envelopes)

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
            left, pair = decayed(self.rates, lag[:, None]), (children.types, parents.types[parent])
            left = left if weights is None else left * weights[parent]
            wanted, drawn = ((table[pair] * left).sum(1) for table in (self.bound, self.proposing))
            under_bound = (uniform(len(lag), generator) * drawn < wanted).nonzero()[:, 0]
            parent, children = parent[under_bound], children.take(under_bound)
        for keeps in self.background.at_risk, self.under_factors:
            kept = keeps(children, generator)
            parent, children = parent[kept], children.take(kept)
        return parent, children


Dynamics = FunctionDynamics | LayerDynamics


def radius(integrals: Tensor) -> float:
    return float(torch.linalg.eigvals(integrals).abs().max())


def absolute_radius(kernels: Tensor, rates: Tensor) -> float:
    """The spectral radius of the absolute integrals of the kernels with `[d, d, K]` weights."""
    low, high = math.log10(1e-3 / float(rates.max())), math.log10(40 / float(rates.min()))
    lags = torch.logspace(low, high, 400, dtype=torch.float64, device=rates.device)
    lags[0] = 0
    decays = (-rates[:, None] * lags).exp() / rates[:, None]
    return radius(torch.stack([(row @ decays.diff()).abs().sum(1) for row in kernels]))


def _clipped(z: Tensor, types: Tensor) -> Tensor:
    return z.clamp(min=0)
