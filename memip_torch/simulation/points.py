"""Points in time, and the random draws that all samplers share."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from memip_torch._arrays import sorting_order
from memip_torch.errors import InputError

_PROPOSALS_PER_EVENT = 4  # most may be rejected
_SPARE_PROPOSALS = 1000  # or a small limit would leave no slack


class Points(NamedTuple):
    times: Tensor  # [n]
    types: Tensor  # [n]
    sequences: Tensor  # [n]

    def take(self, rows: Tensor | slice) -> Points:
        return Points(*(column[rows] for column in self))

    def in_order(self) -> Points:
        """Sorted by sequence and time."""
        return self.take(order_of(self.sequences, self.times))

    def copies(self, count: int) -> Points:
        """These points of one sequence, in each of `count`."""
        sequences = torch.arange(count, device=self.times.device).repeat_interleave(len(self.times))
        return Points(self.times.repeat(count), self.types.repeat(count), sequences)

    @staticmethod
    def join(parts: list[Points]) -> Points:
        return Points(*(torch.cat(columns) for columns in zip(*parts, strict=True)))


Drawn = tuple[Points, Tensor | None]  # events, and their marks


def in_sequences(parts: list[Drawn]) -> Drawn:
    """Join parts that follow one another in time, and sort them by sequence."""
    points = Points.join([part for part, _ in parts])
    order = order_of(points.sequences)
    marks = [marks for _, marks in parts if marks is not None]
    return points.take(order), torch.cat(marks)[order] if marks else None


def order_of(*keys: Tensor) -> Tensor | slice:
    """What sorts by these `[n]` keys, the first foremost."""
    order = sorting_order(*keys)
    return slice(None) if order is None else order


class LimitReached(Exception):
    """More points were about to be drawn than the caller allows. `early` if their pace showed that beforehand."""

    def __init__(self, early: bool = False) -> None:
        self.early = early


def proposal_limit(events: int) -> int:
    """How many proposals a sampler may hold at once, if it is allowed so many `events`."""
    return _PROPOSALS_PER_EVENT * events + _SPARE_PROPOSALS


def cumulative(masses: Tensor) -> Tensor:
    """The running total of the flattened `masses`, from 0. It never falls, as a GPU's parallel sum may by rounding."""
    return torch.cat([masses.new_zeros(1), masses.flatten().cumsum(0)]).cummax(0).values


def draw(
    table: Tensor, first: Tensor, width: int, weights: Tensor | float, generator: Generator, limit: int
) -> tuple[Tensor, Tensor]:
    """Poisson points in the cells `first:first + width` of a cumulative table of masses, as (owner, cell)."""
    low = table[first]
    mass = table[first + width] - low
    means = mass * weights
    if not means.sum() <= limit:
        raise LimitReached
    owner = torch.repeat_interleave(torch.poisson(means, generator).long())
    cell = torch.searchsorted(table, low[owner] + mass[owner] * uniform(len(owner), generator), right=True) - 1
    return owner, cell.minimum(first[owner] + (width - 1))


def uniform(count: int, generator: Generator) -> Tensor:
    return torch.rand(count, generator=generator, dtype=torch.float64, device=generator.device)


def under(values: Tensor, bounds: Tensor, generator: Generator) -> Tensor:
    """Keep each proposal with probability `values / bounds`."""
    if (values > 1.001 * bounds + 1e-12 * bounds.sum()).any():
        raise InputError(
            "A kernel or baseline has a peak too narrow to be bounded on a grid over this window. "
            "Simulate a shorter window, or give the Process a support."
        )
    return uniform(len(bounds), generator) * bounds < values
