"""A trend or drift in the baseline."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from memip_torch.model.batches import joined
from memip_torch.model.features.base import Feature
from memip_torch.model.features.profile import Rhythm, added_up, heights_of, octaves, waves
from memip_torch.model.history.past import Past
from memip_torch.model.history.stretches import Stretches
from memip_torch.model.plain import cached_tensor


@dataclass(frozen=True, eq=False)
class Drift(Feature):
    """A broken line in the time since each sequence's start. Its weights are those of smooth waves over the knots.

    Outside the knots it keeps its value, so a baseline stays sensible past the data.
    """

    knots: Tensor  # [Q], rising
    rhythm: Rhythm | None = None
    jumps: Tensor | None = None  # [J]: the knots at which the line may also jump, each with a weight after the waves'

    name = "drift"
    reads_events = False
    num_functions = 2  # a constant, and the time into the stretch

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.knots) - 1 + (0 if self.jumps is None else len(self.jumps)), 1

    @cached_tensor
    def _lines(self) -> Tensor:
        """`[Q + 1, 2, rows]`: the waves' values and slopes on the pieces before, between and after the knots."""
        values = waves(len(self.knots), self.knots)
        places = 2 * (self.knots - self.knots[0]) / (self.knots[-1] - self.knots[0]) - 1
        # A wave levels off at both ends and a trend does not, so the first two give way to a line and a parabola.
        values[:, :2] = torch.stack([-places, (3 * places.square() - 1) / 2], 1)[:, : values.shape[1]]
        slopes = pad(values.diff(dim=0) / self.knots.diff()[:, None], (0, 0, 1, 1))
        lines = torch.stack([torch.cat([values[:1], values]), slopes], 1)
        if self.jumps is None:
            return lines
        steps = pad(self.knots[:, None] >= self.jumps, (0, 0, 1, 0)).to(lines) - 0.5
        return torch.cat([lines, torch.stack([steps, 0 * steps], 1)], 2)

    def clock(self, stretches: Stretches) -> Tensor:
        return stretches.since(None)

    def states(self, stretches: Stretches) -> Tensor:
        return self._along(self._lines, stretches)

    def coefficients(self, past: Past, weights: Tensor) -> Callable[[Stretches], Tensor]:
        return partial(self._along, self._lines @ weights[..., 0].T)

    def pull_back(self, past: Past, gradients: Iterable[tuple[Stretches, Tensor]]) -> Tensor:
        parts = []
        for stretches, part in gradients:
            piece, since_knot, heights = self._located(stretches)
            by_line = torch.stack([part[:, 0], part[:, 1] + part[:, 0] * since_knot], 1) * heights[..., None]
            parts.append(added_up(by_line, piece, len(self._lines)))
        return (torch.stack(parts).sum(0).flatten(0, 1).T @ self._lines.flatten(0, 1))[..., None]

    def _located(self, stretches: Stretches) -> tuple[Tensor, Tensor, Tensor]:
        """Each stretch's piece, `[n]`, the time since that piece's knot, and the rhythm's height, both `[n, 1]`."""
        clock = self.clock(stretches)
        piece = torch.searchsorted(self.knots, (clock + stretches.length / 2).detach(), right=True)
        return (
            piece,
            (clock - self.knots[(piece - 1).clamp_min(0)])[:, None],
            heights_of(self.rhythm, stretches)[:, None],
        )

    def _along(self, lines: Tensor, stretches: Stretches) -> Tensor:
        """`[n, 2, m]`: the values and slopes of `m` broken `lines` at the stretches' beginnings."""
        piece, since_knot, heights = self._located(stretches)
        values, slopes = lines.index_select(0, piece).unbind(1)
        return torch.stack([values.addcmul(slopes, since_knot) * heights, slopes * heights], 1)

    def statistics(self, moments: Stretches, targets: Tensor | None = None) -> Tensor:
        piece, since_knot, heights = self._located(moments)
        values, slopes = (
            part.gather(1, piece.expand(len(part), -1)) for part in self._lines.permute(1, 2, 0).contiguous()
        )
        return (values.addcmul(slopes, since_knot.T) * heights.T)[:, None]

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
        bands = octaves(len(self.knots) - 1, like)
        bands = torch.cat(
            [bands, bands[-1:] + 1 + torch.arange(self.shape[0] - len(bands), device=like.device)[:, None]]
        )
        return bands.new_zeros(1, 1), bands


@dataclass(frozen=True, eq=False)
class SharedDrift(Drift):
    """The same in absolute time, for sequences that start at different times."""

    name = "shared_drift"

    def clock(self, stretches: Stretches) -> Tensor:
        return stretches.begin


def slowest_beside_drift(parameters: Tensor, duration: Tensor) -> Tensor:
    """The slowest rate of a kernel that can be told from a drift with so many effective `parameters`.

    A drift of `k` parameters over a time `T` biases a kernel of rate `r` by about `k / sqrt(r T)` standard errors.
    """
    return parameters.square() / duration.clamp_min(1e-300)
