"""The solvers' coordinates. The paper's exponentials themselves are as ill-conditioned as a Hilbert matrix."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from memip_torch.model.features.base import Feature

# A function is dropped if it would take coefficients this large, which would leave X too few of float64's digits.
_LARGEST_CANCELLATION = 1e9
_maps: WeakKeyDictionary[Feature, dict[float, tuple[Tensor | None, Tensor | None]]] = WeakKeyDictionary()  # by horizon


@dataclass(frozen=True, eq=False)
class Frame:
    """The coordinates of one feature: `W'` for each of its rows of `W` weights."""

    feature: Feature
    to_weights: Tensor | None = None  # [W, W']: the weights that make up each coordinate; None for the identity
    from_weights: Tensor | None = None  # [W', W]

    @property
    def shape(self) -> tuple[int, int]:
        rows, width = self.feature.shape
        return rows, width if self.to_weights is None else self.to_weights.shape[1]

    def matrices(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The two maps, spelled out."""
        identity = torch.diag(like.new_ones(self.feature.shape[1], dtype=torch.float64))
        to, back = self.to_weights, self.from_weights
        return identity if to is None else to, identity if back is None else back


@dataclass(frozen=True, eq=False)
class Coordinates:
    """A target's `P` coordinates: those of each feature in turn, row by row."""

    frames: tuple[Frame, ...]
    num_types: int

    @classmethod
    def plain(cls, features: Sequence[Feature], num_types: int) -> Coordinates:
        """The weights themselves."""
        return cls(tuple(map(Frame, features)), num_types)

    @classmethod
    def orthonormal(cls, features: Sequence[Feature], num_types: int, horizon: float) -> Coordinates:
        """In each feature's norm. They are nested: the first `k` coordinates of a row span its first `k` functions.

        `horizon` is the longest time from a baseline's origin to the end of its window.
        """
        return cls(tuple(_orthonormal_frame(feature, horizon) for feature in features), num_types)

    @property
    def features(self) -> list[Feature]:
        return [frame.feature for frame in self.frames]

    @cached_property
    def shapes(self) -> list[tuple[int, int]]:
        return [frame.shape for frame in self.frames]

    @cached_property
    def size(self) -> int:
        return sum(rows * width for rows, width in self.shapes)

    def split(self, x: Tensor) -> list[Tensor]:
        """`[..., P]` as a view `[..., rows, W']` for each feature."""
        return split(x, self.shapes)

    def split_weights(self, flat: Tensor) -> list[Tensor]:
        """The same for `join` of weights."""
        return split(flat, [feature.shape for feature in self.features])

    def weights(self, x: Tensor) -> list[Tensor]:
        """Each feature's weights, `[..., rows, W]`, at the point `x`."""
        return [_times(part, frame.to_weights, True) for part, frame in zip(self.split(x), self.frames, strict=True)]

    def point(self, weights: Sequence[Tensor]) -> Tensor:
        """The inverse of `weights`."""
        return join([_times(part, frame.from_weights, True) for part, frame in zip(weights, self.frames, strict=True)])

    def statistics(self, parts: Sequence[Tensor]) -> Tensor:
        """`[..., P]`: statistics or gradients in these coordinates, from those of the weights."""
        return join([_times(part, frame.to_weights) for part, frame in zip(parts, self.frames, strict=True)])

    def of_weights(self, statistics: Tensor) -> Tensor:
        """The inverse of `statistics`, joined."""
        parts = zip(self.split(statistics), self.frames, strict=True)
        return join([_times(part, frame.from_weights) for part, frame in parts])

    def diagonal_blocks(self, matrices: Tensor) -> list[Tensor]:
        """Views `[a, rows, W', W']` of the block of each row of each feature in `matrices`, `[a, P, P]`."""
        blocks = []
        for place, rows in enumerate(self.split(matrices)):
            block = self.split(rows.movedim(1, -1))[place]
            blocks.append(block.diagonal(dim1=1, dim2=3).movedim(-1, 1))
        return blocks


def join(parts: Sequence[Tensor]) -> Tensor:
    """The inverse of `Coordinates.split`."""
    return torch.cat([part.flatten(-2) for part in parts], -1)


def split(x: Tensor, shapes: Sequence[tuple[int, int]]) -> list[Tensor]:
    """The last axis as a view `[..., rows, width]` for each of the `shapes`."""
    parts, low = [], 0
    for rows, width in shapes:
        parts.append(x[..., low : low + rows * width].unflatten(-1, (rows, width)))
        low += rows * width
    return parts


def _times(values: Tensor, matrix: Tensor | None, transposed: bool = False) -> Tensor:
    return values if matrix is None else values @ (matrix.T if transposed else matrix)


def _orthonormal_frame(feature: Feature, horizon: float) -> Frame:
    """A fit asks for the same frames many times."""
    known = _maps.setdefault(feature, {})
    if horizon not in known:
        known[horizon] = (None, None) if (samples := feature.samples(horizon)) is None else _orthonormal(samples)
    return Frame(feature, *known[horizon])


def _orthonormal(samples: Tensor) -> tuple[Tensor, Tensor]:
    """By QR of `samples` (`[grid, K]`): the maps to (`[K, K']`) and from (`[K', K]`) orthonormal functions."""
    norms = samples.norm(dim=0)
    kept = list(range(samples.shape[1]))
    while True:
        orthonormal, triangle = torch.linalg.qr(samples[:, kept] / norms[kept])
        signs = torch.where(triangle.diagonal() < 0, -1, 1)
        identity = torch.diag(torch.ones_like(norms[kept]))
        inverse = torch.linalg.solve_triangular(triangle * signs[:, None], identity, upper=True)
        resolved = triangle.diagonal().abs() > 1 / _LARGEST_CANCELLATION
        if resolved.all():  # else the inverse may hold NaN
            resolved = (inverse.abs() < _LARGEST_CANCELLATION).all(0)
        if resolved.all():
            to = samples.new_zeros(samples.shape[1], len(kept))
            to[kept] = inverse / norms[kept, None]
            return to, (orthonormal * signs).T @ samples
        del kept[int((~resolved).nonzero()[0])]
