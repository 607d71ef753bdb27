"""The events that one source event adds or prevents directly, under any link, averaged over the data.

For one event that is the integral of the intensity less the intensity without it, all other events being as they
were. It is taken in bins of lag, at a random moment in each, with the exact integral of the event's kernel over the
bin as a control variate. So it is exact where the link is straight, and unbiased where it bends.

Each bin is averaged over the events whose window still covers it, as Kaplan and Meier treat censoring. Short windows
then don't shrink the effect, and nothing is extrapolated to lags that no window holds.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from memip_torch.analysis.removal import interacts, own_kernels, through_interactions
from memip_torch.estimation.sampling import sample
from memip_torch.events import Events, intervals, sequence_sizes
from memip_torch.model.basis import decayed, integrals_after
from memip_torch.model.description import Description
from memip_torch.model.features.marks import Marks
from memip_torch.model.history.chunks import Chunk
from memip_torch.model.history.stretches import Stretches
from memip_torch.model.likelihood import Intensities
from memip_torch.model.links import Link

# Work is counted in numbers: rows, times types, times functions of time. A core does about 1e8 a second.
_HISTORY_WORK, _MOMENT_WORK, _AT_ONCE = 5e7, 1e8, 1 << 21
_MOMENTS_PER_TYPE = 40_000  # leave a sampling error of about 1%
_FEWEST_SOURCES = 3000  # events of all types together, however many types there are
_MOST_DRAWS = 20  # of one event of a rare type, each with random moments of its own
_BINS_PER_DECADE = 6  # of lag, where the work allows.
_DIED_OUT = 12.0  # e-folds of the slowest rate


class Effects(NamedTuple):
    lags: Tensor  # [B + 1]: the edges of bands of lag: 0, powers of ten, any `max_lag`, and the longest lag counted
    by_lag: Tensor  # [B, target, source]
    gain: Tensor  # [target, source]: the events that a unit of a kernel's integral is worth


@dataclass(frozen=True, eq=False)
class _Moments:
    """`n` observed moments, each in one bin of lag after one sampled event. They are sorted by that event's type."""

    event: Tensor
    bin: Tensor
    lag: Tensor
    share: Tensor  # its weight in the average over its source and bin
    latest: Tensor  # the last event before it


@torch.no_grad()
def effects(description: Description, weights: Sequence[Tensor], events: Events, max_lag: float | None) -> Effects:
    """`events` are as the model counts them. The sample is the same at every call."""
    size, rates = description.num_types, description.rates
    width = (size + 4) * sum(feature.num_functions for feature in description.features)
    events, budget = (
        sample(events, int(_HISTORY_WORK / width)),
        min(_MOMENT_WORK / width, _MOMENTS_PER_TYPE * (size + 1)),
    )
    edges, bands, lags = _bins(description, events, max_lag, budget / min(_FEWEST_SOURCES, len(events)))
    moments = _moments(description, events, edges, math.ceil(max(budget / len(bands), _FEWEST_SOURCES) / size))
    areas = integrals_after(rates, edges[:-1], edges.diff())  # [bins, K]

    by_lag = rates.new_zeros(size, len(lags) - 1, size)  # [source, band, target]
    (moved, offered), typical = rates.new_zeros(2, size, size), rates.new_zeros(size)
    for rates_of, highest, index, at in _in_batches(description, weights, events, moments, _AT_ONCE // width):
        removed, bins, share = moments.event[index], moments.bin[index], moments.share[index, None]
        sources = events.types[removed]
        functions = torch.stack([decayed(rates, moments.lag[index, None]), areas[bins]], 1)
        height, area = _of_kernels(description, weights, events, removed, functions).unbind(1)
        if any(map(interacts, description.features)):
            # These may cancel the kernel, so both are taken at the one moment.
            height = height + through_interactions(description, weights, at, removed)
            area = height * edges.diff()[bins, None]
        z = rates_of.signed_sums(at)
        # Without an event, a history may be unlike any that was seen, and the model may say anything of it. So `z` is
        # kept below the highest that real histories gave.
        without, length = (z - height).minimum(highest.maximum(z.amax(0))), edges.diff()[bins, None]
        slope = _slope(description.link, z, without, height)
        # The control variate's factor may not follow the moment. This is the link's least slope for the mean height.
        steady = description.link.slope(without + (area / length).clamp_max(0))
        steady = steady.where(without.isclose(z - height, atol=0), slope)  # where capped, the kernel is no guide
        if (factor := description.at_risk(at)) is not None:
            slope, steady = slope * factor, steady * factor
        added = (height * length * slope + (area - height * length) * steady) * share
        by_lag.flatten(0, 1).index_add_(0, sources * by_lag.shape[1] + bands[bins], added)
        moved.index_add_(0, sources, added.abs())
        offered.index_add_(0, sources, (area * share).abs())
        typical += slope.sum(0) / len(moments.event)

    # A kernel that is zero, or whose source is not among the events, is given the target's typical slope.
    kernels = weights[-1].transpose(0, 1)  # [source, target, K]
    absolute = torch.stack([(part @ areas.T).abs().sum(1) for part in kernels]).maximum(offered)
    absent = events.counts() == 0
    in_bands = areas.new_zeros(by_lag.shape[1], len(rates)).index_add_(0, bands, areas)
    by_lag[absent] = (kernels[absent] @ in_bands.T).mT * typical
    gain = torch.where((absolute > 0) & ~absent[:, None], moved / absolute, typical)
    return Effects(lags.cpu(), by_lag.permute(1, 2, 0).cpu(), gain.T.cpu())


def _bins(description: Description, events: Events, max_lag: float | None, most: float) -> tuple[Tensor, ...]:
    """The edges of about `most` bins of lag, the band that each is in, and the edges of the bands."""
    rates = description.rates
    longest = float((events.end - events.start).max()) or 1 / float(rates.max())
    if not any(map(interacts, description.features)):
        longest = min(longest, _DIED_OUT / float(rates.min()))
    # The first band ends within the fastest time scale. A last one of less than a factor of two joins the one before.
    first = math.floor(math.log10(min(1 / float(rates.max()), longest / 10)))
    count = math.ceil(math.log10(longest / 2)) - first
    inner = [10.0 ** (first + band) for band in range(count)]
    if max_lag is not None and max_lag < longest:
        inner = sorted([max_lag, *(lag for lag in inner if not 0.5 < lag / max_lag < 2)])
    lags, count = rates.new_tensor([0, *inner, longest]), len(inner)
    steps = int(min(max(most / (count + 1), 1), _BINS_PER_DECADE))
    fractions = torch.arange(steps, dtype=rates.dtype, device=rates.device) / steps
    later = lags[1:-1, None] * (lags[2:] / lags[1:-1])[:, None] ** fractions
    edges = torch.cat([lags[1] * fractions.square(), later.flatten(), lags[-1:]])
    return edges, torch.arange(count + 1, device=rates.device).repeat_interleave(steps), lags


def _moments(description: Description, events: Events, edges: Tensor, per_source: int) -> _Moments:
    chosen, weight = _sources(description, events, per_source)
    shape, sequences = (len(chosen), len(edges) - 1), events.sequences[chosen, None]
    generator = torch.Generator(edges.device).manual_seed(0)
    lags = edges[1:] - edges.diff() * torch.rand(shape, generator=generator, dtype=edges.dtype, device=edges.device)
    times = events.times[chosen, None] + lags
    within = times <= events.end[sequences]
    observed = within if events.gaps is None else within & ~intervals.inside(events.gaps, times.flatten()).view(shape)
    known = weight[:, None] * torch.where(within, observed, is_over(events)[sequences])
    totals = known.new_zeros(events.num_types, shape[1]).index_add_(0, events.types[chosen], known)
    row, place = observed.nonzero().unbind(1)
    event = chosen[row]
    # The moments are ranked among the events by sequence, and then by time.
    distinct, ranks = events.times.unique(return_inverse=True)
    keys = events.sequences[event] * len(distinct) + torch.searchsorted(distinct, times[row, place])
    latest = (torch.searchsorted(events.sequences * len(distinct) + ranks, keys) - 1).maximum(event)
    return _Moments(event, place, lags[row, place], weight[row] / totals[events.types[event], place], latest)


def _sources(description: Description, events: Events, count: int) -> tuple[Tensor, Tensor]:
    """Up to `count` draws of each type's events, sorted by type, and how many events each stands for.

    They are evenly spread through the data; with marks, through the sizes, and the few large ones are not left to luck.
    """
    sizes = torch.ones_like(events.times)
    if (marks := description.find(Marks)) is not None:
        sizes = 2 + marks.sizes(events.marks).amax(1)
    order = sizes.argsort(stable=True)
    order = order[events.types[order].argsort(stable=True)]
    totals = sizes.new_zeros(events.num_types).index_add_(0, events.types, sizes)
    chances = (count * sizes / totals[events.types]).clamp_max(_MOST_DRAWS)[order]
    draws = (chances.cumsum(0) + 0.5).floor().diff(prepend=chances.new_zeros(1)).long()
    return order.repeat_interleave(draws), 1 / chances.repeat_interleave(draws)


def is_over(events: Events) -> Tensor:
    """`[S]`: the chance that a sequence is over at its window's end, as against going on unseen.

    A window that an event closes is over as often as events of that type close one: always after "case closed", and
    hardly ever after one trade of many. Nothing is added once it is over, whatever the model would go on to say.
    """
    over, sizes = torch.zeros_like(events.end), sequence_sizes(events)
    last = (sizes.cumsum(0) - 1)[sizes > 0]
    last = last[events.times[last] == events.end[events.sequences[last]]]
    shares = torch.bincount(events.types[last], minlength=events.num_types).to(over.dtype) / events.counts()
    return over.index_put_((events.sequences[last],), shares[events.types[last]])


def _in_batches(
    description: Description, weights: Sequence[Tensor], events: Events, moments: _Moments, size: int
) -> Iterator[tuple[Intensities, Tensor, Tensor, Stretches]]:
    """The model on a chunk, its highest `z` there, `[d]`, and some of the chunk's moments with their indices."""
    size = max(size, 2 * events.num_types)
    for plan in description.plan_chunks(events, 4 * size, events.scored()):
        chunk: Chunk = plan()
        inside = ((moments.latest >= chunk.rows.start) & (moments.latest < chunk.rows.stop)).nonzero()[:, 0]
        if not len(inside):
            continue
        rates = Intensities(description, weights, chunk)
        rows = torch.arange(chunk.carried, len(chunk.times), device=inside.device)
        after = Stretches(chunk, rows + 1, chunk.windows[rows], chunk.times[rows], 0 * chunk.times[rows])
        highest = torch.cat([rates.signed_sums(at) for at in (Stretches.before_events(chunk), after)]).amax(0)
        for index in inside.split(size):
            row = moments.latest[index] - chunk.rows.start + chunk.carried
            times = events.times[moments.event[index]] + moments.lag[index]
            yield rates, highest, index, Stretches(chunk, row + 1, chunk.windows[row], times, torch.zeros_like(times))


def _of_kernels(
    description: Description, weights: Sequence[Tensor], events: Events, removed: Tensor, functions: Tensor
) -> Tensor:
    """`[n, J, d]`: the kernels of the events `removed`, which are sorted by type, from `functions`, `[n, J, K]`."""
    sources, counts = events.types[removed].unique_consecutive(return_counts=True)
    parts = []
    sizes = counts.tolist()
    for source, rows, values in zip(sources.tolist(), removed.split(sizes), functions.split(sizes), strict=True):
        kernels = own_kernels(description, weights, source, None if events.marks is None else events.marks[rows])
        parts.append(values @ kernels.squeeze(0))
    return torch.cat(parts)


def _slope(link: Link, z: Tensor, without: Tensor, change: Tensor) -> Tensor:
    """The rise of the link from `without` to `z`, per `change`. Where rounding would swamp it, the derivative."""
    tiny = change.abs() <= 1e-8 * (z.abs() + link.scale * (not link.is_linear))
    return torch.where(tiny, link.slope(z), (link(z) - link(without)) / change)
