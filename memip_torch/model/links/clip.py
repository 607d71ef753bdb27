"""The paper's link: the positive part."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from memip_torch.errors import InputError
from memip_torch.model.blocks import Block
from memip_torch.model.links.base import Bends, Link
from memip_torch.model.links.crossings import Threshold, find_crossings, integral_above, integral_above_and_gradient
from memip_torch.model.transforms import is_batched

_FLATTEST = 1e-3  # of the tilt: a crossing counts as no less steep, so that its curvature stays finite


@dataclass(frozen=True, eq=False)
class Clip(Link):
    """`max(z, floor)`, integrated in closed form between the crossings of the floor. It has no scale."""

    name = "relu"
    is_linear = True
    pools = True

    def __call__(self, z: Tensor) -> Tensor:
        return z.maximum(self.floor)

    def curve(self, z: Tensor) -> Tensor:
        return z.clamp_min(0)

    def log_curve(self, z: Tensor) -> Tensor:
        """NaN below zero, which keeps a solver among the points at which every event is possible."""
        return z.log()

    def log(self, z: Tensor) -> Tensor:
        intensity = self(z)
        return torch.where(intensity <= 0, -torch.inf, intensity.masked_fill(intensity <= 0, 1).log())

    def slope(self, z: Tensor) -> Tensor:
        return (z > self.floor).to(z.dtype)

    def log_slope(self, z: Tensor) -> Tensor:
        return z.reciprocal()

    def curvature(self, z: Tensor) -> Tensor:
        return torch.zeros_like(z)

    def inverse(self, intensity: Tensor) -> Tensor:
        return intensity.masked_fill(intensity < self.floor, -torch.inf)

    def unit(self, intensity: Tensor) -> Tensor:
        return intensity

    @property
    def threshold(self) -> Threshold:
        return Threshold(self.floor, torch.zeros_like(self.floor))

    def integral(self, block: Block, coefficients: Tensor) -> Tensor:
        if is_batched(coefficients):
            raise InputError(
                "vmap can't batch the exact integral of a clipped intensity, whose corners differ among the members. "
                'Loop over them, or use relaxed=True or link="softplus".'
            )
        return integral_above(block, coefficients, self.threshold) + self.floor * block.length[:, None]

    def integral_and_error(self, block: Block, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """The closed form has no error, once the cells are fine enough to bracket the crossings."""
        integrals = self.integral(replace(block, points=2 * block.points), coefficients)
        return integrals, torch.zeros_like(integrals)

    def integral_and_gradient(self, block: Block, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        above, gradient = integral_above_and_gradient(block, coefficients, self.threshold)
        return above.addcmul_(self.floor, block.length[:, None]), gradient

    def bends(self, block: Block, coefficients: Tensor, share: float, least: Tensor) -> Bends:
        """All the curvature is at the crossings."""
        no_index, no_value = block.stretches.history[:0], block.length[:0]
        bends = [(no_index, no_index, no_value, no_value)]
        for found in find_crossings(block, coefficients, self.threshold)[1]:
            weight = 1 / found.slope.abs().maximum(_FLATTEST * found.curves.slope.abs())
            real = found.sign.nonzero()[:, 0]
            bends.append((found.stretch[real], found.target[real], found.offset[real], weight[real]))
        return Bends(*map(torch.cat, zip(*bends, strict=True)))


@dataclass(frozen=True, eq=False)
class TiltedClip(Clip):
    """For solvers: the clip's floor slopes by the trifle `tilt` over each stretch, which rounds off the corner."""

    tilt: Tensor

    @property
    def threshold(self) -> Threshold:
        return Threshold(self.floor, self.tilt)
