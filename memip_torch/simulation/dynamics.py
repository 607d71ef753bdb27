"""What thinning needs of a model: proposals from the baseline and from events, and the sums that judge them.

Both links rise with slope at most 1, so `link(mu + sum g) <= link(mu) + sum G` for any `G >= max(g, 0)`. This bound
ignores inhibition altogether, and so stays valid when inhibition wears off. Times count from the window's start.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from memip_torch.errors import InputError
from memip_torch.events import Events
from memip_torch.model.basis import decay_integral, decayed
from memip_torch.model.history.scan import scan_in_place
from memip_torch.model.history.stretches import Stretches
from memip_torch.model.history.table import StateTable
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.simulation.envelopes import exponential_envelope, step_envelope
from memip_torch.simulation.pairs import chunks, expand, search_ranges
from memip_torch.simulation.process import Process

_CHUNK_ENTRIES = 2**17


class Points(NamedTuple):
    times: Tensor  # [n]
    types: Tensor  # [n]
    sequences: Tensor  # [n]

    def take(self, rows: Tensor | slice) -> Points:
        return Points(*(column[rows] for column in self))

    @staticmethod
    def join(parts: list[Points]) -> Points:
        return Points(*(torch.cat(columns) for columns in zip(*parts, strict=True)))


class Memory(NamedTuple):
    """The Markov state: one stand-in event for each (sequence, type) that has occurred, with its decayed weights."""

    points: Points
    weights: Tensor  # [n, M]


class Sums(NamedTuple):
    kernels: Tensor  # [Q]: the sum of g over the earlier events
    envelopes: Tensor  # [Q]: the sum of G


class FunctionDynamics:
    """A `Process`: `G = max(g, 0)`, sampled by rejection under steps, and summed over all pairs of events."""

    def __init__(self, process: Process, span: float) -> None:
        d, self.device = process.num_types, torch.device("cpu")
        self.process, self.span, self.repeats = process, span, True
        self.baseline_steps = step_envelope(process.baseline, d, span, self.device)
        self.steps = step_envelope(process.kernel, d * d, min(span, process.support), self.device)
        self.table = _cumulative(self.steps.masses.transpose(0, 1))  # [source, target, bin]
        self.linear = bool((self.steps.lowest >= 0).all() and (self.baseline_steps.lowest >= 0).all())

    def baseline(self, points: Points) -> Tensor:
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
        source, target, step = cell // (d * bins), cell // bins % d, cell % bins
        lag = self.steps.edges[step].lerp(self.steps.edges[step + 1], uniform(len(cell), generator))
        values = self.process.kernel_at(target, source, lag)
        kept = under(values, self.steps.heights[target, source, step], generator).nonzero()[:, 0]
        parent = parent[kept]
        return parent, Points(parents.times[parent] + lag[kept], target[kept], parents.sequences[parent])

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
    """A layer: `G` is a non-negative mixture of exponentials, so both sums are Markov."""

    def __init__(self, layer: HawkesExpBasis, start: float, span: float, began: float) -> None:
        """Simulate from `start` for `span`, in a sequence whose window opened at `began`."""
        X, rates = layer.X.detach().double(), layer.rates.detach().double()
        if not X.isfinite().all():
            raise InputError("The model's X is not finite. Fit it again, or set its entries.")
        self.repeats, self.span, self.device, self.start = layer.repeats, span, X.device, start
        self.age = start - (began if layer.origin is None else float(layer.origin))
        if self.age < 0:
            raise InputError(
                f"start={start} is before the layer's origin={layer.origin}. Start at the origin or later."
            )
        description, weights = layer.parts()
        self.began, self.link, self.baselines = start - self.age, description.link, description.features[:-1]
        self.levels = torch.cat([part.detach()[:, 0] for part in weights[:-1]], 1)
        bound, self.rates = exponential_envelope(X[:, 1:], rates)
        signed = torch.nn.functional.pad(X[:, 1:], (0, len(self.rates) - len(rates)))
        used = ((bound != 0) | (signed != 0)).flatten(0, 1).any(0)
        used[0] = True
        self.signed, self.bound, self.rates = signed[..., used], bound[..., used], self.rates[used]
        self._table = (math.nan, X)

        def trend(times: Tensor) -> Tensor:
            return decayed(layer.baseline_rates.double(), self.age + times[:, None]) @ X[:, 0].T

        # A window may hold more turns of the cycle than a grid could follow, so its amplitude bounds it.
        swing = layer.cycle.detach().double().unflatten(1, (2, layer.harmonics)).norm(dim=1).sum(1)
        self.baseline_steps = step_envelope(lambda t: self.link(trend(t) + swing).T, len(X), span, X.device)
        lowest = step_envelope(lambda t: (trend(t) - swing).T, len(X), span, X.device).lowest
        unclipped = self.link.is_linear and bool((lowest >= self.link.floor).all())
        self.linear = unclipped and layer.repeats and bool((X[:, 1:] >= 0).all())

    def baseline(self, points: Points) -> Tensor:
        past, none = StateTable.empty((), 1, points.times.new_full((1,), self.began)), torch.zeros_like(points.types)
        moments = Stretches(past, none, none, self.start + points.times, torch.zeros_like(points.times))
        functions = torch.cat([feature.statistics(moments)[0] for feature in self.baselines]).T
        return (functions * self.levels[points.types]).sum(1)

    def activate(self, z: Tensor, types: Tensor) -> Tensor:
        return self.link[types](z)

    def spectral_radius(self) -> float:
        low, high = math.log10(1e-3 / float(self.rates.max())), math.log10(40 / float(self.rates.min()))
        lags = torch.logspace(low, high, 400, dtype=torch.float64, device=self.device)
        lags[0] = 0
        decays = (-self.rates[:, None] * lags).exp() / self.rates[:, None]
        return radius(torch.stack([(row @ decays.diff()).abs().sum(1) for row in self.signed]))

    def offspring(self, parents: Points, span: float, generator: Generator, limit: int) -> tuple[Tensor, Points]:
        """The proposals that `parents` make within `span`, and the index of each one's parent."""
        width = self.bound[0].numel()
        parent, cell = draw(self._masses(span), parents.types * width, width, 1.0, generator, limit)
        return parent, self._place(parents, parent, cell, span, generator)

    def safe_width(self) -> float:
        """A length of time in which a cascade of proposals can't grow by much."""
        fertile = (self.bound / self.rates).sum((0, 2)).max() > 1
        return 2 / float(self.bound.sum((0, 2)).max()) if fertile else math.inf

    def recall(self, memory: Memory, span: float, generator: Generator, limit: int) -> Points:
        """The proposals that the past still makes within `span`."""
        d, count = len(self.bound), len(self.rates)
        rows = (memory.points.types[:, None] * count + torch.arange(count, device=self.device)).flatten()
        owner, cell = draw(self._masses(span), rows * d, d, memory.weights.flatten(), generator, limit)
        return self._place(memory.points, owner // count, cell, span, generator)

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
            masses = self.bound * decay_integral(self.rates, self.rates.new_tensor(span))
            self._table = (span, _cumulative(masses.permute(1, 2, 0)))
        return self._table[1]

    def _place(self, parents: Points, parent: Tensor, cell: Tensor, span: float, generator: Generator) -> Points:
        d = len(self.bound)
        component = cell // d % len(self.rates)
        reach = (-self.rates * span).expm1()[component]
        lag = -(uniform(len(cell), generator) * reach).log1p() / self.rates[component]
        return Points(parents.times[parent] + lag, cell % d, parents.sequences[parent])


Dynamics = FunctionDynamics | LayerDynamics


class LimitReached(Exception):
    """More points were about to be drawn than the caller allows."""


def immigrants(dynamics: Dynamics, count: int, generator: Generator, limit: int) -> Points:
    """The proposals of the baseline in `count` sequences: Poisson processes of rate `link(mu)`."""
    steps = dynamics.baseline_steps
    origins = torch.zeros(count, dtype=torch.int64, device=dynamics.device)
    sequences, cell = draw(_cumulative(steps.masses), origins, steps.heights.numel(), 1.0, generator, limit)
    types, step = cell // steps.heights.shape[1], cell % steps.heights.shape[1]
    points = Points(steps.edges[step].lerp(steps.edges[step + 1], uniform(len(cell), generator)), types, sequences)
    rates = dynamics.activate(dynamics.baseline(points), types)
    return points.take(under(rates, steps.heights.take(cell), generator).nonzero()[:, 0])


def draw(
    table: Tensor, first: Tensor, width: int, weights: Tensor | float, generator: Generator, limit: int
) -> tuple[Tensor, Tensor]:
    """Poisson points in the cells `first:first + width` of a cumulative table of masses, as (owner, cell)."""
    low = table[first]
    mass = table[first + width] - low
    means = mass * weights
    if not means.sum() <= limit:
        raise LimitReached
    owner = torch.repeat_interleave(torch.poisson(means, generator).long())
    cell = torch.searchsorted(table, low[owner] + mass[owner] * uniform(len(owner), generator), right=True) - 1
    return owner, cell.minimum(first[owner] + (width - 1))


def uniform(count: int, generator: Generator) -> Tensor:
    return torch.rand(count, generator=generator, dtype=torch.float64, device=generator.device)


def under(values: Tensor, bounds: Tensor, generator: Generator) -> Tensor:
    """Keep each proposal with probability `values / bounds`."""
    if (values > 1.001 * bounds + 1e-12 * bounds.sum()).any():
        raise InputError(
            "A kernel or baseline has a peak too narrow to be bounded on a grid over this window. "
            "Simulate a shorter window, or give the Process a support."
        )
    return uniform(len(bounds), generator) * bounds < values


def _cumulative(masses: Tensor) -> Tensor:
    return torch.cat([masses.new_zeros(1), masses.flatten().cumsum(0)])


def radius(integrals: Tensor) -> float:
    return float(torch.linalg.eigvals(integrals).abs().max())
