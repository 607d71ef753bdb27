"""Covariates: outside signals that are constant between steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from memip_torch._arrays import as_floats, first_true, sorting_order
from memip_torch.errors import InputError


@dataclass(frozen=True, eq=False)
class StepSignal:
    """`c` covariates that step at the same `M` times, sorted by (sequence, time). A value holds until the next."""

    names: list[str]
    times: Tensor  # [M] float64
    values: Tensor  # [M, c] float64
    sequences: Tensor | None = None  # [M] int64, or None if all sequences share the signal

    def rows_at(self, times: Tensor, sequences: Tensor | None = None) -> Tensor:
        """The row in force at each time: its sequence's last one that is not later, or else its first."""
        times = times.detach().contiguous()
        if self.sequences is None:
            return (torch.bucketize(times, self.times.detach().contiguous(), right=True) - 1).clamp_min(0)
        if sequences is None:
            raise InputError(f"The covariate {self.names[0]!r} differs between sequences. Say which one is meant.")
        distinct, keys, first_rows = self._index
        wanted = sequences * (len(distinct) + 1) + torch.bucketize(times, distinct, right=True)
        return (torch.bucketize(wanted, keys, right=True) - 1).maximum(first_rows[sequences])

    @cached_property
    def _index(self) -> tuple[Tensor, Tensor, Tensor]:
        """A time's rank and its sequence make one exact integer key, so that one search serves all sequences."""
        assert self.sequences is not None
        distinct, ranks = self.times.detach().unique(return_inverse=True)
        sizes = self.sequences.bincount()
        return distinct, self.sequences * (len(distinct) + 1) + ranks + 1, sizes.cumsum(0) - sizes

    def stepped(self, times: Tensor, values: dict[str, Any]) -> StepSignal:
        """The signal with one more step in each sequence, at `times`, `[S]`, and none after it.

        `values` gives some covariates a new value there, a number or `[S]`. The others keep theirs.
        """
        every = torch.arange(len(times), device=times.device)
        rows = self.values[self.rows_at(times, every)]
        for name in values.keys() & set(self.names):
            value = as_floats(values[name], name).to(times.device)
            if value.numel() not in (1, len(times)) or not value.isfinite().all():
                raise InputError(f"The covariate {name!r} needs a finite number, or one for each sequence.")
            rows[:, self.names.index(name)] = value.flatten()
        copies = len(times) if self.sequences is None else 1
        owners = every.repeat_interleave(len(self.times)) if self.sequences is None else self.sequences
        old_times = self.times.repeat(copies)
        old_values = self.values.repeat(copies, 1)
        kept = old_times <= times[owners]
        owners, order = torch.cat([owners[kept], every]).sort(stable=True)
        new_times, new_values = torch.cat([old_times[kept], times]), torch.cat([old_values[kept], rows])
        return StepSignal(self.names, new_times[order], new_values[order], owners)

    def to(self, device: torch.device | str) -> StepSignal:
        sequences = None if self.sequences is None else self.sequences.to(device)
        return StepSignal(self.names, self.times.to(device), self.values.to(device), sequences)

    def select(self, keep: Tensor) -> StepSignal:
        """The signal of the sequences for which `keep`, `[S]` bool, is true, numbered from 0."""
        if self.sequences is None:
            return self
        rows = keep[self.sequences]
        sequences = (keep.cumsum(0) - 1)[self.sequences[rows]]
        return replace(self, times=self.times[rows], values=self.values[rows], sequences=sequences)


def checked_signal(signal: StepSignal, start: Tensor, sequence_names: Sequence[str] | None) -> StepSignal:
    """The signal, sorted, if it has a value in each sequence from its `start`, `[S]`."""
    times = signal.times
    sequences = signal.sequences
    name = signal.names[0]
    order = sorting_order(times) if sequences is None else sorting_order(sequences, times)
    if order is not None:
        signal = StepSignal(
            signal.names, times[order], signal.values[order], None if sequences is None else sequences[order]
        )
    first = torch.full_like(start, torch.inf)
    if sequences is not None:
        first = first.scatter_reduce(0, sequences, times, "amin")
    elif len(times):
        first = times.min().expand_as(start)
    if (late := first_true(first > start)) is None:
        return signal
    label = repr(sequence_names[late]) if sequence_names else late
    if first[late].isinf():
        raise InputError(
            f"The covariate {name!r} has no value for sequence {label}. Give it one, or leave that sequence out with "
            "events.select."
        )
    raise InputError(
        f"The covariate {name!r} starts at {first[late].item()}, after the window of sequence {label} opens at "
        f"{start[late].item()}. Give it a value from then, or start the window later."
    )
