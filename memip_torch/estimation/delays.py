"""Find the shapes of kernels that are too sharp for exponentials, from the lags between pairs of events.

1. Each pair of types gets a histogram of lags. Bins that stand out from a smooth curve through it are sharp.
2. A histogram with sharp bins is cut into steps, by Scargle's Bayesian blocks.
3. EM shares each event among the baseline and all steps, as in Marsan and Lengliné's declustering. That empties the
   peaks that are only echoes of others.
4. The runs of steps that are still needed, and that touch a sharp bin, make up a shape.

Like the rates, the shapes are only a basis: the fit gives them their weights, and drops them if it has no use for them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from memip_torch.estimation.problem import Problem
from memip_torch.estimation.sampling import sample
from memip_torch.estimation.selection.rule import MARGIN
from memip_torch.events import Events
from memip_torch.model.features.delays import Delays

_SAMPLE = 40_000  # events, which show any delay that matters to the whole
_FOLLOWERS = 24  # events after each one that it is paired with; a longer delay is not looked for
_BIN = 0.03  # of the log of the lag: the finest step
_QUICKEST = 0.1  # of the shortest common gap: where the first bin ends
_OFF_TICK = 0.4  # on a coarse clock, bins end this far past a tick: clear of the events, and of the nodes' rounding
_SMOOTH = 0.3  # the spread, in the log of the lag, of the narrowest bump that the exponentials draw
_TOLERATED = 1.25  # the ratio to the smooth curve up to which a histogram counts as smooth, however many its events
_WIDTHS = 1, 2, 4, 8, 16  # of the runs of bins that are compared with the smooth curve
_COARSE = 16  # bins in a step of a smooth histogram
_PASSES = 30  # of EM. An echo loses about half of its events in each.
_MOST_PEAKS = 3  # in one kernel: more are the marks of a clock or a rhythm, and no delay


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
    if is_given or not (settings.leaves_rates_free and settings.learns_prior and settings.repeats):
        return None
    if (pairs := _pairs(sample(problem.train, _SAMPLE, settings.seed), problem)) is None:
        return None
    counts, mask = pairs.counts, settings.mask
    sharp = _sharp_bins(counts, pairs.exposure, pairs.edges) & (True if mask is None else mask[..., None])
    if not (is_sharp := sharp.any(2)).any():
        return None
    opens = (torch.arange(counts.shape[2], device=counts.device) % _COARSE == 0).repeat(*is_sharp.shape, 1)
    opens[is_sharp] = _block_starts(counts[is_sharp], pairs.exposure.expand_as(counts)[is_sharp])
    steps = opens.flatten().cumsum(0).view_as(opens) - 1
    heights, losses = _declustered(pairs, steps, is_sharp.any(1), problem)

    needed = losses[steps] > MARGIN
    runs = (needed & ~pad(needed, (1, -1))).flatten().cumsum(0).view_as(steps) * needed
    kept = torch.isin(runs, runs[_beside(sharp) & needed])
    peaks = (kept & ~pad(kept, (1, -1))).sum(2)
    return _as_delays(heights[steps] * (kept & (peaks <= _MOST_PEAKS)[..., None]), pairs.edges)


def _pairs(events: Events, problem: Problem) -> _Pairs | None:
    """Each event is followed until its window ends, or until `_FOLLOWERS` more have come."""
    times, sequences, count = events.times, events.sequences, len(events)
    moves_on = pad((times.diff() != 0) | (sequences.diff() != 0), (0, 1), value=True)
    last_tied = moves_on.nonzero()[:, 0][moves_on.cumsum(0) - moves_on.long()]
    later = last_tied[:, None] + torch.arange(1, _FOLLOWERS + 2, device=times.device)
    exists = (later < count) & (sequences[later.clamp_max_(count - 1)] == sequences[:, None])
    lags = (times[later] - times[:, None]).masked_fill_(~exists, math.inf)
    reach = lags[:, -1].minimum(events.end[sequences] - times)
    is_pair = (lags < lags[:, -1:]) & events.scored(problem.protocols.skip_first)[later]
    earlier, place = is_pair.nonzero().unbind(1)
    if not len(earlier):
        return None
    later, lags = later[earlier, place], lags[earlier, place]

    edges = _bin_edges(_QUICKEST / problem.scales.fastest, float(lags.max()), problem.protocols.tick, times)
    types, bins = events.num_types, len(edges) - 1
    cells = (events.types[later] * types + events.types[earlier]) * bins + torch.bucketize(lags, edges) - 1
    # An event is followed through the whole of each bin before the one that holds its reach, and part of that.
    ending = (torch.bucketize(reach, edges) - 1).clamp(0, bins - 1)
    parts = torch.stack([torch.ones_like(reach), reach.clamp_max(edges[-1]) - edges[ending]], 1)
    ends, partial = parts.new_zeros(types, bins, 2).index_put_((events.types, ending), parts, accumulate=True).unbind(2)
    beyond = ends.sum(1, keepdim=True) - ends.cumsum(1)
    return _Pairs(events, edges, later, cells, beyond * edges.diff() + partial)


def _bin_edges(shortest: float, longest: float, tick: float | None, like: Tensor) -> Tensor:
    count = max(math.ceil(math.log(longest / shortest) / _BIN), 0) + 2
    edges = shortest * (_BIN * torch.arange(count, dtype=like.dtype, device=like.device)).exp()
    if tick is not None:
        edges = ((edges / tick).ceil().unique() + _OFF_TICK) * tick
    return pad(edges, (1, 0))


def _sharp_bins(counts: Tensor, exposure: Tensor, edges: Tensor) -> Tensor:
    """`[target, source, B]` bool: the bins in a run that has far more or far fewer pairs than the smooth curve."""
    places = ((edges[1:] + edges[:-1]) / 2).log()
    smoother = (-((places[:, None] - places) / _SMOOTH).square() / 2).clamp_min(-50).exp()
    smoothed = counts @ smoother
    expected = exposure.expand_as(counts)
    for _ in range(2):  # the second pass takes out most of the first one's bias, as in Tukey's twicing
        expected = expected * smoothed / (expected @ smoother).clamp_min(1e-300)

    sharp, chance = torch.zeros_like(counts, dtype=torch.bool), math.log(counts.numel()) + MARGIN
    for width in _WIDTHS:
        seen, usual = (_run_sums(x, width) for x in (counts, expected))
        nearest = seen.clamp(usual / _TOLERATED, usual * _TOLERATED).clamp_min(1e-300)
        stands_out = seen.xlogy(seen / nearest) - seen + nearest > chance
        sharp |= _run_sums(stands_out.flip(2).double(), width).flip(2) > 0
    return sharp


def _run_sums(values: Tensor, width: int) -> Tensor:
    """Along the last axis, the sums of `width` values that end at each place."""
    totals = values.cumsum(-1)
    return totals - pad(totals, (width, 0))[..., :-width]


def _beside(bins: Tensor) -> Tensor:
    """The flagged bins and their neighbours: a kernel's abrupt end may show only in the lack of pairs just after it."""
    return bins | pad(bins, (1, -1)) | pad(bins, (-1, 1))


def _block_starts(counts: Tensor, exposure: Tensor) -> Tensor:
    """`[m, B]` bool: where the steps begin that fit `m` histograms best, if each step costs the margin."""
    counts, exposure = (pad(x.cumsum(1), (1, 0)) for x in (counts, exposure))
    best, starts = torch.zeros_like(counts), torch.zeros_like(counts, dtype=torch.long)
    for end in range(1, counts.shape[1]):
        inside, time = counts[:, end, None] - counts[:, :end], exposure[:, end, None] - exposure[:, :end]
        fits = inside.xlogy(inside / time.clamp_min_(1e-300)) + best[:, :end] - MARGIN
        best[:, end], starts[:, end] = fits.max(1)
    opens, place = torch.zeros_like(starts, dtype=torch.bool), starts[:, -1:]
    while not opens[:, 0].all():
        opens.scatter_(1, place, True)
        place = starts.gather(1, place)
    return opens[:, :-1]


def _declustered(pairs: _Pairs, steps: Tensor, targets: Tensor, problem: Problem) -> tuple[Tensor, Tensor]:
    """For each step of the `targets`, `[d]` bool: its height, and the log-likelihood that is lost without it.

    `steps`, `[target, source, B]`, numbers the step of each bin.
    """
    events, rhythm = pairs.events, problem.rhythm
    wanted = targets[events.types[pairs.later]]
    later, own = pairs.later[wanted], steps.flatten()[pairs.cells[wanted]]

    def sums(places: Tensor, values: Tensor, size: int) -> Tensor:
        return values.new_zeros(size).index_put_((places,), values, accumulate=True)

    count = int(steps.max()) + 1
    exposure = sums(steps.flatten(), pairs.exposure.expand_as(steps).flatten(), count).clamp_min(1e-300)
    profile = events.scored(problem.protocols.skip_first).double()
    if rhythm is not None:
        profile *= (rhythm.heights * rhythm.exposure)[rhythm.calendar.bins(events.times)]
    duration = events.observed_time().sum()
    heights, levels = own.bincount(minlength=count) / exposure / _FOLLOWERS, events.counts() / duration
    for _ in range(_PASSES):
        background, parts = levels[events.types] * profile, heights[own]
        rates = (background + sums(later, parts, len(events))).clamp_min(1e-300)
        levels = sums(events.types, background / rates, events.num_types) / duration
        heights = sums(own, shares := parts / rates[later], count) / exposure
    return heights, sums(own, -(-shares.clamp_max(1 - 1e-9)).log1p() - shares, count)


def _as_delays(kernels: Tensor, edges: Tensor) -> Delays | None:
    """From histograms, `[target, source, B]`: a shape for each that is not empty."""
    kernels = kernels.transpose(0, 1)
    areas = kernels @ edges.diff()
    if not (width := int(areas.count_nonzero(1).max())):
        return None
    largest = areas.topk(width)
    shapes = pad(kernels.take_along_dim(largest.indices[..., None], 1) / largest.values.clamp_min(1e-300)[..., None], (1, 1))
    changes = shapes.diff() != 0
    # Each shape's breakpoints come first, and then the last of them is repeated.
    sizes = changes.sum(2, keepdim=True)
    numbers = torch.arange(int(sizes.max()), device=edges.device).minimum((sizes - 1).clamp_min(0))
    places = (~changes).byte().argsort(dim=2, stable=True).gather(2, numbers)
    return Delays(edges[places], shapes[..., 1:].gather(2, places)[..., :-1])
