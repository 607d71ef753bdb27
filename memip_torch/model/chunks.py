"""Cut events into chunks that stand alone: each opens with the Markov state that the earlier ones left."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import torch
from torch import Tensor

from memip_torch.errors import InputError
from memip_torch.events import Events
from memip_torch.model.basis import Basis, decay_integral, decayed
from memip_torch.model.scan import linear_scan, scan_backwards

_MEMORY = 100.0  # e-folds of the slowest decay, after which an event is left out of the state
_SPENT = 40.0  # e-folds, after which float64 can't tell a kernel's integral from its whole


@dataclass(frozen=True, eq=False)
class Chunk:
    """`n` rows of events in `s` windows.

    When the chunk opens in the middle of a sequence, its first `carried` rows stand for the history: one row for each
    type seen, weighted by what is left of that type's events at each rate. They are never scored.
    """

    times: Tensor  # [n]
    types: Tensor  # [n]
    windows: Tensor  # [n], an index into since, until and origin
    state: Tensor | None  # [carried, K]: the weights of the carried rows
    event_weights: Tensor | None  # [n - carried, K]; None for all ones
    scored: Tensor  # [n] bool
    since: Tensor  # [s]: where the integral starts
    until: Tensor  # [s]
    origin: Tensor  # [s]: where the baseline's clock starts
    num_types: int
    rows: slice  # of the events that follow the carried rows
    sequences: slice  # that the windows belong to

    @property
    def carried(self) -> int:
        return 0 if self.state is None else len(self.state)

    @cached_property
    def weights(self) -> Tensor | None:
        """`[n, K]`, of all rows; None for all ones."""
        if self.state is None:
            return self.event_weights
        ones = self.state.new_ones(1).expand(len(self.times) - self.carried, self.state.shape[1])
        return torch.cat([self.state, ones if self.event_weights is None else self.event_weights])

    @cached_property
    def opens_window(self) -> Tensor:
        """`[n]` bool: whether a row is the first of its window."""
        return _changes(self.windows)

    @cached_property
    def first_row(self) -> Tensor:
        """`[n]`: the first row of each row's window."""
        return _latest(self.opens_window)

    @cached_property
    def first_tied_row(self) -> Tensor:
        """`[n]`: the first row that shares each row's time. Only the rows before it are its history."""
        return _latest(self.opens_window | _changes(self.times))

    def decay(self, rates: Tensor) -> Tensor:
        """`[n, K, 1]`: the share of the state that survives from one row to the next."""
        gaps = self.times.diff(prepend=self.times[:1]).masked_fill(self.opens_window, 0)
        return (decayed(rates, gaps[:, None]) * ~self.opens_window[:, None])[..., None]

    def accumulate(self, rates: Tensor, jumps: Tensor) -> Tensor:
        """`[n + 1, K, m]`: after each row, the decayed sum of `jumps[type]` (`[d, K, m]`). A row of zeros leads."""
        inputs = _after_zero(jumps).index_select(0, _after_zero(self.types + 1))
        if self.weights is not None:
            inputs = inputs * _after_zero(self.weights)[..., None]
        return linear_scan(_after_zero(self.decay(rates)), inputs)

    def accumulate_transposed(self, rates: Tensor, gradients: Tensor) -> Tensor:
        """`[d, K, m]`: the gradient with respect to `jumps`, from that with respect to the result of `accumulate`."""
        totals = scan_backwards(self.decay(rates), gradients[1:])
        if self.weights is not None:
            totals = totals * self.weights[..., None]
        return totals.new_zeros(self.num_types, *totals.shape[1:]).index_add_(0, self.types, totals)

    def seen(self) -> Tensor:
        """`[n + 1, d]` bool: after each row, which types have occurred in its window. A row of none leads."""
        counts = self.types.new_zeros(len(self.types) + 1, self.num_types)
        counts = counts.scatter_(1, _after_zero(self.types)[:, None], 1).cumsum(0)
        return counts > counts[_after_zero(self.first_row)]

    def relaxed_integrals(self, basis: Basis) -> tuple[Tensor, Tensor]:
        """The paper's B: the integrals of the baseline functions, `[F]`, and of each source's statistic, `[d, K]`.

        Each event counts once, whatever its weight.
        """
        times, types, rates = self.times, self.types, basis.rates[:, None]
        since, until = (x.index_select(0, self.windows) if len(x) > 1 else x for x in (self.since, self.until))
        # Most events of a long sequence add their whole kernel, and only have to be counted.
        cut = (times < since) | (times > until - _SPENT / rates.min())
        cut[: self.carried] = True
        rows = cut.nonzero()[:, 0]
        whole = torch.bincount(types, minlength=self.num_types) - torch.bincount(types[rows], minlength=self.num_types)
        since, until, times = (x.expand_as(times).index_select(0, rows) for x in (since, until, times))
        opened = since.maximum(times)
        shares = decay_integral(rates, (until - opened).minimum(_MEMORY / rates)) * decayed(rates, opened - times)
        if self.state is not None:
            shares[:, : self.carried] *= self.state.T
        kernels = (whole / rates).scatter_add_(1, types[rows].expand_as(shares), shares).T
        return basis.baseline_integrals(self.since - self.origin, self.since, self.until - self.since).sum(0), kernels


def plan_chunks(
    events: Events,
    basis: Basis,
    size: int,
    skip_first: bool = False,
    weights: Tensor | None = None,
    scored_only: bool = False,
) -> list[Callable[[], Chunk]]:
    """One function for each chunk of about `size` events, that builds it. They can be called in any order, and again.

    `weights` is `[N]`. `scored_only` leaves out the chunks that are nothing but history.
    """
    if basis.origin is not None and (events.start < basis.origin).any():
        raise InputError(f"A window starts before origin={basis.origin}. Move the origin back, or leave it out.")
    scored = events.scored(skip_first)
    cuts = _cuts(events, size)
    around = events.sequences.new_tensor([[cut - 1, cut] for cut in cuts[1:-1]]).view(-1, 2)
    neighbours = [*events.sequences[around].tolist(), (events.num_sequences - 1, -1)]
    plans: list[Callable[[], Chunk]] = []
    history: tuple[Tensor, Tensor] | None = None
    first = 0
    for (low, high), (last, following) in zip(pairwise(cuts), neighbours, strict=True):
        rows, goes_on = slice(low, high), following == last
        plan = partial(_build, events, basis, scored, weights, rows, slice(first, last + 1), history, goes_on)
        history = _carry(plan(), basis.rates) if goes_on else None
        if not (scored_only and goes_on and first == last and _is_history(events, last, high)):
            plans.append(plan)
        first = last if goes_on else last + 1
    return plans


def _cuts(events: Events, size: int) -> list[int]:
    """Row numbers from 0 to N that never part tied events."""
    if len(events) <= size:
        return [0, len(events)]
    count = -(-len(events) // size)
    cuts = torch.arange(1, count, device=events.device) * len(events) // count
    if (events.times[cuts] == events.times[cuts - 1]).any():
        moves_on = (events.times.diff() != 0) | (events.sequences.diff() != 0)
        allowed = torch.cat([moves_on, moves_on.new_ones(1)]).nonzero()[:, 0]
        cuts = allowed[torch.searchsorted(allowed, cuts - 1)] + 1
    return sorted({0, len(events), *cuts.tolist()})


def _is_history(events: Events, sequence: int, high: int) -> bool:
    if events.scored_from is None:
        return False
    since = events.scored_from[sequence]
    return bool((events.times[high - 1] <= since) & (since > events.start[sequence]))


def _carry(chunk: Chunk, rates: Tensor) -> tuple[Tensor, Tensor]:
    """The types `[m]` seen in the chunk's last window, and their state `[m, K]` at its last event."""
    tail = slice(int(torch.searchsorted(chunk.windows, chunk.windows[-1])), None)
    types = torch.bincount(chunk.types[tail]).nonzero()[:, 0]
    forgotten = (chunk.times[-1] - _MEMORY / rates.min()).detach()
    tail = slice(tail.start + int(torch.searchsorted(chunk.times[tail].detach(), forgotten)), None)
    left = decayed(rates[:, None], chunk.times[-1] - chunk.times[tail])
    if chunk.weights is not None:
        left = left * chunk.weights[tail].T
    return types, left.new_zeros(len(rates), chunk.num_types).index_add(1, chunk.types[tail], left).T[types]


def _build(
    events: Events,
    basis: Basis,
    scored: Tensor,
    weights: Tensor | None,
    rows: slice,
    sequences: slice,
    history: tuple[Tensor, Tensor] | None,
    goes_on: bool,
) -> Chunk:
    times, types, windows = events.times[rows], events.types[rows], events.sequences[rows] - sequences.start
    scored, start, until = scored[rows], events.start[sequences], events.end[sequences]
    since = events.since[sequences]
    if weights is not None:
        weights = weights[rows, None].expand(-1, basis.order)
    if goes_on:
        until = torch.cat([until[:-1], times[-1:]])
    state = None
    if history is not None:
        seen, state = history
        carried, before = len(seen), events.times[rows.start - 1]
        times, types = torch.cat([before.expand(carried), times]), torch.cat([seen, types])
        windows, scored = (torch.cat([x.new_zeros(carried), x]) for x in (windows, scored))
        since = torch.cat([since[:1].maximum(before), since[1:]])
    origin = start if basis.origin is None else torch.full_like(start, basis.origin)
    since = since.minimum(until)
    return Chunk(times, types, windows, state, weights, scored, since, until, origin, events.num_types, rows, sequences)


def _changes(values: Tensor) -> Tensor:
    """`[n]` bool: whether each value is the first, or differs from the one before."""
    flags = torch.ones_like(values, dtype=torch.bool)
    torch.ne(values[1:], values[:-1], out=flags[1:])
    return flags


def _latest(flags: Tensor) -> Tensor:
    """For each position, the last one at or before it where `flags` is true, as the first is."""
    if flags.all():
        return torch.arange(len(flags), device=flags.device)
    return flags.nonzero()[:, 0].index_select(0, flags.cumsum(0) - 1)


def _after_zero(values: Tensor) -> Tensor:
    return torch.cat([values.new_zeros(1, *values.shape[1:]), values])
