"""Covariates: outside signals that move the intensity, at once or with a delay."""

from __future__ import annotations

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from memip_torch.events import StepSignal
from memip_torch.model.basis import decayed
from memip_torch.model.features.base import Feature
from memip_torch.model.history.scan import linear_scan
from memip_torch.model.history.stretches import Stretches

_unfelt: WeakKeyDictionary[StepSignal, tuple[Tensor, Tensor]] = WeakKeyDictionary()  # the last rates, and the result


@dataclass(frozen=True, eq=False)
class Covariates(Feature):
    """Adds `weight * (value - centre) / spread`: the whole effect of a value that has held for long."""

    names: tuple[str, ...]
    centres: Tensor  # [c]
    spreads: Tensor  # [c]

    name = "covariates"
    reads_events = False

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.names), 1

    def states(self, stretches: Stretches) -> Tensor:
        values = [signal.values[rows, column] for signal, column, rows in _looked_up(self.names, stretches)]
        return ((torch.stack(values, 1) - self.centres) / self.spreads)[:, None]

    def cut(self, stretches: Stretches) -> Stretches:
        for signal in stretches.past.covariates:
            sequences = stretches.past.sequence_numbers[stretches.windows]
            first, last = (
                signal.rows_at(time.detach(), sequences) + 1
                for time in (stretches.begin, stretches.begin + stretches.length)
            )
            stretches = stretches.cut_between(signal.times, first, last, stretches.begin)
        return stretches

    def background(self, moments: Stretches, weights: Tensor) -> None:
        """A baseline is given for covariates at their centres."""


@dataclass(frozen=True, eq=False)
class CovariateDelays(Feature):
    """Adds `weight * (value filtered at a rate - value) / spread`: the part of a change that has not been felt yet.

    It fades at that rate after each step, so the total effect stays that of `Covariates`, which has to be there too.
    """

    names: tuple[str, ...]
    spreads: Tensor  # [c]
    rates: Tensor  # [K]

    name = "covariate_delays"
    reads_events = False

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.names), len(self.rates)

    def exponents(self) -> Tensor:
        return self.rates

    def clock(self, stretches: Stretches) -> Tensor:
        return torch.zeros_like(stretches.begin)

    def states(self, stretches: Stretches) -> Tensor:
        parts = []
        for signal, column, rows in _looked_up(self.names, stretches):
            since_step = (stretches.begin - signal.times[rows]).clamp_min(0)
            parts.append(self._after_steps(signal)[rows, :, column] * decayed(self.rates, since_step[:, None]))
        return torch.stack(parts, 2) / self.spreads

    def background(self, moments: Stretches, weights: Tensor) -> None:
        """A baseline is given for covariates that hold still."""

    def _after_steps(self, signal: StepSignal) -> Tensor:
        """`[steps, K, c]`: the filtered values less the values, just after each step. The first has always held."""
        if signal in _unfelt and _unfelt[signal][0] is self.rates:
            return _unfelt[signal][1]
        sequences = torch.zeros_like(signal.times) if signal.sequences is None else signal.sequences
        follows = (sequences.diff(prepend=sequences[:1] - 1) == 0)[:, None]
        gaps = signal.times.diff(prepend=signal.times[:1]).clamp_min(0)
        jumps = signal.values.diff(dim=0, prepend=signal.values[:1]) * follows
        decay = decayed(self.rates, gaps[:, None]) * follows
        unfelt = linear_scan(decay[..., None], -jumps[:, None].expand(-1, len(self.rates), -1).contiguous())
        if not unfelt.requires_grad:
            _unfelt[signal] = self.rates, unfelt
        return unfelt


def _looked_up(names: tuple[str, ...], stretches: Stretches) -> list[tuple[StepSignal, int, Tensor]]:
    """For each name: its signal, its column there, and the signal's row on each stretch."""
    sequences = stretches.past.sequence_numbers[stretches.windows]
    found: dict[str, tuple[StepSignal, int, Tensor]] = {}
    for signal in stretches.past.covariates:
        if wanted := set(signal.names) & set(names):
            rows = signal.rows_at(stretches.middle, sequences)
            found |= {name: (signal, signal.names.index(name), rows) for name in wanted}
    return [found[name] for name in names]
