"""A constant for each sequence of one batch, as a network upstream gives it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor
from torch.nn.functional import one_hot

from memip_torch.model.features.base import Feature
from memip_torch.model.history.past import Past
from memip_torch.model.history.stretches import Stretches


@dataclass(frozen=True, eq=False)
class Offset(Feature):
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
