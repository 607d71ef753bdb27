"""How far the rate may wander from what a model expects, judged by how it did over the history.

A fitted drift stops at the end of the data, and a model may miss slow changes altogether. In bins of the recent past,
the log of observed over expected events, plus what the drift moved, is a noisy reading of the true level. A filter
says where that level is now and how it moves, and each simulated future adds a path of it to its baselines.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from memip_torch.analysis.local_levels import filtered
from memip_torch.model.blocks import in_blocks
from memip_torch.model.features.cycle import Cycle
from memip_torch.model.features.drift import Drift
from memip_torch.model.features.profile import heights_of
from memip_torch.model.history.stretches import Stretches
from memip_torch.model.history.table import StateTable
from memip_torch.model.likelihood import Intensities, observed_stretches
from memip_torch.model.links import Link
from memip_torch.model.prepared import Inputs, prepare
from memip_torch.simulation.scene import Scene
from memip_torch.simulation.shifts import Shifts

_FEWEST_BINS, _USUAL_BINS, _MOST_BINS = 8, 24, 96
_BIN_EVENTS = 10  # on average at least, so that a bin's error is about normal
_MOST_STEPS = 32  # of a path over the horizon
_OWN_LEVELS = 16  # so many of the busiest types may also wander apart from the others
_ODDS = 0.25  # prior odds that the shared level moves, and again that any type's does
_HEADROOM = 3.0  # times the busiest bin: the far tail of a log-normal rate is nothing that the history has shown
_DENSITY = 2.0  # points per e-fold of time


class _Bins(NamedTuple):
    observed: Tensor  # [B, d]: events
    expected: Tensor  # [B, d]
    exposure: Tensor  # [B, 1]: the time observed, weighted by any rhythm


def wandering(scene: Scene, count: int, generator: Generator) -> Shifts | None:
    """Shifts of the baselines for `count` futures; None if the history is too short, or shows a steady level."""
    history, description, horizon = scene.history, scene.description, scene.end - scene.start
    span, link = scene.start - float(history.start[0]), description.link
    width = max(min(horizon / 2, span / _USUAL_BINS), _BIN_EVENTS * span / max(len(history), 1), horizon / _MOST_STEPS)
    if not description.repeats or (size := min(int(span / width + 1e-9), _MOST_BINS)) < _FEWEST_BINS:
        return None
    edges = scene.start + width * torch.arange(-size, 1, dtype=torch.float64, device=history.device)
    bins = _binned(scene, edges)
    if not (bins.observed.any() and bins.exposure.any()):
        return None
    counts = (bins.observed + bins.expected) / 2
    mean_rates = counts.sum(0).clamp_min(1) / bins.exposure.sum()
    local_rates = (counts + 1) / (bins.exposure + 1 / mean_rates)
    moved = (_drift(scene, edges).diff(dim=0) / link.unit(local_rates)).cumsum(0)  # [B, d], in log rate

    # The series are the level that all types share, and the departures from it of the busiest.
    busiest = mean_rates.argsort(descending=True, stable=True)[: _OWN_LEVELS * (len(mean_rates) > 1)]
    totals = [x.sum(1, keepdim=True) for x in (bins.observed, bins.expected)]
    shared = moved @ (mean_rates / mean_rates.sum())[:, None]
    observed = torch.cat([totals[0], bins.observed[:, busiest]], 1)
    expected = torch.cat([totals[1], bins.expected[:, busiest] * totals[0] / totals[1].clamp_min(1e-300)], 1)
    drift, precisions = torch.cat([shared, moved[:, busiest] - shared], 1), (observed + expected) / 2
    drift = drift - (drift * precisions).sum(0) / precisions.sum(0).clamp_min(1e-300)
    # This is the log of their ratio to second order, and stays finite where nothing was observed.
    readings = (observed - expected) / precisions.clamp_min(1e-300) + drift
    levels = filtered(readings, precisions, edges.new_tensor([_ODDS] + [_ODDS / len(mean_rates)] * len(busiest)))
    if (levels.chances[0] > 0.5).all():
        return None

    steps = math.ceil(horizon / width - 1e-9)
    paths = levels.paths(count, steps, generator) - drift[-1]
    factors = paths[..., :1].repeat(1, 1, len(mean_rates)).index_add_(2, busiest, paths[..., 1:]).exp()
    # The shifts are additive, so that they leave the model's stability alone. Their unit is the recent rate.
    period = 0.0 if (cycle := description.find(Cycle)) is None else 2 * math.pi / float(cycle.frequencies[0])
    recency = ((edges[1:, None] - scene.start) / max(horizon / 2, 2 * width, period)).exp()
    rates = ((recency * counts).sum(0) + 1) / ((recency * bins.exposure).sum() + 1 / mean_rates)
    ahead = (rates * factors.clamp_min(1e-6)).minimum(_HEADROOM * local_rates.amax(0))
    values = link.inverse(link.floor + ahead) - link.inverse(link.floor + rates)
    knots = scene.start + width * torch.arange(1, steps, dtype=torch.float64, device=history.device)
    return Shifts(knots, values, description.rhythm if link.is_additive else None)


def _binned(scene: Scene, edges: Tensor) -> _Bins:
    """The history's events and the model's integrals between the `edges`, `[B + 1]`."""
    description, inner = scene.description, edges[1:-1]
    events = replace(scene.history, scored_from=edges[:1].maximum(scene.history.start))
    observed, expected = edges.new_zeros(2, len(edges) - 1, events.num_types)
    exposure, scored = edges.new_zeros(len(edges) - 1, 1), events.scored()
    where = torch.bucketize(events.times[scored], inner), events.types[scored]
    observed.index_put_(where, edges.new_ones(()), accumulate=True)
    for plan in prepare(description, scene.weights, events, Inputs(), False).plans:
        rates = Intensities(description, scene.weights, chunk := plan())
        stretches = observed_stretches(description, chunk).cut_at(inner)
        for _, block in in_blocks(description.features, stretches, _DENSITY):
            part = block.stretches
            index, factor = torch.bucketize(part.middle, inner), description.at_risk(part)
            factor = torch.ones_like(part.length[:, None]) if factor is None else factor
            # Plain quadrature, without the search for where a clip sets in, is precise enough beside the counts.
            expected.index_add_(0, index, factor * Link.integral(description.link, block, rates.coefficients(part)))
            exposure.index_add_(0, index, factor * (part.length * heights_of(description.rhythm, part))[:, None])
    return _Bins(observed, expected, exposure)


def _drift(scene: Scene, times: Tensor) -> Tensor:
    """`[len(times), d]`: the share of `z` of the drifts that end before the forecast does.

    One that goes on, as other sequences have shown it, is known ahead.
    """
    past = StateTable.empty((), scene.description.num_types, scene.history.start)
    none, total = torch.zeros_like(times, dtype=torch.int64), times.new_zeros(len(times), past.num_types)
    moments = Stretches(past, none, none, times, torch.zeros_like(times))
    for feature, weights in zip(scene.description.features, scene.weights, strict=True):
        if isinstance(feature, Drift) and feature.clock(moments)[-1] + (scene.end - scene.start) > feature.knots[-1]:
            total += replace(feature, rhythm=None).statistics(moments)[:, 0].T @ weights[..., 0].T
    return total
