"""Notice a daily rhythm that moves by an hour twice a year, as local habits do in times recorded in UTC."""

from __future__ import annotations

import torch
from torch import Tensor

from memip_torch.errors import InputError
from memip_torch.estimation.rivals.folding import Observed, fold, pool
from memip_torch.events import Events
from memip_torch.events.clocks import zone_offsets

# One zone for each of the common rules. Any zone that changes on the same days fits as well.
_ZONES = ("America/New_York", "Europe/London", "Australia/Sydney")
_CELLS = 48  # of a day
_CLEARLY_BETTER = 60.0  # deviance: about four standard deviations of what chance gives with these cells
_ENOUGH_EVENTS = 50_000


def zone_by_summer_time(events: Events, day: float, cells: int) -> str | None:
    """A zone on whose clock the days agree clearly better than on the events' own, which has `cells` in a day."""
    span = float(events.since.min()), float(events.end.max())
    try:
        changes = {zone: zone_offsets(zone, events.time_unit or "s", *span, events.device)[0] for zone in _ZONES}
    except InputError:  # this machine has no database of zones, and the user has asked for none
        return None
    zones = [zone for zone, times in changes.items() if ((times > span[0]) & (times < span[1])).any()]
    if not zones or cells % 24:
        return None
    events = events._rows(torch.arange(0, len(events), 1 + len(events) // _ENOUGH_EVENTS, device=events.device))
    fits = {}
    for zone in (None, *zones):
        if (observed := Observed.of(events, zone)) is None:
            return None
        folded = fold(observed, day, cells, min(cells, _CELLS))
        fits[zone] = (_sharpness(folded.counts[0].sum(0), folded.exposure.sum(0)), pool(folded, 1)[2])
    best = max(fits, key=lambda zone: fits[zone][0])
    return best if fits[best][0] - fits[None][0] > _CLEARLY_BETTER * fits[best][1] else None


def _sharpness(counts: Tensor, exposure: Tensor) -> float:
    """Twice the log-likelihood of a rate for each cell, up to a constant."""
    return 2 * float(counts.xlogy(counts / exposure)[exposure > 0].sum())
