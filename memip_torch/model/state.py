"""The Markov state: all that the past of a sequence means for its future."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from memip_torch._arrays import as_floats
from memip_torch.errors import InputError
from memip_torch.events import Events
from memip_torch.model.basis import Basis, decayed
from memip_torch.model.links import Link


@dataclass(eq=False, repr=False)
class MarkovState:
    """The state of `S` sequences, from `HawkesExpBasis.state`. Its size and cost don't grow with the history.

    It keeps the parameters that the layer had when it was made.
    """

    decayed: Tensor  # [S, source, K]: the sum of exp(-r_k * (time - t_j)) over the source's events up to `time`
    counts: Tensor  # [S, d]: the events so far
    time: Tensor  # [S]
    start: Tensor  # [S]
    _now: Tensor  # [S, d]: how many events lie exactly at `time`. They don't act until it has passed.
    _type_names: list[str]
    _basis: Basis
    _link: Link
    _baselines: Tensor  # [F, d]
    _kernels: Tensor  # [source, K, target]
    _repeats: bool

    def __repr__(self) -> str:
        return f"MarkovState({len(self.time):,} sequences, {len(self._type_names):,} types)"

    @property
    def seen(self) -> Tensor:
        """`[S, d]` bool: the types that have occurred."""
        return self.counts > 0

    def update(self, times: Any, types: Any = None, sequences: Any = None) -> MarkovState:
        """Take in one new event or several, none earlier than its sequence's `time`. Types are indices or names."""
        times = torch.atleast_1d(as_floats(times, "times")).detach().to(self.time.device)
        types, sequences = (_as_list(x) for x in (types, sequences))
        count, names = len(self.time), self._type_names
        try:
            new = Events.from_arrays(times, types, sequences, self.time, None, None, count, type_names=names)
        except InputError as error:
            raise InputError(f"The state moves forwards only, over known types and sequences. {error}") from None
        self.advance(new)
        return self

    def advance(self, events: Events) -> None:
        """Move to the ends of the windows of `events`, which continue these sequences."""
        end, rates = events.end.detach(), self._basis.rates
        self.decayed = self.decayed * decayed(rates, (end - self.time)[:, None, None])
        self._now = self._now * (end == self.time)[:, None]
        self.time = end.clone()
        for rows in torch.arange(len(events), device=end.device).split(1 << 18):
            cells = events.sequences[rows], events.types[rows]
            ages = end[cells[0]] - events.times[rows].detach()
            self.decayed.index_put_(cells, decayed(rates, ages[:, None]), accumulate=True)
            self.counts.index_put_(cells, torch.ones_like(rows), accumulate=True)
            self._now.index_put_(cells, (ages == 0).long(), accumulate=True)

    def intensity(self, time: Any) -> Tensor:
        """`[S, d]`: the intensities at `time` (a scalar or `[S]`, from the state's own on) if no event comes before."""
        time = as_floats(time, "time").to(self.time.device)
        if time.numel() not in (1, len(self.time)) or not (time.isfinite() & (time >= self.time)).all():
            raise InputError(
                "time must be a scalar or one per sequence, and not before the state's own time. "
                "For the past use layer.intensity(events, times)."
            )
        time = time.flatten().expand_as(self.time)
        waiting = self._now * (time == self.time)[:, None]
        left = (self.decayed - waiting[..., None]) * decayed(self._basis.rates, (time - self.time)[:, None, None])
        origin = self.start if self._basis.origin is None else self._basis.origin
        z = self._basis.baselines(time - origin, time) @ self._baselines + left.flatten(1) @ self._kernels.flatten(0, 1)
        return self._link(z) if self._repeats else self._link(z).masked_fill(self.counts > waiting, 0)


def _as_list(values: Any) -> Any:
    if isinstance(values, Tensor):
        return torch.atleast_1d(values)
    return [values] if isinstance(values, str) or not (values is None or hasattr(values, "__len__")) else values
