"""Correlograms: for each pair of types, how often the target follows or precedes the source at each lag."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import conv1d, pad

from memip_torch.errors import InputError
from memip_torch.estimation.clock import clock_step
from memip_torch.events import Events
from memip_torch.events.ties import first_of_equals
from memip_torch.model.memory import require_memory

_BINS = 20  # up to max_lag, if the clock is fine enough
_REACH = 5  # times max_lag, on either side, from which the slow background is estimated
_WORK_PER_PAIR = 100  # in the units of max_work
_COPIES = 5  # of the correlograms that the tests hold at once


@dataclass(frozen=True, eq=False)
class Correlograms:
    """There are `L` bins on either side of lag 0, and the first `quick` of the positive ones are within `max_lag`."""

    counts: Tensor  # [target, source, 2 L]
    totals: Tensor  # [d]: the events of each type
    tied: Tensor  # [target, source]: the pairs at lag 0, which are in no bin
    quick: int
    ticks_per_bin: float  # infinite unless the clock is coarse

    @classmethod
    def of(cls, events: Events, max_lag: float, max_work: float) -> Correlograms:
        width = max_lag / _BINS
        quick, shift = _BINS, 0.0
        per_bin = math.inf
        if (tick := clock_step(events)) is not None:  # each bin has to hold equally many ticks
            if (ticks := math.floor(max_lag / tick + 0.01)) < 1:
                raise InputError(f"max_lag={max_lag:g} is shorter than the step of the times, {tick:.3g}. Raise it.")
            per_bin = max(round(ticks / _BINS), 1)
            width = per_bin * tick
            quick = int(ticks // per_bin)
            shift = tick / 2
        size = events.num_types
        bins = _REACH * quick
        rows = first_of_equals(events.sequences, events.times, events.types).nonzero()[:, 0]
        times, types, sequences = events.times[rows], events.types[rows], events.sequences[rows]
        repeats = rows.diff(append=rows.new_tensor([len(events)])).to(times)  # the tied events that each row stands for
        require_memory(8 * _COPIES * size**2 * 2 * bins, times.device, f"Testing {size:,} types with max_lag")
        counts = times.new_zeros(size * size * bins)
        work = 0
        tied = times.new_zeros(size * size).index_add_(0, types * (size + 1), repeats * (repeats - 1) / 2)
        earlier = torch.arange(len(times) - 1, device=times.device)
        apart = 1
        while len(earlier):  # over the pairs of rows that are 1, 2, ... rows apart
            if (work := work + _WORK_PER_PAIR * len(earlier)) > max_work:
                raise InputError(f"Too many pairs of events lie near max_lag={max_lag:g}. Lower it, or raise max_work.")
            later = earlier + apart
            lags = (times[later] - times[earlier] - shift) / width
            near = (lags < bins) & (sequences[later] == sequences[earlier])
            pairs = types[later] * size + types[earlier]
            weights = repeats[later] * repeats[earlier]
            is_later = near & (lags > 0)
            counts.index_add_(0, (pairs * bins + lags.long())[is_later], weights[is_later])
            tied.index_add_(0, pairs, weights * (near & ~is_later))
            earlier = earlier[near & (later < len(times) - 1)]
            apart = apart + 1
        forward = counts.view(size, size, bins)
        tied = tied.view(size, size)
        counts = torch.cat([forward.transpose(0, 1).flip(2), forward], 2)
        return cls(counts, events.counts().double(), tied + tied.T, quick, per_bin)

    @property
    def fano_factors(self) -> Tensor:
        """`[d]`: the variance of a type's count in a tick over its mean, from the ties that chance does not explain."""
        by_chance = self._beyond_quick / self.ticks_per_bin
        return 1 + (self.tied.diagonal() - by_chance).clamp_min(0) / self.totals.clamp_min(1)

    @property
    def _beyond_quick(self) -> Tensor:
        """`[d]`: the mean bin of each type's correlogram with itself, from once to twice `max_lag`."""
        return self.counts.diagonal()[self.zero + self.quick : self.zero + 2 * self.quick].mean(0)

    @property
    def zero(self) -> int:
        """`L`: the first bin of the positive lags."""
        return self.counts.shape[2] // 2

    def burstiness(self, widths: Tensor) -> Tensor:
        """`[d, n]`: a further factor on the variance of a count over so many bins, `[n]`, since events bunch."""
        excess = (self.counts.diagonal()[self.zero : self.zero + self.quick] - self._beyond_quick).T
        lags = torch.arange(self.quick).to(excess)[:, None] + 0.5
        companions = 2 * excess @ (1 - lags / widths).clamp_min(0) / self.totals[:, None].clamp_min(1)
        return 1 + companions.clamp_min(0) / self.fano_factors[:, None]

    def relayed(self, sources: Tensor, kernels: Tensor) -> Tensor:
        """`[a, source, 2 L]`: what edges from these `sources`, `[a]`, add to their targets' correlograms with any type.

        `kernels`, `[a, quick]`, are the events that one source event adds in each bin. The edge's own bump is left out.
        """
        counts = self.counts[sources]
        zero = self.zero
        spread = pad(kernels, (1, 0))
        if self.ticks_per_bin == 1:  # lags add up exactly, and lag 0 has a place among them
            counts = torch.cat([counts[..., :zero], self.tied[sources, :, None], counts[..., zero:]], 2)
        else:  # two lags that each lie anywhere in their bins add up to one that lies in either of two bins
            spread = (spread + pad(kernels, (0, 1))) / 2
        padded = pad(counts.transpose(0, 1), (self.quick, 0), mode="replicate")
        added = conv1d(padded, spread.flip(1)[:, None], groups=len(sources)).transpose(0, 1)
        return torch.cat([added[..., :zero], added[..., -zero:]], 2)
