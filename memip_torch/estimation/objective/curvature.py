"""Two sums that curvature is collected in: whole Hessians for Newton, their diagonal blocks for L-BFGS."""

from __future__ import annotations

from collections.abc import Iterable

from torch import Tensor

from memip_torch.model.coordinates import Coordinates
from memip_torch.model.statistics.base import Statistics
from memip_torch.model.statistics.tiled import for_device
from memip_torch.model.threads import in_parallel

_WORTH_A_CORE = 3e6  # multiplications, which take a few times as long as handing them to a thread

Points = tuple[Statistics, Tensor]  # statistics, and the weight [n] of each one's square


def whole_hessians(coordinates: Coordinates, points: Iterable[Points], active: list[int], like: Tensor) -> Tensor:
    """`[a, P, P]`, for the `a` active targets."""
    total = like.new_zeros(len(active), coordinates.size, coordinates.size)
    for statistics, curvatures in points:
        _add_gram(total, for_device(statistics), curvatures, active)
    return total


def _add_gram(total: Tensor, statistics: Statistics, curvatures: Tensor, active: list[int]) -> None:
    """BLAS gains nothing from more cores on so narrow a product, so each core takes whole targets."""
    size, count = total.shape[1], len(statistics.targets) / len(statistics.spans)
    if total.device.type != "cpu" or count * size**2 < _WORTH_A_CORE:
        statistics.add_gram(total, curvatures, active)
        return

    def add(place: int) -> None:
        statistics.add_gram(total[place, None], curvatures, [active[place]])

    list(in_parallel(add, range(len(active)), total.device))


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
