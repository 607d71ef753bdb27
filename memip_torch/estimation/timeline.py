"""One chunk, made ready for the integrals that an exact or softplus fit takes at every step."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from memip_torch.model.basis import Basis
from memip_torch.model.batches import FEW_TYPES
from memip_torch.model.chunks import Chunk
from memip_torch.model.quadrature import quadrature
from memip_torch.model.statistics import NEGLIGIBLE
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
    states: Tensor | None  # [K, source, n], kept if the types are few: a product then stands in for the scan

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
        self.blocks, sources = [], self._sources() if chunk.num_types <= FEW_TYPES else None
        for index, points in stretches.blocks(basis, _DENSITY, chunk.num_types + basis.baseline_size + basis.order):
            part = stretches[index]
            if nodes:
                values, weights = quadrature(basis, part, points)
            else:
                values, weights = part.integrals(basis, part.length)[:, None], torch.ones_like(part.length)[:, None]
            alive = None if unseen is None else unseen[part.history]
            states = None if sources is None else _states(sources, part)
            self.blocks.append(Block(part, points, alive, values, weights, states))

    @property
    def nbytes(self) -> int:
        types = self.chunk.num_types
        per_stretch = 100 + 8 * self.basis.order + types * (1 + 8 * self.basis.order * (types <= FEW_TYPES))
        return sum(b.values.nbytes + b.weights.nbytes + per_stretch * len(b.stretches) for b in self.blocks)

    def coefficients(self, baselines: Tensor, kernels: Tensor) -> Iterator[tuple[Block, Tensor]]:
        """Each block with its coefficients `[n, M, a]`, from `a` targets' weights, `[a, F]` and `[a, source, K]`."""
        if self.chunk.num_types > FEW_TYPES:
            excitation = self.chunk.accumulate(self.basis.rates, kernels.permute(1, 2, 0).contiguous())
            yield from ((block, block.stretches.coefficients(baselines.T, excitation)) for block in self.blocks)
            return
        size, by_rate = self.basis.baseline_size, kernels.permute(2, 0, 1).contiguous()
        for block, states in zip(self.blocks, self.states(), strict=True):
            coefficients = kernels.new_empty(size + self.basis.order, len(kernels), len(block.stretches))
            coefficients[:size] = baselines.T[..., None]
            torch.bmm(by_rate, states, out=coefficients[size:])
            yield block, coefficients.permute(2, 0, 1)

    def pull_back(self, gradients: Iterator[Tensor], count: int) -> tuple[Tensor, Tensor]:
        """The transpose of `coefficients`: from a gradient `[n, M, count]` for each block, those of the weights."""
        rates, size, types = self.basis.rates, self.basis.baseline_size, self.chunk.num_types
        baselines, few = rates.new_zeros(size, count), types <= FEW_TYPES
        sums = rates.new_zeros((len(rates), count, types) if few else (len(self.chunk.times) + 1, len(rates), count))
        for gradient, block in zip(gradients, self.blocks, strict=True):
            baselines += gradient[:, :size].sum(0)
            if block.states is None:
                sums.index_add_(0, block.stretches.history, gradient[:, size:].contiguous())
            else:
                sums.baddbmm_(gradient[:, size:].permute(1, 2, 0), block.states.mT)
        kernels = sums.permute(1, 2, 0) if few else self.chunk.accumulate_transposed(rates, sums).permute(2, 0, 1)
        return baselines.T, kernels

    def exposure(self) -> tuple[Tensor, Tensor]:
        """The relaxed integrals, `[d, F]` and `[d, source, K]`, of types that stop counting once they occur."""
        types = torch.arange(self.chunk.num_types, device=self.chunk.types.device)
        integrals = (block.live(block.values.mT.expand(-1, -1, len(types)), types) for block in self.blocks)
        return self.pull_back(integrals, len(types))

    def states(self) -> Iterator[Tensor]:
        """For each block, the Markov state on its stretches, `[K, source, n]`."""
        if self.chunk.num_types <= FEW_TYPES:
            return (block.states for block in self.blocks if block.states is not None)
        sources = self._sources()
        return (_states(sources, block.stretches) for block in self.blocks)

    def _sources(self) -> Tensor:
        """`[rows + 1, K, source]`: the Markov state after each row."""
        identity = torch.diag(self.basis.rates.new_ones(self.chunk.num_types))
        return self.chunk.accumulate(self.basis.rates, identity[:, None].expand(-1, self.basis.order, -1))


def _states(sources: Tensor, stretches: Stretches) -> Tensor:
    states = torch.hardshrink(sources.index_select(0, stretches.history), NEGLIGIBLE).permute(1, 2, 0)
    return states.contiguous() if sources.shape[2] <= FEW_TYPES else states
