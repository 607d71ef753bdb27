"""Two sums that curvature is collected in: whole Hessians for Newton, their diagonal blocks for L-BFGS."""

from __future__ import annotations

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

    def add_stretches(self, state: Tensor, moments: Tensor) -> None:
        """Add `n` stretches, from the Markov `state` `[n, K, d]` and the functions' second `moments` `[n, M, M, a]`."""
        (_, order, types), count, size = state.shape, len(self.active), len(self.coordinates.to_baseline)
        # Only the upper triangle of pairs of functions is summed, its diagonal halved; the transpose adds the rest.
        first = state.new_zeros(count, size, size + types * order)
        rest = state.new_zeros(order, types, order, count, types)
        step = max(_ROWS // (count * types * order), 64)
        for states, part in zip(state.split(step), moments.split(step), strict=True):
            first[..., :size] += part[:, :size, :size].sum(0).permute(2, 0, 1) / 2
            first[..., size:] += torch.einsum("nfku,nkv->ufvk", part[:, :size, size:], states).flatten(2)
            for k in range(order):
                later = part[:, size + k, size + k :, :, None] * states[:, k:, None]
                rest[k, :, k:] += (states[:, k].T @ later.flatten(1)).view(types, order - k, count, types)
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

    def add_stretches(self, state: Tensor, moments: Tensor) -> None:
        """As `Hessians.add_stretches`."""
        to_baseline, to_kernel = self.coordinates.to_baseline, self.coordinates.to_kernel
        size = len(to_baseline)
        self.baselines += to_baseline.T @ moments[:, :size, :size].sum(0).permute(2, 0, 1) @ to_baseline
        rows = [
            torch.einsum("nlv,nlu->uvl", state * state[:, k, None], moments[:, size + k, size:])
            for k in range(state.shape[1])
        ]
        self.kernels += to_kernel.T @ torch.stack(rows, 2) @ to_kernel
