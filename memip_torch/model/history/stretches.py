"""Stretches of time with no event and no breakpoint inside. On each, `z` is a fixed combination of a few functions."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from memip_torch.model.history.chunks import Chunk
from memip_torch.model.history.past import Past


@dataclass(frozen=True, eq=False)
class Stretches:
    """`n` stretches; each tensor is `[n]`. A moment is a stretch of length zero."""

    past: Past
    history: Tensor  # the row of the past's states that holds on the stretch; 0 for the empty history
    windows: Tensor
    begin: Tensor
    length: Tensor

    @classmethod
    def before_events(cls, chunk: Chunk, rows: Tensor | slice | None = None) -> Stretches:
        """The moments just before these rows of the chunk, by default all its events."""
        rows = slice(chunk.carried, None) if rows is None else rows
        history = chunk.first_tied_row * (chunk.first_tied_row > chunk.first_row)
        return cls(chunk, history, chunk.windows, chunk.times, torch.zeros_like(history, dtype=chunk.times.dtype))[rows]

    @classmethod
    def whole_windows(cls, chunk: Chunk) -> Stretches:
        """The chunk's windows as though they held no events, for what does not depend on those."""
        windows = torch.arange(len(chunk.since), device=chunk.times.device)
        return cls(chunk, torch.zeros_like(windows), windows, chunk.since, chunk.until - chunk.since).nonempty()

    @classmethod
    def between_events(cls, chunk: Chunk) -> Stretches:
        """Stretches that tile the chunk's windows: first those that open one, then one after each row."""
        count = torch.arange(len(chunk.times) + len(chunk.since) + 1, device=chunk.times.device)
        history = torch.cat([torch.zeros_like(count[: len(chunk.since)]), count[1 : len(chunk.times) + 1]])
        windows = torch.cat([count[: len(chunk.since)], chunk.windows])
        opening = chunk.until.index_put((chunk.windows[chunk.opens_window],), chunk.times[chunk.opens_window])
        following = torch.where(chunk.opens_window.roll(-1), chunk.until[chunk.windows], chunk.times.roll(-1))
        since = chunk.since[chunk.windows]
        begin = torch.cat([chunk.since, torch.where(chunk.times < since, since, chunk.times)])
        return cls(chunk, history, windows, begin, torch.cat([opening, following]) - begin).nonempty()

    def __len__(self) -> int:
        return len(self.begin)

    def __getitem__(self, index: Tensor | slice) -> Stretches:
        fields = self.history, self.windows, self.begin, self.length
        if isinstance(index, slice):
            return Stretches(self.past, *(field[index] for field in fields))
        index = index.nonzero()[:, 0] if index.dtype == torch.bool else index
        return Stretches(self.past, *(field.gather(0, index) for field in fields))

    @property
    def lag(self) -> Tensor:
        """From the time at which the state holds to `begin`."""
        return (self.begin - self.past.row_times.index_select(0, self.history)) * (self.history > 0)

    @property
    def quiet(self) -> Tensor:
        """For how long no event has come at `begin`: the `lag`, or before any event the sequence's age."""
        return self.begin - self.past.row_times[self.history].where(self.history > 0, self.past.start[self.windows])

    @property
    def middle(self) -> Tensor:
        """Where to look up a step function: rounding may put `begin` just before its breakpoint."""
        return (self.begin + self.length / 2).detach()

    def since(self, origin: float | None) -> Tensor:
        """The time from `origin` to `begin`; for None, from the start of the stretch's sequence."""
        return self.begin - (self.past.start.index_select(0, self.windows) if origin is None else origin)

    def nonempty(self) -> Stretches:
        return self[self.length > 0]

    def moments(self, offsets: Tensor) -> Stretches:
        """The moment at each of `offsets`, `[n]`, after `begin`."""
        return replace(self, begin=self.begin + offsets, length=torch.zeros_like(offsets))

    def cut_at(self, points: Tensor, clock: Tensor | None = None) -> Stretches:
        """Cut at the sorted `points`, `[m]`. They are times, or readings of a `clock` that shows `[n]` at `begin`."""
        clock = self.begin if clock is None else clock
        first = torch.searchsorted(points, clock.detach().contiguous(), right=True)
        return self.cut_between(points, first, torch.searchsorted(points, (clock + self.length).detach()), clock)

    def cut_between(self, points: Tensor, first: Tensor, last: Tensor, clock: Tensor) -> Stretches:
        """Cut each stretch at its `points[first:last]`."""
        if not len(points):
            return self
        cuts = (last - first).clamp_min(0)
        owner, place = pieces(cuts + 1)
        whole = self[owner]
        index = first[owner] + place
        low, high = (points[(index - shift).clamp(0, len(points) - 1)] - clock[owner] for shift in (1, 0))
        low = torch.where(place > 0, low, 0)
        high = torch.where(place < cuts[owner], high, whole.length)
        return replace(whole, begin=whole.begin + low, length=(high - low).clamp_min(0))

    def cut_evenly(self, counts: Tensor) -> Stretches:
        """Cut each stretch into `counts`, `[n]`, equal pieces."""
        owner, place = pieces(counts)
        whole = self[owner]
        length = whole.length / counts[owner]
        return replace(whole, begin=whole.begin + place * length, length=length)


def pieces(counts: Tensor) -> tuple[Tensor, Tensor]:
    """For things that have `counts`, `[n]`, pieces each: every piece's owner, and its place among the owner's."""
    owner = torch.repeat_interleave(counts)
    return owner, torch.arange(len(owner), device=owner.device) - (counts.cumsum(0) - counts)[owner]
