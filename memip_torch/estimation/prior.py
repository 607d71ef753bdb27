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

    With `u = precision * whitening @ (x - mean)` the penalty is `|u|^2 / 2`. A `skew` turns `u[0]`, the amplitude, into
    a Gamma variable: with `t = 1 + skew * u[0]` the penalty is `(t - 1 - log t) / skew^2 + |u[1:]|^2 / (2 t)`. Strong
    edges then cost little, and may differ more in shape, while `t` can't fall to zero.
    """

    mean: Tensor  # [..., K]
    precision: Tensor  # [...]: one over the spread; zero for a function that is no member
    whitening: Tensor  # [K, K]
    skew: float = 0.0

    def standardized(self, x: Tensor) -> Tensor:
        return ((x - self.mean) @ self.whitening.T).mul_(self.precision[..., None])

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The penalties `[...]` and their gradients `[..., K]`."""
        u = self.standardized(x)
        value = vecdot(u, u) / 2
        if self.skew:
            rise = self.skew * u[..., 0]
            t, shape = 1 + rise, value - u[..., 0] ** 2 / 2
            value = (rise - t.log()) / self.skew**2 + shape / t
            u /= t[..., None]
            u[..., 0] -= self.skew * shape / t**2
        return value, (u @ self.whitening).mul_(self.precision[..., None])

    def blocks(self, x: Tensor) -> Tensor:
        """The Hessians, `[..., K, K]`."""
        if not self.skew:
            return self.precision[..., None, None] ** 2 * (self.whitening.T @ self.whitening)
        u, first, rest = self.standardized(x), self.whitening[0], self.whitening[1:]
        t = (1 + self.skew * u[..., 0])[..., None]
        lean = self.skew * u[..., 1:] / t
        mixed = (1 / t + vecdot(lean, lean)[..., None]) / 2 * first - lean @ rest
        half = mixed[..., None] * first
        return (half + half.mT + rest.T @ rest).mul_((self.precision[..., None] ** 2 / t)[..., None])

    def scaled(self, strength: float) -> Family:
        """The same family with `strength` times the penalty."""
        return replace(self, precision=self.precision * strength**0.5, skew=self.skew / strength**0.5)


@dataclass(frozen=True, eq=False)
class Prior:
    """Three families. The first coordinate of a baseline, its constant, is never penalised."""

    coordinates: Coordinates
    baselines: Family  # [d, F]
    own: Family  # [d, K]: each type's kernel on itself
    cross: Family  # [d, source, K], with no members on the diagonal

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The penalties `[d]` and their gradients `[d, P]`."""
        baselines, kernels = self.coordinates.split(x)
        first, own, cross = self.baselines.evaluate(baselines), self.own.evaluate(diagonal(kernels)), self.cross.evaluate(kernels)
        diagonal(cross[1]).add_(own[1])
        return first[0] + own[0] + cross[0].sum(1), join(first[1], cross[1])

    def blocks(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The Hessian's only blocks: `[d, F, F]` and `[d, source, K, K]`."""
        baselines, kernels = self.coordinates.split(x)
        blocks = self.cross.blocks(kernels)
        diagonal(blocks).add_(self.own.blocks(diagonal(kernels)))
        return self.baselines.blocks(baselines), blocks

    def kernel_means(self) -> Tensor:
        """`[d, source, K]`, zero where there is no member."""
        means = self.cross.mean * (self.cross.precision > 0)[..., None]
        diagonal(means).copy_(self.own.mean * (self.own.precision > 0)[..., None])
        return means

    def restricted_to(self, edges: Tensor) -> Prior:
        """Without the edges that are false in `edges`, `[d, source]`."""
        own = replace(self.own, precision=self.own.precision * edges.diagonal())
        return replace(self, own=own, cross=replace(self.cross, precision=self.cross.precision * edges))


def ridge(coordinates: Coordinates, rates: Tensor, penalty: float) -> Prior:
    """`penalty / 2` times the squared norms of the functions, each in its natural unit. `rates` is `[d]` mean rates.

    The unit of a baseline's variation is its mean rate, and that of a type's kernel on itself `1 / sqrt(d)`. That of
    another kernel is `sqrt(rate of target / rate of source) / d`, which shrinks all edges alike however unequal the
    rates, since the information on an edge goes as the rate of its source over that of its target.
    """
    types, root = coordinates.num_types, penalty**0.5
    kernel, baseline = (torch.diag(rates.new_ones(size)) for size in (coordinates.order, coordinates.baseline_size))
    baseline[0, 0] = 0
    cross = (root * types * (rates / rates[:, None]).sqrt()).fill_diagonal_(0)
    return Prior(
        coordinates,
        Family(torch.zeros_like(baseline[0]), min(root, 1) / rates, baseline),
        Family(torch.zeros_like(kernel[0]), torch.full_like(rates, root * types**0.5), kernel),
        Family(torch.zeros_like(kernel[0]), cross, kernel),
    )


def diagonal(edges: Tensor) -> Tensor:
    """A view `[d, ...]` of the self-edges in `[d, d, ...]`."""
    return edges.diagonal().movedim(-1, 0)
