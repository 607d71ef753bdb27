"""A link turns the signed sum `z` into an intensity, and integrates it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from memip_torch.model.batches import product
from memip_torch.model.blocks import Block
from memip_torch.model.plain import Plain
from memip_torch.model.quadrature import gauss_legendre, gauss_lobatto_pair


class Bends(NamedTuple):
    """`m` points that carry an integral's curvature: its Hessian is the weighted sum of their statistics' squares."""

    stretch: Tensor
    target: Tensor
    offset: Tensor
    weight: Tensor


@dataclass(frozen=True, eq=False)
class Link(Plain, ABC):
    """Its tensors are `[d]` intensities, and broadcast against `z`.

    A subclass gives the function, its log, its first two derivatives and its inverse, and is integrated by quadrature.
    The likelihood is concave if, without a floor, the function is convex and its log is concave.
    """

    scale: Tensor
    floor: Tensor

    name: ClassVar[str]
    is_linear: ClassVar[bool] = False  # whether the intensity is z itself wherever that is above the floor
    is_additive: ClassVar[bool] = True  # whether z is an intensity, and the link's slope at most 1
    pools: ClassVar[bool] = False  # whether `integral_and_gradient` gains from a pooled block, and works on its parts

    def __getitem__(self, types: Tensor) -> Self:
        return replace(self, **{field.name: getattr(self, field.name)[types] for field in fields(self)})

    def __call__(self, z: Tensor) -> Tensor:
        return self.floor + self.curve(z)

    @abstractmethod
    def curve(self, z: Tensor) -> Tensor:
        """The intensity without its floor."""

    @abstractmethod
    def log_curve(self, z: Tensor) -> Tensor:
        """Its log, finite wherever that is."""

    @abstractmethod
    def slope(self, z: Tensor) -> Tensor: ...

    @abstractmethod
    def curvature(self, z: Tensor) -> Tensor: ...

    @abstractmethod
    def inverse(self, intensity: Tensor) -> Tensor:
        """The `z` above which the link exceeds this intensity: minus infinity if that is below the floor."""

    def log(self, z: Tensor) -> Tensor:
        """The log of the intensity. Where that is zero, it is minus infinity with a zero gradient, never NaN."""
        return torch.logaddexp(self.log_curve(z), self.floor.log())

    def log_slope(self, z: Tensor) -> Tensor:
        """The derivative of `log_curve`."""
        return self.slope(z) / self.curve(z)

    def log_curve_and_slope(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Without gradients."""
        return self.log_curve(z), self.log_slope(z)

    def event_information(self, z: Tensor) -> Tensor:
        """The weight of an event's squared statistics in Fisher's information."""
        return self.log_slope(z).square()

    def unit(self, intensity: Tensor) -> Tensor:
        """The change of `z` that would double this intensity, to first order."""
        return 1 / self.log_slope(self.inverse(intensity + self.floor))

    def curve_and_slope(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Without gradients. It may overwrite `z`."""
        return self.curve(z), self.slope(z)

    def integral(self, block: Block, coefficients: Tensor) -> Tensor:
        """`[n, d]`: the integrals of the intensity over the stretches, from `[n, M, d]`. Differentiable."""
        values, weights = block.nodes
        return product(weights[:, None], self(product(values, coefficients)))[:, 0]

    def integral_and_error(self, block: Block, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """The same on twice the nodes, and `[n, d]`, without gradients, how far off each integral may be."""
        fractions, rules = gauss_lobatto_pair(block.points, block.length.device)
        offsets, widths = block.spread(fractions)
        z = product(block.values(offsets), coefficients)
        weights = rules * widths[:, None]
        sums = product(weights, self(z))
        unseen = product(weights[:, :1, 1:-1].detach(), _overshoots(z.detach()))[:, 0]
        return sums[:, 0], sums[:, 1:].detach().abs().sum(1) + unseen

    def integral_and_gradient(self, block: Block, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """The same, and its gradient in the coefficients, `[n, M, d]`, without autograd."""
        values, weights = block.nodes
        heights, slopes = self.curve_and_slope(product(values, coefficients))
        integrals = product(weights[:, None], heights)[:, 0] + self.floor * block.length[:, None]
        return integrals, product(values.mT, slopes.mul_(weights[..., None]))

    def bends(self, block: Block, coefficients: Tensor, share: float, least: Tensor) -> Bends:
        """About this `share` of the nodes of each target. See `sampled_bends` for `least`."""
        values, weights = block.nodes
        curvatures = self.curvature(product(values, coefficients)).flatten(0, 1)
        node, target, found = sampled_bends(curvatures, share, least)
        offsets = block.spread(gauss_legendre(block.points, node.device)[0])[0]
        return Bends(node // weights.shape[1], target, offsets.flatten()[node], found * weights.flatten()[node])


def _overshoots(z: Tensor) -> Tensor:
    """`[n, J - 2, d]`: how far `z`, `[n, J, d]`, may pass zero beside an inner node at which it turns back.

    A sharp link has its corner at zero, and no node sees a peak that passes it only between two of them.
    """
    steps = z[:, 1:] - z[:, :-1]
    before, after = steps[:, :-1], steps[:, 1:]
    reach = (before - after).abs() / 2
    return (reach - z[:, 1:-1].abs()).clamp_min(0) * (before * after < 0)


def sampled_bends(curvatures: Tensor, share: float, least: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From `curvatures`, `[nodes, targets]`, a sample in proportion to them: the nodes, their targets and weights.

    It takes about this `share` of the nodes, or fewer for a target whose mean curvature is below `least`, `[targets]`.
    """
    if share >= 1:
        node, target = (curvatures > 0).nonzero().unbind(1)
        return node, target, curvatures[node, target]
    certain = curvatures.mean(0).maximum(least) / share
    # Along the last axis, since CUDA is very slow to sum down a tall matrix.
    passed = (curvatures / certain).clamp_max_(1).T.contiguous().cumsum(1).add_(0.5).floor_()
    target, node = passed.diff(prepend=torch.zeros_like(passed[:, :1])).nonzero().unbind(1)
    return node, target, curvatures[node, target].maximum(certain[target])
