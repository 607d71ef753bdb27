"""Runs of rows that lie close together in time."""

from __future__ import annotations

import math
from numbers import Real

import torch
from torch import Tensor

from memip_torch.errors import InputError
from memip_torch.events.clocks import ROUNDING


def snapped_times(times: Tensor, sequences: Tensor, within: float) -> Tensor:
    """`[N]`: for each row, the first time of its run, in which each row is at most `within` after the one before."""
    if isinstance(within, bool) or not isinstance(within, Real) or not 0 <= float(within) < math.inf:
        raise InputError(f"within must be a length of time in the events' unit, 0 or more, got {within!r}.")
    if within == 0:
        return times
    opens = torch.ones_like(sequences, dtype=torch.bool)
    opens[1:] = (times.diff() > within + ROUNDING * times[1:].abs()) | (sequences.diff() != 0)
    return times[opens][opens.cumsum(0) - 1]


def largest_marks(marks: Tensor, groups: Tensor) -> Tensor:
    """`[N, m]`: for each row, the largest of each mark in its group. `groups`, `[N]`, are numbered from 0."""
    places = groups[:, None].expand_as(marks)
    return torch.full_like(marks, -torch.inf).scatter_reduce(0, places, marks, "amax")[groups]


def first_of_equals(*keys: Tensor) -> Tensor:
    """`[N]` bool: the rows that differ from the row before in any of `keys`."""
    first = torch.ones_like(keys[0], dtype=torch.bool)
    first[1:] = torch.stack([key.diff() != 0 for key in keys]).any(0)
    return first
