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


def is_worth_sampling(design: Design) -> bool:
    """Whether a good sample fits the memory, and is much smaller than the whole."""
    wanted = _events_per_target(design)
    if design.layout == "sparse" or 5 * wanted < _EVENTS_PER_PARAMETER * design.coordinates.size:
        return False
    return bool(design.counts.sum() > max(3 * float(design.counts.clamp_max(wanted).sum()), _LEAST_EVENTS))


def sample_curvature(design: Design) -> CurvatureSample | None:
    """None unless it `is_worth_sampling`. Each target gets about as many events as any other."""
    return design.once(("events", design.dtype), lambda: _sample(design) if is_worth_sampling(design) else None)


def _sample(design: Design) -> CurvatureSample:
    shares = _events_per_target(design) / design.counts
    parts = list(design.over_numbered_statistics(partial(_sampled, shares))) or [_none(design)]
    targets, order = torch.cat([part.statistics.targets for part in parts]).sort(stable=True)
    runs = [part.statistics.columns(target) for target in range(len(shares)) for part in parts]
    statistics = DenseStatistics(design.coordinates, targets, torch.cat(runs, 1))
    return CurvatureSample(for_device(statistics), torch.cat([part.weights for part in parts])[order])


def _events_per_target(design: Design) -> float:
    size = design.coordinates.size
    return min(_EVENTS_PER_PARAMETER * size, design.budget / (64 * size * len(design.counts)))


def _sampled(shares: Tensor, number: int, statistics: Statistics) -> CurvatureSample:
    """Evenly spaced events of one chunk."""
    chances, size = shares.index_select(0, statistics.targets), statistics.coordinates.shapes[0][1]
    if size > 1 and statistics.coordinates.frames[0].to_weights is not None:
        # A fast baseline shows only in the few events just after a window opens, so those are all wanted.
        leverage = statistics.columns_at(slice(None), size).square().sum(0)
        chances *= 0.8 + 0.5 * leverage / leverage.mean().clamp_min(size)
    chances.clamp_max_(1)
    # Each chunk starts at another phase, or all would round their few events of a target the same way.
    passed = chances.cumsum(0).add_((0.5 + 0.618034 * number) % 1)
    rows = torch.searchsorted(
        passed, torch.arange(1, int(passed[-1:].sum()) + 1, dtype=passed.dtype, device=passed.device)
    )
    taken = DenseStatistics(statistics.coordinates, statistics.targets[rows], statistics.columns_at(rows))
    return CurvatureSample(taken, 1 / chances[rows])


def _none(design: Design) -> CurvatureSample:
    """For a process that got no chunk."""
    columns = design.counts.new_zeros(design.coordinates.size, 0)
    return CurvatureSample(DenseStatistics(design.coordinates, design.events.types[:0], columns), design.counts[:0])
