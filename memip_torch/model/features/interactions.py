"""Interactions: numbers that are frozen at the last event, times exponentials of the time since it.

Effects then need not add up, while `z` stays linear in the weights. They are for prediction: they are not kernels.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from memip_torch.model.basis import decayed
from memip_torch.model.features.base import DecayedSums, Feature
from memip_torch.model.history.stretches import Stretches


@dataclass(frozen=True, eq=False)
class LastEvents(Feature):
    """The last event's type, the type before it, and how long the gap between the two was."""

    lag_rates: Tensor  # [M]: of the time since the last event; one of them is zero
    gap_rates: Tensor  # [G]: the gap counts as exp(-rate * gap) for each
    num_types: int

    name = "last_events"

    @property
    def shape(self) -> tuple[int, int]:
        return 2 * self.num_types + len(self.gap_rates), len(self.lag_rates)

    def exponents(self) -> Tensor:
        return self.lag_rates

    def clock(self, stretches: Stretches) -> Tensor:
        return _since_last(stretches)

    def states(self, stretches: Stretches) -> Tensor:
        (last, time), (before, earlier) = (stretches.past.recent(stretches.history, back) for back in (0, 1))
        has_gap = (before < self.num_types)[:, None]
        gaps = decayed(self.gap_rates, (time - earlier)[:, None] * has_gap) * has_gap
        types = (one_hot(kind, self.num_types + 1)[:, :-1].to(gaps.dtype) for kind in (last, before))
        return torch.cat([*types, gaps], 1)[:, None]

    def groups(self, like: Tensor) -> tuple[Tensor, Tensor]:
        rows, width = super().groups(like)
        return rows, width + self.shape[1] * (rows // self.num_types).clamp_max(2)


@dataclass(frozen=True, eq=False)
class Saturations(DecayedSums):
    """Nonlinear functions of the Markov state at the last event: `log1p` of each type's sums, and its share of them."""

    rates: Tensor  # [K]: of the sums
    lag_rates: Tensor  # [M]: of the time since the last event; one of them is zero
    num_types: int

    name = "saturations"
    coefficients = Feature.coefficients  # the states are not linear in the sums
    pull_back = Feature.pull_back
    statistics = Feature.statistics
    typical_sizes = Feature.typical_sizes

    @property
    def shape(self) -> tuple[int, int]:
        return (len(self.rates) + 1) * self.num_types, len(self.lag_rates)

    def exponents(self) -> Tensor:
        return self.lag_rates

    def clock(self, stretches: Stretches) -> Tensor:
        return _since_last(stretches)

    def states(self, stretches: Stretches) -> Tensor:
        sums = super().states(stretches).clamp_min(0)
        shares = sums[:, 0] / (sums[:, 0].sum(1, keepdim=True) + 1)
        return torch.cat([sums.log1p().flatten(1), shares], 1)[:, None]

    def sources(self, like: Tensor) -> Tensor:
        return super().sources(like).repeat(len(self.rates) + 1)

    def groups(self, like: Tensor) -> tuple[Tensor, Tensor]:
        rows, width = super().groups(like)
        return rows % self.num_types, width + self.shape[1] * (rows // self.num_types)


def _since_last(stretches: Stretches) -> Tensor:
    """Zero before the first event."""
    kind, time = stretches.past.recent(stretches.history, 0)
    return (stretches.begin - time) * (kind < stretches.past.num_types)
