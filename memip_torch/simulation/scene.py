"""All that a simulation of a layer is given: the model, the past that it continues, and the world around it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from memip_torch._arrays import as_floats
from memip_torch.errors import InputError
from memip_torch.events import Events, StepSignal
from memip_torch.model.description import Description
from memip_torch.model.history.table import StateTable
from memip_torch.model.state import empty_table
from memip_torch.simulation.marks import MarkSource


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
    most_steps: float = math.inf  # events at which a sequence that may run away is cut short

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

    def factors_of(self, sequences: Tensor) -> Tensor:
        """`[n, d]`, or `[n, 1]` of ones: the factors in these simulated sequences."""
        return self.history.end.new_ones(len(sequences), 1) if self.factors is None else self.factors[sequences]

    def states(self, sequences: Tensor) -> StateTable:
        """That state, once for each of these simulated sequences."""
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
