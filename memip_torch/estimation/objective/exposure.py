"""The paper's `B`: the integral of each statistic over the time at risk."""

from __future__ import annotations

from functools import cache

import torch
from torch import Tensor

from memip_torch.events import Events
from memip_torch.events.ties import first_of_equals
from memip_torch.model.basis import decay_integral, decayed
from memip_torch.model.description import Description
from memip_torch.model.features.base import Feature
from memip_torch.model.features.delays import Delays
from memip_torch.model.features.excitation import Excitation
from memip_torch.model.history.chunks import FORGOTTEN, Chunk
from memip_torch.model.history.stretches import Stretches
from memip_torch.simulation.pairs import expand

_SPENT = 40.0  # e-folds, after which float64 can't tell a kernel's integral from its whole
_CANCELLED = 1e-12  # of an integral: a difference that is smaller stands for zero


def exposures(description: Description, chunk: Chunk) -> list[Tensor]:
    """For each feature `[d, rows, width]`, or `[1, rows, width]` if all targets are at risk alike."""
    gaps, found = chunk.events.gaps, []
    always_observed = gaps is None and not (description.rhythm and description.rhythm.closes)

    @cache
    def tiling(by_events: bool) -> Stretches:
        stretches = Stretches.between_events(chunk) if by_events else Stretches.whole_windows(chunk)
        return description.cut(stretches, gaps, [f for f in description.features if not isinstance(f, Delays)])

    for feature in description.features:
        if always_observed and type(feature) is Excitation:
            whole = _of_kernels(feature, chunk)[None]
            found.append(whole if description.repeats else _until_first(feature, chunk, whole))
        elif always_observed and description.repeats and isinstance(feature, Delays):
            found.append(_of_delays(feature, chunk)[None])
        else:
            stretches = tiling(feature.reads_events or not description.repeats)
            # Delays cut each event's time into many pieces, which no other feature needs.
            stretches = feature.cut(stretches) if isinstance(feature, Delays) else stretches
            found.append(_general(feature, stretches, description.at_risk(stretches)))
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
    shares = _integrals(rates, times, since, until)
    if sizes is not None:
        shares[:, : len(sizes)] *= sizes.T
    return (whole / rates).scatter_add_(1, types[rows].expand_as(shares), shares).T


def _of_delays(feature: Delays, chunk: Chunk) -> Tensor:
    """`[source, J]`: the parts of the events' shapes that lie within their windows."""
    times, types, windows, _ = chunk.lately(feature.longest)
    steps = feature.lags[types]
    opens, closes = ((bound[windows] - times)[:, None, None] for bound in (chunk.since, chunk.until))
    areas = (feature.heights[types] * steps.clamp(opens, closes).diff()).sum(2)
    return areas.new_zeros(feature.shape).index_add_(0, types, areas)


def _until_first(feature: Excitation, chunk: Chunk, whole: Tensor) -> Tensor:
    """`[target, source, K]`: the `whole` integrals, less what follows the target's first event in each window.

    That takes only the pairs of an event and a type that share a window, which in cascades are few.
    """
    times, types, windows, d = chunk.times, chunk.types, chunk.windows, chunk.num_types
    keys, by_key = (windows * d + types).sort(stable=True)
    firsts = by_key[first_of_equals(keys)]
    event, place = expand(*(torch.searchsorted(windows[firsts], windows, right=right) for right in (False, True)))
    first = firsts[place]
    window = windows[event]
    barred = chunk.since[window].maximum(times[first])
    after = _integrals(feature.rates[:, None], times[event], barred, chunk.until[window])
    if (sizes := chunk.sizes(feature)) is not None:
        after *= sizes[event].T
    lost = after.new_zeros(d * d, len(after)).index_add_(0, types[first] * d + types[event], after.T)
    left = whole - lost.view(d, d, -1)
    return left.where(left > _CANCELLED * whole, 0)


def _integrals(rates: Tensor, times: Tensor, since: Tensor, until: Tensor) -> Tensor:
    """`[K, n]`: from `since` to `until`, of the exponentials with `rates`, `[K, 1]`, that begin at these `times`."""
    opened = since.maximum(times)
    return decay_integral(rates, (until - opened).minimum(FORGOTTEN / rates)) * decayed(rates, opened - times)
