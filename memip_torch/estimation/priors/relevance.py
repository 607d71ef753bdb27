"""The default prior: a Gaussian whose variances maximise the evidence, so that what is not needed shrinks away.

A weight's variance is a factor of its target and row (for a kernel, its edge) times a factor that all targets share
(for a kernel, its rate, with the self-edges' apart). They are learned by MacKay's update.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from memip_torch.estimation.priors.base import Prior
from memip_torch.model.coordinates import Coordinates, join
from memip_torch.model.features.baseline import Baseline
from memip_torch.optim.cholesky import factorize

_LARGEST_CHANGE = 10.0  # of a factor in one update
_FAINTEST = 1e-5  # effective parameters below which a weight's variance does not shrink, so that it can come back
_THRIFT = 0.2  # effective parameters added to each group's, which tips a group that explains only noise to zero


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The log-likelihood near `x`, from minus its value `[d]`, gradient `[d, P]` and Hessians `[d, P, P]` there."""

    x: Tensor
    value: Tensor
    gradient: Tensor
    information: Tensor
    reach: Tensor  # [d]: a gain that is promised beyond this many nats is an artefact of the parabola

    def reaches(self, log_likelihood: Tensor) -> Tensor:
        """`[d]` bool."""
        return log_likelihood < self.reach - self.value

    def tempered(self, factors: Tensor) -> Quadratic:
        """With each target's log-likelihood divided by its factor, `[d]`."""
        gradient, information = self.gradient / factors[:, None], self.information / factors[:, None, None]
        return replace(self, value=self.value / factors, gradient=gradient, information=information)


class Posterior(NamedTuple):
    mean: Tensor  # [d, P]
    parameters: Tensor  # [d, P]: the share of each weight that the data determine; they add up to the effective number
    log_likelihood: Tensor  # [d], at the mean
    evidence: Tensor  # [d]: the log of the likelihood, integrated over the prior


@dataclass(frozen=True, eq=False)
class Relevance(Prior):
    variances: Tensor  # [d, P]; zero for a weight that is not free
    groups: Tensor  # [kinds, d, P]: for each kind of factor, a weight's number; 0 for none
    widest: Tensor  # [d, P]: where the events rule something out altogether, a weight would grow without this bound

    def evaluate(self, coordinates: Coordinates, x: Tensor) -> tuple[Tensor, Tensor]:
        pull = x * self._precisions()
        return vecdot(x, pull) / 2, pull

    def blocks(self, coordinates: Coordinates, x: Tensor, active: Tensor) -> list[Tensor]:
        return [torch.diag_embed(part) for part in coordinates.split(self._precisions()[active])]

    def learned(self, evidence: Quadratic, passes: int) -> Relevance:
        return self.learned_with_posterior(evidence, passes)[0]

    def learned_with_posterior(self, evidence: Quadratic, passes: int) -> tuple[Relevance, Posterior]:
        """Each pass sets the factors of one kind to their weights' sum of squares over their effective number.

        A target keeps its variances where the new ones would promise it more than is within reach.
        """
        prior, information = self, evidence.information.diagonal(dim1=1, dim2=2).clamp_min(1e-300)
        posterior = prior.posterior(evidence)
        for number in range(passes):
            variances, groups = prior.variances, self.groups[number % len(self.groups)]
            trusted = evidence.reaches(posterior.log_likelihood)[:, None]
            squares = _by_group(groups, (posterior.mean.square() * prior._precisions()).where(trusted, 0))
            parameters = _by_group(groups, posterior.parameters.where(trusted, 0))
            expected = parameters * (1 + _THRIFT / (parameters + _THRIFT))
            ratios = (squares / expected).nan_to_num(1.0).clamp(1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
            moved = (
                (variances * ratios[groups]).maximum(variances.minimum(_FAINTEST / information)).minimum(self.widest)
            )
            moved = torch.where(groups > 0, moved, variances)
            found = replace(prior, variances=moved).posterior(evidence)
            taken = evidence.reaches(found.log_likelihood)
            prior = replace(prior, variances=moved.where(taken[:, None], variances))
            posterior = Posterior(
                *(new.t().where(taken, old.t()).t() for new, old in zip(found, posterior, strict=True))
            )
        return prior, posterior

    def restrained(self, near: Quadratic, most: Tensor) -> Quadratic:
        """The parabola with its mode drawn towards `x`, until a step there gains at `most` so many nats, `[d]`.

        Near the link's corner a parabola promises more than any solver finds. What was found is the better guide.
        """
        spreads = self.variances.sqrt()
        slope = (near.gradient + near.x * self._precisions()) * (spreads > 0)
        half = torch.linalg.solve_triangular(self._factors(near), (spreads * slope)[..., None], upper=False)
        shares = (2 * most / half.square().sum((1, 2))).sqrt().clamp_max(1)
        return replace(near, gradient=near.gradient - (1 - shares[:, None]) * slope)

    def posterior(self, near: Quadratic) -> Posterior:
        """Laplace's approximation. It works with `I + S H S`, where `S` are the spreads, so a variance may be zero."""
        spreads, factors = self.variances.sqrt(), self._factors(near)
        inverse = torch.cholesky_inverse(factors)
        # As a step from `x`, whose rounding is small near the mode however ill-conditioned the information is.
        kept = near.x * (spreads > 0)
        gradient = near.gradient + (near.information @ (kept - near.x)[..., None])[..., 0] + kept * self._precisions()
        mean = kept - spreads * (inverse @ (spreads * gradient)[..., None])[..., 0]
        move = mean - near.x
        loss = near.value + vecdot(move, near.gradient + (near.information @ move[..., None])[..., 0] / 2)
        loss = loss.maximum(near.value - near.reach)
        evidence = -loss - vecdot(mean, mean * self._precisions()) / 2 - factors.diagonal(dim1=1, dim2=2).log().sum(1)
        return Posterior(mean, (1 - inverse.diagonal(dim1=1, dim2=2)).clamp_min(0), -loss, evidence)

    def tuned_factors(self, posterior: Posterior) -> Tensor:
        """About how many factors have been fitted to the data: a group counts once, or by its effective parameters."""
        return torch.stack(
            [_by_group(groups, posterior.parameters)[1:].clamp_max(1).sum() for groups in self.groups]
        ).sum()

    def _factors(self, near: Quadratic) -> Tensor:
        spreads = self.variances.sqrt()
        scaled = (near.information * spreads[:, None]).mul_(spreads[..., None])
        scaled.diagonal(dim1=1, dim2=2).add_(1)
        return factorize(scaled, (1e-12, 1e-9, 1e-6, 1e-3))[0]

    def _precisions(self) -> Tensor:
        return torch.where(self.variances > 0, 1 / self.variances, 0)


def relevance_groups(coordinates: Coordinates, like: Tensor) -> Tensor:
    """`[2, d, P]`, as each feature asks. The baseline's constant is in no group."""
    types = torch.arange(coordinates.num_types, device=like.device)[:, None, None]
    kinds: tuple[list[Tensor], list[Tensor]] = [], []
    for feature, shape in zip(coordinates.features, coordinates.shapes, strict=True):
        rows, shared = (part.expand(len(types), *shape) for part in feature.groups(like))
        if (sources := feature.sources(like)) is not None:
            shared = 2 * shared + (sources[..., None] == types)
        for kind, numbers in zip(kinds, (types * (rows.max() + 1) + rows, shared), strict=True):
            kind.append(numbers + 1 + (kind[-1].max() if kind else 0))
    groups = torch.stack([join(kind) for kind in kinds])
    baseline = coordinates.features[0]
    assert isinstance(baseline, Baseline)
    groups[..., baseline.rates.argmin()] = 0
    return groups


def _by_group(groups: Tensor, values: Tensor) -> Tensor:
    return values.new_zeros(2 * groups.numel() + 1).scatter_add_(0, groups.flatten(), values.flatten())
