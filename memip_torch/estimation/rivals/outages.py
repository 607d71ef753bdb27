"""Find silences that may be outages. A long silence is no proof of one, so the fit then weighs them by evidence."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from memip_torch.events import SECONDS_PER_UNIT, Events, intervals
from memip_torch.events.clocks import DAY, moment
from memip_torch.model.features.profile import Rhythm

_TAIL = 30  # silences just shorter than a candidate, from which the usual tail is estimated
_SURPRISE = 7.0  # nats by which a candidate has to lie beyond the longest silence that such a tail would give
_EVENTS_PER_OUTAGE = 30  # at least
_NEIGHBOURHOOD = 0.05  # of the events, on either side, that give the local rate
_LONGEST_CLOSURE = 7  # days: no weekly rhythm is closed for longer
_LISTED = 3  # outages, in a note
_USUAL = 0.97  # the quantile up to which silences count in full in that rate


def find_outages(events: Events, rhythm: Rhythm | None, local: bool = True) -> Tensor | None:
    """`[G, 2]`: the silences, of all sequences at once, that are far longer than the others lead one to expect.

    Between bursts a Hawkes process waits for its next immigrant, so its longest silences too have an exponential tail.
    With `local`, each is measured against the rate around it. That finds more, and some false ones among bursts.
    """
    times = torch.cat([events.since.min()[None], events.times[events.scored()], events.end.max()[None]])
    times = (times if events.num_sequences == 1 else times.sort().values).unique_consecutive()
    if (most := len(times) // _EVENTS_PER_OUTAGE) < 2 or len(times) <= most + _TAIL + 2:
        return None
    silences = exposure_until(events, rhythm, times).diff().clamp_min(0)
    # Where the rate drifts, a silence is measured against its quieter side.
    usual = silences.clamp_max(silences.kthvalue(int(_USUAL * len(silences))).values)
    sums = pad(usual.cumsum(0), (1, 0))
    reach = max(int(_NEIGHBOURHOOD * len(usual)), _TAIL)
    places = torch.arange(len(usual), device=times.device)
    low = (places - reach).clamp_min(0)
    high = (places + 1 + reach).clamp_max(len(usual))
    before = (sums[places] - sums[low]) / (places - low)
    after = (sums[high] - sums[places + 1]) / (high - places - 1)
    silences = silences / torch.fmax(before, after).clamp_min(1e-300) if local else silences
    longest, where = silences.topk(most + _TAIL + 1)

    below = longest[1:].unfold(0, _TAIL + 1, 1)  # for each candidate, the next shorter ones
    scales = (below[:, :-1] - below[:, -1:]).mean(1)
    surprising = (longest[: len(below)] - below[:, -1] > (math.log(_TAIL) + _SURPRISE) * scales) & (scales > 0)
    if not surprising.any():
        return None
    found = where[: int(surprising.nonzero()[-1]) + 1].sort().values
    # Quiet up to the end is what a process that is over looks like, and no event says that recording came back.
    found = found[found < len(silences) - 1] if times[-1] > events.times.max() else found
    return torch.stack([times[found], times[found + 1]], 1) if len(found) else None


def describe_outages(events: Events, outages: Tensor) -> str:
    listed = (
        " to ".join(moment(x, events.time_unit, events.dated, events.time_zone) for x in pair)
        for pair in outages[:_LISTED].tolist()
    )
    more = f" and {len(outages) - _LISTED:,} more times" * (len(outages) > _LISTED)
    return f"There is no event from {', from '.join(listed)}{more}, which is too long for chance"


def without_long_outages(events: Events, period: float | None) -> Events:
    """For the search for a rhythm, which an outage can hide: silences that no closing hours explain become gaps."""
    if period is None and events.dated and events.time_unit in SECONDS_PER_UNIT:
        period = _LONGEST_CLOSURE * DAY / SECONDS_PER_UNIT[events.time_unit]
    if period is None:
        return events
    times = torch.cat([events.since.min()[None], events.times, events.end.max()[None]]).sort().values
    silences = torch.stack([times[:-1], times[1:]], 1)[times.diff() > period]
    # Among few events a long silence is nothing unusual.
    silences = silences[silences.diff()[:, 0] * len(events) > _EVENTS_PER_OUTAGE * (times[-1] - times[0])]
    return replace(events, gaps=intervals.union(events.gaps, silences)) if len(silences) else events


def exposure_until(events: Events, rhythm: Rhythm | None, times: Tensor) -> Tensor:
    """The time observed up to each of the sorted `times`, over all windows, weighted by the rhythm's rate."""
    points = [events.since, events.end, times[[0, -1]], *([] if events.gaps is None else [events.gaps.flatten()])]
    if rhythm is not None:
        points.append(rhythm.calendar.breakpoints(float(times[0]), float(times[-1])))
    edges = torch.cat(points).clamp(times[0], times[-1]).unique()
    middles = (edges[1:] + edges[:-1]) / 2
    rates = (
        torch.searchsorted(events.since.sort().values, middles) - torch.searchsorted(events.end.sort().values, middles)
    ).double()
    if events.gaps is not None:
        rates *= ~intervals.inside(events.gaps, middles)
    if rhythm is not None:
        rates *= (rhythm.heights * rhythm.exposure)[rhythm.calendar.bins(middles)]
    piece = (torch.searchsorted(edges, times, right=True) - 1).clamp(0, len(rates) - 1)
    return pad((rates * edges.diff()).cumsum(0), (1, 0))[piece] + rates[piece] * (times - edges[piece])
