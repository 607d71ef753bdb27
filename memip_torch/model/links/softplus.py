"""A smooth positive part, under which no event is impossible."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softplus

from memip_torch.model.links.base import Link

_SATURATED = 36.0  # beyond this, softplus(x) equals x, or exp(x), to float64's precision


@dataclass(frozen=True, eq=False)
class Softplus(Link):
    """`floor + scale * softplus(z / scale)`."""

    name = "softplus"

    def curve(self, z: Tensor) -> Tensor:
        return self.scale * softplus(z / self.scale, threshold=_SATURATED)

    def log_curve(self, z: Tensor) -> Tensor:
        x = z / self.scale
        bounded = x.clamp_min(-_SATURATED)
        return self.scale.log() + softplus(bounded, threshold=_SATURATED).log() + (x - bounded)

    def slope(self, z: Tensor) -> Tensor:
        return (z / self.scale).sigmoid()

    def log_slope(self, z: Tensor) -> Tensor:
        return self.log_curve_and_slope(z)[1]

    def log_curve_and_slope(self, z: Tensor) -> tuple[Tensor, Tensor]:
        x = z / self.scale
        odds = x.clamp(-_SATURATED, _SATURATED).exp_()
        heights = odds.log1p().maximum(x).mul_(self.scale)
        return x.add_(_SATURATED).clamp_max_(0).add_(heights.log()), odds.div_((odds + 1).mul_(heights))

    def event_information(self, z: Tensor) -> Tensor:
        """Far below zero an event's log is a straight line. A lower weight there lets one step bring it back."""
        slopes = self.log_slope(z)
        return slopes / (1 / slopes - z.clamp_max(0))

    def curvature(self, z: Tensor) -> Tensor:
        slopes = (z / self.scale).clamp(-_SATURATED, _SATURATED).sigmoid()
        return slopes * (1 - slopes) / self.scale

    def curve_and_slope(self, z: Tensor) -> tuple[Tensor, Tensor]:
        # With y = -z / scale, the softplus is -log(sigmoid(y)) and its slope 1 - sigmoid(y): one exponential for both.
        y = z.div_(-self.scale)
        bounded = y.clamp(-_SATURATED, _SATURATED)
        shares = bounded.sigmoid()
        return bounded.sub_(y).clamp_min_(0).sub_(shares.log()).mul_(self.scale), shares.neg_().add_(1)

    def inverse(self, intensity: Tensor) -> Tensor:
        excess = (intensity - self.floor).clamp_min(0)
        z = excess + self.scale * (-(-excess / self.scale).expm1()).log()
        return z.masked_fill(intensity < self.floor, -torch.inf)
