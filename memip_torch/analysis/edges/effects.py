"""The events that one source event adds or prevents directly, under any link, averaged over the data.

An event adds its share of the intensity, as `contributions` defines it, and prevents its share of what inhibition takes
away. That is integrated in bins of lag, at a sampled moment in each, with the exact integral of the event's kernel over
the bin as a control variate. So for a linear model that only excites it is that integral.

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
from torch.nn.functional import embedding_bag

from memip_torch._arrays import GOLDEN
from memip_torch._text import round_times
from memip_torch.analysis.causes.contributions import (
    Kernels,
    background_share,
    heirs,
    intensity_ratio,
    interacts,
    is_background,
    part_of_z,
    standing_share,
    through_interactions,
)
from memip_torch.analysis.causes.steps import earlier_steps
from memip_torch.estimation.clock import clock_step
from memip_torch.estimation.sampling import sample
from memip_torch.events import Events, intervals, sequence_sizes
from memip_torch.model.basis import integrals_after
from memip_torch.model.description import Description
from memip_torch.model.features.delays import Delays
from memip_torch.model.features.marks import Marks
from memip_torch.model.history.stretches import Stretches, pieces
from memip_torch.model.links import Link
from memip_torch.model.memory import numbers_at_once

# Work is counted in numbers: rows, times types, times functions of time. A core does about 1e8 a second.
_HISTORY_WORK, _MOMENT_WORK = 5e7, 5e7
_SHARING_WORK = 4  # for each moment and target, besides its functions of time
_PAIR_WORK = 3e8  # moments, times targets, times the sources that are kept apart, times rates and passes
_MOMENTS_PER_TYPE = 40_000  # leave a sampling error of about 1%
_FEWEST_SOURCES = 3000  # events of all types together, however many types there are
_MOST_DRAWS = 20  # of one event of a rare type, each with random moments of its own
_ROUNDS = 1 / 8, 1 / 8, 1 / 4, 1 / 2  # of the budget. Each doubles the sample, so the change shows the error left.
_ENOUGH_PRECISION = 0.01  # of the largest effect: once no error exceeds it, the later rounds are left out
_BINS_PER_DECADE = 6  # of lag, where the work allows.
_SURELY_WITHIN = 1 - 1e-12  # of a limit, so that rounding can't take a sum past it
_LONGEST_LAG = 12.0  # e-folds of the slowest rate


class Effects(NamedTuple):
    edges: Tensor  # [bins + 1]: of the fine bins of lag
    by_bin: Tensor  # [bins, target, source]
    lags: Tensor  # [B + 1]: the edges of bands of lag: 0, round times, any `max_lag`, and the longest lag counted
    gain: Tensor  # [target, source]: the events that a unit of a kernel's integral is worth
    prevented: Tensor  # [target]: the events that all inhibition took away within the windows
    steps: Tensor  # [target, source] bool: see `earlier_steps`


@dataclass(frozen=True, eq=False)
class _Moments:
    """`n` observed moments, each in one bin of lag after one sampled event."""

    event: Tensor
    bin: Tensor
    time: Tensor
    stands_for: Tensor  # so many events
    known: Tensor  # [source and bin]: the events that the average there is over, with any whose sequence is over


class _Yield(NamedTuple):
    """`[n, target]`: the rate that one event adds at each moment is `factor * height + rest`."""

    factor: Tensor
    height: Tensor  # of its kernel
    area: Tensor  # the integral of that over the moment's bin
    rest: Tensor  # through interactions and cancellation, or from the background as a step of a process


class _Point(NamedTuple):
    """On the link's curve."""

    z: Tensor
    rate: Tensor


@torch.no_grad()
def effects(description: Description, weights: Sequence[Tensor], events: Events, max_lag: float | None) -> Effects:
    """`events` are as the model counts them. The sample is the same at every call."""
    size, rates = description.num_types, description.rates
    width = (size + 4) * sum(feature.num_functions for feature in description.features)
    budget = min(_MOMENT_WORK / (width + _SHARING_WORK * size), _MOMENTS_PER_TYPE * (size + 1))
    steps = earlier_steps(events)
    count = len(events)
    events = sample(events, int(_HISTORY_WORK / width))
    fades = not steps.any() and not any(map(interacts, description.features))
    edges, lags = _bins(description, events, fades, max_lag, budget / min(_FEWEST_SOURCES, len(events)))
    bins = len(edges) - 1
    areas = integrals_after(rates, edges[:-1], edges.diff()) @ weights[-1].permute(1, 2, 0)  # [source, bin, target]
    if (delays := description.find(Delays)) is not None:
        areas += delays.areas_until(edges).diff().mT @ weights[description.features.index(delays)].permute(1, 2, 0)
    budget = max(budget, _FEWEST_SOURCES * bins)
    counts = events.counts()
    kernels = Kernels(description, weights, events)
    apart = _main_sources(kernels, steps, int(_PAIR_WORK / (budget * size * (kernels.weights.shape[2] + 3))))

    added, missed = rates.new_zeros(2, size * bins, size)  # [source and bin, target]
    least = torch.full_like(added, math.inf)  # factor: the control variate's weight
    known = rates.new_zeros(size * bins, 1)
    by_bin = areas  # a first guess
    for seed, part in enumerate(_ROUNDS):
        moments = _moments(description, events, edges, _draws(counts, by_bin.abs().sum(2), part * budget), seed)
        known += part * moments.known[:, None]
        prevented, typical = rates.new_zeros(2, size)  # the last round is enough for these
        for index, found in _yields(description, weights, kernels, steps, apart, moments, edges):
            cells = events.types[moments.event[index]] * bins + moments.bin[index]
            length = edges.diff()[moments.bin[index], None]
            weight = part * moments.stands_for[index, None]
            gained = (found.factor * found.height + found.rest) * length
            added.index_add_(0, cells, gained * weight)
            missed.index_add_(0, cells, (found.area - found.height * length) * weight)
            least.scatter_reduce_(0, cells[:, None].expand(-1, size), found.factor, "amin")
            prevented -= moments.stands_for[index] @ gained.clamp_max(0)
            typical += found.factor.sum(0) / len(moments.event)
        before = by_bin
        by_bin = (added.addcmul(missed, least.nan_to_num(posinf=0.0)) / known.where(known > 0, 1)).view_as(areas)
        # A rare source's effects may be rougher, as the data's own error on them is larger.
        errors = (by_bin - before).norm(dim=1) * (counts / counts.max()).sqrt()[:, None]
        if seed and errors.max() < _ENOUGH_PRECISION * by_bin.sum(1).clamp_min(-1).abs().max():
            break

    # A kernel that is zero, or whose source is not among the events, is given the target's typical factor.
    absent = counts == 0
    by_bin[absent] = areas[absent] * typical
    absolute = areas.abs_().sum(1)
    gain = (by_bin.abs().sum(1) / absolute).where(absolute > 0, typical).masked_fill(steps.T, math.nan)
    found_on_cpu = edges, by_bin.permute(1, 2, 0), lags, gain.T, prevented * count / len(events), steps
    return Effects(*(tensor.cpu() for tensor in found_on_cpu))


def possible_part(whole: Tensor, within: Tensor, events: Events, prevented: Tensor) -> Tensor:
    """`[target, source]`: the part of each effect, over all lags or `within` some, that the `events` can hold.

    A type is not given more events than it has after a sequence's first, nor loses more than would have come. Among
    many sequences, one event does not prevent more than any of them has had: a step that comes once is lost once.
    """
    events = events.to("cpu")
    counts = events.counts().double()
    first_times = events.times[torch.searchsorted(events.sequences, events.sequences)]
    later = torch.bincount(events.types[events.times > first_times], minlength=events.num_types).double()
    added = whole.maximum(within).clamp_min(0)
    lost = -whole.minimum(within).clamp_max(0)
    possible = torch.ones_like(whole)
    if events.has_many_sequences:
        cells, sizes = (events.sequences * events.num_types + events.types).unique(return_counts=True)
        most = torch.ones_like(counts).scatter_reduce_(0, cells % events.num_types, sizes.double(), "amax")
        possible = (most[:, None] / lost).clamp_max(1).where(lost > 0, 1.0)
    for amounts, most in (added, later), (lost * possible, counts + prevented):
        scale = (_SURELY_WITHIN * most / (amounts @ counts)).nan_to_num(1.0).clamp_max(1)
        possible = (possible * scale[:, None]).where(amounts * counts > 0, possible)
    return possible


def _yields(
    description: Description,
    weights: Sequence[Tensor],
    kernels: Kernels,
    steps: Tensor,
    apart: Tensor,
    moments: _Moments,
    edges: Tensor,
) -> Iterator[tuple[Tensor, _Yield]]:
    """Indices of some moments, and what their events yield there. The sources that are not kept `apart` are pooled."""
    events, link, size = kernels.events, description.link, description.num_types
    targets = torch.arange(size, device=events.device)
    order = kernels.weights.shape[2]
    main_weights = kernels.weights[targets[:, None], apart].flatten(0, 1)  # [target and m, M]
    bags = apart.reshape(-1, 1) * order + torch.arange(order, device=events.device)  # the sums that those weigh
    leading = apart[:, : max(int(steps.sum(1).max()), 1)]  # these hold all the earlier steps
    is_step = steps.gather(1, leading)
    has_interactions = any(map(interacts, description.features))
    mean_rates = events.counts() / (events.end - events.start).sum()
    width = size * (
        max(apart.shape[1], 3 * order) + sum(math.prod(f.shape) for f in description.features if interacts(f))
    )

    for index, at, background in _in_batches(
        description, weights, kernels, moments, numbers_at_once(events.device) // width
    ):
        rows, times = moments.event[index], moments.time[index]
        everyone = torch.arange(len(index), device=index.device)
        sources, places = events.types[rows], kernels.places[rows]
        latest = kernels.latest(events.sequences[rows], times)
        sums = kernels.sums_at(latest, times[:, None])
        direct = through_interactions(description, weights, at, targets[None])
        z = background + sums.flatten(1) @ kernels.weights.flatten(1).T
        by_source = embedding_bag(bags, sums.flatten(1).T.contiguous(), mode="sum", per_sample_weights=main_weights)
        by_source = by_source.view(*apart.shape, -1)  # [target, m, n]
        if has_interactions:
            z += direct.sum(2)
            by_source += direct[:, targets[:, None], apart].permute(1, 2, 0)
        pooled = z - background - by_source.sum(1).T
        of_leading = by_source[:, : leading.shape[1]]
        background = background + (of_leading * is_step[..., None]).sum(1).T
        of_leading.masked_fill_(is_step[..., None], 0.0)
        excitation = by_source.clamp_min_(0).sum(1).T + pooled.clamp_min(0)
        uninhibited = background + excitation

        # The same sums again, for the sampled event's type alone.
        left = [sums[everyone, sources], kernels.sums_at(places, times), kernels.left_of(places, times)]
        functions = torch.stack([*left, kernels.areas(places, edges, moments.bin[index])], 2)
        of_type, up_to_it, height, area = (kernels.weights.transpose(0, 1)[sources] @ functions).unbind(2)
        is_latest = (latest[everyone, sources] == places)[:, None]
        own_direct = direct[everyone, :, sources] * is_latest
        of_type = of_type + direct[everyone, :, sources]
        own = height + own_direct
        surviving = intensity_ratio(link, z, uninhibited)
        standing = standing_share(surviving).where(of_type > 0, 1.0)
        own = _not_undone(own, up_to_it + own_direct, of_type, standing)

        outside, lifted, actual = (_Point(x, link(x)) for x in (background, uninhibited, z))
        adding = _slope(link, outside, lifted) * surviving.nan_to_num(0.0)
        factor = adding.where(of_type >= 0, _preventing(link, outside, lifted, actual, mean_rates)) * ~steps.T[sources]
        rest = factor * (own - height)
        if steps.any():
            is_source = leading == sources[:, None, None]
            inherited = (heirs(kernels.times_of(latest)[:, leading], is_step) * is_source).sum(2) * is_latest
            rest += inherited * actual.rate * background_share(link, background, excitation)
        if (at_risk := description.at_risk(at)) is not None:
            factor, rest = factor * at_risk, rest * at_risk
        yield index, _Yield(factor, height, area, rest)


def _not_undone(own: Tensor, up_to_it: Tensor, of_type: Tensor, standing: Tensor) -> Tensor:
    """An event's part of what its type adds, if only the latest `standing` share of that counts, and for the whole."""
    undone = of_type * (1 - standing)
    left = up_to_it.maximum(undone) - (up_to_it - own).maximum(undone)
    return (left / standing).where(standing < 1, own)


def _preventing(link: Link, background: _Point, uninhibited: _Point, actual: _Point, mean_rates: Tensor) -> Tensor:
    """The rate that a unit of `z` takes away, among the types that inhibit.

    Kernels that cancel would take away a rate that was never seen. So what would have come is at most twice what came,
    or else the background's rate plus the type's mean rate.
    """
    most = actual.rate.maximum(background.rate + mean_rates - actual.rate)
    seen = (most / (uninhibited.rate - actual.rate).abs()).nan_to_num(1.0).clamp_max(1)
    return _slope(link, actual, uninhibited) * seen


def _slope(link: Link, low: _Point, high: _Point) -> Tensor:
    """The link's mean slope between two points. Where rounding would swamp it, the derivative."""
    tiny = high.z - low.z <= 1e-8 * (high.z.abs() + link.scale * (not link.is_linear))
    return torch.where(tiny, link.slope(high.z), (high.rate - low.rate) / (high.z - low.z))


def _main_sources(kernels: Kernels, steps: Tensor, count: int) -> Tensor:
    """`[target, m]`: any earlier steps, then the strongest sources. Among hundreds, the others are pooled."""
    strengths = (kernels.weights.abs() @ kernels.integrals * kernels.events.counts()).masked_fill(steps, math.inf)
    return strengths.topk(min(max(count, 1 + int(steps.sum(1).max())), len(steps))).indices


def _bins(
    description: Description, events: Events, fades: bool, max_lag: float | None, most: float
) -> tuple[Tensor, Tensor]:
    """The edges of about `most` bins of lag, and those of the bands. Each delay's first and last lag are edges too."""
    rates = description.rates
    delays = description.find(Delays)
    ends = rates.new_zeros(1) if delays is None else delays.lags[..., [0, -1]].flatten()
    longest = float((events.end - events.start).max()) or 1 / float(rates.max())
    if fades:
        longest = min(longest, max(_LONGEST_LAG / float(rates.min()), float(ends.max())))
    # The first band ends within the fastest time scale. A last one of less than a factor of two joins the one before.
    inner = round_times(min(1 / float(rates.max()), longest / 10), longest / 2, events.time_unit)
    if (tick := clock_step(events)) is not None and inner and inner[0] < 2 * tick:  # no band lies within a tick
        inner = [lag for lag in (2 * tick, *(lag for lag in inner if lag > 4 * tick)) if lag < longest]
    if max_lag is not None and max_lag < longest:
        inner = sorted([max_lag, *(lag for lag in inner if not 0.5 < lag / max_lag < 2)])
    lags = rates.new_tensor([0, *inner, longest])
    parts = int(min(max(most / (len(inner) + 1), 1), _BINS_PER_DECADE))
    fractions = torch.arange(parts, dtype=rates.dtype, device=rates.device) / parts
    later = lags[1:-1, None] * (lags[2:] / lags[1:-1])[:, None] ** fractions
    return torch.cat([lags[1] * fractions.square(), later.flatten(), lags[-1:], ends[ends < longest]]).unique(), lags


def _draws(counts: Tensor, sizes: Tensor, budget: float) -> Tensor:
    """`[source, bin]`: how many moments to sample, given the types' `counts` and a guess at the effects' `sizes` there.

    Half of the `budget` is spread evenly. The other half goes to the busy types, at the lags where they act.
    """
    needs = counts.sqrt()[:, None] * (sizes / sizes.sum(1, keepdim=True)).nan_to_num(1 / sizes.shape[1])
    draws = budget / 2 * (1 / needs.numel() + needs / needs.sum())
    return draws.round().long().clamp_min(1).minimum(_MOST_DRAWS * counts[:, None])


def _moments(description: Description, events: Events, edges: Tensor, draws: Tensor, seed: int) -> _Moments:
    """Each source and bin has its own `draws` of events.

    They are evenly spread through the data; with marks, through the sizes, and the few large ones are not left to luck.
    """
    sizes = torch.ones_like(events.times)
    if (marks := description.find(Marks)) is not None:
        sizes = 2 + marks.sizes(events.marks).amax(1)
    order = events.times.argsort(stable=True)  # not the rows', which depend on how the sequences are numbered
    for key in sizes, events.types:
        order = order[key[order].argsort(stable=True)]
    totals = sizes.new_zeros(events.num_types).index_add_(0, events.types, sizes)

    cell, turn = pieces(draws.flatten())
    source, place = cell // draws.shape[1], cell % draws.shape[1]
    generator = torch.Generator(edges.device).manual_seed(seed)
    shifts = torch.rand(2, draws.shape[1], generator=generator, dtype=edges.dtype, device=edges.device)[:, place]
    spacing = totals[source] / draws[source, place]
    positions = totals.cumsum(0)[source] - spacing * (turn + shifts[0])
    event = order[torch.searchsorted(sizes[order].cumsum(0), positions)]
    weight = spacing / sizes[event]
    lags = edges[1:][place] - edges.diff()[place] * (shifts[1] + turn.double() * GOLDEN).frac()
    earliest = events.times[event].nextafter(edges.new_tensor(math.inf))  # a tiny lag may be rounded away
    times = (events.times[event] + lags).maximum(earliest)

    sequences = events.sequences[event]
    within = times <= events.end[sequences]
    observed = within if events.gaps is None else within & ~intervals.inside(events.gaps, times)
    known = weight * torch.where(within, observed, is_over(events)[sequences])
    known = known.new_zeros(draws.numel()).index_add_(0, cell, known)
    return _Moments(event[observed], place[observed], times[observed], weight[observed], known)


def is_over(events: Events) -> Tensor:
    """`[S]`: the chance that a sequence is over at its window's end, as against going on unseen.

    A window that an event closes is over as often as events of that type close one: always after "case closed", and
    hardly ever after one trade of many. Nothing is added once it is over, whatever the model would go on to say.
    """
    over = torch.zeros_like(events.end)
    sizes = sequence_sizes(events)
    last = (sizes.cumsum(0) - 1)[sizes > 0]
    last = last[events.times[last] == events.end[events.sequences[last]]]
    shares = torch.bincount(events.types[last], minlength=events.num_types).to(over.dtype) / events.counts()
    return over.index_put_((events.sequences[last],), shares[events.types[last]])


def _in_batches(
    description: Description, weights: Sequence[Tensor], kernels: Kernels, moments: _Moments, size: int
) -> Iterator[tuple[Tensor, Stretches, Tensor]]:
    """Indices of some moments, those moments, and the background's `z` there, `[n, target]`."""
    events = kernels.events
    last_rows = kernels.rows_before(events.sequences[moments.event], moments.time) - 1
    width = events.num_types * sum(feature.num_functions for feature in description.features)
    for plan in description.plan_chunks(events, 3 * numbers_at_once(events.device) / width, events.scored()):
        chunk = plan()
        inside = ((last_rows >= chunk.rows.start) & (last_rows < chunk.rows.stop)).nonzero()[:, 0]
        if not len(inside):
            continue
        background = part_of_z(description, weights, chunk, is_background)
        for index in inside.split(max(size, 1)):
            row = last_rows[index] - chunk.rows.start + chunk.carried
            times = moments.time[index]
            at = Stretches(chunk, row + 1, chunk.windows[row], times, torch.zeros_like(times))
            yield index, at, background(at)
