"""A check of single kernels: the target's events at each lag after the source's, against what the model expects.

Let `H(t)` count the source's events that lie one bin of lag before `t`. The observed count is the sum of `H` over the
target's events, and the expected one is the integral of `H` times the intensity. If the model is right their
difference is a martingale, whatever else acts on the target. Its variance is the integral of `H^2` times the intensity,
or what the scatter between blocks of the record shows, if that is more.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from memip_torch._text import duration, label, number, shown_names, type_index
from memip_torch.analysis.causes.contributions import part_of_z
from memip_torch.analysis.edges.influence import influence, notable_edges
from memip_torch.analysis.edges.kernels import BinnedKernels, Extent
from memip_torch.errors import InputError
from memip_torch.estimation.clock import clock_step
from memip_torch.estimation.sampling import sample
from memip_torch.events import Events
from memip_torch.model.blocks import fastest_rate
from memip_torch.model.history.stretches import Stretches
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.model.likelihood import observed_stretches, without_padding
from memip_torch.model.memory import numbers_at_once

EDGES_CHECKED = 6
_BINS = 24  # of lag: a delay that varies by a tenth then stands out from a smooth kernel
_NODES_PER_EVENT = 6  # at least, of the quadrature, whose noise is then a small part of the counts' own
_MOST_NODES = 200_000  # about a second's work
_LIGHTEST_NODE = 1 / 16  # of an expected event: lighter ones are pooled
_TIMES_AT_ONCE = 4096  # so that their counts stay in the cache
_JUST_BEFORE = 1e-6  # of a tick, so that rounding can't take a node past the events at its time
_BLOCKS = 32
_CLEAR = 4.0  # standard deviations: chance goes so far in about one bin of a hundred reports
_LARGE = 1.25  # the ratio of two counts from which a misfit matters,
_MANY = 0.02  # if it misplaces this share of the source's or the target's events, whichever are fewer,
_FEWEST = 5  # and at least so many


@dataclass(frozen=True, eq=False)
class LagCounts:
    """For one edge: pairs of a source event and a later target event, in `B` bins of lag.

    Attributes:
        lags: [B + 1]: the bins' edges.
        observed: [B]: the pairs that there are.
        expected: [B]: those that the model expects.
        dispersion: [B]: the variance of a count over its mean.
    """

    target: int
    source: int
    lags: Tensor
    observed: Tensor
    expected: Tensor
    dispersion: Tensor
    source_events: int
    target_events: int

    @property
    def residuals(self) -> Tensor:
        """`[B]`: deviance residuals, which are standard normal if the model is right."""
        excess = self.observed - self.expected
        deviances = 2 * (torch.xlogy(self.observed, self.observed / self.expected) - excess)
        return (excess.sign() * (deviances.clamp_min(0) / self.dispersion).sqrt()).nan_to_num(0.0)

    @property
    def misfits(self) -> Tensor:
        """`[B]` bool: the bins that are off by more than chance, and by enough to matter."""
        ratios = self.observed / self.expected
        is_off = (self.residuals.abs() > _CLEAR) & (ratios.maximum(1 / ratios) > _LARGE)
        misplaced = (self.observed - self.expected)[is_off].abs().sum()
        return is_off & (misplaced >= max(_MANY * min(self.source_events, self.target_events), _FEWEST))


@dataclass(frozen=True, eq=False, repr=False)
class KernelCheck:
    """What `check_kernels` found. Its text names the edges that misfit.

    Attributes:
        edges: the `LagCounts` of each edge that was checked.
        events: how many it looked at.
    """

    type_names: list[str]
    time_unit: str | None
    edges: list[LagCounts]
    events: int

    @property
    def misfits(self) -> list[LagCounts]:
        """The edges whose kernel is clearly wrong at some lag, the clearest first."""
        found = [edge for edge in self.edges if edge.misfits.any()]
        return sorted(found, key=lambda edge: -float((edge.residuals.abs() * edge.misfits).max()))

    def describe(self, edge: LagCounts) -> str:
        """The worst bin of an edge that misfits, in words."""
        worst = int((edge.residuals.abs() * edge.misfits).argmax())
        source, target = (label(shown_names(self.type_names)[u]) for u in (edge.source, edge.target))
        low, high = (duration(lag, self.time_unit) for lag in edge.lags[worst : worst + 2].tolist())
        when = f"From {low} to {high}" if worst else f"Within {high}"
        return (
            f"{when} after “{source}”, “{target}” came {edge.observed[worst]:,.0f} times, where the model expects "
            f"{number(float(edge.expected[worst]))}."
        )

    def __repr__(self) -> str:
        summary = f"Kernels that misfit: {len(self.misfits)} of the {len(self.edges)} checked."
        return "\n".join([summary, *map(self.describe, self.misfits)])


@torch.no_grad()
def check_kernels(
    model: HawkesExpBasis,
    events: Events,
    edges: Sequence[tuple[int | str, int | str]] | None = None,
    *,
    skip_first: bool = False,
) -> KernelCheck:
    """Count the target's events at each lag after the source's, and what the model expects there.

    A kernel of the wrong shape shows as an excess at some lags and a lack at others. Of more than about 30,000 events
    it takes a sample. `plots.plot_kernel_check` draws the result.

    Args:
        model: a layer, such as `result.model`.
        events: those that it was fitted to, or others.
        edges: `(target, source)` pairs, by index or name. By default the six strongest.
        skip_first: take each sequence's first event as history, as the fit may have.
    """
    if not isinstance(model, HawkesExpBasis):
        raise InputError(f"Can't check the kernels of a {type(model).__name__}. Pass a layer, such as result.model.")
    names = list(model.type_names)
    kernels = BinnedKernels.of(model)
    if edges is None:
        edges = notable_edges(influence(model), EDGES_CHECKED)
    pairs = [(type_index(names, u), type_index(names, v)) for u, v in edges]
    events = model.observed(events)
    if not pairs or not events.scored(skip_first).any() or not events.observed_time().any():
        return KernelCheck(names, model.time_unit, [], 0)

    tick = clock_step(events)
    stretches = model.parts()[0].stretches_per_event(events)
    nodes_per_stretch = math.ceil(_NODES_PER_EVENT / stretches)
    events = sample(events, int(_MOST_NODES / (nodes_per_stretch * stretches)))
    targets = events.types.new_tensor([u for u, _ in pairs])
    parts = zip(*_nodes(model, events, targets, nodes_per_stretch, tick), strict=True)
    sequences, times, masses = map(torch.cat, parts)

    # One clock for all sequences, which lie too far apart on it for any lag to span two.
    lengths = events.end - events.start
    longest = float(lengths.max())
    openings = (lengths + longest).cumsum(0) - (lengths + longest)
    clock = events.times - events.start[events.sequences] + openings[events.sequences]
    nodes, order = (times - events.start[sequences] + openings[sequences]).sort()
    blocks = clock[torch.arange(1, _BLOCKS, device=clock.device) * len(clock) // _BLOCKS]

    found = []
    scored = events.scored(skip_first)
    for (u, v), mass in zip(pairs, masses[order].T, strict=True):
        sources = clock[events.types == v]
        arrivals = clock[scored & (events.types == u)]
        wait = float(lengths.sum()) / max(len(sources), 1)
        lags = _bins(kernels.extent(u, v) or Extent(wait, wait, wait, 0.0, 0.0), longest, tick).to(clock.device)
        # A wrong level of the whole intensity, as on a part of the record, is not the kernel's fault.
        mass = mass * (len(arrivals) / mass.sum()).nan_to_num(0.0, 0.0)
        mass = (mass.cumsum(0) / _LIGHTEST_NODE).round().diff(prepend=mass.new_zeros(1)) * _LIGHTEST_NODE
        observed, _ = _pairs(sources, arrivals, torch.ones_like(arrivals), lags, blocks)
        expected, variances = _pairs(sources, nodes[mass > 0], mass[mass > 0], lags, blocks)
        ratios = (observed.sum(0) / expected.sum(0)).nan_to_num(0.0, 0.0)
        scatter = (observed - ratios * expected).square().sum(0) * _BLOCKS / (_BLOCKS - 1)
        dispersion = (variances / expected.sum(0)).nan_to_num(1.0).maximum(scatter / observed.sum(0).clamp_min(1))
        lags, observed, expected, dispersion = (x.cpu() for x in (lags, observed.sum(0), expected.sum(0), dispersion))
        found.append(LagCounts(u, v, lags, observed, expected, dispersion, len(sources), len(arrivals)))
    return KernelCheck(names, model.time_unit, found, int(scored.sum()))


def _bins(extent: Extent, longest: float, tick: float | None) -> Tensor:
    """The edges of bins from lag 0 to well past the kernel. With a `tick` they lie halfway between two."""
    last = min(max(2 * extent.late, 4 * extent.scale), longest)
    first = min(extent.early / 2, last / _BINS)
    later = torch.logspace(math.log10(first), math.log10(last), _BINS, dtype=torch.float64, device="cpu")
    lags = torch.cat([later.new_zeros(1), later])
    if tick is None:
        return lags
    return torch.cat([lags / tick, lags.new_ones(1)]).floor().unique().add(0.5) * tick


def _nodes(
    layer: HawkesExpBasis, events: Events, targets: Tensor, count: int, tick: float | None
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Random nodes, `count` in each stretch: their sequences, times and `[n, target]` expected events.

    They are stratified in the logarithm of the time since the last event. On a coarse clock events come only at whole
    ticks, so with a `tick` the nodes move on to the next one.
    """
    description, weights = without_padding(*layer.parts())
    weights = [part[targets] for part in weights]
    link = description.link[targets]
    generator = torch.Generator(events.device).manual_seed(0)
    mean_gap = events.observed_time().sum() / events.scored().sum().clamp_min(1)
    width = (len(targets) + 4) * sum(feature.num_functions for feature in description.features)
    size = numbers_at_once(events.device) / (width * count * description.stretches_per_event(events))
    for plan in description.plan_chunks(events, size, events.scored()):
        chunk = plan()
        stretches = observed_stretches(description, chunk)
        stretches = stretches.cut_evenly((stretches.length / mean_gap).ceil().long())  # so that no node weighs much
        stretches = stretches[torch.arange(len(stretches), device=events.device).repeat_interleave(count)]
        strata = torch.arange(len(stretches), device=events.device) % count
        shifts = torch.rand(len(strata), generator=generator, dtype=torch.float64, device=events.device)
        scales = stretches.lag + 1 / fastest_rate(description.features, shifts)
        spans = (stretches.length / scales).log1p()
        offsets = scales * (spans * (strata + shifts) / count).expm1()
        widths = (offsets + scales) * spans / count
        moments = _on_ticks(stretches.moments(offsets), tick)
        rates = link(part_of_z(description, weights, chunk, lambda _: True)(moments))
        if (at_risk := description.at_risk(moments)) is not None:
            rates = rates * at_risk.expand(-1, events.num_types)[:, targets]
        yield moments.windows + chunk.sequences.start, moments.begin, rates * widths[:, None]


def _on_ticks(moments: Stretches, tick: float | None) -> Stretches:
    if tick is None:
        return moments
    return replace(moments, begin=moments.begin + (-moments.lag).remainder(tick) - _JUST_BEFORE * tick)


def _pairs(sources: Tensor, times: Tensor, weights: Tensor, lags: Tensor, blocks: Tensor) -> tuple[Tensor, Tensor]:
    """The sums of `weights * H` over the sorted `times` in each block, `[block, B]`, and of `weights * H^2`, `[B]`."""
    sums = weights.new_zeros(len(lags) - 1, _BLOCKS)
    squares = weights.new_zeros(len(lags) - 1)
    for some_times, some_weights in zip(times.split(_TIMES_AT_ONCE), weights.split(_TIMES_AT_ONCE), strict=True):
        counts = -torch.searchsorted(sources, some_times - lags[:, None]).diff(dim=0).to(weights.dtype)  # H: [B, n]
        sums.index_add_(1, torch.searchsorted(blocks, some_times), counts * some_weights)
        squares += counts.square() @ some_weights
    return sums.T, squares
