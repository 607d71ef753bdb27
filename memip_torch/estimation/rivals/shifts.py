"""Find the moments at which the rate jumps to another level. A smooth drift would leave a bump there for kernels."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from memip_torch.estimation.rivals.outages import exposure_until, find_outages
from memip_torch.events import Events, intervals
from memip_torch.model.features.profile import Rhythm

_BINS, _SIDE = 512, 20  # of the time observed, and of those that are compared on either side of a moment
_FEWEST_EVENTS = 500
_STANDS_OUT = 4.5  # times the usual contrast, which bursts and drifts raise
_NORMAL_MEDIAN = 0.6745  # of the absolute value
_MOST = 4


def find_shifts(events: Events, rhythm: Rhythm | None) -> Tensor:
    """`[J]`: the times at which the rate of all sequences together changes far more abruptly than elsewhere."""
    times = events.times[events.scored()]
    if len(times) < _FEWEST_EVENTS:
        return times[:0]
    if (outages := find_outages(events, rhythm)) is not None:
        events = replace(events, gaps=intervals.union(events.gaps, outages))
    times = times if events.num_sequences == 1 else times.sort().values
    exposure = exposure_until(events, rhythm, torch.cat([events.since.min()[None], times, events.end.max()[None]]))
    places = exposure[1:-1] * (_BINS / exposure[-1])
    before = torch.searchsorted(places, torch.arange(_BINS + 1).to(places))
    roots = (before[_SIDE:] - before[:-_SIDE]).mul(2).double().sqrt()  # their differences have variance 1, if Poisson
    contrasts = (roots[_SIDE:] - roots[:-_SIDE]).abs()
    contrasts /= (contrasts.median() / _NORMAL_MEDIAN).clamp_min(1)
    is_peak = contrasts == max_pool1d(pad(contrasts, (_SIDE, _SIDE))[None], 2 * _SIDE + 1, 1)[0]
    sizes, firsts = (contrasts * is_peak).topk(_MOST)

    found = []
    for first in firsts[sizes > _STANDS_OUT].tolist():  # the likeliest cut into two constant rates
        low = int(before[first])
        high = int(before[first + 2 * _SIDE])
        left = (places[low:high] - first).clamp(1 / _SIDE, 2 * _SIDE - 1 / _SIDE)
        counts = torch.arange(high - low).to(left) + 0.5
        later = high - low - counts
        best = (torch.xlogy(counts, counts / left) + torch.xlogy(later, later / (2 * _SIDE - left))).argmax()
        found.append(low + int(best))
    # Between two events, since an event at the jump itself would belong to neither side.
    return torch.cat([times[:0], *(times[max(row - 1, 0) : row + 1].mean()[None] for row in found)]).unique()
