"""One chunk, made ready for the integrals that an exact fit takes at every step."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from memip_torch.model import blocks
from memip_torch.model.description import Description
from memip_torch.model.features.base import Feature
from memip_torch.model.features.excitation import Excitation
from memip_torch.model.history.chunks import Chunk
from memip_torch.model.likelihood import observed_stretches
from memip_torch.model.statistics.base import NEGLIGIBLE

_DENSITY = 3.0  # points per e-fold of time


class Timeline:
    """The chunk's stretches in blocks, each with its factor for the time at risk.

    If the types are few the excitation's states are kept, `[K, source, n]`, and a product stands in for its scan.
    """

    def __init__(self, description: Description, chunk: Chunk) -> None:
        self.chunk, self.features = chunk, description.features
        found = blocks.in_blocks(self.features, observed_stretches(description, chunk), _DENSITY)
        self.blocks = [(block, description.at_risk(block.stretches)) for _, block in found]
        self._states: list[Tensor] = []
        if type(last := self.features[-1]) is Excitation and chunk.num_types <= blocks.FEW_TYPES:
            states = (torch.hardshrink(last.states(block.stretches), NEGLIGIBLE) for block, _ in self.blocks)
            self._states = [part.permute(1, 2, 0).contiguous() for part in states]

    @property
    def nbytes(self) -> int:
        """With the nodes that each block will keep, and the chunk's own copy of the states."""
        functions = sum(feature.num_functions for feature in self.features) + 1
        kept = sum(len(block.length) * ((block.points + 3) * functions + 8) for block, _ in self.blocks)
        kept += 2 * sum(part.numel() for part in self._states)
        return 8 * kept + sum(0 if risk is None else risk.nbytes for _, risk in self.blocks)

    def at(self, weights: list[Tensor], targets: Tensor) -> Iterator[tuple[blocks.Block, Tensor, Tensor | None]]:
        """Each block, its coefficients `[n, M, a]` under the `weights` of the `targets`, and its factor `[n, a]`."""
        general = len(self.features) - bool(self._states)
        coefficients = blocks.coefficients(self.features[:general], self.chunk, weights[:general])
        for place, (block, risk) in enumerate(self.blocks):
            own = None if risk is None else risk.expand(-1, self.chunk.num_types)[:, targets]
            found = coefficients(block.stretches)
            if self._states:
                kernels = weights[-1].permute(2, 0, 1).contiguous() @ self._states[place]
                found = torch.cat([found.permute(1, 2, 0), kernels]).permute(2, 0, 1)
            yield block, found, own

    def pull_back(self, gradients: Sequence[Tensor]) -> list[Tensor]:
        """The transpose of `at`: from a gradient `[n, M, a]` for each block, those of each feature's weights."""
        by_feature = zip(*(blocks.by_feature(self.features, part, 1) for part in gradients), strict=True)
        return [self._pulled(feature, parts) for feature, parts in zip(self.features, by_feature, strict=True)]

    def _pulled(self, feature: Feature, parts: Sequence[Tensor]) -> Tensor:
        if self._states and feature is self.features[-1]:
            sums = [part.permute(1, 2, 0) @ states.mT for part, states in zip(parts, self._states, strict=True)]
            return torch.stack(sums).sum(0).permute(1, 2, 0)
        stretches = [block.stretches for block, _ in self.blocks]
        return feature.pull_back(self.chunk, zip(stretches, parts, strict=True))
