"""Bound the work that a rhythm makes: an integral has to stop at each of its steps, in every sequence."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from memip_torch.events import Events
from memip_torch.model.features.profile import Rhythm

_STEPS_PER_EVENT = 24  # between two events, on average. Only sequences that are silent for whole periods have more.
_ALIKE = 1 + 1e-6  # losses within this ratio are the same but for rounding, as those of the days of a week are


def coarsened(rhythm: Rhythm, events: Events) -> Rhythm:
    """With neighbouring bins joined, the most alike first, until they are few enough. Closed hours stay as they are."""
    periods = float((events.end - events.since).sum()) / rhythm.calendar.period
    while rhythm.calendar.num_bins * periods > _STEPS_PER_EVENT * len(events):
        losses = _losses(rhythm)
        if not losses.isfinite().any():
            break
        joins = losses <= _ALIKE * losses.min() + 1e-12
        rhythm = _joined(rhythm, joins)
    return rhythm


def _losses(rhythm: Rhythm) -> Tensor:
    """`[B - 1]`: the log-likelihood for each event that is lost if a bin is joined to the next."""
    shares = rhythm.calendar.edges.diff() / rhythm.calendar.period
    masses = shares * rhythm.heights
    apart, together = masses.xlogy(rhythm.heights), masses[1:] + masses[:-1]
    losses = apart[1:] + apart[:-1] - together.xlogy(together / (shares[1:] + shares[:-1]))
    return losses.clamp_min(0).masked_fill(rhythm.exposure.diff() != 0, torch.inf)


def _joined(rhythm: Rhythm, joins: Tensor) -> Rhythm:
    """`joins`, `[B - 1]`, flags the inner edges that go. A joined bin has the label of its first part."""
    stays, edges = ~pad(joins, (1, 1)), rhythm.calendar.edges
    masses = pad((edges.diff() * rhythm.heights).cumsum(0), (1, 0))
    heights = masses[stays].diff() / edges[stays].diff()
    labels = rhythm.labels[stays[:-1]].unique(return_inverse=True)[1]
    return Rhythm(replace(rhythm.calendar, edges=edges[stays]), heights, labels, rhythm.exposure[stays[:-1]])
