"""A sample of moments, with weights, that stands in for all the time at risk."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from memip_torch.estimation.objective.curvature import Points
from memip_torch.estimation.objective.design import Design
from memip_torch.model.blocks import fastest_rate
from memip_torch.model.coordinates import Coordinates
from memip_torch.model.history.chunks import Chunk
from memip_torch.model.history.stretches import Stretches
from memip_torch.model.links.base import Link, sampled_bends
from memip_torch.model.statistics.base import Statistics
from memip_torch.model.statistics.dense import DenseStatistics, statistics_at

_EVEN_SHARE = 0.4  # of the nodes are spread evenly in time; the others follow events closely, where kernels change most
_DENSEST = 3.0  # nodes per e-fold of lag after an event
_STEEPER = 20.0  # under the log link an intensity changes faster than its kernels do, by the size of their weights
_SINGLE_PRECISION = 4e6  # numbers in a sample from which float32 saves time
_FLOAT32_RANGE = 1e-9, 1e12  # of the fastest rate: beyond it, products of weights would leave float32
_TINY = torch.finfo(torch.float32).tiny
_NEGLIGIBLE = 1e-12  # smaller statistics count as 0 in float32, or their squares would be subnormal and slow
_CLOSED = 1e-4  # a factor for the time at risk below which a node adds nothing to speak of
_GOLDEN = 0.6180339887498949  # its multiples fill an interval evenly, and fall in step with no clock


class Nodes(ABC):
    """Pairs of a moment and a target. `targets` and `weights` broadcast to the shape of `z` at them."""

    targets: Tensor
    weights: Tensor

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    def link_at(self, link: Link) -> Link:
        """The link of each node's target, in the nodes' precision."""
        own = link[self.targets]
        return replace(own, scale=own.scale.to(self.weights.dtype), floor=own.floor.to(self.weights.dtype))

    @abstractmethod
    def apply(self, x: Tensor) -> Tensor:
        """`z`, from `x`, `[d, P]`."""

    @abstractmethod
    def apply_transposed(self, slopes: Tensor) -> Tensor:
        """`[d, P]`."""

    @abstractmethod
    def total(self, terms: Tensor) -> Tensor:
        """`[d]`: the sum for each target."""

    @abstractmethod
    def thinned(self, curvatures: Tensor, share: float, probes: Tensor | None = None) -> Points:
        """About this `share` of the nodes, with weights that make them stand for the `curvatures` at them all.

        `probes`, `[k, d, P]`, are moves of the weights that the events hardly notice. A node that notices one is kept.
        """


@dataclass(frozen=True, eq=False)
class SharedNodes(Nodes):
    """Every target has the same `q` moments, so that `z`, `[d, q]`, is one product.

    A large sample is kept and worked on in float32, whose rounding is far below the sample's own noise.
    """

    coordinates: Coordinates
    matrix: Tensor  # [P, q]
    targets: Tensor  # [d, 1]
    weights: Tensor  # [d, q] or [1, q]

    @property
    def nbytes(self) -> int:
        return self.matrix.nbytes + self.weights.nbytes

    def apply(self, x: Tensor) -> Tensor:
        return x.to(self.matrix.dtype) @ self.matrix

    def apply_transposed(self, slopes: Tensor) -> Tensor:
        return (slopes.to(self.matrix.dtype) @ self.matrix.T).double()

    def total(self, terms: Tensor) -> Tensor:
        return terms.sum(1, dtype=torch.float64)

    def thinned(self, curvatures: Tensor, share: float, probes: Tensor | None = None) -> Points:
        """A node's chance goes with its part in the curvature of each weight, so that rare sources are not missed."""
        squares, curvatures = self.matrix.square(), curvatures.to(self.matrix.dtype)
        shares = curvatures / curvatures.amax(1, keepdim=True).clamp_min(_TINY)
        leverages = ((shares @ squares.T).clamp_min_(_TINY**0.5).reciprocal_() @ squares).mul_(shares)
        if probes is not None:
            noticed = (probes.to(squares.dtype) @ self.matrix).square_().mean(0).mul_(curvatures)
            noticed = noticed.nan_to_num_(0).clamp_max_(1)
            leverages += noticed * (leverages.sum(1) / noticed.sum(1).clamp_min(_TINY)).clamp_max(1)[:, None]
        node, target, weights = sampled_bends(leverages.T, min(share, 0.99), torch.full_like(leverages[:, 0], 1e-30))
        columns = self.matrix.gather(1, node.expand(len(self.matrix), -1)).double()
        weights = weights.double() * curvatures[target, node] / leverages[target, node]
        return DenseStatistics(self.coordinates, target, columns), weights


@dataclass(frozen=True, eq=False)
class OwnNodes(Nodes):
    """Each moment serves one target, so that `z` is `[q]`. For many types."""

    statistics: Statistics
    targets: Tensor  # [q]
    weights: Tensor  # [q]

    @property
    def nbytes(self) -> int:
        return self.statistics.nbytes + self.weights.nbytes

    def apply(self, x: Tensor) -> Tensor:
        return self.statistics.apply(x, list(range(len(x))))

    def apply_transposed(self, slopes: Tensor) -> Tensor:
        return self.statistics.apply_transposed(slopes, list(range(len(self.statistics.spans))))

    def total(self, terms: Tensor) -> Tensor:
        return self.statistics.total(terms)

    def thinned(self, curvatures: Tensor, share: float, probes: Tensor | None = None) -> Points:
        return self.statistics, curvatures


def shared_nodes(count: float, design: Design, chunk: Chunk) -> SharedNodes:
    """The chunk's share of about `count` nodes.

    Two even samples are merged: one in time, and one in the log of the lag since the last event. Half of the second
    follows each type alike, so that no kernel can dip unseen, and half follows the types that set off the most.
    A node's weight is one over their joint density.
    """
    description, events = design.description, design.events
    stretches = description.cut(Stretches.between_events(chunk), events.gaps, ())  # a moment needs no breakpoints
    rate, lag, duration = fastest_rate(description.features, stretches.length), stretches.lag, design.durations.max()
    rate = rate * (1 if description.link.is_additive else _STEEPER)
    folds = (rate * duration / (design.counts.sum() + events.num_sequences)).log1p()  # in a typical stretch
    openers = torch.cat([design.counts, design.counts.new_full((1,), events.num_sequences)]).clamp_min(1)
    half = (1 - _EVEN_SHARE) * count / (2 * folds * _DENSEST)
    followers = torch.nn.functional.pad(design.followers, (0, 1))
    each = _water_level(openers, half) + half * followers / followers.sum().clamp_min(1)
    per_fold = (_DENSEST * each / openers).clamp_max(_DENSEST)[chunk.recent(stretches.history, 0)[0]]
    per_time = _EVEN_SHARE * count / duration

    opened = (lag * rate).log1p()
    owner, shares = even_sample(per_fold * (((lag + stretches.length) * rate).log1p() - opened))
    spans = ((lag[owner] + stretches.length[owner]) * rate).log1p()
    offsets = opened[owner].lerp(spans, shares).expm1() / rate - lag[owner]
    even, shares = even_sample(per_time * stretches.length)
    owner, offsets = torch.cat([owner, even]), torch.cat([offsets, shares * stretches.length[even]])
    stretches, lags = stretches[owner], lag[owner] + offsets
    weights = 1 / (per_time + per_fold[owner] / (lags + 1 / rate))[None]
    if (tick := design.protocols.tick) is not None:  # a moment stands for the tick in which its event would be recorded
        offsets = (lags / tick).ceil().clamp_min(1) * tick - lag[owner]
    moments = stretches.moments(offsets.clamp_min(0).minimum(stretches.length))
    if (risk := description.at_risk(moments)) is not None:
        needed = risk.amax(1) > _CLOSED
        moments, weights = moments[needed], (weights * risk.T)[:, needed]
    matrix = statistics_at(moments, design.at_events)
    if count * len(matrix) > _SINGLE_PRECISION and _FLOAT32_RANGE[0] < float(rate) < _FLOAT32_RANGE[1]:
        matrix, weights = torch.hardshrink(matrix.float(), _NEGLIGIBLE), weights.float()
    return SharedNodes(design.coordinates, matrix, torch.arange(events.num_types, device=lag.device)[:, None], weights)


def even_sample(masses: Tensor) -> tuple[Tensor, Tensor]:
    """One point for each unit of the `masses`, `[n]`, laid end to end: which mass it is in, and the share before it."""
    ends = masses.cumsum(0)
    units = torch.arange(int(ends[-1]) + 1 if len(ends) else 0, dtype=masses.dtype, device=masses.device)
    places = units + ((units + ends[-1:]) * _GOLDEN).frac() if len(ends) else units
    places = places[places < ends[-1]] if len(ends) else places
    owner = torch.searchsorted(ends, places, right=True)
    return owner, (1 - (ends[owner] - places) / masses[owner]).clamp_(0, 1)


def _water_level(sizes: Tensor, total: Tensor) -> Tensor:
    """The level at which the `sizes`, each cut off there, add up to `total`; the largest size if they never do."""
    ordered = sizes.sort().values
    above = torch.arange(len(sizes), 0, -1, device=sizes.device)
    return ((total - (ordered.cumsum(0) - ordered)) / above).max().minimum(ordered[-1])
