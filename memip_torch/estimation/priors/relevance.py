"""The default prior: a Gaussian whose variances are learned, so that what is not needed shrinks away (ARD).

A row of weights is a sum of atoms with independent amplitudes. An amplitude's variance is a factor of its target and
row (for a kernel, its edge) times a factor that all targets share (for a kernel, its atom, with self-edges' apart).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from memip_torch.estimation.priors.base import Prior
from memip_torch.model.coordinates import Coordinates, join, split
from memip_torch.optim.cholesky import factorize

# Occam's factor counts so many times in the evidence, as with mgcv's `gamma`. A part of the model then stays only if
# its squared z-score is above this, rather than above 1, which a third of the parts that are noise would pass.
OCCAM_WEIGHT = 2.0
_PASSES = 8  # of MacKay's update on one quadratic model
_LARGEST_UPDATE = 10.0  # of a factor in one pass
_FAINTEST = 1e-4  # effective parameters below which an atom's variance shrinks no further, so that it can come back
_RANGE = 1e-9, 1e6  # of a variance, over its first value; the top holds a weight where events are ruled out altogether


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The log-likelihood near `x`, `[d, P]`, from its `gradient` there and Fisher's `information`, `[d, P, P]`."""

    x: Tensor
    gradient: Tensor
    information: Tensor
    dispersion: Tensor  # [d]: the log-likelihood counts for so many times less, as in a quasi-likelihood


class Posterior(NamedTuple):
    """Laplace's approximation, on a quadratic model."""

    evidence: Tensor  # [d]: its log, less the log-likelihood at the model's `x`
    squares: Tensor  # [d, A]: each amplitude's squared mean over its variance
    parameters: Tensor  # [d, A]: the share of each amplitude that the data determine; they sum to the effective number


@dataclass(frozen=True, eq=False)
class Relevance(Prior):
    """A target's `A` amplitudes are those of each feature in turn, row by row."""

    variances: Tensor  # [d, A], above zero
    first: Tensor  # [d, A]: the variances before any learning
    groups: Tensor  # [2, d, A]: the number of each amplitude's two factors; 0 for one that is not learned
    shapes: tuple[tuple[int, int], ...]  # for each feature, its rows and its atoms
    atoms: tuple[Tensor | None, ...]  # for each feature [W, atoms], in its coordinates; None if they are the atoms

    def split(self, amplitudes: Tensor) -> list[Tensor]:
        """`[..., A]` as a view `[..., rows, atoms]` for each feature."""
        return split(amplitudes, self.shapes)

    def evaluate(self, coordinates: Coordinates, x: Tensor) -> tuple[Tensor, Tensor]:
        standardised = _times(coordinates, x, [root.inverse.mT for root in self._roots])
        gradient = _times(coordinates, standardised, [root.inverse for root in self._roots])
        return standardised.square().sum(1) / 2, gradient

    def blocks(self, coordinates: Coordinates, x: Tensor, active: Tensor) -> list[Tensor]:
        return [(root.inverse.mT @ root.inverse)[active] for root in self._roots]

    def posterior(self, coordinates: Coordinates, near: Quadratic) -> Posterior:
        """It works in coordinates in which the prior is standard, so that a tiny variance loses no digits."""
        roots = [root.matrix for root in self._roots]
        curvature = _times(coordinates, _times(coordinates, near.information, roots).mT, roots)
        curvature.diagonal(dim1=1, dim2=2).add_(1)
        factors = factorize(curvature, (1e-12, 1e-9, 1e-6, 1e-3))[0]
        covariances = torch.cholesky_inverse(factors)

        start = _times(coordinates, near.x, [root.inverse.mT for root in self._roots])
        slope = _times(coordinates, near.gradient, roots) - start
        step = (covariances @ slope[..., None])[..., 0]
        fit = (vecdot(slope, step) - vecdot(start, start)) / 2
        occam = factors.diagonal(dim1=1, dim2=2).log().sum(1)

        squares, left = [], []
        means, blocks = coordinates.split(start + step), coordinates.diagonal_blocks(covariances)
        for root, mean, block in zip(self._roots, means, blocks, strict=True):
            squares.append((root.atoms @ mean[..., None])[..., 0].square())
            left.append(vecdot(root.atoms - root.atoms @ block, root.atoms))
        return Posterior(fit / near.dispersion - OCCAM_WEIGHT * occam, join(squares), join(left).clamp_min(0))

    def updated(self, coordinates: Coordinates, near: Quadratic) -> Relevance:
        """By MacKay's update: each factor is multiplied by its amplitudes' squares over their effective number."""
        prior = self
        for number in range(_PASSES):
            posterior, groups = prior.posterior(coordinates, near), self.groups[number % len(self.groups)]
            squares = _sums(groups, posterior.squares / near.dispersion[:, None])
            parameters = OCCAM_WEIGHT * _sums(groups, posterior.parameters)
            ratios = ((squares + 1e-12) / (parameters + 1e-12)).clamp(1 / _LARGEST_UPDATE, _LARGEST_UPDATE)[groups]
            ratios = ratios.maximum((_FAINTEST / posterior.parameters).clamp_max(1))
            prior = prior.scaled(ratios.where(groups > 0, 1))
        return prior

    def scaled(self, ratios: Tensor) -> Relevance:
        """With the variances times these `ratios`, `[d, A]`, as far as their bounds allow."""
        return replace(self, variances=(self.variances * ratios).clamp(*(bound * self.first for bound in _RANGE)))

    @cached_property
    def _roots(self) -> list[_Root]:
        return [_Root.of(*pair) for pair in zip(self.split(self.variances), self.atoms, strict=True)]


class _Root(NamedTuple):
    """A square root `L` of the covariance `L L'` of each row of a feature, whose atoms are then `L atoms'`."""

    matrix: Tensor  # [d, rows, W, W]
    inverse: Tensor  # [d, rows, W, W]
    atoms: Tensor  # [d, rows, atoms, W]

    @classmethod
    def of(cls, variances: Tensor, atoms: Tensor | None) -> _Root:
        spreads = variances.sqrt()
        identity = torch.diag(spreads.new_ones(spreads.shape[2] if atoms is None else len(atoms)))
        if atoms is None:
            return cls(torch.diag_embed(spreads), torch.diag_embed(1 / spreads), identity.expand(*spreads.shape, -1))
        rotation, upper = torch.linalg.qr(spreads[..., None] * atoms.T)
        return cls(upper.mT, torch.linalg.solve_triangular(upper.mT, identity, upper=False), rotation)


def _times(coordinates: Coordinates, values: Tensor, blocks: list[Tensor]) -> Tensor:
    """`values`, `[d, ..., P]`, times each target's block-diagonal matrix: `[d, rows, W, W]` for each feature."""
    parts = zip(coordinates.split(values), blocks, strict=True)
    return join([torch.einsum("d...rw,drwv->d...rv", part, block) for part, block in parts])


def _sums(groups: Tensor, values: Tensor) -> Tensor:
    """For each group. Unlike a scatter, this gives the same bits in every process on CUDA."""
    totals = values.new_zeros(2 * groups.numel() + 1)
    return totals.index_put_((groups.flatten(),), values.flatten(), accumulate=True)
