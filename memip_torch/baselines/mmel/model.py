"""MMEL's fitted model."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from memip_torch._arrays import as_floats
from memip_torch.baselines.mmel.lags import bin_of, causes, check_no_repeats, exposure, in_runs
from memip_torch.events import Events
from memip_torch.model.inputs import matched
from memip_torch.simulation.pairs import first_occurrences, history_ranges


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
        for rows in in_runs(last - first + 1 + self.num_types // 8):
            cells = causes(events, self.edges, events.times[rows], first[rows], last[rows])[1]
            sizes = (last - first)[rows]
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
        for rows in in_runs(last - first + 1):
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
