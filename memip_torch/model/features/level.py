"""Unequal sequences: some users, patients or devices are simply busier than others."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from memip_torch.model.batches import against, reversed_axes
from memip_torch.model.features.base import DecayedSums, Feature
from memip_torch.model.features.profile import Rhythm, heights_of
from memip_torch.model.history.stretches import Stretches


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
    coefficients = Feature.coefficients  # the states are more than the sums
    pull_back = Feature.pull_back
    statistics = Feature.statistics

    @cached_property
    def rates(self) -> Tensor:  # type: ignore[override]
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
        past, history = stretches.past, stretches.history
        ones = self.patience.new_ones(self.num_types, 1, 1)
        counts = (past.weighted_sums(self, ones) if self.pooled else past.sums(self)).index_select(0, history)
        counts = counts + self.patience[:, None] * self._by_row(self.mean_rates)
        return counts if self.rhythm is None else counts * heights_of(self.rhythm, stretches)[:, None, None]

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
