"""The Markov states of several sequences at their latest events."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from memip_torch.events import StepSignal
from memip_torch.model.basis import decayed
from memip_torch.model.history.past import Past, Summed
from memip_torch.model.history.stretches import Stretches, pieces
from memip_torch.model.memory import numbers_at_once


@dataclass(frozen=True, eq=False)
class StateTable(Past):
    """Window `s` has the state in row `s + 1`. Its size does not grow with the history.

    Beside the sums it keeps the events themselves for the time `span`, for the features that count them by their lag.
    """

    features: Sequence[Summed]
    num_types: int
    start: Tensor  # [S]
    sequence_numbers: Tensor  # [S]
    covariates: tuple[StepSignal, ...]
    decayed: dict[str, Tensor]  # [S + 1, K, source] for each feature, at the last event
    counts: Tensor  # [S + 1, d]
    last_types: Tensor  # [S + 1, 2]: of the last event and the one before it, or d
    last_times: Tensor  # [S + 1, 2]: the start of the sequence where there is none
    span: float
    kept: tuple[Tensor, Tensor, Tensor]  # [n] each, by window: the times, types and windows of the events within it

    @classmethod
    def empty(
        cls,
        features: Sequence[Summed],
        num_types: int,
        start: Tensor,
        covariates: tuple[StepSignal, ...] = (),
        span: float = 0.0,
    ) -> StateTable:
        rows = len(start) + 1
        numbers = torch.arange(len(start), device=start.device)
        sums = {feature.name: start.new_zeros(rows, len(feature.rates), num_types) for feature in features}
        times = torch.cat([start.new_zeros(1), start])[:, None].repeat(1, 2)
        counts = numbers.new_zeros(rows, num_types)
        types = numbers.new_full((rows, 2), num_types)
        kept = start[:0], numbers[:0], numbers[:0]
        return cls(features, num_types, start, numbers, covariates, sums, counts, types, times, span, kept)

    @property
    def row_times(self) -> Tensor:  # type: ignore[override]
        return self.last_times[:, 0]

    def sums(self, feature: Summed) -> Tensor:
        return self.decayed[feature.name]

    def recent(self, rows: Tensor, back: int) -> tuple[Tensor, Tensor]:
        return self.last_types[rows, back], self.last_times[rows, back]

    def seen(self) -> Tensor:
        return self.counts > 0

    def lately(self, span: float) -> tuple[Tensor, Tensor, Tensor, None]:
        assert span <= self.span
        return *self.kept, None

    def ahead(self, begin: Tensor, length: Tensor | None = None) -> Stretches:
        """For each sequence a stretch from `begin`, `[S]`, in which no event comes; by default a moment."""
        windows = torch.arange(len(self.start), device=begin.device)
        return Stretches(self, windows + 1, windows, begin, torch.zeros_like(begin) if length is None else length)

    def select(self, windows: Tensor) -> StateTable:
        """The states of these windows, which may repeat."""
        rows = torch.cat([windows.new_zeros(1), windows + 1])
        by_row = {name: getattr(self, name)[rows] for name in ("counts", "last_types", "last_times")}
        by_window = {name: getattr(self, name)[windows] for name in ("start", "sequence_numbers")}
        sums = {name: x[rows] for name, x in self.decayed.items()}
        return replace(self, decayed=sums, kept=self._kept_in(windows), **by_row, **by_window)

    def after(self, times: Tensor, types: Tensor, windows: Tensor, marks: Tensor | None = None) -> StateTable:
        """The states after these further events, `[n]` each, sorted by window and time."""
        if not len(times):
            return self
        rows = windows + 1
        arrived = torch.bincount(rows, minlength=len(self.counts))[:, None]
        back = torch.arange(2, device=rows.device)
        index = (arrived.cumsum(0) - 1 - back).clamp_min(0)
        older = (back - arrived).clamp_min(0)
        last_types = torch.where(arrived > back, types[index], self.last_types.gather(1, older))
        last_times = torch.where(arrived > back, times[index], self.last_times.gather(1, older))
        now = last_times[:, 0]
        sums = {}
        for feature in self.features:
            total = self.decayed[feature.name] * decayed(feature.rates, (now - self.row_times)[:, None])[..., None]
            size = max(numbers_at_once(rows.device) // len(feature.rates), 1)
            for low in range(0, len(rows), size):
                part = slice(low, low + size)
                left = decayed(feature.rates, (now[rows[part]] - times[part])[:, None])
                sizes = feature.sizes(None if marks is None else marks[part])
                total.mT.index_put_((rows[part], types[part]), left if sizes is None else left * sizes, accumulate=True)
            sums[feature.name] = total
        counts = self.counts.index_put((rows, types), torch.ones_like(rows), accumulate=True)
        kept = self._kept_after((times, types, windows), now[1:])
        return replace(self, decayed=sums, counts=counts, last_types=last_types, last_times=last_times, kept=kept)

    def _kept_in(self, windows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        times, types, owners = self.kept
        if not len(times):
            return self.kept
        first = torch.searchsorted(owners, windows)
        owners, place = pieces(torch.searchsorted(owners, windows, right=True) - first)
        rows = first[owners] + place
        return times[rows], types[rows], owners

    def _kept_after(self, arrivals: tuple[Tensor, Tensor, Tensor], now: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Of the events kept and the `arrivals`, those within the span of each window's last one, at `now`, `[S]`."""
        if not self.span:
            return self.kept
        times, types, windows = (torch.cat(pair) for pair in zip(self.kept, arrivals, strict=True))
        rows = (times + self.span >= now[windows]).nonzero()[:, 0]
        rows = rows[windows[rows].argsort(stable=True)]
        return times[rows], types[rows], windows[rows]
