"""Steps added to the baselines that differ between the simulated sequences."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from memip_torch.model.description import Description
from memip_torch.model.features.base import Feature
from memip_torch.model.features.profile import Rhythm, heights_of
from memip_torch.model.history.past import Past
from memip_torch.model.history.stretches import Stretches


@dataclass(frozen=True, eq=False)
class Shifts(Feature):
    """Adds `values[sequence, step, target]` to `z`, in proportion to any rhythm. Its weights are the identity."""

    knots: Tensor  # [P - 1]: the times between the steps
    values: Tensor  # [S, P, d]
    rhythm: Rhythm | None = None

    name = "shifts"
    reads_events = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[2], 1

    def states(self, stretches: Stretches) -> Tensor:
        return self.on(stretches, stretches.past.sequence_numbers[stretches.windows])[:, None]

    def on(self, stretches: Stretches, sequences: Tensor) -> Tensor:
        """`[..., n, d]`: the shifts on `n` stretches, in `sequences` that broadcast against `[n]`."""
        steps = torch.searchsorted(self.knots, stretches.middle, right=True)
        return self.values[sequences, steps] * heights_of(self.rhythm, stretches)[:, None]

    def coefficients(self, past: Past, weights: Tensor) -> Callable[[Stretches], Tensor]:
        return self.states

    def cut(self, stretches: Stretches) -> Stretches:
        return stretches.cut_at(self.knots)

    def added_to(self, description: Description, weights: list[Tensor]) -> tuple[Description, list[Tensor]]:
        *others, excitation = description.features
        identity = torch.diag(self.values.new_ones(description.num_types))[..., None]
        return replace(description, features=(*others, self, excitation)), [*weights[:-1], identity, weights[-1]]
