"""Kernels from a few sources for each target. A fit of many types works with these; its layer has plain ones."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from memip_torch.model.features.excitation import Excitation
from memip_torch.model.history.past import Past
from memip_torch.model.history.stretches import Stretches


@dataclass(frozen=True, eq=False)
class ScreenedExcitation(Excitation):
    """Row `j` of a target is the kernel from its source `chosen[target, j]`, if it `listens` to that."""

    chosen: Tensor  # [d, m], distinct within a target
    listens: Tensor  # [d, m] bool; false for the sources that only pad a row
    p_values: Tensor  # [d, source]: of the screening

    @property
    def shape(self) -> tuple[int, int]:
        return self.chosen.shape[1], len(self.rates)

    def sources(self, like: Tensor) -> Tensor:
        return self.chosen

    def typical_sizes(self, mean_rates: Tensor) -> Tensor:
        return mean_rates[self.chosen, None] / self.rates

    def statistics(self, moments: Stretches, targets: Tensor | None = None) -> Tensor:
        assert targets is not None
        return moments.past.sums_at(self, moments.history, moments.begin, self.chosen[targets].T)

    def spread_out(self, weights: Tensor) -> Tensor:
        """`[d, source, ...]`, from `[d, m, ...]`, with zeros for the other sources."""
        whole = weights.new_zeros(self.num_types, self.num_types, *weights.shape[2:])
        whole[torch.arange(self.num_types, device=weights.device)[:, None], self.chosen] = weights
        return whole

    def gathered(self, whole: Tensor) -> Tensor:
        """The inverse of `spread_out`. The first axis of `whole` may be 1."""
        targets = torch.arange(self.num_types, device=whole.device)[:, None]
        return whole.expand(self.num_types, *whole.shape[1:])[targets, self.chosen]

    def coefficients(self, past: Past, weights: Tensor) -> Callable[[Stretches], Tensor]:
        """For all targets at once only."""
        return super().coefficients(past, self.spread_out(weights))

    def pull_back(self, past: Past, gradients: Iterable[tuple[Stretches, Tensor]]) -> Tensor:
        return self.gathered(super().pull_back(past, gradients))
