"""The paper's baseline: a signed sum of exponentials of the time since an origin."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from memip_torch.model.basis import decayed
from memip_torch.model.features.base import Feature
from memip_torch.model.history.past import Past
from memip_torch.model.history.stretches import Stretches
from memip_torch.model.quadrature import log_grid


@dataclass(frozen=True, eq=False)
class Baseline(Feature):
    """`mu(t) = sum_k weights[k] * exp(-rates[k] * (t - origin))`. A rate of zero gives a constant."""

    rates: Tensor  # [B], zero or positive
    origin: float | None = None  # None for each sequence's own start

    name = "baseline"
    reads_events = False

    @property
    def shape(self) -> tuple[int, int]:
        return 1, len(self.rates)

    def exponents(self) -> Tensor:
        return self.rates

    def clock(self, stretches: Stretches) -> Tensor:
        return stretches.since(self.origin)

    def states(self, stretches: Stretches) -> Tensor:
        return stretches.begin.new_ones(1, 1, 1).expand(len(stretches), 1, 1)

    def coefficients(self, past: Past, weights: Tensor) -> Callable[[Stretches], Tensor]:
        return lambda stretches: weights[:, 0].T.expand(len(stretches), -1, -1)

    def pull_back(self, past: Past, gradients: Iterable[tuple[Stretches, Tensor]]) -> Tensor:
        return torch.stack([part.sum(0) for _, part in gradients]).sum(0).T[:, None]

    def samples(self, horizon: float) -> Tensor:
        """The norm is the mean square over the longest window."""
        times, widths = log_grid(self.rates.max() + 1 / horizon, self.rates.new_tensor(horizon))
        return decayed(self.rates, times[:, None]) * (widths / horizon).sqrt()[:, None]


@dataclass(frozen=True, eq=False)
class Offset(Feature):
    """A constant for each sequence of one batch, as a network upstream gives it."""

    num_sequences: int

    name = "offset"
    reads_events = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.num_sequences, 1

    def states(self, stretches: Stretches) -> Tensor:
        sequences = stretches.past.sequence_numbers[stretches.windows]
        return one_hot(sequences, self.num_sequences).to(stretches.begin.dtype)[:, None]

    def coefficients(self, past: Past, weights: Tensor) -> Callable[[Stretches], Tensor]:
        return lambda stretches: weights.permute(1, 2, 0)[past.sequence_numbers[stretches.windows]]
