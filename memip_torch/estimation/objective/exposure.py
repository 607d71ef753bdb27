"""The paper's `B`: the integral of each statistic over the time at risk."""

from __future__ import annotations

from functools import cache

import torch
from torch import Tensor

from memip_torch.events import Events
from memip_torch.model.basis import decay_integral, decayed
from memip_torch.model.description import Description
from memip_torch.model.features.base import Feature
from memip_torch.model.features.excitation import Excitation
from memip_torch.model.history.chunks import FORGOTTEN, Chunk
from memip_torch.model.history.stretches import Stretches

_SPENT = 40.0  # e-folds, after which float64 can't tell a kernel's integral from its whole


def exposures(description: Description, chunk: Chunk) -> list[Tensor]:
    """For each feature `[d, rows, width]`, or `[1, rows, width]` if all targets are at risk alike."""
    gaps, found = chunk.events.gaps, []
    always_at_risk = description.repeats and gaps is None and not (description.rhythm and description.rhythm.closes)

    @cache
    def tiling(by_events: bool) -> tuple[Stretches, Tensor | None]:
        stretches = description.cut(
            Stretches.between_events(chunk) if by_events else Stretches.whole_windows(chunk), gaps
        )
        return stretches, description.at_risk(stretches)

    for feature in description.features:
        if always_at_risk and type(feature) is Excitation:
            found.append(_of_kernels(feature, chunk)[None])
        else:
            found.append(_general(feature, *tiling(feature.reads_events or not description.repeats)))
    return found


def has_closed_form(description: Description, events: Events) -> bool:
    """Whether the exposures need no state between any two events."""
    always_at_risk = description.repeats and events.gaps is None and description.rhythm is None
    return always_at_risk and all(type(f) is Excitation or not f.reads_events for f in description.features)


def _general(feature: Feature, stretches: Stretches, at_risk: Tensor | None) -> Tensor:
    integrals = feature.integrals(stretches, stretches.length)[..., None]
    return feature.pull_back(
        stretches.past, [(stretches, integrals if at_risk is None else integrals * at_risk[:, None])]
    )


def _of_kernels(feature: Excitation, chunk: Chunk) -> Tensor:
    """`[source, K]`, by a fast path: most events of a long sequence add their whole kernel, and are just counted."""
    times, types = chunk.times, chunk.types
    rates = feature.rates[:, None]
    since, until = (x.index_select(0, chunk.windows) if len(x) > 1 else x for x in (chunk.since, chunk.until))
    sizes = chunk.leading_sizes(feature)
    cut = (times < since) | (times > until - _SPENT / rates.min())
    cut[: 0 if sizes is None else len(sizes)] = True
    rows = cut.nonzero()[:, 0]
    whole = torch.bincount(types, minlength=chunk.num_types) - torch.bincount(types[rows], minlength=chunk.num_types)
    since, until, times = (x.expand_as(times).index_select(0, rows) for x in (since, until, times))
    opened = since.maximum(times)
    shares = decay_integral(rates, (until - opened).minimum(FORGOTTEN / rates)) * decayed(rates, opened - times)
    if sizes is not None:
        shares[:, : len(sizes)] *= sizes.T
    return (whole / rates).scatter_add_(1, types[rows].expand_as(shares), shares).T
