"""The next event after every event: when to expect it, and of which type."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from memip_torch._checks import check_positive
from memip_torch._text import duration
from memip_torch.errors import InputError
from memip_torch.estimation.sampling import sample
from memip_torch.events import Events
from memip_torch.model.batches import product
from memip_torch.model.blocks import ExponentialBlock, fastest_rate
from memip_torch.model.description import Description
from memip_torch.model.features.delays import Delays
from memip_torch.model.history.chunks import Chunk
from memip_torch.model.history.past import Past, Summed
from memip_torch.model.history.stretches import Stretches
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.model.likelihood import Intensities, without_padding
from memip_torch.model.memory import numbers_at_once, require_memory
from memip_torch.simulation.pairs import chunks, expand, history_ranges

# The wait is followed in spans that each end at so many times their start, with the intensity held constant on each
# of so many steps. That is right to about 0.2%.
_GROWTH, _STEPS = 3.0, 12
_STEP_SLACK = 1e-6  # of a number of steps, which is no reason to take one more
_SURELY_COME = 12.0  # expected events, after which the chance of still waiting is left out
_PER_STRETCH = 64  # numbers that a branch holds for each stretch between two events, as it looks past several
_SCORED_WORK = 2e7  # events, times types, times functions of time: about two seconds


@dataclass(frozen=True, eq=False, repr=False)
class NextEvents:
    """A row for each of `events`, given its sequence up to and including it, and that an event comes within `horizon`.

    If none can come, the time is the horizon's end and the types' probabilities are all zero.
    """

    events: Events  # as the model counts them: in its types and unit, with any repeated rows merged
    time: Tensor  # [N]: the expected time of the next event
    type_probabilities: Tensor  # [N, d]
    no_event: Tensor  # [N]: the chance that none comes
    horizon: float

    def __repr__(self) -> str:
        horizon = duration(self.horizon, self.events.time_unit)
        return f"NextEvents(after each of {len(self.time):,} events, within {horizon})"


@torch.no_grad()
def predict_next(model: HawkesExpBasis, events: Events, *, horizon: float | None = None) -> NextEvents:
    """The expected time and the type's probabilities of the next observed event, after every one of `events`.

    Covariates and gaps are taken as known in advance.

    Args:
        model: a layer, such as `result.model`.
        events: `N` events of `d` types. `NextEvents` gives the shapes of the result.
        horizon: the longest wait considered, in the model's time unit. By default it is the longest window.
    """
    if not isinstance(model, HawkesExpBasis):
        raise InputError(f"Can't predict with a {type(model).__name__}. Pass a layer, such as result.model.")
    events = model.observed(events)
    if horizon is None:
        horizon = _longest_window(events)
    check_positive(horizon, "horizon")
    require_memory(16 * len(events) * events.num_types, events.device, "The [events, types] result")
    wait, chances, no_event = _after(model, events, torch.arange(len(events), device=events.device), horizon)
    return NextEvents(events, events.times + wait, chances, no_event, horizon)


@torch.no_grad()
def score_next(model: HawkesExpBasis, events: Events) -> dict[str, float]:
    """The error of the expected time and the accuracy of the likeliest type, which is not told the true time.

    They are over the scored events that follow another, or a sample of many; `next_events` says how many.
    """
    events = model.observed(events)
    description = model.parts()[0]
    horizon = _longest_window(events)
    width = _width(model)
    size = max(int(_SCORED_WORK / width / description.stretches_per_event(events)), 100)
    events = sample(events, 10 * size)  # which bounds the pass over the history
    following = events.scored(skip_first=True).nonzero()[:, 0]
    if not len(following):
        return {}
    following = following[:: math.ceil(len(following) / size)]
    wait, chances, _ = _after(model, events, following - 1, horizon)
    errors = events.times[following] - events.times[following - 1] - wait
    return {
        "next_time_rmse": float(errors.square().mean().sqrt()),
        "next_type_accuracy": float((chances.argmax(1) == events.types[following]).double().mean()),
        "next_events": len(following),
    }


def _longest_window(events: Events) -> float:
    return float((events.end - events.start).max()) or 1.0


def _width(model: HawkesExpBasis) -> int:
    return (model.num_types + 4) * sum(feature.num_functions for feature in model.parts()[0].features)


class _Branches(Past):
    """A window for each of some `rows` of a chunk: its sequence as far as that row, with none of the later events."""

    def __init__(self, chunk: Chunk, rows: Tensor) -> None:
        self.chunk, self.rows = chunk, rows
        self.num_types = chunk.num_types
        self.covariates = chunk.covariates
        self.row_times = chunk.row_times
        self.start = chunk.start[chunk.windows[rows]]
        self.sequence_numbers = chunk.sequence_numbers[chunk.windows[rows]]

    def moments(self) -> Stretches:
        """The moment just after each row."""
        times = self.chunk.times[self.rows]
        return Stretches(self, self.rows + 1, torch.arange(len(times), device=times.device), times, 0 * times)

    def sums(self, feature: Summed) -> Tensor:
        return self.chunk.sums(feature)

    def weighted_sums(self, feature: Summed, weights: Tensor) -> Tensor:
        return self.chunk.weighted_sums(feature, weights)

    def recent(self, rows: Tensor, back: int) -> tuple[Tensor, Tensor]:
        return self.chunk.recent(rows, back)

    def seen(self) -> Tensor:
        return self.chunk.seen()

    def lately(self, span: float) -> tuple[Tensor, Tensor, Tensor, None]:
        events = self.chunk.events
        last = self.rows - self.chunk.carried + self.chunk.rows.start
        windows, rows = expand(_first_within(events, last, span), last + 1)
        return events.times[rows], events.types[rows], windows, None


def _first_within(events: Events, rows: Tensor, span: float) -> Tensor:
    """For each of these `rows` of the events, the first row of its sequence that is at most `span` earlier."""
    return history_ranges(events, events.times[rows], events.sequences[rows], span)[0]


def _batches(description: Description, events: Events, rows: Tensor) -> list[Tensor]:
    """`rows` in parts. Under delays each branch holds a number for each shape and each step that is still to come."""
    numbers = torch.full_like(rows, math.ceil(_PER_STRETCH * description.stretches_per_event(events)))
    if (delays := description.find(Delays)) is not None:
        recent = rows + 1 - _first_within(events, rows, delays.longest)
        numbers += recent * math.ceil(delays.cuts_per_event(events.counts())) * math.prod(delays.shape)
    return [rows[part] for part in chunks(numbers, numbers_at_once(events.device))] if len(rows) else []


def _after(model: HawkesExpBasis, events: Events, chosen: Tensor, horizon: float) -> tuple[Tensor, Tensor, Tensor]:
    """The expected wait `[n]`, the types' chances `[n, d]` and that of no event `[n]`, after the `chosen` events."""
    description, weights = without_padding(*model.parts())
    gaps = events.gaps_until(events.end + horizon)
    size = max(numbers_at_once(events.device) / _width(model), 2 * events.num_types)
    parts = [(events.times[:0], events.times.new_zeros(0, events.num_types), events.times[:0])]
    for plan in description.plan_chunks(events, size, events.scored()):
        chunk = plan()
        inside = chosen[(chosen >= chunk.rows.start) & (chosen < chunk.rows.stop)]
        for rows in _batches(description, events, inside):
            past = _Branches(chunk, rows - chunk.rows.start + chunk.carried)
            parts.append(_first_event(Intensities(description, weights, past), past.moments(), gaps, horizon))
    wait, chances, no_event = (torch.cat(part) for part in zip(*parts, strict=True))
    return wait, chances, no_event


def _first_event(
    rates: Intensities, moments: Stretches, gaps: Tensor | None, horizon: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The same from these moments, one for each window of their past, in order."""
    description, origin = rates.description, moments.begin
    expected, waits, low = origin.new_zeros(3, len(origin))  # `expected` is the integral of the total intensity so far
    chances = origin.new_zeros(len(origin), description.num_types)
    high = (1 / (fastest_rate(description.features, origin) + rates.at(moments).sum(1))).clamp_max(horizon)
    waiting = torch.arange(len(origin), device=origin.device)
    while len(waiting):
        spans = replace(moments[waiting], begin=(origin + low)[waiting], length=(high - low)[waiting])
        pieces = description.cut(spans, gaps).nonempty()
        pieces, steps = _evened(pieces, _STEPS * pieces.length / (high - low)[pieces.windows])
        size = max(numbers_at_once(origin.device) // (steps * (description.num_types + 32)), 1)
        for part in (slice(first, first + size) for first in range(0, len(pieces), size)):
            _take_steps(rates, pieces[part], steps, origin, expected, waits, chances)
        low = high
        high = (_GROWTH * high).clamp_max(horizon)
        waiting = waiting[(expected[waiting] < _SURELY_COME) & (low[waiting] < horizon)]
    comes = chances.sum(1)
    chances = torch.where(comes[:, None] > 0, chances / comes[:, None], 0)
    return torch.where(comes > 0, waits / comes, horizon), chances, (-expected).exp()


def _evened(pieces: Stretches, needed: Tensor) -> tuple[Stretches, int]:
    """Pieces for which one number of steps will do, given the steps `needed` on each, `[n]`.

    Breakpoints cut some spans short and leave others whole. The long pieces are split, so the short ones stay cheap.
    """
    if not len(pieces):
        return pieces, 1
    steps = min(math.ceil(float(needed.mean())) + 1, math.ceil(float(needed.max())), _STEPS)
    parts = (needed / steps - _STEP_SLACK).ceil().clamp_min(1).long()
    return pieces.cut_evenly(parts), steps


def _take_steps(
    rates: Intensities,
    pieces: Stretches,
    steps: int,
    origin: Tensor,
    expected: Tensor,
    waits: Tensor,
    chances: Tensor,
) -> None:
    """Add what happens on the `pieces`, which are in order of window and time, to the last three."""
    description = rates.description
    owners = pieces.windows.contiguous()
    step = pieces.length[:, None] / steps
    offsets = step * torch.arange(steps, device=step.device)
    values = ExponentialBlock.of(description.features, pieces, steps).values(offsets + step / 2)
    heights = description.link(product(values, rates.coefficients(pieces)))  # [n, steps, d]
    if (factor := description.at_risk(pieces)) is not None:
        heights = heights * factor[:, None]
    total = heights.sum(2).clamp_min(1e-150)
    # Capped, so that one huge intensity does not round the others away in the running sum.
    counts = (total * step).clamp_max(3 * _SURELY_COME)
    running = counts.flatten().cumsum(0).view_as(counts) - counts
    earlier = running - running[torch.searchsorted(owners, owners), :1] + expected[owners, None]
    first_here = (-earlier).exp() * -(-counts).expm1()
    # The mean of an exponential wait that is known to end within the step.
    into = torch.where(counts > 1e-4, (1 - counts / counts.expm1()) / total, step / 2)
    lags = (pieces.begin - origin[owners])[:, None] + offsets + into
    waits.index_add_(0, owners, (first_here * lags).sum(1))
    chances.index_add_(0, owners, (heights * (first_here / total)[..., None]).sum(1))
    expected.index_add_(0, owners, counts.sum(1))
