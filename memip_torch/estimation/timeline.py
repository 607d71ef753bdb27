"""One chunk, made ready for the integrals that an exact or softplus fit takes at every step."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from memip_torch.model.basis import Basis
from memip_torch.model.chunks import Chunk
from memip_torch.model.quadrature import quadrature
from memip_torch.model.stretches import Stretches

_DENSITY = 3.0  # points per e-fold of time


@dataclass(frozen=True, eq=False)
class Block:
    """`n` stretches that need the same number of points."""

    stretches: Stretches
    points: int
    alive: Tensor | None  # [n, d] bool: the types that may still occur; None for all
    values: Tensor  # [n, J, M] at the quadrature nodes, or [n, 1, M] integrals over the whole stretches
    weights: Tensor  # [n, J]

    def live(self, values: Tensor, targets: Tensor) -> Tensor:
        """`values`, `[n, ..., len(targets)]`, with zeros for the targets that can't occur any more."""
        if self.alive is None:
            return values
        return values * self.alive[:, targets].view(len(values), *[1] * (values.ndim - 2), -1)


class Timeline:
    def __init__(self, chunk: Chunk, basis: Basis, repeats: bool, nodes: bool = False) -> None:
        self.chunk, self.basis = chunk, basis
        stretches = Stretches.between_events(chunk, basis)
        unseen = None if repeats else ~chunk.seen()
        self.blocks = []
        for index, points in stretches.blocks(basis, _DENSITY, chunk.num_types + basis.baseline_size + basis.order):
            part = stretches[index]
            if nodes:
                values, weights = quadrature(basis, part, points)
            else:
                values, weights = part.integrals(basis, part.length)[:, None], torch.ones_like(part.length)[:, None]
            self.blocks.append(Block(part, points, None if unseen is None else unseen[part.history], values, weights))

    @property
    def nbytes(self) -> int:
        per_stretch = 100 + 8 * self.basis.order + self.chunk.num_types
        return sum(b.values.nbytes + b.weights.nbytes + per_stretch * len(b.stretches) for b in self.blocks)

    def coefficients(self, baselines: Tensor, kernels: Tensor) -> Iterator[tuple[Block, Tensor]]:
        """Each block with its coefficients `[n, M, a]`, from `a` targets' weights, `[a, F]` and `[a, source, K]`."""
        excitation = self.chunk.accumulate(self.basis.rates, kernels.permute(1, 2, 0).contiguous())
        return ((block, block.stretches.coefficients(baselines.T, excitation)) for block in self.blocks)

    def pull_back(self, gradients: Iterator[Tensor], count: int) -> tuple[Tensor, Tensor]:
        """The transpose of `coefficients`: from a gradient `[n, M, count]` for each block, those of the weights."""
        size = self.basis.baseline_size
        baselines = self.basis.rates.new_zeros(size, count)
        excitation = self.basis.rates.new_zeros(len(self.chunk.times) + 1, self.basis.order, count)
        for gradient, block in zip(gradients, self.blocks, strict=True):
            baselines += gradient[:, :size].sum(0)
            excitation.index_add_(0, block.stretches.history, gradient[:, size:])
        return baselines.T, self.chunk.accumulate_transposed(self.basis.rates, excitation).permute(2, 0, 1)

    def exposure(self) -> tuple[Tensor, Tensor]:
        """The relaxed integrals, `[d, F]` and `[d, source, K]`, of types that stop counting once they occur."""
        types = torch.arange(self.chunk.num_types, device=self.chunk.types.device)
        integrals = (block.live(block.values.mT.expand(-1, -1, len(types)), types) for block in self.blocks)
        return self.pull_back(integrals, len(types))

    def sources(self) -> Tensor:
        """`[rows + 1, K, source]`: the Markov state after each row."""
        identity = torch.diag(self.basis.rates.new_ones(self.chunk.num_types))
        return self.chunk.accumulate(self.basis.rates, identity[:, None].expand(-1, self.basis.order, -1))
