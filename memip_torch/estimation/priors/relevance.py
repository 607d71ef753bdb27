"""The default prior: a Gaussian whose variances are learned, so that what is not needed shrinks away (ARD).

A row of weights is a sum of atoms with independent amplitudes. An amplitude's variance is a factor of its target and
row (for a kernel, its edge) times a factor that all targets share (for a kernel, its atom, with self-edges' apart).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.linalg import solve_triangular, vecdot

from memip_torch._arrays import sums_by
from memip_torch.estimation.priors.base import Prior
from memip_torch.model.coordinates import Coordinates, split
from memip_torch.model.memory import numbers_at_once
from memip_torch.model.threads import in_parallel
from memip_torch.optim.cholesky import factorize, lower_inverse

# Occam's factor counts so many times in the evidence, as with mgcv's `gamma`. A part of the model then stays only if
# its squared z-score is above this, rather than above 1, which a third of the parts that are noise would pass.
OCCAM_WEIGHT = 2.0
_PASSES = 8  # of MacKay's update on one quadratic model
_LARGEST_UPDATE = 10.0  # of a factor in one pass
_FAINTEST = 1e-4  # effective parameters below which an atom's variance shrinks no further, so that it can come back
_RANGE = 1e-9, 1e6  # of a variance, over its first value; the top holds a weight where events are ruled out altogether


@dataclass(frozen=True, eq=False)
class Relevance(Prior):
    """A target's `A` amplitudes are those of each feature in turn, row by row."""

    variances: Tensor  # [d, A], above zero
    first: Tensor  # [d, A]: the variances before any learning
    groups: Tensor  # [2, d, A]: the number of each amplitude's two factors; 0 for one that is not learned
    shapes: tuple[tuple[int, int], ...]  # for each feature, its rows and its atoms
    atoms: Tensor | None = None  # [W, atoms]: those of the last feature. Any other coordinate is an atom itself.

    def split(self, amplitudes: Tensor) -> list[Tensor]:
        """`[..., A]` as a view `[..., rows, atoms]` for each feature."""
        return split(amplitudes, self.shapes)

    def evaluate(self, coordinates: Coordinates, x: Tensor) -> tuple[Tensor, Tensor]:
        standardised = self.whitening.times(x[..., None])
        return standardised.square().sum((1, 2)) / 2, self.whitening.transposed.times(standardised)[..., 0]

    def blocks(self, coordinates: Coordinates, x: Tensor, active: Tensor) -> list[Tensor]:
        with_atoms = [] if (rows := self.whitening.blocks) is None else [rows[active].mT @ rows[active]]
        others = self.split(1 / self.variances[active])[: len(self.shapes) - len(with_atoms)]
        return [*map(torch.diag_embed, others), *with_atoms]

    def scaled(self, ratios: Tensor) -> Relevance:
        """With the variances times these `ratios`, `[d, A]`, as far as their bounds allow."""
        return replace(self, variances=(self.variances * ratios).clamp(*(bound * self.first for bound in _RANGE)))

    @cached_property
    def root(self) -> tuple[_BlockDiagonal, _BlockDiagonal]:
        """`L'`, where `L L'` is the covariance, and the map from `L^-1 x` to the amplitudes over their spreads."""
        spreads = self.variances.sqrt()
        upper, rotation = None, None
        if self.atoms is not None:
            of_atoms = self.split(spreads)[-1]
            rotation, upper = torch.linalg.qr(of_atoms[..., None] * self.atoms.T)
            spreads = spreads[:, : -of_atoms[0].numel()]
        return _BlockDiagonal(spreads, upper), _BlockDiagonal(torch.ones_like(spreads), rotation)

    @cached_property
    def whitening(self) -> _BlockDiagonal:
        """`L^-1`."""
        root = self.root[0]
        return _BlockDiagonal(1 / root.diagonal, None if root.blocks is None else lower_inverse(root.blocks.mT))


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The log-likelihood near `x`, `[d, P]`, from its `gradient` there and Fisher's `information`, `[d, P, P]`."""

    x: Tensor
    gradient: Tensor
    information: Tensor
    dispersion: Tensor  # [d]: the log-likelihood counts for so many times less, as in a quasi-likelihood


class Posterior:
    """Laplace's approximation, on a quadratic model."""

    def __init__(self, prior: Relevance, near: Quadratic) -> None:
        self.prior = prior
        self.near = near
        (types, size), device = near.x.shape, near.x.device
        at_once = max(numbers_at_once(device, cached=True) // size**2, 1)
        start = prior.whitening.times(near.x[..., None])
        batches = [slice(first, first + at_once) for first in range(0, types, at_once)]
        self._batches = list(in_parallel(partial(_Standardised, prior, near, start), batches, device))
        self.evidence = torch.cat([batch.evidence for batch in self._batches])  # [d]: less the log-likelihood at x

    @cached_property
    def squares(self) -> Tensor:
        """`[d, A]`: each amplitude's squared mean over its variance."""
        return torch.cat([batch.squares() for batch in self._batches])

    @cached_property
    def parameters(self) -> Tensor:
        """`[d, A]`: the share of each amplitude that the data determine. They sum to the effective number."""
        return torch.cat(list(in_parallel(_Standardised.parameters, self._batches, self.near.x.device)))

    def improved(self) -> Posterior:
        """By MacKay's update: each factor is multiplied by its amplitudes' squares over their effective number."""
        posterior, all_groups = self, self.prior.groups
        for number in range(_PASSES):
            groups = all_groups[number % len(all_groups)]
            size = all_groups.numel() + 1
            squares = sums_by(groups, posterior.squares / self.near.dispersion[:, None], size)
            parameters = OCCAM_WEIGHT * sums_by(groups, posterior.parameters, size)
            ratios = ((squares[groups] + 1e-12) / (parameters[groups] + 1e-12)).clamp(
                1 / _LARGEST_UPDATE, _LARGEST_UPDATE
            )
            ratios = ratios.maximum((_FAINTEST / posterior.parameters).clamp_max(1))
            posterior = Posterior(posterior.prior.scaled(ratios.where(groups > 0, 1)), self.near)
        return posterior


class _Standardised:
    """The posterior of some targets, in coordinates in which the prior is standard: a tiny variance loses no digits."""

    def __init__(self, prior: Relevance, near: Quadratic, start: Tensor, targets: slice) -> None:
        root, self._atoms = (part[targets] for part in prior.root)
        curvature = root.times(root.times(near.information[targets]).mT)
        curvature.diagonal(dim1=1, dim2=2).add_(1)
        self._factors = factorize(curvature, (1e-12, 1e-9, 1e-6, 1e-3))[0]
        self._start = start[targets]
        slope = root.times(near.gradient[targets, :, None]) - self._start
        self._half_step = solve_triangular(self._factors, slope, upper=False)
        fit = (self._half_step.square() - self._start.square()).sum((1, 2)) / 2
        occam = self._factors.diagonal(dim1=1, dim2=2).log().sum(1)
        self.evidence = fit / near.dispersion[targets] - OCCAM_WEIGHT * occam

    def squares(self) -> Tensor:
        means = self._start + solve_triangular(self._factors.mT, self._half_step, upper=True)
        return self._atoms.times(means)[..., 0].square()

    def parameters(self) -> Tensor:
        inverses = lower_inverse(self._factors)
        first = self._atoms.diagonal.shape[1]
        shares = [1 - inverses[..., :first].square().sum(1)]
        if (atoms := self._atoms.blocks) is not None:
            columns = inverses.mT[:, first:, first:].unflatten(1, (atoms.shape[1], -1))
            shares.append(vecdot(atoms - atoms @ (columns @ columns.mT), atoms).flatten(1))
        return torch.cat(shares, 1).clamp_min(0)


@dataclass(frozen=True, eq=False)
class _BlockDiagonal:
    """A matrix for each target: a `diagonal`, `[d, F]`, and then any `blocks`, `[d, rows, V, W]`."""

    diagonal: Tensor
    blocks: Tensor | None

    def __getitem__(self, targets: slice) -> _BlockDiagonal:
        return _BlockDiagonal(self.diagonal[targets], None if self.blocks is None else self.blocks[targets])

    @property
    def transposed(self) -> _BlockDiagonal:
        return self if self.blocks is None else _BlockDiagonal(self.diagonal, self.blocks.mT)

    def times(self, columns: Tensor) -> Tensor:
        """Its product with `columns`, `[d, P, n]`."""
        first = self.diagonal.shape[1]
        scaled = self.diagonal[..., None] * columns[:, :first]
        if self.blocks is None:
            return scaled
        by_row = columns[:, first:].unflatten(1, (self.blocks.shape[1], -1)).contiguous()
        return torch.cat([scaled, (self.blocks @ by_row).flatten(1, 2)], 1)
