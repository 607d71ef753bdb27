"""The model that MMEL fits, and the statistics of events that its likelihood needs."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from memip_torch._arrays import as_floats
from memip_torch.errors import InputError
from memip_torch.events import Events, intervals
from memip_torch.model.inputs import matched
from memip_torch.simulation.pairs import chunks, expand, first_occurrences, history_ranges

_CHUNK = 2**19


@dataclass(frozen=True, eq=False)
class MMEL:
    """Constant baselines, and kernels `g_uv = sum_m amplitudes[u, v, m] * shapes[m]` of non-negative steps."""

    levels: Tensor = field(repr=False)  # [d]
    amplitudes: Tensor = field(repr=False)  # [target, source, M]
    shapes: Tensor = field(repr=False)  # [M, B]: heights on the bins
    edges: Tensor = field(repr=False)  # [B + 1]: the bins of lag, from 0 to the support
    type_names: list[str] = field(repr=False)
    time_unit: str | None = None
    repeats: bool = True
    settings: dict[str, float] = field(default_factory=dict)  # the keywords of fit_mmel that give this model
    objective: list[float] = field(default_factory=list, repr=False)  # the penalised loss of each iterate
    trials: list[dict[str, float]] = field(default_factory=list, repr=False)  # settings tried, with validation scores

    @property
    def num_types(self) -> int:
        return len(self.levels)

    def kernel(self, t: Any) -> Tensor:
        """`[target, source, len(t)]`: the kernels at these lags."""
        lags = as_floats(t, "t").reshape(-1).to(self.edges.device)
        inside = (lags >= 0) & (lags <= self.edges[-1])
        return self.amplitudes @ (self.shapes[:, bin_of(self.edges, lags)] * inside)

    def baseline(self, t: Any) -> Tensor:
        """`[d, len(t)]`: the baselines, which are constant."""
        return self.levels[:, None].repeat(1, as_floats(t, "t").numel())

    def intensities(self, events: Events) -> Iterator[tuple[slice, Tensor]]:
        """The intensities just before each event, as (rows, `[n, d]`) pieces of bounded size."""
        events = self._checked(events)
        table = (self.amplitudes @ self.shapes).permute(1, 2, 0).flatten(0, 1).contiguous()  # [(source, bin), target]
        first, last = history_ranges(events, events.times, events.sequences, float(self.edges[-1]))
        for rows in chunks(last - first + 1 + self.num_types // 8, _CHUNK):
            cells, sizes = (
                causes(events, self.edges, events.times[rows], first[rows], last[rows])[1],
                (last - first)[rows],
            )
            values = torch.nn.functional.embedding_bag(cells, table, sizes.cumsum(0) - sizes, mode="sum") + self.levels
            if not self.repeats:
                values *= first_occurrences(events, rows) >= events.times[rows, None]
            yield rows, values

    def log_likelihood(self, events: Events, *, skip_first: bool = False) -> Tensor:
        """The exact log-likelihood, a total."""
        events = self._checked(events)
        table = (self.amplitudes @ self.shapes).flatten(1)
        own = self.levels[events.types]
        first, last = history_ranges(events, events.times, events.sequences, float(self.edges[-1]))
        for rows in chunks(last - first + 1, _CHUNK):
            event, cells = causes(events, self.edges, events.times[rows], first[rows], last[rows])
            own[rows].index_add_(0, event, table[events.types[rows][event], cells])
        observed, exposed = exposure(events, self.edges, self.repeats)
        integral = self.levels @ observed + (self.amplitudes * (exposed @ self.shapes.T)).sum()
        return own[events.scored(skip_first)].log().sum() - integral

    def _checked(self, events: Events) -> Events:
        events = matched(events, self.type_names, self.time_unit).to(self.edges.device)
        if not self.repeats:
            check_no_repeats(events)
        return events


def check_no_repeats(events: Events) -> None:
    keys, counts = (events.sequences * events.num_types + events.types).unique(return_counts=True)
    if (counts > 1).any():
        sequence, kind = divmod(int(keys[counts > 1][0]), events.num_types)
        raise InputError(
            f"The type {events.type_names[kind]!r} occurs more than once in sequence {sequence}, which repeats=False "
            "rules out. Fit with repeats=True, or keep each type's first event only."
        )


def bin_of(edges: Tensor, lags: Tensor) -> Tensor:
    return torch.bucketize(lags, edges[1:-1], right=True)


def causes(events: Events, edges: Tensor, times: Tensor, first: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
    """For each of `[n]` times and each event in its range `first:last`: which time, and `source * B + bin of lag`."""
    owner, cause = expand(first, last)
    return owner, events.types[cause] * (len(edges) - 1) + bin_of(edges, times[owner] - events.times[cause])


def exposure(events: Events, edges: Tensor, repeats: bool) -> tuple[Tensor, Tensor]:
    """The scored time `[d]` in which each type could occur, and `[d or 1, source, B]` that time at each bin of lag."""
    d, bins = events.num_types, len(edges) - 1
    gaps = edges.new_zeros(0, 2) if events.gaps is None else events.gaps
    opens, closes = events.since[events.sequences], events.end[events.sequences]

    def tally(totals: Tensor, keys: Tensor, begin: Tensor, end: Tensor) -> None:
        """The lags from `begin` to `end`: `totals[0]` counts where they stop, `totals[1]` how far into a bin."""
        for sign, lags in ((1.0, end), (-1.0, begin)):
            lags = lags.clamp(0, float(edges[-1]))
            index = bin_of(edges, lags)
            totals[0].index_add_(0, keys * bins + index, torch.ones_like(lags), alpha=sign)
            totals[1].index_add_(0, keys * bins + index, lags - edges[index], alpha=sign)

    def add(totals: Tensor, keys: Tensor, sources: Tensor, begin: Tensor, end: Tensor) -> None:
        """Tally the times from `begin` to `end` as lags after the `sources`' times, and take the gaps back out."""
        tally(totals, keys, begin - sources, end - sources)
        first = torch.searchsorted(gaps[:, 1].contiguous(), begin.maximum(sources), right=True)
        last = torch.searchsorted(gaps[:, 0].contiguous(), end.minimum(sources + edges[-1])).maximum(first)
        for rows in chunks(last - first, _CHUNK):
            owner, gap = expand(first[rows], last[rows])
            owner = owner + rows.start
            low, high = gaps[gap].T.clamp(begin[owner], end[owner]) - sources[owner]
            tally(totals, keys[owner], high, low)

    def lengths(totals: Tensor) -> Tensor:
        stops, partial = totals.view(2, -1, d, bins)
        return (stops.sum(-1, keepdim=True) - stops.cumsum(-1)) * edges.diff() + partial

    totals = edges.new_zeros(2, d * bins)
    add(totals, events.types, events.times, opens, closes)
    observed = events.observed_time().sum().repeat(d)
    exposed = lengths(totals)
    if repeats:
        return observed, exposed
    # Once a type has occurred, the rest of the window is no exposure for it, to any source.
    barred = events.times.maximum(opens)
    first, last = history_ranges(events, torch.full_like(barred, math.inf), events.sequences)
    totals = edges.new_zeros(2, d * d * bins)
    for rows in chunks(last - first, _CHUNK):
        target, source = expand(first[rows], last[rows])
        keys = events.types[rows][target] * d + events.types[source]
        add(totals, keys, events.times[source], barred[rows][target], closes[rows][target])
    lost = closes - barred - intervals.covered(gaps, barred, closes)
    return observed.index_add(0, events.types, -lost).clamp(min=0), (exposed - lengths(totals)).clamp(min=0)
