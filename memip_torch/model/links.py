"""The links that turn the signed sum `z` into an intensity."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softplus

LINKS = ("relu", "softplus")
_SATURATED = 36.0  # beyond this, softplus(x) equals x, or exp(x), to float64's precision


@dataclass(frozen=True, eq=False)
class Link:
    """`max(z, level)` for "relu"; `level * softplus(z / level)` for "softplus". `level` broadcasts against `z`."""

    name: str
    level: Tensor

    def __getitem__(self, types: Tensor) -> Link:
        return Link(self.name, self.level[types])

    def __call__(self, z: Tensor) -> Tensor:
        if self.name == "relu":
            return z.maximum(self.level)
        return self.level * softplus(z / self.level, threshold=_SATURATED)

    def log(self, z: Tensor) -> Tensor:
        """The log of the intensity. Where that is zero, it is minus infinity with a zero gradient, never NaN."""
        if self.name == "relu":
            intensity = self(z)
            return torch.where(intensity <= 0, -torch.inf, intensity.masked_fill(intensity <= 0, 1).log())
        x = z / self.level
        bulk = softplus(x.clamp_min(-_SATURATED), threshold=_SATURATED).log()
        return self.level.log() + torch.where(x < -_SATURATED, x, bulk)
