"""Ties: those that were spread by a tiny step, events that were recorded as several rows, and what the rest are worth.

The first two would pass for very quick and very strong influence. Real influence fades smoothly with the lag. These end
abruptly, which shows in the waits between consecutive rows.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import torch
from torch import Tensor

from memip_torch._text import duration
from memip_torch.estimation.clock import clock_step
from memip_torch.estimation.objective.design import Design
from memip_torch.events import Events
from memip_torch.events.clocks import ROUNDING, SECONDS_PER_UNIT
from memip_torch.events.ties import first_of_equals
from memip_torch.model.links import Link

_FEWEST = 20  # runs or repeated rows: fewer prove nothing
_CLIFF = 20  # a step is this many times as common as all waits up to twice as long. A kernel doesn't fall so fast.
_STEPS_PER_WAIT = 30  # the usual wait between events is at least this many steps
_TINY_ACROSS_TYPES = 1000  # the same between types, where a fixed delay may well be influence
_LONGEST_RUN = 12  # distinct times in the median run. More make a session or a regular process.
_EMPTY_BAND = 8  # a clock's tick is at least this many times the widest wait within spread ties
_OFF_TICK = 0.13  # of a tick: how far from a whole number of ticks a wait may be, given that band
_WIDEST_JITTER = 1.0  # seconds. Dated events that gather more loosely around a tick follow a schedule.
_EXCESS = 3  # ties count as repeated rows if they are this many times as common as expected
_STEEPEST = 3  # the most that the rate is taken to fall from one tick to the next
_LEAST_SHARE = 0.01  # of the rows: fewer repeats don't change a fit
_OVERRIDE = 'ties="keep" leaves the rows as they are.'


@dataclass(frozen=True)
class Ties:
    """What to do before a fit: `events.merge_ties(snap)` if `merge`, else `events.snapped(snap)`."""

    snap: float = 0.0
    merge: bool = False
    notes: list[str] = field(default_factory=list)


@torch.no_grad()
def find_ties(events: Events) -> Ties:
    """Whether rows were spread apart or repeated. Needs no model."""
    if events.counted or len(events) < 2 * _FEWEST:
        return Ties()
    waits = _waits(events.times, events.sequences)
    # Positive floats are ordered as their bits are, and integers sort several times faster.
    ordered = waits[(waits > 0) & waits.isfinite()].view(torch.int64).sort().values.view(torch.float64)
    snap = _spread_around_ticks(events, waits, ordered) or _spread_by_a_step(events, waits, ordered)
    notes = []
    if snap:
        notes.append(
            f"{int(((waits > 0) & (waits <= snap)).sum()):,} rows follow the row before by at most "
            f"{duration(snap, events.time_unit)}, and hardly any by a little more. They look like ties that were "
            f"spread apart, so they are treated as ties. {_OVERRIDE}"
        )
    if repeats := _repeated_rows(events.snapped(snap)):
        notes.append(
            f"{repeats:,} of {len(events):,} rows repeat the time and type of another, far more than the clock's step "
            f"explains. They look like several rows for one event, so each group counts as one. {_OVERRIDE}"
        )
    return Ties(snap, repeats > 0, notes)


def _waits(times: Tensor, groups: Tensor) -> Tensor:
    """`[n - 1]`: the time from each row to the next, or infinity at the end of its group."""
    return times.diff().masked_fill(groups.diff() != 0, torch.inf)


def _spread_around_ticks(events: Events, waits: Tensor, ordered: Tensor) -> float:
    """The width of runs that gather tightly at the ticks of a much coarser clock, or 0."""
    bands = (ordered[1:] > _EMPTY_BAND * ordered[:-1]).nonzero()[:, 0]
    for width in ordered[bands[len(ordered) - bands > _FEWEST]].flip(0).tolist():
        if events.dated and width * SECONDS_PER_UNIT.get(events.time_unit or "", 0.0) > _WIDEST_JITTER:
            continue
        opens = torch.cat([waits.new_ones(1, dtype=torch.bool), waits > width])
        between = _waits(events.times[opens], events.sequences[opens])
        tick = between[between < (1 + 3 * _OFF_TICK) * between.min()].median()
        ticks = between[between < 10.5 * tick] / tick
        on_tick = (ticks - ticks.round()).abs() < _OFF_TICK
        # One or two stray rows beside an honest clock are not worth a note.
        spread = int((ordered <= width).sum()) >= _FEWEST / 4
        if spread and len(ticks) >= _FEWEST and on_tick.double().mean() > 0.9 and _has_short_runs(waits, width):
            return width
    return 0.0


def _spread_by_a_step(events: Events, waits: Tensor, ordered: Tensor) -> float:
    """The longest tiny wait that is very common while slightly longer ones are not, or 0."""
    error = ROUNDING * float(events.times.abs().max())
    steps = ordered[_CLIFF:][ordered[_CLIFF:] - ordered[:-_CLIFF] <= error].unique_consecutive()
    below, through, twice = (
        torch.bucketize(x, ordered, right=True) for x in (steps - error, steps + error, 2 * (steps + error))
    )
    usual = ordered[((through + len(ordered)) // 2).clamp_max(len(ordered) - 1)]
    # Two are added, since a count of none may be luck.
    found = (through - below >= _CLIFF * (twice - through + 2)) & (usual >= _STEPS_PER_WAIT * steps)
    for index in found.nonzero()[:, 0].flip(0).tolist():
        step = float(ordered[through[index] - 1])
        close = (waits > 0) & (waits <= step)
        one_type = (events.types.diff() == 0)[close].double().mean() > 0.5
        # Whoever spreads ties leaves none. An honest clock that hides a quick effect leaves many.
        none_left = _CLIFF * events.num_ties < int(close.sum())
        if (one_type or (none_left and usual[index] >= _TINY_ACROSS_TYPES * step)) and _has_short_runs(waits, step):
            return step
    return 0.0


def _has_short_runs(waits: Tensor, width: float) -> bool:
    sizes = (waits[waits > 0] > width).cumsum(0).bincount()
    return len(sizes) >= _FEWEST and int(sizes.median()) <= _LONGEST_RUN


def _repeated_rows(events: Events) -> int:
    """How many rows merging would remove, if ties within a type are too common for the clock; else 0.

    Under a rate that changes slowly, a row has another of its type in its own tick as often as in the next tick.
    """
    first = first_of_equals(events.sequences, events.times, events.types).nonzero()[:, 0]
    repeats = len(events) - len(first)
    if repeats < max(_FEWEST, _LEAST_SHARE * len(events)):
        return 0
    sizes = first.diff(append=first.new_tensor([len(events)]))
    # The clock's tick is at most the shortest wait after a tie. A low quantile is safe from a few stray times.
    times, sequences, types = events.times[first], events.sequences[first], events.types[first]
    after = _waits(times, sequences)[sizes[:-1] > 1]
    if len(after := after[(after > 0) & after.isfinite()]) < _FEWEST / 4:
        return 0
    tick = after.kthvalue(3 + len(after) // 200).values
    order = types.argsort(stable=True)
    ticks = _waits(times[order], (types * events.num_sequences + sequences)[order]) / tick
    one_later, two_later = (float(sizes[order[:-1]][x].sum()) + 1 for x in (ticks < 1.5, (ticks - 2).abs() <= 0.5))
    expected = (one_later + 2 * one_later**0.5) * min(max(one_later / two_later, 1), _STEEPEST)
    return repeats if int(sizes[sizes > 1].sum()) > _EXCESS * expected else 0


def tie_dispersion(design: Design, link: Link, x: Tensor) -> Tensor:
    """`[d]`: the variance of the counts in a tick over that of the model at `x`, `[d, P]`; at least 1.

    Influence that acts within one tick of the clock makes more ties than the intensity explains. Such groups say less
    than so many independent events would.
    """
    events = design.events
    pairs = torch.zeros_like(design.counts)
    if not events.num_ties:
        return pairs + 1
    first = first_of_equals(events.sequences, events.times, events.types).nonzero()[:, 0]
    sizes = first.diff(append=first.new_tensor([len(events)])).double()
    pairs.index_add_(0, events.types[first], sizes * (sizes - 1) * design.scored[first])
    if pairs.any() and (tick := design.protocols.tick or clock_step(events)):
        everyone = list(range(len(x)))
        rates = design.over_statistics(lambda part: part.total(link[part.targets](part.apply(x, everyone))))
        pairs -= tick * design.total(sum(rates, torch.zeros_like(pairs)))
    return 1 + pairs.clamp_min(0) / design.counts.clamp_min(1)
