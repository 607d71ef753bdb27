"""One chunk, made ready for the integrals that an exact fit takes at every step."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from memip_torch.model import blocks
from memip_torch.model.description import Description
from memip_torch.model.features.base import Feature
from memip_torch.model.features.excitation import Excitation
from memip_torch.model.history.chunks import Chunk
from memip_torch.model.history.stretches import Stretches
from memip_torch.model.likelihood import observed_stretches
from memip_torch.model.statistics.base import NEGLIGIBLE

DENSITY = 3.0  # points per e-fold of time
# The product takes 2 d operations for each number, and the scans move some 160 bytes for it. A GPU made for float64
# does about ten operations in the time that it moves a byte.
_GPU_TYPES = 800


def keeps_states(features: Sequence[Feature], device: torch.device) -> bool:
    """Whether the types are few enough for a product with the excitation's states to beat its scan."""
    most = blocks.FEW_TYPES if device.type == "cpu" else _GPU_TYPES
    return type(last := features[-1]) is Excitation and last.num_types <= most


class _Ready(NamedTuple):
    block: blocks.Block
    risk: Tensor | None  # [n, d] or [n, 1]: the factor for the time at risk
    states: Tensor | None  # [K, source, n]: the excitation's, if they are kept


class Timeline:
    """The chunk's stretches in blocks, which are small enough for temporaries at all their nodes.

    Off the CPU they are also `pooled` into one block, for work that would take as many calls for each as for all.
    """

    def __init__(self, description: Description, chunk: Chunk) -> None:
        self.chunk, self.features = chunk, description.features
        self._keeps = keeps_states(self.features, chunk.times.device)
        stretches = observed_stretches(description, chunk)
        found = list(blocks.in_blocks(self.features, stretches, DENSITY))
        parts = [block for _, block in found]
        if chunk.times.device.type == "cpu" or not parts:
            self._blocks = self._pooled = [self._ready(description, block) for block in parts]
            return
        whole = self._ready(description, blocks.pooled(parts, stretches[torch.cat([index for index, _ in found])]))
        sizes = [len(block.length) for block in parts]
        absent = [None] * len(parts)
        risks = absent if whole.risk is None else whole.risk.split(sizes)
        states = absent if whole.states is None else whole.states.split(sizes, 2)
        self._blocks = list(map(_Ready, parts, risks, states))
        self._pooled = [whole]

    @property
    def nbytes(self) -> int:
        """With the nodes that each block will keep, and on a CPU the chunk's own copy of the states."""
        functions = sum(feature.num_functions for feature in self.features) + 1
        on_cpu = self.chunk.times.device.type == "cpu"
        total = 0
        for block, risk, states in self._blocks:
            pool = 0 if on_cpu else functions + 4
            total += 8 * len(block.length) * ((block.points + 3) * functions + 8 + pool)
            total += (0 if risk is None else risk.nbytes) + (0 if states is None else (1 + on_cpu) * states.nbytes)
        return total

    def at(
        self, weights: list[Tensor], targets: Tensor, pooled: bool = False
    ) -> Iterator[tuple[blocks.Block, Tensor, Tensor | None]]:
        """Each block, its coefficients `[n, M, a]` under the `weights` of the `targets`, and its factor `[n, a]`."""
        general = len(self.features) - self._keeps
        coefficients = blocks.coefficients(self.features[:general], self.chunk, weights[:general])
        kernels = weights[-1].permute(2, 0, 1).contiguous()

        def on(stretches: Stretches, states: Tensor | None) -> Tensor:
            found = coefficients(stretches)
            if states is None:
                return found
            if states.device.type != "cpu":
                return torch.cat([found, (states.mT @ kernels.mT).transpose(0, 1)], 1)
            return torch.cat([found.permute(1, 2, 0), kernels @ states]).permute(2, 0, 1)

        for block, risk, states in self._pooled if pooled else self._blocks:
            own = None if risk is None else risk.expand(-1, self.chunk.num_types)[:, targets]
            yield block, on(block.stretches, states), own

    def pull_back(self, gradients: Sequence[Tensor], pooled: bool = False) -> list[Tensor]:
        """The transpose of `at`: from a gradient `[n, M, a]` for each block, those of each feature's weights."""
        by_feature = zip(*(blocks.by_feature(self.features, part, 1) for part in gradients), strict=True)
        ready = self._pooled if pooled else self._blocks
        return [self._pulled(feature, parts, ready) for feature, parts in zip(self.features, by_feature, strict=True)]

    def _pulled(self, feature: Feature, parts: Sequence[Tensor], ready: list[_Ready]) -> Tensor:
        if self._keeps and feature is self.features[-1]:
            kept = [states for _, _, states in ready if states is not None]
            sums = [part.permute(1, 2, 0) @ states.mT for part, states in zip(parts, kept, strict=True)]
            return torch.stack(sums).sum(0).permute(1, 2, 0)
        return feature.pull_back(self.chunk, zip((block.stretches for block, _, _ in ready), parts, strict=True))

    def _ready(self, description: Description, block: blocks.Block) -> _Ready:
        return _Ready(block, description.at_risk(block.stretches), self._states(block) if self._keeps else None)

    def _states(self, block: blocks.Block) -> Tensor:
        excitation = self.features[-1]
        if block.length.device.type == "cpu":
            return torch.hardshrink(excitation.states(block.stretches), NEGLIGIBLE).permute(1, 2, 0).contiguous()
        # They are the coefficients under the identity. Taken that way, they leave no copy in the chunk.
        types, order = excitation.shape
        identity = torch.diag(block.length.new_ones(types))[..., None].expand(-1, -1, order)
        return excitation.coefficients(self.chunk, identity)(block.stretches).permute(1, 2, 0)
