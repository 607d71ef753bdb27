"""A daily or weekly profile in the baseline, which unlike harmonics can draw sharp peaks and closing hours."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from memip_torch.events.calendar import Calendar
from memip_torch.model.features.base import Feature
from memip_torch.model.history.past import Past
from memip_torch.model.history.stretches import Stretches
from memip_torch.model.plain import Plain, cached_tensor


@dataclass(frozen=True, eq=False)
class Rhythm(Plain):
    """What all types share in each of a calendar's `B` bins."""

    calendar: Calendar
    heights: Tensor  # [B]: the pooled rate, with mean 1. Drifts and levels are in proportion to it.
    labels: Tensor  # [B]: bins with one label share a type's departure from the pooled rate
    exposure: Tensor  # [B]: a factor on the intensity, 1 in open hours and next to 0 in closed ones

    @cached_property
    def closes(self) -> bool:
        return bool((self.exposure < 1).any())

    def bins(self, stretches: Stretches) -> Tensor:
        return self.calendar.bins(stretches.middle)

    def cut(self, stretches: Stretches) -> Stretches:
        if not len(stretches):
            return stretches
        ends = torch.stack([stretches.begin.min(), (stretches.begin + stretches.length).max()])
        return stretches.cut_at(self.calendar.breakpoints(*ends.tolist()))


def heights_of(rhythm: Rhythm | None, stretches: Stretches) -> Tensor:
    """`[n]`: the pooled rate on each stretch; 1 without a rhythm."""
    return torch.ones_like(stretches.begin) if rhythm is None else rhythm.heights[rhythm.bins(stretches)]


@dataclass(frozen=True, eq=False)
class Profile(Feature):
    """Steps: the pooled rate less its mean, and then the pooled rate times each of the smooth waves over the labels."""

    rhythm: Rhythm

    name = "profile"
    reads_events = False

    @cached_tensor
    def _steps(self) -> Tensor:
        """`[B, rows]`."""
        heights = self.rhythm.heights[:, None]
        labels = self.rhythm.labels
        return torch.cat([heights - 1, heights * waves(int(labels.max()) + 1, heights)[labels]], 1)

    @property
    def shape(self) -> tuple[int, int]:
        return self._steps.shape[1], 1

    def states(self, stretches: Stretches) -> Tensor:
        return self._steps[self.rhythm.bins(stretches), None]

    def coefficients(self, past: Past, weights: Tensor) -> Callable[[Stretches], Tensor]:
        by_bin = self._steps @ weights[..., 0].T
        return lambda stretches: by_bin[self.rhythm.bins(stretches), None]

    def pull_back(self, past: Past, gradients: Iterable[tuple[Stretches, Tensor]]) -> Tensor:
        steps = self._steps
        parts = [added_up(part[:, 0], self.rhythm.bins(stretches), len(steps)) for stretches, part in gradients]
        return (torch.stack(parts).sum(0).T @ steps)[..., None]

    def cut(self, stretches: Stretches) -> Stretches:
        return self.rhythm.cut(stretches)

    def groups(self, like: Tensor) -> tuple[Tensor, Tensor]:
        rows = torch.arange(self.shape[0], device=like.device)[:, None]
        return rows.clamp_max(1), torch.cat([rows[:1], 1 + octaves(self.shape[0] - 1, like)])


def added_up(values: Tensor, places: Tensor, count: int) -> Tensor:
    """`[count, ...]`: the sums of `values`, `[n, ...]`, by their `places`."""
    return values.new_zeros(count, *values.shape[1:]).index_add_(0, places, values.contiguous())


def waves(count: int, like: Tensor) -> Tensor:
    """`[count, count - 1]`: cosines of 1, 2 and more half turns over `count` points. With a constant they span all."""
    steps = torch.arange(count, dtype=torch.float64, device=like.device)
    return ((steps[:, None] + 0.5) * steps[1:] * (math.pi / count)).cos()


def octaves(count: int, like: Tensor) -> Tensor:
    """`[count, 1]`: the octave of each of so many `waves`. A prior that learns a variance for each is smoothing."""
    return torch.arange(1, count + 1, dtype=torch.float64, device=like.device).log2().floor().long()[:, None]
