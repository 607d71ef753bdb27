"""The Markov state: all that the past of a sequence means for its future."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from memip_torch._arrays import as_floats
from memip_torch.errors import InputError
from memip_torch.events import Events, StepSignal
from memip_torch.model.basis import decayed
from memip_torch.model.description import Description
from memip_torch.model.features.delays import Delays
from memip_torch.model.history.table import StateTable
from memip_torch.model.likelihood import Intensities


@dataclass(eq=False, repr=False)
class MarkovState:
    """The state of `S` sequences, from `HawkesExpBasis.state`. Its size and cost don't grow with the history.

    It keeps the parameters that the layer had when it was made. Under sharp delays it also keeps the events that are
    within the longest of them.
    """

    time: Tensor  # [S]
    start: Tensor  # [S]
    _description: Description
    _weights: Sequence[Tensor]
    _latest: Events  # those at each sequence's last instant. They don't act until it has passed.
    _before: StateTable  # without them
    _after: StateTable  # with them

    @classmethod
    def of(cls, description: Description, weights: Sequence[Tensor], events: Events) -> MarkovState:
        """At the ends of the windows of `events`."""
        start = events.start.detach()
        empty = empty_table(description, start, events.covariates)
        state = cls(start, start, description, weights, events._rows(events.types[:0]), empty, empty)
        state.advance(events)
        return state

    def __repr__(self) -> str:
        return f"MarkovState({len(self.time):,} sequences, {self._latest.num_types:,} types)"

    @property
    def decayed(self) -> Tensor:
        """`[S, source, K]`: the sum of `exp(-r_k * (time - t_j))` over the source's events up to `time`."""
        excitation = self._description.summed[-1]
        table = self._after
        return table.sums(excitation)[1:].mT * decayed(
            excitation.rates, (self.time - table.row_times[1:])[:, None, None]
        )

    @property
    def counts(self) -> Tensor:
        """`[S, d]`: the events so far."""
        return self._after.counts[1:]

    @property
    def seen(self) -> Tensor:
        """`[S, d]` bool: the types that have occurred."""
        return self.counts > 0

    def update(self, times: Any, types: Any = None, sequences: Any = None, *, marks: Any = None) -> MarkovState:
        """Take in one new event or several, none earlier than its sequence's `time`. Types are indices or names."""
        times = torch.atleast_1d(as_floats(times, "times")).detach().to(self.time.device)
        types, sequences = (_as_list(x) for x in (types, sequences))
        marks = {name: _as_list(x) for name, x in marks.items()} if isinstance(marks, dict) else _as_list(marks)
        count = len(self.time)
        names = self._latest.type_names
        try:
            new = Events.from_arrays(
                times, types, sequences, self.time, None, None, count, type_names=names, marks=marks
            )
        except InputError as error:
            raise InputError(f"The state moves forwards only, over known types and sequences. {error}") from None
        self.advance(self._description.checked(replace(new, covariates=self._after.covariates)))
        return self

    def set_covariates(self, values: dict[str, Any]) -> MarkovState:
        """From each sequence's `time` on, the covariates of these names have these values: a number, or `[S]`."""
        signals = list(self._after.covariates)
        for name in values.keys() - {name for signal in signals for name in signal.names}:
            raise InputError(f"There is no covariate {name!r}. Use those of the events that the state was made from.")
        for place, signal in enumerate(signals):
            if values.keys() & set(signal.names):
                signals[place] = signal.stepped(self.time, values)
        self._before, self._after = (replace(x, covariates=tuple(signals)) for x in (self._before, self._after))
        return self

    def advance(self, events: Events) -> None:
        """Move to the ends of the windows of `events`, which continue these sequences."""
        old = self._latest
        self.time = events.end.detach().clone()
        marked = old.marks is not None and events.marks is not None and old.mark_names == events.mark_names
        names = ["times", "types", "sequences", *["marks"] * marked]
        both: dict[str, Any] = {name: torch.cat([getattr(old, name), getattr(events, name).detach()]) for name in names}
        both.setdefault("marks", None)
        events = self._description.recording.applied(replace(events, **both)._sorted())
        last = self.start.scatter_reduce(0, events.sequences, events.times, "amax")
        latest = events.times == last[events.sequences]
        earlier, self._latest = events._rows(~latest), events._rows(latest)
        self._before = self._before.after(earlier.times, earlier.types, earlier.sequences, earlier.marks)
        self._after = self._before.after(*(getattr(self._latest, name) for name in (*names[:3], "marks")))

    def intensity(self, time: Any) -> Tensor:
        """`[S, d]`: the intensities at `time` (a scalar or `[S]`, from the state's own on) if no event comes before."""
        time = as_floats(time, "time").to(self.time.device)
        if time.numel() not in (1, len(self.time)) or not (time.isfinite() & (time >= self.time)).all():
            raise InputError(
                "time must be a scalar or one per sequence, and not before the state's own time. "
                "For the past use layer.intensity(events, times)."
            )
        time = time.flatten().expand_as(self.time)
        rates = Intensities(self._description, self._weights, self._after).at(self._after.ahead(time))
        if (tied := time == self._after.row_times[1:]).any():
            before = Intensities(self._description, self._weights, self._before).at(self._before.ahead(time))
            rates = torch.where(tied[:, None], before, rates)
        return rates


def empty_table(description: Description, start: Tensor, covariates: tuple[StepSignal, ...]) -> StateTable:
    """For sequences that begin at `start`, `[S]`: a table that will keep all that the model asks of their past."""
    span = 0.0 if (delays := description.find(Delays)) is None else delays.longest
    return StateTable.empty(description.summed, description.num_types, start, covariates, span)


def _as_list(values: Any) -> Any:
    if isinstance(values, Tensor):
        return torch.atleast_1d(values)
    return [values] if isinstance(values, str) or not (values is None or hasattr(values, "__len__")) else values
