"""How `z` would differ at some later moments if one event had not happened, and all the others had."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from memip_torch.model.basis import decayed
from memip_torch.model.batches import product
from memip_torch.model.blocks import Block, coefficients
from memip_torch.model.description import Description
from memip_torch.model.features.base import DecayedSums, Feature
from memip_torch.model.features.level import Level
from memip_torch.model.history.chunks import Chunk
from memip_torch.model.history.stretches import Stretches
from memip_torch.model.history.table import StateTable


def interacts(feature: Feature) -> bool:
    """Whether events act through it in a way that no kernel shows. A sequence's level is not their doing."""
    return feature.reads_events and not feature.is_influence and not isinstance(feature, Level)


def own_kernels(description: Description, weights: Sequence[Tensor], source: int, marks: Tensor | None) -> Tensor:
    """`[n, K, target]`: the weights of the kernels of events of type `source` with these `marks`, `[n, m]`.

    `n` is 1 if the model has no marks.
    """
    total = weights[0].new_zeros(1, len(description.rates), description.num_types)
    for feature, part in zip(description.features, weights, strict=True):
        if feature.is_influence and isinstance(feature, DecayedSums):
            sizes, kernels = feature.sizes(marks), part[:, source].T[None]
            kernels = kernels if sizes is None else kernels * sizes[..., None]
            total = total + kernels.unflatten(1, (-1, total.shape[1])).sum(1)
    return total


def through_interactions(
    description: Description, weights: Sequence[Tensor], moments: Stretches, removed: Tensor
) -> Tensor:
    """`[n, d]`: what the events `removed`, `[n]`, each add to `z` at one of the `moments`, besides their kernels."""
    chosen = [place for place, feature in enumerate(description.features) if interacts(feature)]
    features, parts = [description.features[place] for place in chosen], [weights[place] for place in chosen]

    def signed_sums(at: Stretches) -> Tensor:
        values = Block(features, at).values(at.length[:, None])
        return product(values, coefficients(features, at.past, parts)(at))[:, 0]

    summed = [feature for feature in features if isinstance(feature, DecayedSums)]
    return signed_sums(moments) - signed_sums(_without(summed, moments, removed).ahead(moments.begin))


def _without(features: Sequence[DecayedSums], moments: Stretches, removed: Tensor) -> StateTable:
    """A state for each moment. The last event before each is among its chunk's own rows."""
    chunk = moments.past
    assert isinstance(chunk, Chunk)
    events, start = chunk.events, chunk.start[moments.windows]
    latest = chunk.rows.start + moments.history - chunk.carried - 1
    was_last = latest == removed
    recent = latest[:, None] - torch.arange(2, device=latest.device)
    recent = recent - (recent <= removed[:, None]).long()
    exists = (recent >= 0) & (events.sequences[recent.clamp_min(0)] == events.sequences[removed, None])
    types = torch.where(exists, events.types[recent.clamp_min(0)], events.num_types)
    times = torch.where(exists, events.times[recent.clamp_min(0)], start[:, None])

    rows, sums = (moments.history - was_last.long()) * exists[:, 0], {}
    for feature in features:
        left = decayed(feature.rates, (events.times[latest] - events.times[removed])[:, None]) * ~was_last[:, None]
        if (sizes := feature.sizes(None if events.marks is None else events.marks[removed])) is not None:
            left = left * sizes
        sources = events.types[removed, None, None].expand(-1, len(feature.rates), 1)
        sums[feature.name] = _after_empty(chunk.sums(feature)[rows].scatter_add(2, sources, -left[..., None]))
    numbers, seen = chunk.sequence_numbers[moments.windows], _after_empty(chunk.seen()[moments.history])
    last = _after_empty(types), _after_empty(times)
    return StateTable(features, events.num_types, start, numbers, chunk.covariates, sums, seen, *last)


def _after_empty(values: Tensor) -> Tensor:
    """Row 0 of a table is the empty history."""
    return torch.cat([torch.zeros_like(values[:1]), values])
