"""Timestamped, typed events in independent sequences, each with its window of observation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from memip_torch._arrays import (
    as_codes,
    as_columns,
    as_floats,
    as_known_codes,
    first_true,
    sorting_order,
    unpadded,
)
from memip_torch._checks import check_count
from memip_torch.errors import InputError
from memip_torch.events import intervals
from memip_torch.events.clocks import SECONDS_PER_UNIT, as_times
from memip_torch.events.covariates import StepSignal, checked_signal
from memip_torch.events.ties import first_of_equals, largest_marks, snapped_times
from memip_torch.events.windows import OpeningHours, checked_windows, read_gaps


@dataclass(frozen=True, eq=False, repr=False)
class Events:
    """`N` events of `d` types in `S` sequences, sorted by (sequence, time, type).

    Build one with `from_arrays`, `from_padded` or `read_events`, which check their input.
    """

    times: Tensor  # [N] float64
    types: Tensor  # [N] int64, an index into type_names
    sequences: Tensor  # [N] int64, an index into start and end
    start: Tensor  # [S] float64
    end: Tensor  # [S] float64
    type_names: list[str]
    time_unit: str | None = None  # a label, shown on results; keys of SECONDS_PER_UNIT can be converted
    dated: bool = False  # whether times count time units since 1970-01-01 UTC
    sequence_names: list[str] | None = None
    scored_from: Tensor | None = None  # [S]: events up to this time are history only, and the integral starts here
    input_rows: Tensor | None = None  # [N]: each event's place in the input, when that was not already sorted
    notes: list[str] = field(default_factory=list)  # what a reader guessed or assumed
    marks: Tensor | None = None  # [N, m] float64: numbers that each event carries, such as its size
    mark_names: list[str] = field(default_factory=list)
    gaps: Tensor | None = None  # [G, 2] sorted and disjoint: time not observed, in all sequences
    opening_hours: OpeningHours | None = None  # their closed time is among the gaps, as far as the windows reach
    time_zone: str | None = None  # of dated events' local clock
    covariates: tuple[StepSignal, ...] = ()
    counted: bool = False  # whether the events were given as counts, so that tied ones are never repeats of one
    tick: float | None = None  # the step of those counts, if they had a regular one

    @classmethod
    def from_arrays(
        cls,
        times: Any,
        types: Any = None,
        sequences: Any = None,
        start: Any = 0.0,
        end: Any = None,
        num_types: int | None = None,
        num_sequences: int | None = None,
        *,
        type_names: Sequence[str] | None = None,
        time_unit: str | None = None,
        marks: Any = None,
        gaps: Any = None,
    ) -> Events:
        """Check and sort lists, NumPy arrays or tensors of one entry per event, given in any order.

        Args:
            times: `[N]`, finite.
            types, sequences: `[N]` integers from 0, or text, numbered in sorted order. By default all are 0.
            start, end: of the windows, as scalars or `[S]`. `None` stands for each sequence's first or last event.
                Give `end` when you know it: the quiet time after the last event is evidence too, and without it the
                rates come out a little high.
            num_types, num_sequences: by default the highest number given, plus 1. Give them if some have no events.
            type_names: a name for each type. By default its text or its number.
            time_unit: a label for results. With ns, us, ms, s, min, h, d or w, times can be converted too.
            marks: numbers that each event carries: `[N]`, `[N, m]` or a dict by name.
            gaps: time that was not observed, as in `with_gaps`.
        """
        times = as_floats(times, "times")
        if times.ndim != 1:
            raise InputError(f"times must be flat, got shape {tuple(times.shape)}. For a batch use Events.from_padded.")
        # A finite sum clears them all at once.
        if not times.sum().isfinite() and (row := first_true(~times.isfinite())) is not None:
            raise InputError(f"times[{row}] is {times[row].item()}. Remove that row or give it a finite time.")
        types, names, num_types = as_codes(types, "types", times, num_types, type_names)
        if num_sequences is None:
            windows = [as_floats(x, name) for name, x in (("start", start), ("end", end)) if x is not None]
            num_sequences = next((len(x) for x in windows if x.ndim == 1 and len(x) > 1), None)
        sequences, sequence_names, num_sequences = as_codes(sequences, "sequences", times, num_sequences, None)
        start, end = checked_windows(times, sequences, num_sequences, start, end)
        names = names or [str(u) for u in range(num_types)]
        events = cls(times, types, sequences, start, end, names, time_unit, False, sequence_names)
        if marks is not None:
            marks, mark_names = as_columns(marks, "mark", len(times), "event", times.device)
            events = replace(events, marks=marks, mark_names=mark_names)
        keys = (sequences, times, types) if num_sequences > 1 else (times, types)
        if (order := sorting_order(*keys)) is not None:
            events = replace(events._rows(order), input_rows=order)
        return events.with_gaps(gaps)

    @classmethod
    def from_padded(
        cls,
        times: Any,
        types: Any,
        mask: Any = None,
        start: Any = 0.0,
        end: Any = None,
        num_types: int | None = None,
        *,
        marks: Any = None,
    ) -> Events:
        """Read a batch of `B` sequences, padded to the length `L`, as a `DataLoader` yields it.

        Args:
            times, types: `[B, L]`. Types are integers from 0.
            mask: `[B, L]`, true at events. By default nothing is padding.
            start, end, num_types: as in `from_arrays`.
            marks: `[B, L]`, `[B, L, m]` or a dict of `[B, L]` by name.
        """
        times = as_floats(times, "times")
        types = (types if isinstance(types, Tensor) else as_floats(types, "types")).to(times.device)
        mask = torch.ones_like(times) if mask is None else as_floats(mask, "mask").to(times.device)
        if times.ndim != 2 or not times.shape == types.shape == mask.shape:
            shapes = ", ".join(str(tuple(x.shape)) for x in (times, types, mask))
            raise InputError(f"times, types and mask must share one shape [batch, length], got {shapes}.")
        mask = mask.bool()
        marks = None if marks is None else unpadded(marks, "marks", mask)
        sequences = mask.nonzero()[:, 0]
        return cls.from_arrays(times[mask], types[mask], sequences, start, end, num_types, len(times), marks=marks)

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        unit = f", time in {self.time_unit}" if self.time_unit else ""
        sizes = {"event": len(self), "type": self.num_types, "sequence": self.num_sequences}
        counts = ", ".join(f"{size:,} {noun}{'s' * (size != 1)}" for noun, size in sizes.items())
        return f"Events({counts}{unit})"

    @property
    def num_types(self) -> int:
        return len(self.type_names)

    @property
    def num_sequences(self) -> int:
        return len(self.start)

    @property
    def device(self) -> torch.device:
        return self.times.device

    @property
    def num_ties(self) -> int:
        """How many events repeat the time of the event before them in their sequence."""
        equal = self.times[1:] == self.times[:-1]
        if self.num_sequences > 1:
            equal &= self.sequences[1:] == self.sequences[:-1]
        return int(equal.count_nonzero())

    @property
    def since(self) -> Tensor:
        """`[S]`: where the scored part of each window begins."""
        return self.start if self.scored_from is None else self.scored_from

    @property
    def has_many_sequences(self) -> bool:
        """Whether random sequences make a fair sample: there are 20 or more, and none holds a third of the events."""
        if self.num_sequences < 20:
            return False
        return not len(self) or int(sequence_sizes(self).max()) <= max(len(self) / 3, 20)

    @property
    def covariate_names(self) -> list[str]:
        return [name for signal in self.covariates for name in signal.names]

    def counts(self) -> Tensor:
        """Events per type, `[d]`."""
        return torch.bincount(self.types, minlength=self.num_types)

    def scored(self, skip_first: bool = False) -> Tensor:
        """`[N]` bool: the events that count in a likelihood, as against those that are history only."""
        scored = torch.ones_like(self.types, dtype=torch.bool)
        if skip_first:
            scored = self.sequences.diff(prepend=self.sequences[:1] - 1) == 0
        if self.scored_from is not None:
            since = self.scored_from[self.sequences]
            scored &= (self.times > since) | (since == self.start[self.sequences])
        if self.gaps is not None:
            scored &= ~intervals.inside(self.gaps, self.times)
        return scored

    def observed_time(self) -> Tensor:
        """`[S]`: the length of each scored window, less its gaps."""
        length = self.end - self.since
        return (
            length if self.gaps is None else (length - intervals.covered(self.gaps, self.since, self.end)).clamp_min(0)
        )

    def with_gaps(self, gaps: Any) -> Events:
        """Add time that was not observed: a list of (start, end), opening hours, or a list of both.

        Opening hours read "Mon-Fri 09:30-16:00 America/New_York". They and dates need dated events, or Unix times with
        a `time_unit`. An event strictly inside a gap is history only.
        """
        if gaps is None:
            return self
        stated, hours = read_gaps(gaps, self.time_unit, self.time_zone)
        events = self
        closed = None
        if hours is not None:
            span = (float(self.start.detach().min()), float(self.end.detach().max()))
            closed = hours.gaps(*span, self.time_unit, self.device)
            zone = hours.time_zone or self.time_zone
            events = replace(self, opening_hours=hours.within(self.opening_hours), time_zone=zone)
        if (joined := intervals.union(self.gaps, stated.to(self.device), closed)) is not None:
            events = replace(events, gaps=intervals.sparing(joined, self.times))
        if hidden := int((self.scored() & ~events.scored()).sum()):
            note = f"The gaps hold {hidden:,} of the {len(self):,} events. These are history only: not scored."
            events = replace(events, notes=[*self.notes, note])
        return events

    def gaps_until(self, end: Any) -> Tensor | None:
        """`[G, 2]`: the gaps, with those that the opening hours leave from the windows' end to the later `end`."""
        known = float(self.end.detach().max())
        end = float(as_floats(end, "end").detach().max())
        if self.opening_hours is None or end <= known:
            return self.gaps
        return intervals.union(self.gaps, self.opening_hours.gaps(known, end, self.time_unit, self.device))

    def with_covariates(
        self, times: Any, values: Any, sequences: Any = None, names: Sequence[str] | None = None
    ) -> Events:
        """Add step signals: `values` (`[M]`, `[M, c]` or a dict by name) hold from each of `times` to the next.

        `sequences` gives each row's sequence, by index or name. Without it, all sequences share the signals.
        """
        times = as_times(times, "times", self.time_unit, self.time_zone).to(self.device)
        if times.ndim != 1 or not times.isfinite().all():
            raise InputError("The times of covariates must be a flat list of finite numbers, one for each step.")
        values, names = as_columns(values, "covariate", len(times), "time", self.device, names, self.covariate_names)
        if sequences is not None:
            sequences = as_known_codes(sequences, times, self.num_sequences, self.sequence_names)
        signal = checked_signal(StepSignal(names, times, values, sequences), self.start.detach(), self.sequence_names)
        return replace(self, covariates=(*self.covariates, signal))

    def with_constants(self, values: Any, names: Sequence[str] | None = None) -> Events:
        """Add covariates fixed in each sequence, such as a patient's age: `[S]`, `[S, c]` or a dict by name."""
        count = self.num_sequences
        values, names = as_columns(values, "covariate", count, "sequence", self.device, names, self.covariate_names)
        return self.with_covariates(self.start.detach(), values, torch.arange(count, device=self.device), names)

    def snapped(self, within: float) -> Events:
        """Make ties of each run of rows that follow one another by at most `within`: all get the first one's time."""
        times = snapped_times(self.times, self.sequences, within)
        if torch.equal(times, self.times):
            return self
        return replace(self, times=times)._sorted()

    def merge_ties(self, within: float = 0.0) -> Events:
        """Make one event of the rows of one type that are tied after `snapped(within)`. It gets their largest marks."""
        if self.counted:
            raise InputError("These events were read as counts, which merging their ties would erase. Keep the ties.")
        events = self.snapped(within)
        first = first_of_equals(events.sequences, events.times, events.types)
        if first.all():
            return events
        if events.marks is not None:
            events = replace(events, marks=largest_marks(events.marks, first.cumsum(0) - 1))
        merged = events._rows(first)
        note = f"Merged tied rows of one type: {len(self):,} rows became {len(merged):,} events."
        return replace(merged, notes=[*self.notes, note])

    def to(self, device: torch.device | str) -> Events:
        """The same events on another device. Times stay float64."""
        moved: dict[str, Any] = {name: x.to(device) for name, x in vars(self).items() if isinstance(x, Tensor)}
        return replace(self, covariates=tuple(signal.to(device) for signal in self.covariates), **moved)

    def select(self, sequences: Any) -> Events:
        """Keep the sequences with these indices, in their present order, and number them from 0."""
        keep = torch.zeros_like(self.start, dtype=torch.bool)
        try:
            keep[torch.as_tensor(sequences, device=self.device)] = True
        except (IndexError, TypeError, ValueError, RuntimeError):
            raise InputError(f"select takes a list of sequence indices, from 0 to {self.num_sequences - 1}.") from None
        kept = self._rows(keep[self.sequences])
        names = self.sequence_names
        return replace(
            kept,
            sequences=(keep.cumsum(0) - 1)[kept.sequences],
            start=self.start[keep],
            end=self.end[keep],
            scored_from=None if self.scored_from is None else self.scored_from[keep],
            sequence_names=names and [name for name, wanted in zip(names, keep.tolist(), strict=True) if wanted],
            covariates=tuple(signal.select(keep) for signal in self.covariates),
        )

    def until(self, end: Any) -> Events:
        """Close the windows at `end` (a scalar or one per sequence) and drop the later events."""
        end = as_floats(end, "end").to(self.device)
        if end.ndim > 1 or end.numel() not in (1, self.num_sequences) or end.isnan().any():
            raise InputError(f"end must be a time, or one per sequence ({self.num_sequences}), and not NaN.")
        end = end.clamp(self.start, self.end)
        since = None if self.scored_from is None else self.scored_from.minimum(end)
        kept = self.times <= (end[self.sequences] if len(end) > 1 else end)
        return replace(self._rows(kept), end=end, scored_from=since)

    def split(self, held_out: float = 0.2, seed: int = 0) -> tuple[Events, Events]:
        """Set a share of the data aside: random sequences if it `has_many_sequences`, else the end of each one.

        Returns the rest, and then the share `held_out`. `seed` picks the sequences.
        A held-out end keeps all earlier events as history (see `scored_from`), so the two likelihoods add up.
        """
        if not 0 < held_out < 1:
            raise InputError(f"held_out must be between 0 and 1, got {held_out}.")
        if self.has_many_sequences:
            order = torch.randperm(self.num_sequences, generator=torch.Generator().manual_seed(seed), device="cpu")
            count = min(max(round(held_out * self.num_sequences), 1), self.num_sequences - 1)
            return self.select(order[count:]), self.select(order[:count])
        since = self.since
        cut = self.end - held_out * (self.end - since)
        # Cut halfway between two events, so that each part gets its share of a bursty sequence, whatever the unit.
        scored = self.scored()
        times = self.times[scored]
        sizes = torch.bincount(self.sequences[scored], minlength=self.num_sequences)
        if len(times) > 1:
            tail = (held_out * sizes.double()).round().long()
            first = (sizes.cumsum(0) - tail).clamp(1, len(times) - 1)
            between = (times[first - 1] + times[first]) / 2
            # Ties may put that point on the edge of the window, which would leave one part no time at all.
            cut = torch.where((tail > 0) & (tail < sizes) & (since < between) & (between < self.end), between, cut)
        return self.until(cut), replace(self, scored_from=cut)

    def top_types(self, count: int) -> Events:
        """Keep the `count` most frequent types, in their present order, and drop the events of the others."""
        check_count(count, "top_types")
        kept = self.counts().argsort(descending=True, stable=True)[:count].sort().values
        return self.with_types([self.type_names[u] for u in kept.tolist()], drop_unknown=True)

    def with_types(self, type_names: Sequence[str], drop_unknown: bool = False) -> Events:
        """Number the types as in `type_names`, matching by name. Events of other types are refused, or dropped."""
        names = [str(name) for name in type_names]
        if not names or len(set(names)) < len(names):
            raise InputError("type_names must hold at least one name, and none twice.")
        if names == self.type_names:
            return self
        index = {name: u for u, name in enumerate(names)}
        types = self.types.new_tensor([index.get(name, -1) for name in self.type_names])[self.types]
        events = replace(self, types=types, type_names=names)
        known = types >= 0
        if (row := first_true(~known)) is not None:
            if not drop_unknown:
                raise InputError(
                    f"The type {self.type_names[int(self.types[row])]!r} is not among the {len(names)} known types "
                    f"({', '.join(map(repr, names[:8]))}{', ...' if len(names) > 8 else ''}). Correct its name, or "
                    "leave such events out with events.with_types(model.type_names, drop_unknown=True)."
                )
            note = f"Left out {int((~known).sum()):,} events whose type is not among the {len(names):,} kept."
            events = replace(events._rows(known), notes=[*self.notes, note])
        return events._sorted()

    def in_unit(self, time_unit: str) -> Events:
        """The same events with time counted in another unit: ns, us, ms, s, min, h, d or w."""
        if time_unit == self.time_unit:
            return self
        if time_unit not in SECONDS_PER_UNIT or self.time_unit not in SECONDS_PER_UNIT:
            raise InputError(
                f"Can't convert time from {self.time_unit!r} to {time_unit!r}. "
                f"Give both a time_unit among {', '.join(SECONDS_PER_UNIT)}."
            )
        factor = SECONDS_PER_UNIT[self.time_unit] / SECONDS_PER_UNIT[time_unit]
        clocks = {name: getattr(self, name) for name in ("times", "start", "end", "scored_from", "gaps")}
        scaled: dict[str, Any] = {name: x * factor for name, x in clocks.items() if x is not None}
        covariates = tuple(replace(signal, times=signal.times * factor) for signal in self.covariates)
        return replace(
            self, time_unit=time_unit, covariates=covariates, tick=self.tick and self.tick * factor, **scaled
        )

    def _sorted(self) -> Events:
        order = sorting_order(self.sequences, self.times, self.types)
        return self if order is None else self._rows(order)

    def _rows(self, rows: Tensor) -> Events:
        rows = rows.nonzero()[:, 0] if rows.dtype == torch.bool else rows
        times, types, sequences = self.times[rows], self.types[rows], self.sequences[rows]
        marks = None if self.marks is None else self.marks[rows]
        return replace(self, times=times, types=types, sequences=sequences, marks=marks, input_rows=None)


def sequence_sizes(events: Events) -> Tensor:
    """`[S]`: the events in each sequence."""
    return torch.searchsorted(events.sequences, torch.arange(events.num_sequences + 1, device=events.device)).diff()
