"""All that a simulation of a layer is given: the model, the past that it continues, and the world around it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import torch
from torch import Generator, Tensor

from memip_torch._arrays import as_columns, as_floats
from memip_torch.errors import InputError
from memip_torch.events import Events, StepSignal
from memip_torch.model.description import Description
from memip_torch.model.features.base import Feature
from memip_torch.model.features.marks import Marks
from memip_torch.model.history.table import StateTable
from memip_torch.model.state import empty_table

Sampler = Literal["clusters", "sweeps", "steps", "ogata"]


@dataclass(frozen=True)
class MarkSource:
    """Marks for simulated events. They are drawn independently of the past."""

    names: list[str]
    draw: Callable[[Tensor, Generator], Tensor]  # from the events' types, [n], to their marks, [n, m]


@dataclass(frozen=True, eq=False)
class Scene:
    """Each simulated sequence continues `history` from the end of its window to `end`."""

    description: Description
    weights: list[Tensor]  # [d, rows, width] for each feature
    history: Events  # one sequence, which may be empty
    end: float
    gaps: Tensor | None = None  # [G, 2]: no event comes in these
    covariates: tuple[StepSignal, ...] = ()  # shared, or numbered as the simulated sequences are
    marks: MarkSource | None = None
    factors: Tensor | None = None  # [S, d], at most 1: on the whole intensity of each simulated sequence and type
    most_events: float = math.inf  # at which a simulated sequence is cut short
    sampler: Sampler | None = None  # by default the quickest that serves the model

    def __post_init__(self) -> None:
        if not all(part.isfinite().all() for part in self.weights):
            raise InputError("The model's X or other weights are not finite. Fit it again, or set its entries.")
        if (origin := self.description.baseline.origin) is not None and self.start < origin:
            raise InputError(f"start={self.start} is before the layer's origin={origin}. Start at the origin or later.")

    @cached_property
    def start(self) -> float:
        return float(self.history.end[0])

    @cached_property
    def state(self) -> StateTable:
        """The Markov state of the history."""
        past = self.history
        empty = empty_table(self.description, past.start, self.covariates)
        return empty.after(past.times, past.types, past.sequences, past.marks)

    def weights_of(self, kind: type[Feature]) -> Tensor | None:
        """`[d, rows, width]`, if the model has a feature of this kind."""
        feature = self.description.find(kind)
        return None if feature is None else self.weights[self.description.features.index(feature)]

    def factors_of(self, sequences: Tensor) -> Tensor:
        """`[n, d]`, or `[n, 1]` of ones: the factors in these simulated sequences."""
        return self.history.end.new_ones(len(sequences), 1) if self.factors is None else self.factors[sequences]

    def draw_marks(self, types: Tensor, generator: Generator) -> Tensor | None:
        """`[n, m]` for events of these types; None if there are no marks or no events."""
        return self.marks.draw(types, generator) if self.marks and len(types) else None

    def states(self, sequences: Tensor) -> StateTable:
        """The history's state, once for each of these simulated sequences."""
        return replace(self.state.select(torch.zeros_like(sequences)), sequence_numbers=sequences)


def with_signals(events: Events, covariates: Any) -> Events:
    """`events` with the `covariates` that `simulate` takes: those of other events, or a dict by name.

    Each entry is a number, one number for each sequence, or a tuple `(times, values)` of steps.
    """
    if covariates is None:
        return events
    if isinstance(covariates, Events):
        source = covariates.in_unit(events.time_unit) if events.time_unit and covariates.time_unit else covariates
        for signal in source.covariates:
            own = signal.sequences if source.num_sequences > 1 else None
            if own is not None and source.num_sequences != events.num_sequences:
                raise InputError(
                    f"The covariate {signal.names[0]!r} is given for {source.num_sequences:,} sequences, not for "
                    f"{events.num_sequences:,}. Draw as many, or pass one with events.select."
                )
            events = events.with_covariates(signal.times, signal.values, own, signal.names)
        return events
    if not isinstance(covariates, Mapping):
        raise InputError("covariates must be Events that carry them, or a dict: {name: number or (times, values)}.")
    for name, given in covariates.items():
        if isinstance(given, tuple) and len(given) == 2 and hasattr(given[0], "__len__"):
            events = events.with_covariates(given[0], {name: given[1]})
        elif (values := as_floats(given, f"The covariate {name!r}")).numel() == 1:
            events = events.with_covariates(events.start.min()[None], {name: values.flatten()})
        else:
            events = events.with_constants({name: values})
    return events


def mark_source(given: Any, feature: Marks | None, device: torch.device) -> MarkSource | None:
    """From the user's function of `(types, generator)` or sample of marks, or else from those that the model saw."""
    if given is None:
        return None if feature is None else _resampled(list(feature.names), feature.seen, seen_shares(feature))
    if not callable(given):
        column = next(iter(given.values()), ()) if isinstance(given, dict) else given
        if isinstance(column, str) or not hasattr(column, "__len__") or not len(column):
            raise InputError("marks must be a function of (types, generator), or a sample of marks to draw from.")
        sample, names = _in_order(given, len(column), feature, device)
        return _resampled(names, sample, torch.ones_like(sample[:, 0]))

    def columns(types: Tensor, generator: Generator) -> tuple[Tensor, list[str]]:
        return _in_order(given(types, generator), len(types), feature, device)

    names = columns(torch.zeros(1, dtype=torch.int64, device=device), Generator(device))[1]
    return MarkSource(names, lambda types, generator: columns(types, generator)[0])


def seen_shares(feature: Marks) -> Tensor:
    """`[sample]`: how often to draw each of the marks that a model kept.

    They include the largest mark of all the training events, which is rarer than the others and may outweigh them all.
    It gets the share at which the sizes average zero, as they did in training.
    """
    sizes = feature.sizes(feature.seen)[:, :: feature.order]
    shares = torch.ones_like(sizes[:, 0])
    for column in sizes.T[sizes.amax(0).argsort(descending=True)]:
        top = column.argmax()
        if shares[top] == 1 and column[top] > 0:
            shares[top] = (1 - shares @ column / column[top]).clamp(0, 1)
    return shares


def _resampled(names: list[str], sample: Tensor, shares: Tensor) -> MarkSource:
    def draw(types: Tensor, generator: Generator) -> Tensor:
        return sample[torch.multinomial(shares, max(len(types), 1), True, generator=generator)[: len(types)]]

    return MarkSource(names, draw)


def _in_order(values: Any, count: int, feature: Marks | None, device: torch.device) -> tuple[Tensor, list[str]]:
    """`[count, m]` marks and their names: the model's, in its order, if it has any."""
    table, names = as_columns(values, "mark", count, "event", device)
    if feature is None:
        return table, names
    wanted = list(feature.names)
    if set(wanted) <= set(names):
        return table[:, [names.index(name) for name in wanted]], wanted
    if len(names) != len(wanted) or isinstance(values, dict):
        raise InputError(f"The model uses the marks {wanted}, and marks= gives {names}. Give one column for each.")
    return table, wanted
