"""A weighted sample of the events' statistics, whose curvature stands in for that of them all."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from memip_torch.estimation.objective.design import Design
from memip_torch.model.statistics.base import Statistics
from memip_torch.model.statistics.dense import DenseStatistics
from memip_torch.model.statistics.tiled import for_device

_EVENTS_PER_PARAMETER = 150
_LEAST_EVENTS = 30_000  # below which the whole curvature takes no longer


@dataclass(frozen=True, eq=False)
class CurvatureSample:
    statistics: Statistics
    weights: Tensor  # [n]: how many events each stands for


def sample_curvature(design: Design) -> CurvatureSample | None:
    """None if it would not be much smaller than the whole. Each target gets about as many events as any other."""
    size = design.coordinates.size
    wanted = min(_EVENTS_PER_PARAMETER * size, design.budget / (64 * size * len(design.counts)))
    kept = design.counts.clamp_max(wanted)
    worthwhile = design.counts.sum() > max(3 * float(kept.sum()), _LEAST_EVENTS)
    if design.layout == "sparse" or 5 * wanted < _EVENTS_PER_PARAMETER * size or not worthwhile:
        return None
    shares = wanted / design.counts
    parts = list(design.over_numbered_statistics(partial(_sampled, shares))) or [_none(design)]
    targets, order = torch.cat([part[0] for part in parts]).sort(stable=True)
    columns, weights = (torch.cat([part[k] for part in parts], -1) for k in (1, 2))
    statistics = DenseStatistics(design.coordinates, targets, columns.gather(1, order.expand(size, -1)))
    return CurvatureSample(for_device(statistics), weights[order])


def _sampled(shares: Tensor, number: int, statistics: Statistics) -> tuple[Tensor, Tensor, Tensor]:
    """The targets, the columns and the weights of evenly spaced events."""
    chances, size = shares.index_select(0, statistics.targets), statistics.coordinates.shapes[0][1]
    if size > 1 and statistics.coordinates.frames[0].to_weights is not None:
        # A fast baseline shows only in the few events just after a window opens, so those are all wanted.
        leverage = statistics.columns_at(slice(None), size).square().sum(0)
        chances *= 0.8 + 0.5 * leverage / leverage.mean().clamp_min(size)
    chances.clamp_max_(1)
    # Each chunk starts at another phase, or all would round their few events of a target the same way.
    passed = (chances.cumsum(0) + (0.5 + 0.618034 * number) % 1).floor_()
    rows = passed.diff(prepend=chances.new_zeros(1)).nonzero()[:, 0]
    return statistics.targets[rows], statistics.columns_at(rows), 1 / chances[rows]


def _none(design: Design) -> tuple[Tensor, Tensor, Tensor]:
    """For a process that got no chunk."""
    return design.events.types[:0], design.counts.new_zeros(design.coordinates.size, 0), design.counts[:0]
