"""Find the shapes of kernels that are too sharp for exponentials, from the lags between pairs of events.

1. Each pair of types gets a histogram of lags, which is cut into steps by Scargle's Bayesian blocks.
2. EM shares each event among the baseline and all steps, as in Marsan and Lengliné's declustering. That empties the
   peaks that are only echoes of others.
3. A peak is a run of steps that are still needed. It is sharp if smoothing it loses more than its steps cost.

Like the rates, the shapes are only a basis: the fit gives them their weights, and drops them if it has no use for them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from memip_torch._arrays import sums_by
from memip_torch.estimation.problem import Problem
from memip_torch.estimation.sampling import sample
from memip_torch.estimation.selection.rule import MARGIN
from memip_torch.events import Events, sequence_sizes
from memip_torch.events.ties import first_of_equals
from memip_torch.model.features.delays import Delays
from memip_torch.model.features.profile import Rhythm
from memip_torch.model.links.exp import Exp
from memip_torch.model.memory import numbers_at_once

_SAMPLE = 40_000  # events, which show any delay that matters to the whole
_FOLLOWERS = 24  # events after each one that it is paired with; a longer delay is not looked for
_BIN = 0.03  # of the log of the lag: the finest step
_QUICKEST = 0.1  # of the shortest common gap: where the first bin ends
_OFF_TICK = 0.4  # on a coarse clock, bins end this far past a tick: clear of the events, and of the nodes' rounding
_LOCAL = 100  # events over which the baseline is taken to be level
_PASSES = 15  # of EM. An echo loses about half of its events in each.
# The smoother's spread in the log of the lag, and its passes. It then keeps the bumps that the prior's atoms draw.
_SMOOTH, _SMOOTHINGS = 0.6, 4
_MOST_PEAKS = 3  # in one kernel: more are the marks of a clock or a rhythm, and no delay
_BATCHES_CACHED = 8  # of the scores of steps: so many batches fit the cache, since each takes several passes
_TINY = 1e-300  # stands for a zero that is divided by
_LEAST_SHARE = 1e-9  # share of an intensity or of a weight


@dataclass(frozen=True, eq=False)
class _Pairs:
    """`n` pairs of an event and one that follows it, in `B` bins of lag."""

    events: Events
    edges: Tensor  # [B + 1]: of the bins
    later: Tensor  # [n]: the row of the second event
    cells: Tensor  # [n]: its place in a flattened [target, source, B]
    exposure: Tensor  # [source, B]: the time for which the source's events were followed, in each bin

    @property
    def counts(self) -> Tensor:
        """`[target, source, B]`."""
        types, bins = self.exposure.shape
        return self.cells.bincount(minlength=types * types * bins).view(types, types, bins).double()


def find_delays(problem: Problem) -> Delays | None:
    """None if the kernels all look smooth, or if the caller's settings say what form they have."""
    settings = problem.settings
    is_given = settings.interactions or any(isinstance(feature, Delays) for feature in settings.features)
    adds_up = settings.repeats and settings.link != Exp.name  # as the shapes are taken to do
    if is_given or not (adds_up and settings.leaves_rates_free and settings.learns_prior):
        return None
    if (pairs := _pairs(sample(problem.train, _SAMPLE, settings.seed), problem)) is None:
        return None
    counts = pairs.counts
    opens = _block_starts(counts.flatten(0, 1), pairs.exposure.repeat(len(counts), 1)).view_as(counts)
    steps = opens.flatten().cumsum(0).view_as(opens) - 1
    kernels, rates = _declustered(pairs, steps, problem)

    is_needed = sums_by(steps, _losses(pairs, rates, -kernels), steps.numel())[steps] > MARGIN
    is_needed &= True if settings.mask is None else settings.mask[..., None]
    gains = _losses(pairs, rates, _smoothed(kernels, pairs) - kernels)
    is_sharp = _sharp_peaks(is_needed, gains / _rows_per_event(pairs.events)[:, None, None], opens)
    peaks = (is_sharp & ~pad(is_sharp, (1, -1))).sum(2, keepdim=True)
    return _as_delays(kernels * (is_sharp & (peaks <= _MOST_PEAKS)), pairs.edges)


def _pairs(events: Events, problem: Problem) -> _Pairs | None:
    """Each event is followed until its window ends, or until `_FOLLOWERS` more have come."""
    times = events.times
    sequences = events.sequences
    count = len(events)
    moves_on = pad((times.diff() != 0) | (sequences.diff() != 0), (0, 1), value=True)
    last_tied = moves_on.nonzero()[:, 0][moves_on.cumsum(0) - moves_on.long()]
    later = last_tied[:, None] + torch.arange(1, _FOLLOWERS + 2, device=times.device)
    exists = (later < count) & (sequences[later.clamp_max_(count - 1)] == sequences[:, None])
    lags = (times[later] - times[:, None]).masked_fill_(~exists, math.inf)
    tick = problem.protocols.tick  # the last follower's is left out whole
    reach = (lags[:, -1] - (1 - _OFF_TICK) * (tick or 0)).minimum(events.end[sequences] - times)
    is_pair = (lags < lags[:, -1:]) & events.scored(problem.protocols.skip_first)[later]
    earlier, place = is_pair.nonzero().unbind(1)
    if not len(earlier):
        return None
    later, lags = later[earlier, place], lags[earlier, place]

    edges = _bin_edges(_QUICKEST / problem.scales.fastest, float(lags.max()), tick, times)
    types = events.num_types
    bins = len(edges) - 1
    cells = (events.types[later] * types + events.types[earlier]) * bins + torch.bucketize(lags, edges[1:])
    # An event is followed through the whole of each bin before the one that holds its reach, and part of that.
    ending = (torch.bucketize(reach, edges) - 1).clamp(0, bins - 1)
    parts = torch.stack([torch.ones_like(reach), reach.clamp(edges[0], edges[-1]) - edges[ending]], 1)
    ends, partial = parts.new_zeros(types, bins, 2).index_put_((events.types, ending), parts, accumulate=True).unbind(2)
    beyond = ends.sum(1, keepdim=True) - ends.cumsum(1)
    return _Pairs(events, edges, later, cells, beyond * edges.diff() + partial)


def _bin_edges(shortest: float, longest: float, tick: float | None, like: Tensor) -> Tensor:
    count = max(math.ceil(math.log(longest / shortest) / _BIN), 0) + 2
    edges = shortest * (_BIN * torch.arange(count, dtype=like.dtype, device=like.device)).exp()
    return pad(edges, (1, 0)) if tick is None else (pad((edges / tick).ceil().unique(), (1, 0)) + _OFF_TICK) * tick


def _block_starts(counts: Tensor, exposure: Tensor) -> Tensor:
    """`[m, B]` bool: where the steps begin that fit `m` histograms best, if each step costs the margin."""
    counts, exposure = (pad(x.cumsum(1), (1, 0)) for x in (counts, exposure))
    best, starts = torch.zeros_like(counts), torch.zeros_like(counts, dtype=torch.long)
    bins = counts.shape[1]
    at_once = max(numbers_at_once(counts.device, cached=True) // (_BATCHES_CACHED * counts.numel()), 1)
    for low in range(1, bins, at_once):
        ends = slice(low, min(low + at_once, bins))
        inside, time = (x.T[ends, :, None] - x[:, : ends.stop] for x in (counts, exposure))
        fits = time.clamp_min_(_TINY).reciprocal_().mul_(inside).clamp_min_(_TINY).log_().mul_(inside).sub_(MARGIN)
        for end, of_last_step in enumerate(fits, low):
            torch.max(of_last_step[:, :end].add_(best[:, :end]), 1, out=(best[:, end], starts[:, end]))
    opens = torch.zeros_like(starts, dtype=torch.bool)
    place = starts[:, -1:]
    while not opens[:, 0].all():
        opens.scatter_(1, place, True)
        place = starts.gather(1, place)
    return opens[:, :-1]


def _declustered(pairs: _Pairs, steps: Tensor, problem: Problem) -> tuple[Tensor, Tensor]:
    """The kernels, `[target, source, B]`, and the intensity at each pair's later event. `steps` numbers the bins'."""
    events = pairs.events
    count = int(steps.max()) + 1
    own = steps.flatten().index_select(0, pairs.cells)
    exposure = sums_by(steps, pairs.exposure.expand_as(steps), count).clamp_min(_TINY)
    profile = _local_rates(events, problem.rhythm) * events.scored(problem.protocols.skip_first)
    heights = own.bincount(minlength=count) / exposure / _FOLLOWERS
    levels = events.counts().double() / len(events)
    for _ in range(_PASSES):
        background = levels[events.types] * profile
        rates = (background + sums_by(pairs.later, heights.index_select(0, own), len(events))).clamp_min(_TINY)
        levels = sums_by(events.types, background / rates, events.num_types) / len(events)
        heights = heights * sums_by(own, rates.reciprocal().index_select(0, pairs.later), count) / exposure
    rates = levels[events.types] * profile + sums_by(pairs.later, heights.index_select(0, own), len(events))
    return heights[steps], rates.index_select(0, pairs.later)


def _losses(pairs: _Pairs, rates: Tensor, changes: Tensor) -> Tensor:
    """`[target, source, B]`: the log-likelihood that each bin loses by these `changes` of the kernels."""
    logs = (changes.flatten().index_select(0, pairs.cells) / rates).clamp_min_(_LEAST_SHARE - 1).log1p_()
    return changes * pairs.exposure - sums_by(pairs.cells, logs, changes.numel()).view_as(changes)


def _smoothed(kernels: Tensor, pairs: _Pairs) -> Tensor:
    """Each pass takes out most of the bias that the last one left, as in Tukey's twicing."""
    places = ((pairs.edges[1:] + pairs.edges[:-1]) / 2).log()
    smoother = (-((places[:, None] - places) / _SMOOTH).square() / 2).exp()
    smoother = smoother * (smoother > _LEAST_SHARE)
    children = (kernels * pairs.exposure) @ smoother
    smoothed = torch.ones_like(kernels)
    for _ in range(_SMOOTHINGS):
        smoothed = smoothed * children / ((smoothed * pairs.exposure) @ smoother).clamp_min(_TINY)
    return smoothed


def _sharp_peaks(is_needed: Tensor, gains: Tensor, opens: Tensor) -> Tensor:
    """The runs of needed bins whose `gains`, with those of the flanks that smoothing would fill, are beyond chance.

    A peak pays the margin for each of its breakpoints, and then for the choice among all lags and pairs of types.
    """
    changes = pad(is_needed.flatten(0, 1).long(), (1, 1)).diff()
    pair, first = (changes > 0).nonzero().unbind(1)
    last = (changes < 0).nonzero()[:, 1]

    def total(values: Tensor, reach: int = 0) -> Tensor:
        sums = pad(values.flatten(0, 1).cumsum(1), (1, 0))
        return sums[pair, (last + reach).clamp_max(values.shape[2])] - sums[pair, (first - reach).clamp_min(0)]

    gained = total(gains) + total(gains * ~is_needed, round(2 * _SMOOTH / _BIN))
    is_kept = (gained - MARGIN * (total(opens) + 1) > math.log(gains.numel())).long()
    changes[pair, first], changes[pair, last] = is_kept, -is_kept
    return changes.cumsum(1)[:, :-1].view_as(is_needed) > 0


def _rows_per_event(events: Events) -> Tensor:
    """`[d]`: the mean size of an event's group of ties within its type, which may all be one event."""
    first = first_of_equals(events.sequences, events.times, events.types)
    sizes = (first.cumsum(0) - 1).bincount().double()
    return (sums_by(events.types[first], sizes.square(), events.num_types) / events.counts().clamp_min(1)).clamp_min(1)


def _local_rates(events: Events, rhythm: Rhythm | None) -> Tensor:
    """`[N]`: the pooled rate around each event, so that no step has to stand in for a drift, a level or a rhythm."""
    rows = torch.arange(len(events), device=events.device)
    sizes = sequence_sizes(events)
    places = rows.where(first_of_equals(events.sequences, events.times), 0).cummax(0).values
    places -= (sizes.cumsum(0) - sizes)[events.sequences]
    opens = first_of_equals(events.sequences, places * (sizes // _LOCAL)[events.sequences] // sizes[events.sequences])
    runs = opens.cumsum(0) - 1
    sequences = events.sequences[opens]
    times = events.times[opens]
    is_first = first_of_equals(sequences)
    since = times.where(~is_first, events.start[sequences])
    until = times.roll(-1)
    until = until.where(~is_first.roll(-1), events.end[sequences])
    if rhythm is None:
        return (runs.bincount() / (until - since).clamp_min(_TINY))[runs]
    calendar = rhythm.calendar
    heights = rhythm.heights * rhythm.exposure
    masses = pad((heights * calendar.edges.diff()).cumsum(0), (1, 0))

    def mass_until(moments: Tensor) -> Tensor:
        local = calendar.local(moments)
        bins = calendar.bins(moments)
        within = masses[bins] + heights[bins] * (local.remainder(calendar.period) - calendar.edges[bins])
        return local.div(calendar.period, rounding_mode="floor") * masses[-1] + within

    exposure = (mass_until(until) - mass_until(since)).clamp_min(_TINY)
    return (runs.bincount() / exposure)[runs] * heights[calendar.bins(events.times)]


def _as_delays(kernels: Tensor, edges: Tensor) -> Delays | None:
    """From histograms, `[target, source, B]`: a shape for each that is not empty."""
    kernels = kernels.transpose(0, 1)
    areas = kernels @ edges.diff()
    if not (width := int(areas.count_nonzero(1).max())):
        return None
    largest = areas.topk(width)
    shapes = pad(
        kernels.take_along_dim(largest.indices[..., None], 1) / largest.values.clamp_min(_TINY)[..., None], (1, 1)
    )
    changes = shapes.diff() != 0
    # Each shape's breakpoints come first, and then the last of them is repeated.
    sizes = changes.sum(2, keepdim=True)
    numbers = torch.arange(int(sizes.max()), device=edges.device).minimum((sizes - 1).clamp_min(0))
    places = (~changes).byte().argsort(dim=2, stable=True).gather(2, numbers)
    return Delays(edges[places], shapes[..., 1:].gather(2, places)[..., :-1])
