"""The dense layout of the statistics."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor

from memip_torch.model.coordinates import Coordinates, Frame
from memip_torch.model.features.baseline import Baseline
from memip_torch.model.features.excitation import Excitation
from memip_torch.model.features.marks import Marks
from memip_torch.model.history.chunks import Chunk
from memip_torch.model.history.stretches import Stretches
from memip_torch.model.statistics.base import NEGLIGIBLE, Statistics, Terms, sorted_by_type
from memip_torch.model.statistics.lanes import write_sums_before


class DenseStatistics(Statistics):
    """Every entry, as `[P, n]`. For long sequences, where most types have occurred before most events."""

    def __init__(self, coordinates: Coordinates, targets: Tensor, matrix: Tensor) -> None:
        super().__init__(coordinates, targets)
        self.matrix = matrix
        self._columns, self._rows = matrix.split(self.sizes, 1), matrix.T.split(self.sizes)

    @classmethod
    def at(cls, moments: Stretches, targets: Tensor, coordinates: Coordinates) -> DenseStatistics:
        """At any moments, which are sorted by their `targets`."""
        return cls(coordinates, targets, statistics_at(moments, coordinates, targets))

    @classmethod
    def of(cls, chunk: Chunk, coordinates: Coordinates, dtype: torch.dtype = torch.float64) -> DenseStatistics:
        """At the chunk's scored events. They are worked out in float64, and stored as `dtype`."""
        targets, rows = sorted_by_type(chunk, chunk.types, chunk.scored)
        count = int(chunk.scored.count_nonzero())
        targets, rows = targets[:count].long(), rows[:count]
        moments = cache(lambda: Stretches.before_events(chunk, rows))
        matrix = chunk.times.new_empty(coordinates.size, count, dtype=dtype)
        for frame, part in zip(coordinates.frames, coordinates.split(matrix.T), strict=True):
            feature = frame.feature
            if type(feature) is Excitation or type(feature) is Marks:
                write_sums_before(chunk, feature, rows, frame.to_weights, part.permute(1, 2, 0))
            elif type(feature) is Baseline and not feature.rates.any():
                part.copy_(frame.matrices(chunk.times)[0].sum(0))
            else:
                _fill(part, frame, feature.statistics(moments(), targets))
        return cls(coordinates, targets, matrix)

    @property
    def nbytes(self) -> int:
        return self.matrix.nbytes + self.targets.nbytes

    def apply(self, x: Tensor, active: list[int]) -> Tensor:
        z = self.matrix.new_ones(len(self.targets))
        points, parts = x.to(z.dtype).unbind(), z.split(self.sizes)
        for _, target, _ in self._occupied(active):
            torch.mv(self._rows[target], points[target], out=parts[target])
        return z.to(x.dtype)

    def apply_transposed(self, slopes: Tensor, active: list[int]) -> Tensor:
        total = self.matrix.new_zeros(len(self.spans), len(self.matrix))
        sums, parts = total.unbind(), slopes.to(total.dtype).split(self.sizes)
        for _, target, _ in self._occupied(active):
            torch.mv(self._columns[target], parts[target], out=sums[target])
        return total.to(slopes.dtype)

    def sum_terms(self, terms: Terms, x: Tensor, active: list[int]) -> tuple[Tensor, Tensor]:
        if not self._has_long_runs and not self._are_few(active):
            return super().sum_terms(terms, x, active)
        # A target at a time, so that its rows are still in the cache for the second product.
        totals, gradient = torch.zeros_like(x[:, 0]), self.matrix.new_zeros(x.shape)
        points, targets = x.to(gradient.dtype).unbind(), self.targets.split(self.sizes)
        sums, gradients = totals.unbind(), gradient.unbind()
        for _, target, _ in self._occupied(active):
            values, slopes = terms(self._rows[target].mv(points[target]).double(), targets[target])
            torch.mv(self._columns[target], slopes.to(gradient.dtype), out=gradients[target])
            torch.sum(values, 0, out=sums[target])
        return totals, gradient.to(x.dtype)

    def add_blocks(self, blocks: Sequence[Tensor], curvatures: Tensor, active: list[int]) -> None:
        for place, target, span in self._occupied(active):
            for block, part in zip(
                blocks, self.coordinates.split(self._rows[target].to(curvatures.dtype)), strict=False
            ):
                block[place].baddbmm_(part.permute(1, 2, 0) * curvatures[span], part.transpose(0, 1))

    def columns(self, target: int) -> Tensor:
        return self._columns[target]

    def columns_at(self, rows: Tensor | slice, size: int | None = None) -> Tensor:
        matrix = self.matrix[:size]
        return matrix[:, rows] if isinstance(rows, slice) else matrix.gather(1, rows.expand(len(matrix), -1))


def statistics_at(moments: Stretches, coordinates: Coordinates, targets: Tensor | None = None) -> Tensor:
    """`[P, n]`: the general path, for any features at any moments."""
    matrix = moments.begin.new_empty(coordinates.size, len(moments))
    for frame, part in zip(coordinates.frames, coordinates.split(matrix.T), strict=True):
        _fill(part, frame, frame.feature.statistics(moments, targets))
    return matrix


def _fill(part: Tensor, frame: Frame, of_weights: Tensor) -> None:
    """Write statistics of the weights, `[rows, W, n]`, to a feature's `part`, `[n, rows, W']`."""
    out, of_weights = part.permute(1, 2, 0), torch.hardshrink(of_weights, NEGLIGIBLE)
    if frame.to_weights is None:
        out.copy_(of_weights)
    elif frame.to_weights.numel() == 1:
        torch.mul(of_weights, frame.to_weights, out=out)
    elif out.dtype == of_weights.dtype:
        torch.bmm(frame.to_weights.T.expand(len(out), -1, -1), of_weights, out=out)
    else:
        out.copy_(frame.to_weights.T @ of_weights)
