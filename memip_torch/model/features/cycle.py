"""A smooth cycle of known period in the baseline."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from memip_torch._checks import check_count, check_positive
from memip_torch.model.batches import against, joined, reversed_axes
from memip_torch.model.features.base import Feature
from memip_torch.model.history.stretches import Stretches


@dataclass(frozen=True, eq=False)
class Cycle(Feature):
    """The cosines, then the sines, of the absolute time at the `frequencies`."""

    frequencies: Tensor  # [H], in radians per time unit

    name = "cycle"
    reads_events = False

    @classmethod
    def of(cls, period: float, harmonics: int, like: Tensor) -> Cycle:
        check_positive(period, "period")
        check_count(harmonics, "harmonics")
        return cls(torch.arange(1, harmonics + 1, dtype=torch.float64, device=like.device) * (2 * math.pi / period))

    @property
    def num_functions(self) -> int:
        return 2 * len(self.frequencies)

    @property
    def shape(self) -> tuple[int, int]:
        return 1, self.num_functions

    def fastest_rate(self) -> Tensor:
        return self.frequencies.max()

    def states(self, stretches: Stretches) -> Tensor:
        return stretches.begin.new_ones(1, 1, 1).expand(len(stretches), 1, 1)

    def functions(self, stretches: Stretches, offsets: Tensor) -> Tensor:
        angles = reversed_axes(torch.mul(*against(self.frequencies, offsets + stretches.begin[:, None])))
        return joined([angles.cos(), angles.sin()])

    def derivatives(self, values: Tensor, degree: int) -> Tensor:
        cosines, sines = values.chunk(2, -1)
        for _ in range(degree):
            cosines, sines = sines * -self.frequencies, cosines * self.frequencies
        return joined([cosines, sines])

    def integrals(self, stretches: Stretches, offsets: Tensor) -> Tensor:
        chords = 2 * (self.frequencies * offsets[:, None] / 2).sin() / self.frequencies
        return self.functions(stretches, offsets[:, None] / 2)[:, 0] * chords.repeat(1, 2)

    def cut(self, stretches: Stretches) -> Stretches:
        """No stretch spans more than half a turn, so that a few points resolve it."""
        turns = stretches.length.detach() * self.frequencies.max() / math.pi
        return stretches.cut_evenly(turns.ceil().long().clamp_min(1))

    def groups(self, like: Tensor) -> tuple[Tensor, Tensor]:
        harmonics = torch.arange(len(self.frequencies), device=like.device)
        return harmonics.new_zeros(1, 1), harmonics.repeat(2)[None]

    def samples(self, horizon: float) -> Tensor:
        """The norm is the mean square over a period."""
        return torch.diag(self.frequencies.new_full((self.num_functions,), math.sqrt(0.5)))
