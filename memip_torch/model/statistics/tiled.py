"""The dense statistics for a GPU, where a product for each target would leave it idle."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from memip_torch.model.history.stretches import pieces
from memip_torch.model.statistics.base import Statistics
from memip_torch.model.statistics.dense import DenseStatistics

_TILES_PER_TARGET = 4  # on average; padding then takes about an eighth more memory


class TiledStatistics(Statistics):
    """`T` tiles of `L` rows, each of one target, whose last tile is padded. One batched product serves all targets."""

    def __init__(self, dense: DenseStatistics) -> None:
        self.coordinates, self.targets, self.counts = dense.coordinates, dense.targets, dense.counts
        self.spans = dense.spans
        count = len(dense.targets)
        length = max(-(-count // (_TILES_PER_TARGET * len(self.spans))), 1)
        self._owners, place = pieces((self.counts + (length - 1)) // length)  # [T]
        ends = self.counts.cumsum(0)
        rows = torch.arange(length, device=ends.device) + ((ends - self.counts)[self._owners] + place * length)[:, None]
        self._rows = rows.masked_fill_(rows >= ends[self._owners, None], count)  # [T, L]; n stands for padding
        self._places = (self._rows < count).flatten().nonzero()[:, 0]  # [n]: where each row is
        self.tiles = dense.matrix.T[self._rows.clamp_max(count - 1)]  # [T, L, P]

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in (self.tiles, self.targets, self._rows, self._places))

    def apply(self, x: Tensor, active: list[int]) -> Tensor:
        return (self.tiles @ x[self._owners, :, None]).flatten()[self._places]

    def apply_transposed(self, slopes: Tensor, active: list[int]) -> Tensor:
        return self._by_target((self._in_tiles(slopes).mT @ self.tiles)[:, 0])

    def add_blocks(self, blocks: Sequence[Tensor], curvatures: Tensor, active: list[int]) -> None:
        weights = self._in_tiles(curvatures)[:, None]
        for block, part in zip(blocks, self.coordinates.split(self.tiles), strict=False):
            part = part.transpose(1, 2)
            block += self._by_target((part * weights).mT @ part)[active]

    def add_gram(self, total: Tensor, curvatures: Tensor, active: list[int]) -> None:
        total += self._by_target((self.tiles * self._in_tiles(curvatures)).mT @ self.tiles)[active]

    def columns(self, target: int) -> Tensor:
        return self.columns_at(self.spans[target])

    def columns_at(self, rows: Tensor | slice, size: int | None = None) -> Tensor:
        return self.tiles.flatten(0, 1)[self._places[rows], :size].T

    def _in_tiles(self, values: Tensor) -> Tensor:
        """`[T, L, 1]` from `[n]`, with zeros for the padding."""
        return pad(values, (0, 1))[self._rows, None]

    def _by_target(self, sums: Tensor) -> Tensor:
        return sums.new_zeros(len(self.spans), *sums.shape[1:]).index_add_(0, self._owners, sums)


def for_device(statistics: Statistics) -> Statistics:
    """Off the CPU, dense statistics in tiles."""
    if isinstance(statistics, DenseStatistics) and statistics.targets.device.type != "cpu":
        return TiledStatistics(statistics)
    return statistics
