"""The links that turn the signed sum `z` into an intensity."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softplus

LINKS = ("relu", "softplus")
SATURATED = 36.0  # beyond this, softplus(x) equals x, or exp(x), to float64's precision


@dataclass(frozen=True, eq=False)
class Link:
    """`max(z, floor)` for "relu"; `floor + scale * softplus(z / scale)` for "softplus". Both broadcast against `z`."""

    name: str
    scale: Tensor
    floor: Tensor

    def __getitem__(self, types: Tensor) -> Link:
        return Link(self.name, self.scale[types], self.floor[types])

    def __call__(self, z: Tensor) -> Tensor:
        if self.name == "relu":
            return z.maximum(self.floor)
        return torch.addcmul(self.floor, self.scale, softplus(z / self.scale, threshold=SATURATED))

    def inverse(self, intensity: Tensor) -> Tensor:
        """The `z` above which the link exceeds this intensity: minus infinity if that is below the floor."""
        z = intensity
        if self.name == "softplus":
            excess = (intensity - self.floor).clamp_min(0)
            z = excess + self.scale * (-(-excess / self.scale).expm1()).log()
        return z.masked_fill(intensity < self.floor, -torch.inf)

    def log(self, z: Tensor) -> Tensor:
        """The log of the intensity. Where that is zero, it is minus infinity with a zero gradient, never NaN."""
        if self.name == "relu":
            intensity = self(z)
            return torch.where(intensity <= 0, -torch.inf, intensity.masked_fill(intensity <= 0, 1).log())
        return torch.logaddexp(log_softplus(z, self.scale), self.floor.log())


def log_softplus(z: Tensor, scale: Tensor) -> Tensor:
    """The log of `scale * softplus(z / scale)`, finite however negative `z` is."""
    x = z / scale
    bulk = softplus(x.clamp_min(-SATURATED), threshold=SATURATED).log()
    return scale.log() + torch.where(x < -SATURATED, x, bulk)


def log_softplus_slope(z: Tensor, scale: Tensor) -> Tensor:
    """The derivative of `log_softplus` in `z`."""
    x = (z / scale).clamp_min(-SATURATED)
    return x.sigmoid() / (scale * softplus(x, threshold=SATURATED))
