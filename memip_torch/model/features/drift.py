"""A trend or drift in the baseline."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from memip_torch.model.batches import joined
from memip_torch.model.features.base import Feature
from memip_torch.model.features.profile import Rhythm, heights_of, octaves, waves
from memip_torch.model.history.stretches import Stretches


@dataclass(frozen=True, eq=False)
class Drift(Feature):
    """A broken line in the time since each sequence's start. Its weights are those of smooth waves over the knots.

    Outside the knots it keeps its value, so a baseline stays sensible past the data.
    """

    knots: Tensor  # [Q], rising
    rhythm: Rhythm | None = None

    name = "drift"
    reads_events = False
    num_functions = 2  # a constant, and the time into the stretch

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.knots) - 1, 1

    @cached_property
    def _lines(self) -> Tensor:
        """`[Q + 1, 2, rows]`: the waves' values and slopes on the pieces before, between and after the knots."""
        values = waves(len(self.knots), self.knots)
        slopes = pad(values.diff(dim=0) / self.knots.diff()[:, None], (0, 0, 1, 1))
        return torch.stack([torch.cat([values[:1], values]), slopes], 1)

    def clock(self, stretches: Stretches) -> Tensor:
        return stretches.since(None)

    def states(self, stretches: Stretches) -> Tensor:
        clock = self.clock(stretches)
        piece = torch.searchsorted(self.knots, (clock + stretches.length / 2).detach(), right=True)
        lines = self._lines.index_select(0, piece)
        lines[:, 0] += (
            self._lines[:, 1].index_select(0, piece) * (clock - self.knots[(piece - 1).clamp_min(0)])[:, None]
        )
        return lines if self.rhythm is None else lines * heights_of(self.rhythm, stretches)[:, None, None]

    def statistics(self, moments: Stretches, targets: Tensor | None = None) -> Tensor:
        return self.states(moments)[:, 0].T[:, None]

    def functions(self, stretches: Stretches, offsets: Tensor) -> Tensor:
        return joined([torch.ones_like(offsets)[..., None], offsets[..., None]])

    def derivatives(self, values: Tensor, degree: int) -> Tensor:
        return values.flip(-1) * values.new_tensor([0.0, degree == 1])

    def integrals(self, stretches: Stretches, offsets: Tensor) -> Tensor:
        return torch.stack([offsets, offsets.square() / 2]).T

    def cut(self, stretches: Stretches) -> Stretches:
        """The profile cuts at the rhythm's steps."""
        return stretches.cut_at(self.knots, self.clock(stretches))

    def groups(self, like: Tensor) -> tuple[Tensor, Tensor]:
        bands = octaves(self.shape[0], like)
        return bands.new_zeros(1, 1), bands


@dataclass(frozen=True, eq=False)
class SharedDrift(Drift):
    """The same in absolute time, for sequences that start at different times."""

    name = "shared_drift"

    def clock(self, stretches: Stretches) -> Tensor:
        return stretches.begin
