"""Two sums that curvature is collected in: whole Hessians for Newton, their diagonal blocks for L-BFGS."""

from __future__ import annotations

from collections.abc import Iterable

from torch import Tensor

from memip_torch.model.coordinates import Coordinates
from memip_torch.model.statistics.base import Statistics
from memip_torch.model.statistics.tiled import for_device

Points = tuple[Statistics, Tensor]  # statistics, and the weight [n] of each one's square


def whole_hessians(coordinates: Coordinates, points: Iterable[Points], active: list[int], like: Tensor) -> Tensor:
    """`[a, P, P]`, for the `a` active targets."""
    total = like.new_zeros(len(active), coordinates.size, coordinates.size)
    for statistics, curvatures in points:
        for_device(statistics).add_gram(total, curvatures, active)
    return total


def diagonal_blocks(
    coordinates: Coordinates, points: Iterable[Points], active: list[int], like: Tensor
) -> list[Tensor]:
    """`[a, rows, W, W]` for each feature."""
    blocks = [like.new_zeros(len(active), rows, width, width) for rows, width in coordinates.shapes]
    for statistics, curvatures in points:
        for_device(statistics).add_blocks(blocks, curvatures, active)
    return blocks


def restricted(matrices: Tensor, free: Tensor) -> Tensor:
    """In place: a coordinate that is not `free` gets a row and a column of the identity."""
    matrices.mul_(free[..., None]).mul_(free[..., None, :]).diagonal(dim1=-2, dim2=-1).add_(~free)
    return matrices
