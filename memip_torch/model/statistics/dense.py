"""The dense layout of the statistics."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cache

import torch
from torch import Tensor

from memip_torch.model.coordinates import Coordinates, Frame
from memip_torch.model.features.baseline import Baseline
from memip_torch.model.features.excitation import Excitation
from memip_torch.model.features.marks import Marks
from memip_torch.model.history.chunks import Chunk
from memip_torch.model.history.stretches import Stretches
from memip_torch.model.statistics.base import NEGLIGIBLE, Statistics, sorted_by_type
from memip_torch.model.statistics.lanes import sums_before


class DenseStatistics(Statistics):
    """Every entry, as `[P, n]`. For long sequences, where most types have occurred before most events."""

    def __init__(self, coordinates: Coordinates, targets: Tensor, matrix: Tensor) -> None:
        super().__init__(coordinates, targets)
        self.matrix, self._sizes = matrix, self.counts.tolist()
        self._columns, self._rows = matrix.split(self._sizes, 1), matrix.T.split(self._sizes)

    @classmethod
    def at(cls, moments: Stretches, targets: Tensor, coordinates: Coordinates) -> DenseStatistics:
        """At any moments, which are sorted by their `targets`."""
        return cls(coordinates, targets, statistics_at(moments, coordinates, targets))

    @classmethod
    def of(cls, chunk: Chunk, coordinates: Coordinates) -> DenseStatistics:
        """At the chunk's scored events."""
        targets, rows = sorted_by_type(chunk, chunk.types, chunk.scored)
        count = int(chunk.scored.count_nonzero())
        targets, rows = targets[:count].long(), rows[:count]
        moments = cache(lambda: Stretches.before_events(chunk, rows))
        matrix = chunk.times.new_empty(coordinates.size, count)
        for frame, part in zip(coordinates.frames, coordinates.split(matrix.T), strict=True):
            feature = frame.feature
            if type(feature) is Excitation or type(feature) is Marks:
                _fill(part, frame, sums_before(chunk, feature, rows))
            elif type(feature) is Baseline and not feature.rates.any():
                part.copy_(frame.matrices(matrix)[0].sum(0))
            else:
                _fill(part, frame, [torch.hardshrink(feature.statistics(moments(), targets), NEGLIGIBLE)])
        return cls(coordinates, targets, matrix)

    @property
    def nbytes(self) -> int:
        return self.matrix.nbytes + self.targets.nbytes

    def apply(self, x: Tensor, active: list[int]) -> Tensor:
        z = x.new_ones(len(self.targets))
        points, parts = x.unbind(), z.split(self._sizes)
        for _, target, _ in self._occupied(active):
            torch.mv(self._rows[target], points[target], out=parts[target])
        return z

    def apply_transposed(self, slopes: Tensor, active: list[int]) -> Tensor:
        total = slopes.new_zeros(len(self.spans), len(self.matrix))
        sums, parts = total.unbind(), slopes.split(self._sizes)
        for _, target, _ in self._occupied(active):
            torch.mv(self._columns[target], parts[target], out=sums[target])
        return total

    def add_blocks(self, blocks: Sequence[Tensor], curvatures: Tensor, active: list[int]) -> None:
        for place, target, span in self._occupied(active):
            for block, part in zip(blocks, self.coordinates.split(self._rows[target]), strict=False):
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
        _fill(part, frame, [torch.hardshrink(frame.feature.statistics(moments, targets), NEGLIGIBLE)])
    return matrix


def _fill(part: Tensor, frame: Frame, pieces: Iterable[Tensor]) -> None:
    """Write statistics of weights, given as `[some rows, W, n]`, to a feature's `part`, `[n, rows, W']`."""
    rest = part.permute(1, 2, 0)
    for piece in pieces:
        if frame.to_weights is None:
            rest[: len(piece)] = piece
        elif frame.to_weights.numel() == 1:
            torch.mul(piece, frame.to_weights, out=rest[: len(piece)])
        else:
            torch.bmm(frame.to_weights.T.expand(len(piece), -1, -1), piece, out=rest[: len(piece)])
        rest = rest[len(piece) :]
