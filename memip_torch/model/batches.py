"""Many small matrices, `[n, p, q]`, laid out with `n` innermost.

Torch's own batched product takes such matrices one number at a time, and so do its other operations along a short last
axis. With `n` innermost every operation runs along long rows, which is several times quicker.
"""

from __future__ import annotations

import torch
from torch import Tensor

from memip_torch.model.transforms import is_transformed

FEW_TYPES = 24  # with more, rows of types are long enough as they are
_SMALL_PRODUCT = 3000  # multiplications


def product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`. It is laid out with `n` innermost if `right` is, unless the matrices are large."""
    large = left.shape[1] * right.shape[1] * right.shape[2] > _SMALL_PRODUCT
    if large or right.stride(0) != 1 or right.device.type != "cpu" or is_transformed():
        return left.contiguous() @ right.contiguous()
    columns = left.permute(2, 1, 0)[:, :, None].unbind()
    rows = right.permute(1, 2, 0).unbind()
    total = columns[0] * rows[0]
    for column, row in zip(columns[1:], rows[1:], strict=True):
        total.addcmul_(column, row)
    return total.permute(2, 0, 1)


def columns_of(matrices: Tensor, which: Tensor, column: Tensor) -> Tensor:
    """`matrices[which, :, column]`, `[m, p]`."""
    if matrices.stride(0) != 1:
        return matrices[which, :, column]
    rows = matrices.permute(1, 2, 0).flatten(1)
    return rows.gather(1, (column * len(matrices) + which).expand(len(rows), -1)).T


def rows_of(matrix: Tensor, which: Tensor | slice) -> Tensor:
    """`matrix[which]`, `[m, ...]`."""
    if isinstance(which, slice):
        return matrix[which]
    columns = matrix.movedim(0, -1)
    return columns.gather(-1, which.expand(*columns.shape[:-1], -1)).movedim(-1, 0)


def joined(parts: list[Tensor]) -> Tensor:
    """`torch.cat(parts, -1)`, with the axes laid out in reverse."""
    return reversed_axes(torch.cat([reversed_axes(part) for part in parts]))


def reversed_axes(values: Tensor) -> Tensor:
    return values.permute(list(range(values.ndim))[::-1])


def against(vector: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Views that broadcast to the reversed axes of `values[..., None] * vector`."""
    return vector.view(-1, *[1] * values.ndim), reversed_axes(values)
