"""The log link of the point-process GLM, under which effects multiply."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from memip_torch.model.links.base import Link

_LARGEST = 300.0  # of z in an intensity, so that sums and squares of intensities stay finite


@dataclass(frozen=True, eq=False)
class Exp(Link):
    """`floor + exp(z)`. It has no scale: the baseline's constant does that job."""

    name = "exp"
    is_additive = False

    def curve(self, z: Tensor) -> Tensor:
        return z.clamp(-_LARGEST, _LARGEST).exp()

    def log_curve(self, z: Tensor) -> Tensor:
        return z.clamp_max(_LARGEST)

    def slope(self, z: Tensor) -> Tensor:
        return self.curve(z)

    def log_slope(self, z: Tensor) -> Tensor:
        return torch.ones_like(z)

    def curvature(self, z: Tensor) -> Tensor:
        return self.curve(z)

    def curve_and_slope(self, z: Tensor) -> tuple[Tensor, Tensor]:
        heights = self.curve(z)
        return heights, heights.clone()

    def inverse(self, intensity: Tensor) -> Tensor:
        return (intensity - self.floor).clamp_min(0).log()


@dataclass(frozen=True, eq=False)
class CappedExp(Exp):
    """The same up to the intensity `ceiling`, and from there on its tangent. It is still convex and log-concave."""

    ceiling: Tensor

    def curve(self, z: Tensor) -> Tensor:
        return self.slope(z) * (1 + self._excess(z))

    def log_curve(self, z: Tensor) -> Tensor:
        return z.minimum(self.ceiling.log()) + self._excess(z).log1p()

    def slope(self, z: Tensor) -> Tensor:
        return super().curve(z.minimum(self.ceiling.log()))

    def log_slope(self, z: Tensor) -> Tensor:
        return 1 / (1 + self._excess(z))

    def curvature(self, z: Tensor) -> Tensor:
        return self.slope(z) * (self._excess(z) == 0)

    def curve_and_slope(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return self.curve(z), self.slope(z)

    def inverse(self, intensity: Tensor) -> Tensor:
        above = ((intensity - self.floor) / self.ceiling - 1).clamp_min(0)
        return super().inverse(intensity).minimum(self.ceiling.log()) + above

    def _excess(self, z: Tensor) -> Tensor:
        return z - z.minimum(self.ceiling.log())
