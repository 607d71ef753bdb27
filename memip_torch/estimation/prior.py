"""The priors. Each is a convex penalty that couples no two edges, so the likelihood stays concave with it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.linalg import vecdot

from memip_torch.model.coordinates import Coordinates, join


@dataclass(frozen=True, eq=False)
class Family:
    """Functions, `[..., K]`, that scatter around their means in one way, each with its own spread.

    The penalty is half the squared norm of `precision * whitening @ (x - mean)`.
    """

    mean: Tensor  # [..., K]
    precision: Tensor  # [...]: one over the spread; zero for a function that is no member
    whitening: Tensor  # [K, K]

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The penalties `[...]` and their gradients `[..., K]`."""
        deviation = x - self.mean
        gradient = (deviation @ (self.whitening.T @ self.whitening)).mul_(self.precision[..., None] ** 2)
        return vecdot(deviation, gradient) / 2, gradient

    def blocks(self, active: Tensor) -> Tensor:
        """The Hessians of the active targets, `[a, ..., K, K]`."""
        return self.precision[active][..., None, None] ** 2 * (self.whitening.T @ self.whitening)


@dataclass(frozen=True, eq=False)
class GaussianPrior:
    """Three families. The first coordinate of a baseline, its constant, is never penalised."""

    coordinates: Coordinates
    baselines: Family  # [d, F]
    own: Family  # [d, K]: each type's kernel on itself
    cross: Family  # [d, source, K], with no members on the diagonal

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The penalties `[d]` and their gradients `[d, P]`."""
        baselines, kernels = self.coordinates.split(x)
        first, own = self.baselines.evaluate(baselines), self.own.evaluate(diagonal(kernels))
        cross = self.cross.evaluate(kernels)
        diagonal(cross[1]).add_(own[1])
        return first[0] + own[0] + cross[0].sum(1), join(first[1], cross[1])

    def blocks(self, x: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
        """The only blocks of the active targets' Hessians: `[a, F, F]` and `[a, source, K, K]`."""
        blocks = self.cross.blocks(active)
        blocks[torch.arange(len(blocks), device=x.device), active.nonzero()[:, 0]] += self.own.blocks(active)
        return self.baselines.blocks(active), blocks

    def restricted_to(self, edges: Tensor) -> GaussianPrior:
        """Without the edges that are false in `edges`, `[d, source]`."""
        own = replace(self.own, precision=self.own.precision * edges.diagonal())
        return replace(self, own=own, cross=replace(self.cross, precision=self.cross.precision * edges))


@dataclass(frozen=True, eq=False)
class GammaPrior:
    """Each weight `w` of an exponential is positive, with the penalty `worth * (w / mean - 1 - log(w / mean))`.

    That is as if the weight had been credited with `worth` events more, at its mean. Both are `[d, F + source K]`.
    """

    coordinates: Coordinates
    means: Tensor
    worths: Tensor  # zero for a weight that is no member

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The penalties `[d]`, NaN where a weight is negative, and their gradients `[d, P]`."""
        weights = self._weights(x)
        ratios = weights / self.means
        slopes = self.worths * (ratios - 1) / weights
        return vecdot(self.worths, ratios - 1 - ratios.log()), self.coordinates.statistics(
            *self.coordinates.split(slopes)
        )

    def blocks(self, x: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
        """The only blocks of the active targets' Hessians: `[a, F, F]` and `[a, source, K, K]`."""
        bends = self.coordinates.split((self.worths / self._weights(x) ** 2)[active])
        maps = self.coordinates.to_baseline, self.coordinates.to_kernel
        first, rest = (
            torch.tensordot(bend, to[:, :, None] * to[:, None], 1) for bend, to in zip(bends, maps, strict=True)
        )
        return first, rest

    def _weights(self, x: Tensor) -> Tensor:
        return torch.where(self.worths > 0, join(*self.coordinates.weights(x)), self.means)


Prior = GaussianPrior | GammaPrior


def ridge(coordinates: Coordinates, rates: Tensor, repeated: float, sequences: int, penalty: float) -> GaussianPrior:
    """`penalty / 2` times the squared norms of the functions, each in its natural unit. `rates` is `[d]` mean rates.

    - A baseline's variation is measured in its mean rate, and its penalty stops growing at 1. A short peak
      hardly shows in that norm, so where few `sequences` see it, its height is penalised too. A cycle's harmonics
      share that unit among them, and the higher ones get less.
    - A kernel's unit is `sqrt(rate of target / rate of source) / d`. That shrinks all edges alike however unequal the
      rates, since the information on an edge goes as the rate of its source over that of its target.
    - Above four types both units are `sqrt(d / 4)` times smaller still. Where functions are many, each seen at few
      events, a weak ridge lets the relaxed objective run far away.
    - A type's kernel on itself is often the largest, and its unit is at least `repeated / sqrt(d)`. `repeated`, the
      share of events that follow one of their type, is the most that such kernels can explain.
    """
    types, root = coordinates.num_types, penalty**0.5
    kernel = torch.diag(rates.new_ones(coordinates.order))
    heights, peaks = torch.linalg.eigh(coordinates.baseline_heights()[1:, 1:] / (10 * sequences))
    baseline = torch.block_diag(rates.new_zeros(1, 1), (peaks * heights.clamp_min(1).sqrt()) @ peaks.T)
    if harmonics := len(coordinates.basis.frequencies):
        turns = torch.arange(1, harmonics + 1, dtype=rates.dtype, device=rates.device).repeat(2)
        baseline[-2 * harmonics :] *= 2 * turns.sqrt()[:, None]
    crowding = max(types / 4, 1) ** 0.5
    unit = 1 / (types * crowding)
    cross = (root / unit * (rates / rates[:, None]).sqrt()).fill_diagonal_(0)
    own = torch.full_like(rates, root / max(unit, repeated / types**0.5))
    return GaussianPrior(
        coordinates,
        Family(torch.zeros_like(baseline[0]), min(root, 1) * crowding / rates, baseline),
        Family(torch.zeros_like(kernel[0]), own, kernel),
        Family(torch.zeros_like(kernel[0]), cross, kernel),
    )


def diagonal(edges: Tensor) -> Tensor:
    """A view `[d, ...]` of the self-edges in `[d, d, ...]`."""
    return edges.diagonal().movedim(-1, 0)
