"""The Gamma prior, for networks in which an edge sees only a few events.

There a Gaussian prior sends every edge that happened to see no event below zero. Here the weights stay positive. Each
pass shares the events among the weights that may have caused them, and from that learns, from the top down:

- the amplitude that an edge is expected to have, whose log is a row effect, a column effect and a low-rank matrix;
- each edge's own amplitude, around that;
- the shape that an edge is expected to have: a common one, leaning to what its source and its target favour;
- each weight, around amplitude times shape.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.linalg import vecdot

from memip_torch.estimation.priors.base import Prior, self_edges
from memip_torch.model.coordinates import Coordinates
from memip_torch.model.plain import Plain

_LEANING = 1.0  # events that a source or a target needs at one rate to move its shapes halfway
_SMALLEST_SHARE = 1e-3  # of a rate in a shape, so that none is lost for good


@dataclass(frozen=True)
class Pooling(Plain):
    """How firmly the edges are tied together."""

    concentration: float = 1.0  # the pseudo-count, in events, of an edge's expected amplitude
    rigidity: float = 30.0  # the pseudo-count of its expected shape
    rank: int = 0


_LOOSE = Pooling(0.5, 5.0)  # for baselines and self-edges, which differ more than the other edges do


@dataclass(eq=False)
class Shares:
    """What a Gamma prior learns from: how the events are shared among weights that are positive.

    All is `[d, P]` in plain coordinates, with the excitation last. `weights` moves on as the prior learns.
    """

    weights: Tensor
    exposure: Tensor  # of each weight; zero for one that is not free
    units: Tensor  # [P]: a weight of this size has the integral 1, so that those of different rates can be added up
    order: int
    pull: Callable[[Tensor], Tensor]  # at some weights, the sum over the events of statistic / intensity


@dataclass(frozen=True, eq=False)
class GammaPrior(Prior):
    """Each weight `w` is positive, with the penalty `pseudo-count * (w / mean - 1 - log(w / mean))`.

    That is as if the weight had been responsible for so many events more, at its mean. It is for plain coordinates.
    """

    means: Tensor  # [d, P]
    pseudo_counts: Tensor  # [d, P]; zero for a weight that is no member
    pooling: Pooling

    def evaluate(self, coordinates: Coordinates, x: Tensor) -> tuple[Tensor, Tensor]:
        weights = torch.where(self.pseudo_counts > 0, x, self.means)
        ratios = weights / self.means
        return vecdot(self.pseudo_counts, ratios - 1 - ratios.log()), self.pseudo_counts * (ratios - 1) / weights

    def blocks(self, coordinates: Coordinates, x: Tensor, active: Tensor) -> list[Tensor]:
        bends = torch.where(self.pseudo_counts > 0, self.pseudo_counts / x.square(), 0)
        return [torch.diag_embed(part) for part in coordinates.split(bends[active])]

    def learned(self, evidence: Shares, passes: int) -> GammaPrior:
        """By multiplicative updates, which also bring the weights near their optimum under the prior."""
        types = len(evidence.weights)
        units = evidence.units
        exposure = evidence.exposure * units
        free = evidence.exposure > 0

        def parts(values: Tensor) -> list[Tensor]:
            """The baselines, the self-edges and the other edges, each `[rows, columns, K]`."""
            first = values.shape[1] - types * evidence.order
            cross = values[:, first:].unflatten(1, (types, -1)).clone()
            own = self_edges(cross).clone()
            self_edges(cross).zero_()
            return [values[:, None, :first], own[:, None], cross]

        groups = [_Group(*pair) for pair in zip(parts(exposure), (None, None, self.pooling), strict=True)]
        for _ in range(passes):
            responsibilities = (evidence.pull(evidence.weights) * evidence.weights).clamp_min_(0)
            learned = [group.learn(part) for group, part in zip(groups, parts(responsibilities), strict=True)]
            means, counts = (_joined(*three) for three in zip(*learned, strict=True))
            means = means.clamp_min(1e-30)
            counts = counts * free
            evidence.weights = (responsibilities + counts) / (exposure + counts / means).clamp_min(1e-30) * units
        return replace(self, means=means * units, pseudo_counts=counts)


class _Group:
    """Functions `[rows, columns, K]` that share a shape. Without `pooling` their amplitudes are hardly tied."""

    def __init__(self, exposure: Tensor, pooling: Pooling | None) -> None:
        self.exposure = exposure
        self.members = exposure[..., 0] > 0
        self.pooling = pooling or _LOOSE
        self.amplitudes = LogBilinear(self.pooling.rank) if pooling else None
        self.leanings = [torch.ones_like(exposure[:, :1]), torch.ones_like(exposure[:1])]
        self.common: Tensor | None = None

    def learn(self, responsibilities: Tensor) -> tuple[Tensor, Tensor]:
        """From the events that each weight is responsible for: the weights' means and pseudo-counts."""
        counts = responsibilities.sum(-1)
        concentration = self.pooling.concentration
        if self.common is None:
            self.common = _normalized((responsibilities.sum((0, 1)) + 0.1) / (self.exposure.sum((0, 1)) + 1e-9))
        shapes = self.common * self.leanings[0] * self.leanings[1]
        reach = vecdot(self.exposure, shapes)
        expected = (counts.sum() + 0.5) / (reach.sum() + 1e-9)
        if self.amplitudes is not None and self.members.any():
            expected = self.amplitudes.update(counts, reach, concentration)
        amplitudes = (counts + concentration) / (reach + concentration / expected)

        fitted = amplitudes[..., None] * self.exposure
        gain = (responsibilities.sum((0, 1)) + 0.1) / ((fitted * shapes).sum((0, 1)) + 0.1)
        self.common = _normalized(self.common * gain)
        if self.amplitudes is not None:
            for side in 0, 1:
                others = (fitted * self.leanings[1 - side]).sum(1 - side, keepdim=True) * self.common
                leaning = (responsibilities.sum(1 - side, keepdim=True) + _LEANING) / (others + _LEANING)
                self.leanings[side] = leaning / vecdot(leaning, self.common)[..., None]
        shapes = self.common * self.leanings[0] * self.leanings[1]
        return amplitudes[..., None] * shapes, self.pooling.rigidity * shapes


def _normalized(shape: Tensor) -> Tensor:
    shape = (shape / shape.sum()).clamp_min(_SMALLEST_SHARE)
    return shape / shape.sum()


def _joined(baselines: Tensor, own: Tensor, cross: Tensor) -> Tensor:
    self_edges(cross).copy_(own[:, 0])
    return torch.cat([baselines[:, 0], cross.flatten(1)], 1)


def best_factors(weights: Tensor, pull: Tensor, others: Tensor, ridge: Tensor) -> Tensor:
    """`[d, rank]`: the rows' factors, given the columns' (`others`), under a `ridge` of 1 or `[rank]` numbers."""
    rank = others.shape[1]
    normal = (weights @ (others[:, :, None] * others[:, None]).flatten(1)).unflatten(1, (rank, rank))
    return torch.linalg.solve(normal + torch.diag(ridge.expand(rank)), pull @ others)


class LogBilinear:
    """Means `[d, d]` whose logarithm is a level, plus a row effect, a column effect and a matrix of this rank."""

    def __init__(self, rank: int) -> None:
        self.rank = rank
        self._sides: list[Tensor] = []  # for rows and for columns, [d, 1 + rank]: the effect, then the factors

    def update(self, counts: Tensor, exposures: Tensor, concentration: float) -> Tensor:
        """Move towards the means that explain negative binomial `counts`, and return them."""
        if not self._sides:
            self._level = ((counts.sum() + 0.5) / exposures.sum()).log()
            self._sides = [torch.zeros_like(counts[:, :1])] * 2
            for sweep in range(9 if self.rank else 4):
                self._sweep(counts, exposures, concentration, add_factors=sweep == 4)
        self._sweep(counts, exposures, concentration)
        return self._logs().exp()

    def _logs(self) -> Tensor:
        rows, columns = self._sides
        return self._level + (rows[:, :1] + columns[:, 0] + rows[:, 1:] @ columns[:, 1:].T).clamp(-15, 15)

    def _sweep(self, counts: Tensor, exposures: Tensor, concentration: float, add_factors: bool = False) -> None:
        """One step of Fisher scoring for the rows, then one for the columns."""
        for side in 0, 1:
            logs = self._logs()
            expected = logs.exp() * exposures
            damping = 1 + expected / concentration
            # Where the count is far above its mean the observed curvature is the larger, and keeps the step short.
            weights = expected / damping * ((concentration + counts) / (concentration + expected)).clamp_min(1)
            slopes = (counts - expected) / damping
            if add_factors and not side:
                left, values, right = torch.linalg.svd(slopes)
                sizes = 0.3 * (values[: self.rank] / weights.mean()).sqrt()
                pairs = zip(self._sides, (left, right.T), strict=True)
                self._sides = [torch.cat([effect, vectors[:, : self.rank] * sizes], 1) for effect, vectors in pairs]
            if side:
                weights, slopes, logs = weights.T, slopes.T, logs.T
            effects, factors = self._sides[1 - side][:, :1], self._sides[1 - side][:, 1:]
            noise = 0.8 * (weights.sum() / len(weights)).sqrt().clamp_min(1e-3)
            ridge = torch.cat([torch.ones_like(effects[0]), noise.expand(factors.shape[1])])
            pull = slopes + weights * (logs - self._level - effects.T)
            wanted = best_factors(weights, pull, torch.cat([torch.ones_like(effects), factors], 1), ridge)
            self._sides[side] = self._sides[side] + (wanted - self._sides[side]).clamp(-1, 1)
