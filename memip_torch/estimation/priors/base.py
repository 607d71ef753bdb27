"""A prior is a convex penalty that couples no two rows of a feature, so the problem stays concave with it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, Self

from torch import Tensor

from memip_torch.model.coordinates import Coordinates
from memip_torch.model.plain import Plain


class Prior(Plain, ABC):
    """A subclass is a frozen dataclass of tensors, so that a checkpoint can hold it."""

    @abstractmethod
    def evaluate(self, coordinates: Coordinates, x: Tensor) -> tuple[Tensor, Tensor]:
        """The penalties `[d]`, NaN outside the prior's support, and their gradients `[d, P]`."""

    @abstractmethod
    def blocks(self, coordinates: Coordinates, x: Tensor, active: Tensor) -> list[Tensor]:
        """The only blocks of the active targets' Hessians: `[a, rows, W, W]` for each feature."""

    def learned(self, evidence: Any, passes: int) -> Self:
        """The prior after so many passes of learning from what the data say. By default it is fixed."""
        return self


def self_edges(edges: Tensor) -> Tensor:
    """A view `[d, ...]` of the diagonal of `[d, d, ...]`."""
    return edges.diagonal().movedim(-1, 0)
