"""Cut events into chunks that stand alone: each opens with the Markov state that the earlier ones left."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import torch
from torch import Tensor

from memip_torch._progress import tally
from memip_torch.events import Events
from memip_torch.model.basis import decayed
from memip_torch.model.history.past import Past, Summed
from memip_torch.model.history.scan import linear_scan, running_sums, scan_backwards

FORGOTTEN = 100.0  # e-folds of decay, after which an event is left out of the state

ChunkPlan = Callable[[], "Chunk"]


@dataclass(frozen=True, eq=False)
class _Opening:
    """The state with which a chunk opens in the middle of a sequence."""

    types: Tensor  # [m]: those seen so far
    sums: dict[str, Tensor]  # [m, K] for each feature, at the last event before the chunk


class Chunk(Past):
    """`n` rows of events in `s` windows. State `i + 1` of the `Past` is the one just after row `i`.

    When the chunk opens in the middle of a sequence, its first `carried` rows stand for the history: one row for each
    type seen, whose size is what is left of that type's events. They are never scored.
    """

    def __init__(
        self,
        events: Events,
        scored: Tensor,
        weights: Tensor | None,
        rows: slice,
        sequences: slice,
        opening: _Opening | None,
        goes_on: bool,
    ) -> None:
        """`scored` and `weights` are `[N]`. If the last window `goes_on` in the next chunk, it ends at its last row."""
        tally.note(rows.stop, len(events), "events")
        self.events, self.rows, self.sequences, self._opening = events, rows, sequences, opening
        self.num_types, self.covariates = events.num_types, events.covariates
        self.start = events.start[sequences]
        self.sequence_numbers = torch.arange(sequences.start, sequences.stop, device=events.device)
        self._weights = weights
        times = events.times[rows]
        types = events.types[rows]
        windows = events.sequences[rows] - sequences.start
        scored, since, until = scored[rows], events.since[sequences], events.end[sequences]
        if goes_on:
            until = torch.cat([until[:-1], times[-1:]])
        self.carried = 0 if opening is None else len(opening.types)
        if opening is not None:
            before = events.times[rows.start - 1]
            times = torch.cat([before.expand(self.carried), times])
            types = torch.cat([opening.types, types])
            windows, scored = (torch.cat([x.new_zeros(self.carried), x]) for x in (windows, scored))
            since = torch.cat([since[:1].maximum(before), since[1:]])
        self.times, self.types, self.windows, self.scored = times, types, windows, scored  # each [n]
        self.since, self.until = since.minimum(until), until  # each [s]: the bounds of the integral
        self._sums: dict[str, Tensor] = {}

    @cached_property
    def row_times(self) -> Tensor:  # type: ignore[override]
        return _after_zero(self.times)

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
        return _latest(self._moves_on)

    @property
    def has_ties(self) -> bool:
        """Among the rows of events; the carried rows are earlier than those."""
        return int(self._moves_on[self.carried :].count_nonzero()) < len(self.times) - self.carried

    @cached_property
    def _moves_on(self) -> Tensor:
        return self.opens_window | _changes(self.times)

    def sizes(self, feature: Summed) -> Tensor | None:
        """`[n, K]`: what each row adds to the feature's sums. None stands for ones."""
        if (sizes := self.leading_sizes(feature)) is None or len(sizes) == len(self.times):
            return sizes
        return torch.cat([sizes, sizes.new_ones(1).expand(len(self.times) - len(sizes), sizes.shape[1])])

    def leading_sizes(self, feature: Summed) -> Tensor | None:
        """The same for the first rows, if all the others add ones."""
        sizes = _sizes(self.events, feature, self._weights, self.rows)
        if self._opening is None:
            return sizes
        carried = self._opening.sums[feature.name]
        return carried if sizes is None else torch.cat([carried, sizes])

    def sums(self, feature: Summed) -> Tensor:
        if feature.name not in self._sums:
            self._sums[feature.name] = self._all_sums(feature)
        return self._sums[feature.name]

    def _all_sums(self, feature: Summed) -> Tensor:
        identity = torch.diag(self.times.new_ones(self.num_types))
        return self.weighted_sums(feature, identity[:, None].expand(-1, len(feature.rates), -1))

    def sums_at(self, feature: Summed, rows: Tensor, times: Tensor, sources: Tensor) -> Tensor:
        """The paper's way: look up the sum at each source's last event. It is not differentiable."""
        rates = feature.rates
        count = len(self.times)
        if not count:
            return times.new_zeros(len(sources), len(rates), len(rows))
        if sources.shape == (self.num_types, 1) and (feature.name in self._sums or len(rows) > count):
            # With all sources wanted at more moments than there are events, a table of the states is quicker.
            table = self._sums[feature.name] if feature.name in self._sums else self._all_sums(feature)
            lags = (times - self.row_times[rows]) * (rows > 0)
            found = table[..., sources[:, 0]].index_select(0, rows).mul_(decayed(rates, lags[:, None])[..., None])
            return found.permute(2, 1, 0)
        kinds, by_type = self.types.sort(stable=True)
        sums = running_sums(rates, self.times, self.windows, self.sizes(feature), kinds, by_type).T.contiguous()
        last = (torch.searchsorted(kinds * count + by_type, (sources * count + rows).contiguous()) - 1).clamp_min_(0)
        row = by_type[last]
        found = (kinds[last] == sources) & (row < rows) & (row >= _after_zero(self.first_row)[rows])
        lags = (times - self.times[row]).masked_fill_(~found, torch.inf)
        left = sums.expand(len(last), -1, -1).gather(2, last[:, None].expand(-1, len(rates), -1))
        return left.mul_(decayed(rates[:, None], lags[:, None]))

    def weighted_sums(self, feature: Summed, weights: Tensor) -> Tensor:
        """Weighting before the scan, rather than after it, saves a product over the sources."""
        inputs = _after_zero(weights).index_select(0, _after_zero(self.types + 1))
        if (sizes := self.sizes(feature)) is not None:
            inputs = inputs * _after_zero(sizes)[..., None]
        return linear_scan(_after_zero(self._decay(feature.rates)), inputs)

    def weighted_sums_transposed(self, feature: Summed, gradients: Tensor) -> Tensor:
        totals = scan_backwards(self._decay(feature.rates), gradients[1:])
        if (sizes := self.sizes(feature)) is not None:
            totals = totals * sizes[..., None]
        return totals.new_zeros(self.num_types, *totals.shape[1:]).index_add_(0, self.types, totals)

    def recent(self, rows: Tensor, back: int) -> tuple[Tensor, Tensor]:
        events = self.events
        if not len(events):
            return torch.full_like(rows, self.num_types), self.times.new_zeros(len(rows))
        last = (self.rows.start + (rows - self.carried).clamp_min(0) - 1).clamp_min(0)
        index = (last - back).clamp_min(0)
        exists = (rows > 0) & (last >= back) & (events.sequences[index] == events.sequences[last])
        return torch.where(exists, events.types[index], self.num_types), events.times[index]

    def lately(self, span: float) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        events, first = self.events, self.rows.start
        if self._opening is not None:
            opens = int(torch.searchsorted(events.sequences, events.sequences[first]))
            earlier = events.times[opens:first].detach()
            first = opens + int(torch.searchsorted(earlier, earlier[-1] - span))
        rows = slice(first, self.rows.stop)
        sizes = None if self._weights is None else self._weights[rows]
        return events.times[rows], events.types[rows], events.sequences[rows] - self.sequences.start, sizes

    def seen(self) -> Tensor:
        return self._seen

    @cached_property
    def _seen(self) -> Tensor:
        # Each window's first row notes the state from which on each type has been seen in it.
        states = torch.arange(len(self.types) + 1, dtype=torch.int32, device=self.types.device)
        since = states.new_full((len(states) * self.num_types,), len(states))
        since.scatter_reduce_(0, (self.first_row + 1) * self.num_types + self.types, states[1:], "amin")
        return since.view(len(states), -1).index_select(0, _after_zero(self.first_row + 1)) <= states[:, None]

    def _decay(self, rates: Tensor) -> Tensor:
        """`[n, K, 1]`: the share of the state that survives from one row to the next."""
        gaps = self.times.diff(prepend=self.times[:1]).masked_fill(self.opens_window, 0)
        return (decayed(rates, gaps[:, None]) * ~self.opens_window[:, None])[..., None]


def plan_chunks(
    events: Events,
    features: Sequence[Summed],
    size: int,
    scored: Tensor,
    weights: Tensor | None = None,
    scored_only: bool = False,
) -> list[ChunkPlan]:
    """One function for each chunk of about `size` events, that builds it. They can be called in any order, and again.

    `scored` and `weights` are `[N]`. `scored_only` leaves out the chunks that are nothing but history.
    """
    cuts = _cuts(events, size)
    around = events.sequences.new_tensor([[cut - 1, cut] for cut in cuts[1:-1]]).view(-1, 2)
    neighbours = [*events.sequences[around].tolist(), (events.num_sequences - 1, -1)]
    plans: list[ChunkPlan] = []
    opening, first = None, 0
    for (low, high), (last, following) in zip(pairwise(cuts), neighbours, strict=True):
        goes_on = following == last
        plan = partial(Chunk, events, scored, weights, slice(low, high), slice(first, last + 1), opening, goes_on)
        continued = opening if first == last else None
        opening = _closing(events, features, weights, slice(low, high), continued) if goes_on else None
        if not (scored_only and goes_on and first == last and _is_history(events, last, high)):
            plans.append(plan)
        first = last if goes_on else last + 1
    return plans


def _closing(
    events: Events, features: Sequence[Summed], weights: Tensor | None, rows: slice, opening: _Opening | None
) -> _Opening:
    """The state at the last of the `rows`. `opening` is the one before them, if that was in the same sequence."""
    sequences = events.sequences[rows]
    now = events.times[rows.stop - 1]
    sums = {}
    first = rows.start + int(torch.searchsorted(sequences, sequences[-1]))
    counts = torch.bincount(events.types[first : rows.stop], minlength=events.num_types)
    seen = (counts if opening is None else counts.index_fill(0, opening.types, 1)).nonzero()[:, 0]
    for feature in features:
        forgotten = (now - FORGOTTEN / feature.rates.min()).detach()
        tail = slice(first + int(torch.searchsorted(events.times[first : rows.stop].detach(), forgotten)), rows.stop)
        types = events.types[tail]
        left = decayed(feature.rates[:, None], now - events.times[tail])
        if (sizes := _sizes(events, feature, weights, tail)) is not None:
            left = left * sizes.T
        total = left.new_zeros(len(left), events.num_types).index_add(1, types, left).T
        if opening is not None:
            carried = opening.sums[feature.name] * decayed(feature.rates, now - events.times[rows.start - 1])
            total = total.index_add(0, opening.types, carried)
        sums[feature.name] = total[seen]
    return _Opening(seen, sums)


def _sizes(events: Events, feature: Summed, weights: Tensor | None, rows: slice) -> Tensor | None:
    """`[n, K]`: what each of these events adds to the feature's sums. None stands for ones."""
    sizes = feature.sizes(None if events.marks is None else events.marks[rows])
    if weights is None:
        return sizes
    return weights[rows, None].expand(-1, len(feature.rates)) * (1 if sizes is None else sizes)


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
