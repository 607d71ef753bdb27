"""Two sums that curvature is collected in: whole Hessians for Newton, their diagonal blocks for L-BFGS."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from memip_torch.model.coordinates import Coordinates
from memip_torch.model.statistics import Statistics

_ROWS = 1 << 19  # numbers in the largest temporary


class Hessians:
    """`matrices` is `[a, P, P]`, for the `a` active targets."""

    def __init__(self, coordinates: Coordinates, active: list[int]) -> None:
        self.coordinates, self.active = coordinates, active
        self.matrices = coordinates.to_kernel.new_zeros(len(active), coordinates.size, coordinates.size)

    def add_points(self, statistics: Statistics, curvatures: Tensor) -> None:
        statistics.add_gram(self.matrices, curvatures, self.active)

    def add_stretches(self, state: Tensor, moments: Sequence[Tensor]) -> None:
        """Add `n` stretches, from the Markov `state`, `[K, d, n]`, and the second `moments` of the `M` functions.

        `moments[m]`, `[M - m, a, n]`, pairs function `m` with itself and the later ones.
        """
        (order, types, length), count, size = state.shape, len(self.active), len(self.coordinates.to_baseline)
        # Only that upper triangle is summed, its diagonal halved; the transpose adds the rest.
        first = state.new_zeros(count, size, size + types * order)
        for f, row in enumerate(moments[:size]):
            first[:, f, f:size] = row[: size - f].sum(2).T
            first[:, f, f] /= 2
            first[:, f, size:] = (row[size - f :] @ state.mT).permute(1, 2, 0).flatten(1)
        rest = state.new_zeros(order, types, order, count, types)
        step = max(_ROWS // (count * types * order), 64)
        for low in range(0, length, step):
            states = state[..., low : low + step]
            for k, row in enumerate(moments[size:]):
                later = row[:, :, None, low : low + step] * states[k:, None]
                rest[k, :, k:] += (states[k] @ later.flatten(0, 2).T).view(types, order - k, count, types)
        rest.diagonal(dim1=0, dim2=2).div_(2)
        kernels = torch.nn.functional.pad(rest.permute(3, 1, 0, 4, 2).reshape(count, types * order, -1), (size, 0))
        half = torch.cat([first, kernels], 1)
        for _ in range(2):
            half = self.coordinates.statistics(half[..., :size], half[..., size:].unflatten(-1, (types, order))).mT
        self.matrices += half + half.mT


class Blocks:
    """`baselines` is `[a, F, F]`, and `kernels` `[a, source, K, K]`."""

    def __init__(self, coordinates: Coordinates, active: list[int]) -> None:
        self.coordinates, self.active = coordinates, active
        types, size, order = coordinates.num_types, coordinates.baseline_size, coordinates.order
        self.baselines = coordinates.to_kernel.new_zeros(len(active), size, size)
        self.kernels = coordinates.to_kernel.new_zeros(len(active), types, order, order)

    def add_points(self, statistics: Statistics, curvatures: Tensor) -> None:
        statistics.add_blocks(self.baselines, self.kernels, curvatures, self.active)

    def add_stretches(self, state: Tensor, moments: Sequence[Tensor]) -> None:
        """As `Hessians.add_stretches`."""
        to_baseline, to_kernel = self.coordinates.to_baseline, self.coordinates.to_kernel
        size, (order, types, _) = len(to_baseline), state.shape
        baselines = state.new_zeros(len(self.active), size, size)
        kernels = state.new_zeros(len(self.active), types, order, order)
        for f, row in enumerate(moments[:size]):
            baselines[:, f, f:] = baselines[:, f:, f] = row[: size - f].sum(2).T
        for k, row in enumerate(moments[size:]):
            kernels[..., k, k:] = kernels[..., k:, k] = (row @ (state[k:] * state[k]).mT).permute(1, 2, 0)
        self.baselines += to_baseline.T @ baselines @ to_baseline
        self.kernels += to_kernel.T @ kernels @ to_kernel
