"""A Hawkes process with arbitrary signed kernels and varying baselines, given as functions."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from memip_torch._arrays import as_floats
from memip_torch.errors import InputError
from memip_torch.events import Events, intervals
from memip_torch.model.memory import numbers_at_once
from memip_torch.simulation.pairs import chunks, expand, history_ranges
from memip_torch.simulation.points import order_of

_GAUSS_NODES = 4  # in each panel of the quadrature


@dataclass(frozen=True, eq=False)
class Process:
    """`lambda_u(t) = max(0, mu_u(t - start) + sum over earlier events j of g_{u, type_j}(t - t_j))`.

    `kernel_function(target, source, lag)` and `baseline_function(target, age)` take int64 types and float64 times
    that broadcast against each other, and work elementwise. Kernels count as zero beyond `support`; give one for long
    sequences, whose cost is otherwise quadratic. `step` is the panel width of the quadrature behind `compensator`.
    """

    num_types: int
    kernel_function: Callable[[Tensor, Tensor, Tensor], Tensor] = field(repr=False)
    baseline_function: Callable[[Tensor, Tensor], Tensor] = field(repr=False)
    support: float = math.inf
    step: float = 0.25
    type_names: list[str] | None = None
    time_unit: str | None = None

    def __post_init__(self) -> None:
        for name in ("num_types", "support", "step"):
            if not getattr(self, name) > 0:
                raise InputError(f"{name} must be positive, got {getattr(self, name)}.")
        if self.type_names is not None and len(self.type_names) != self.num_types:
            raise InputError(f"Got {len(self.type_names)} type_names for {self.num_types} types. Give one for each.")

    def kernel(self, t: Any) -> Tensor:
        """`[target, source, len(t)]`: the kernels at these lags."""
        lags = as_floats(t, "t").reshape(-1)
        types = torch.arange(self.num_types, device=lags.device)
        values = self.kernel_at(types[:, None, None], types[None, :, None], lags)
        return torch.where((lags >= 0) & (lags <= self.support), values, 0.0)

    def kernel_at(self, target: Tensor, source: Tensor, lag: Tensor) -> Tensor:
        """`kernel_function` in float64 and at the full shape, even if it ignores some of its arguments."""
        values = torch.as_tensor(self.kernel_function(target, source, lag), dtype=lag.dtype, device=lag.device)
        return values.expand(np.broadcast_shapes(target.shape, source.shape, lag.shape))

    def baseline(self, t: Any) -> Tensor:
        """`[d, len(t)]`: the baselines at these times since a sequence's start."""
        ages = as_floats(t, "t").reshape(-1)
        types = torch.arange(self.num_types, device=ages.device)
        return self.baseline_function(types[:, None], ages) + ages.new_zeros(len(types), len(ages))

    def intensities(self, events: Events) -> Iterator[tuple[slice, Tensor]]:
        """The intensities just before each event, as (rows, `[n, d]`) pieces of bounded size."""
        return self._intensities_at(events, events.times, events.sequences)

    def compensator(self, events: Events) -> tuple[Tensor, Tensor]:
        """Integrals over the scored windows: `[N]`, of each event's own intensity up to it, and `[S, d]` in all."""
        # Each window is cut at its events, where the intensity jumps, and at the ends of any gaps in observation.
        every = torch.arange(events.num_sequences, device=events.device)
        edges = events.end[:0] if events.gaps is None else events.gaps.flatten()
        owners, within = expand(*(torch.searchsorted(edges, x.contiguous()) for x in (events.start, events.end)))
        every = torch.cat([owners, every])
        sequences = torch.cat([events.sequences, every])
        right = torch.cat([events.times, edges[within], events.end])
        order = torch.arange(len(right), device=events.device)[order_of(sequences, right)]
        sequences, right = sequences[order], right[order]
        opens = sequences.diff(prepend=sequences[:1] - 1) != 0
        since = events.since[sequences]
        right = right.maximum(since)
        left = torch.where(opens, since, right.roll(1))
        panels = ((right - left) / self.step).ceil().long()  # of Gauss-Legendre nodes
        if events.gaps is not None:
            panels = panels * ~intervals.inside(events.gaps, (left + right) / 2)
        nodes, weights = (right.new_tensor(x) for x in np.polynomial.legendre.leggauss(_GAUSS_NODES))
        types = torch.cat([events.types, torch.zeros_like(every)])[order]
        own = torch.zeros_like(right)
        totals = right.new_zeros(events.num_sequences, self.num_types)
        for part in chunks(panels + 1, numbers_at_once(events.device) // (_GAUSS_NODES * (self.num_types + 16))):
            gap, panel = expand(torch.zeros_like(panels[part]), panels[part])
            width = ((right[part] - left[part]) / panels[part])[gap, None]
            times = (left[part][gap, None] + width * (panel[:, None] + (nodes + 1) / 2)).flatten()
            gap = gap.repeat_interleave(_GAUSS_NODES)
            weight = (width * weights / 2).flatten()
            owners = sequences[part]
            areas = right.new_zeros(len(owners), self.num_types)
            for rows, values in self._intensities_at(events, times, owners[gap]):
                areas.index_add_(0, gap[rows], values * weight[rows, None])
            running = areas.cumsum(0)
            first = torch.searchsorted(owners, owners)
            running = running - (running - areas)[first] + totals[owners]
            own[order[part]] = running.gather(1, types[part, None])[:, 0]
            totals.index_add_(0, owners, areas)
        return own[: len(events)], totals

    def log_likelihood(self, events: Events, *, skip_first: bool = False) -> Tensor:
        """The exact log-likelihood, a total. Its integral is by quadrature, which is slow for many types."""
        own = torch.zeros_like(events.times)
        for rows, values in self.intensities(events):
            own[rows] = values.gather(1, events.types[rows, None])[:, 0]
        return own[events.scored(skip_first)].log().sum() - self.compensator(events)[1].sum()

    def _intensities_at(self, events: Events, times: Tensor, sequences: Tensor) -> Iterator[tuple[slice, Tensor]]:
        if events.num_types != self.num_types:
            raise InputError(f"The events have {events.num_types} types, the process {self.num_types}. Pass num_types.")
        first, last = history_ranges(events, times, sequences, self.support)
        targets = torch.arange(self.num_types, device=times.device)[None]
        for rows in chunks(last - first + 1, numbers_at_once(events.device) // (self.num_types + 16)):
            ages = (times[rows] - events.start[sequences[rows]])[:, None]
            z = self.baseline_function(targets, ages) + ages.new_zeros(len(ages), self.num_types)
            query, cause = expand(first[rows], last[rows])
            sources, order = events.types[cause].sort(stable=True)
            lags = (times[rows][query] - events.times[cause])[order, None]
            # One source at a time: the function then looks up d parameters, not one for each pair and target.
            present, counts = sources.unique_consecutive(return_counts=True)
            sizes = counts.tolist()
            for source, at, lag in zip(present, query[order].split(sizes), lags.split(sizes), strict=False):
                z.index_add_(0, at, self.kernel_at(targets, source.view(1, 1), lag))
            yield rows, z.clamp_(min=0)
