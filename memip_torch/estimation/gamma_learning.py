"""Learn a Gamma prior, for networks in which an edge sees only a few events.

There a Gaussian prior sends every edge that happened to see no event below zero. Here the weights stay positive. Each
pass credits the events to the weights that may have caused them, and from those credits learns, from the top down:

- the amplitude that an edge is expected to have, whose log is a row effect, a column effect and a low-rank matrix;
- each edge's own amplitude, around that;
- the shape that an edge is expected to have: a common one, leaning to what its source and its target favour;
- each weight, around amplitude times shape.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.linalg import vecdot

from memip_torch.estimation.low_rank import LogBilinear
from memip_torch.estimation.objective import Objective
from memip_torch.estimation.prior import GammaPrior, diagonal
from memip_torch.model.basis import decay_integral
from memip_torch.model.coordinates import join

_LEANING = 1.0  # events that a source or a target needs at one rate to move its shapes halfway
_SMALLEST_SHARE = 1e-3  # of a rate in a shape, so that none is lost for good


@dataclass(frozen=True)
class Pooling:
    """How firmly the edges are tied together."""

    concentration: float = 1.0  # the worth, in events, of an edge's expected amplitude
    rigidity: float = 30.0  # the worth of its expected shape
    rank: int = 0


def learn_gamma(objective: Objective, x: Tensor | None, pooling: Pooling, passes: int) -> tuple[GammaPrior, Tensor]:
    """The prior, and a point near the optimum under it, by multiplicative updates from `x` or from an even start."""
    coordinates, objective = objective.design.coordinates, replace(objective, kind="relaxed")
    basis, split = coordinates.basis, coordinates.split
    types = list(range(coordinates.num_types))
    # Weights are measured by their integrals, so that those of different rates can be added up.
    horizon = basis.rates.new_tensor(coordinates.horizon)
    units = torch.cat([1 / decay_integral(basis.baseline_rates, horizon), basis.rates.repeat(len(types))])
    exposure = (coordinates.of_functions(objective.design.exposure) * units).clamp_min(1e-12) * objective.free
    exposed, edges = split(exposure)
    own, cross = diagonal(edges).clone(), edges.clone()
    diagonal(cross).zero_()
    groups = _Group(exposed[:, None], None), _Group(own[:, None], None), _Group(cross, pooling)

    if x is None:
        halves = objective.design.counts[:, None] / 2
        baselines = halves / exposed.sum(1, keepdim=True).clamp_min(1e-12)
        masses = join(
            baselines.expand_as(exposed),
            (halves / edges.sum((1, 2))[:, None].clamp_min(1e-12))[..., None].expand_as(edges),
        )
    else:
        masses = (join(*coordinates.weights(x)) / units).clamp_min(0)
    masses = (masses + 1e-12) * objective.free
    for _ in range(passes):
        slopes = objective.event_terms(coordinates.point(*split(masses * units)), types)[1].nan_to_num(0, 0, 0)
        credits = (-coordinates.of_functions(slopes) * units * masses).clamp_min_(0)
        credited, kernels = split(credits)
        parts = credited[:, None], diagonal(kernels)[:, None], kernels * (cross > 0)
        learned = [group.learn(part) for group, part in zip(groups, parts, strict=True)]
        means, worths = (_joined(*three) for three in zip(*learned, strict=True))
        means, worths = means.clamp_min(1e-30), worths * objective.free
        masses = (credits + worths) / (exposure + worths / means).clamp_min(1e-30)
    return GammaPrior(coordinates, means * units, worths), coordinates.point(*split(masses * units))


class _Group:
    """Functions `[rows, columns, K]` that share a shape. Without `pooling` their amplitudes are hardly tied."""

    def __init__(self, exposure: Tensor, pooling: Pooling | None) -> None:
        self.exposure, self.members = exposure, exposure[..., 0] > 0
        self.pooling = pooling or Pooling(0.5, 5.0)
        self.amplitudes = LogBilinear(self.pooling.rank) if pooling else None
        self.leanings = [torch.ones_like(exposure[:, :1]), torch.ones_like(exposure[:1])]
        self.common: Tensor | None = None

    def learn(self, credits: Tensor) -> tuple[Tensor, Tensor]:
        """From the events credited to each weight: the weights' means and worths."""
        counts, concentration = credits.sum(-1), self.pooling.concentration
        if self.common is None:
            self.common = _normalized((credits.sum((0, 1)) + 0.1) / (self.exposure.sum((0, 1)) + 1e-9))
        shapes = self.common * self.leanings[0] * self.leanings[1]
        reach = vecdot(self.exposure, shapes)
        expected = (counts.sum() + 0.5) / (reach.sum() + 1e-9)
        if self.amplitudes is not None and self.members.any():
            expected = self.amplitudes.update(counts, reach, concentration)
        amplitudes = (counts + concentration) / (reach + concentration / expected)

        fitted = amplitudes[..., None] * self.exposure
        gain = (credits.sum((0, 1)) + 0.1) / ((fitted * shapes).sum((0, 1)) + 0.1)
        self.common = _normalized(self.common * gain)
        if self.amplitudes is not None:
            for side in 0, 1:
                others = (fitted * self.leanings[1 - side]).sum(1 - side, keepdim=True) * self.common
                leaning = (credits.sum(1 - side, keepdim=True) + _LEANING) / (others + _LEANING)
                self.leanings[side] = leaning / vecdot(leaning, self.common)[..., None]
        shapes = self.common * self.leanings[0] * self.leanings[1]
        return amplitudes[..., None] * shapes, self.pooling.rigidity * shapes


def _normalized(shape: Tensor) -> Tensor:
    shape = (shape / shape.sum()).clamp_min(_SMALLEST_SHARE)
    return shape / shape.sum()


def _joined(baselines: Tensor, own: Tensor, cross: Tensor) -> Tensor:
    diagonal(cross).copy_(own[:, 0])
    return join(baselines[:, 0], cross)
