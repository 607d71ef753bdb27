"""Unequal sequences: some users, patients or devices are simply busier than others."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from memip_torch.model.batches import against, reversed_axes
from memip_torch.model.features.base import DecayedSums, Feature
from memip_torch.model.features.profile import Rhythm, added_up, heights_of
from memip_torch.model.history.past import Past
from memip_torch.model.history.stretches import Stretches
from memip_torch.model.plain import cached_tensor


@dataclass(frozen=True, eq=False)
class Level(DecayedSums):
    """A sequence's own rate of each type so far: `(count + mean rate * h) / (age + h)`, for a few `h`.

    If levels are Gamma-distributed, that is the expected level given the past. It needs no parameter for a sequence,
    so it works on unseen ones. It is not influence.
    """

    mean_rates: Tensor  # [d]
    patience: Tensor  # [M]: h, the time observed that weighs as much as the mean over all sequences
    rhythm: Rhythm | None = None
    pooled: bool = False  # one row for all types together, where they are too many for a row each

    name = "level"
    statistics = Feature.statistics  # the states are more than the sums

    @cached_tensor
    def rates(self) -> Tensor:
        """A count is a sum that does not decay."""
        return self.patience.new_zeros(1)

    @property
    def num_types(self) -> int:  # type: ignore[override]
        return len(self.mean_rates)

    @property
    def num_functions(self) -> int:
        return len(self.patience)

    @property
    def shape(self) -> tuple[int, int]:
        return 1 if self.pooled else self.num_types, self.num_functions

    def fastest_rate(self) -> Tensor:
        return 1 / self.patience.min()

    def states(self, stretches: Stretches) -> Tensor:
        return self._on(self._counts(stretches.past), stretches)

    def coefficients(self, past: Past, weights: Tensor) -> Callable[[Stretches], Tensor]:
        return partial(self._on, (self._counts(past).transpose(0, 1) @ weights.permute(2, 1, 0)).transpose(0, 1))

    def pull_back(self, past: Past, gradients: Iterable[tuple[Stretches, Tensor]]) -> Tensor:
        counts = self._counts(past)
        parts = [
            added_up(part * heights_of(self.rhythm, s)[:, None, None], s.history, len(counts)) for s, part in gradients
        ]
        return (counts.permute(1, 2, 0) @ torch.stack(parts).sum(0).transpose(0, 1)).permute(2, 1, 0)

    def _counts(self, past: Past) -> Tensor:
        """`[states, M, rows]`: the numerators."""
        ones = self.patience.new_ones(self.num_types, 1, 1)
        counts = past.weighted_sums(self, ones) if self.pooled else past.sums(self)
        return counts + self.patience[:, None] * self._by_row(self.mean_rates)

    def _on(self, by_state: Tensor, stretches: Stretches) -> Tensor:
        values = by_state.index_select(0, stretches.history)
        return values if self.rhythm is None else values * heights_of(self.rhythm, stretches)[:, None, None]

    def functions(self, stretches: Stretches, offsets: Tensor) -> Tensor:
        return 1 / reversed_axes(torch.add(*against(self.patience, offsets + stretches.since(None)[:, None])))

    def derivatives(self, values: Tensor, degree: int) -> Tensor:
        return values * (-values) ** degree * math.factorial(degree)

    def integrals(self, stretches: Stretches, offsets: Tensor) -> Tensor:
        return (offsets / (self.patience[:, None] + stretches.since(None))).log1p().T

    def typical_sizes(self, mean_rates: Tensor) -> Tensor:
        return self._by_row(mean_rates)[:, None]

    def sources(self, like: Tensor) -> Tensor | None:  # type: ignore[override]
        return None if self.pooled else super().sources(like)

    def background(self, moments: Stretches, weights: Tensor) -> Tensor:
        """Of the average sequence."""
        return heights_of(self.rhythm, moments)[:, None] * (weights.sum(2) @ self._by_row(self.mean_rates))

    def _by_row(self, rates: Tensor) -> Tensor:
        return rates.sum(0, keepdim=True) if self.pooled else rates
