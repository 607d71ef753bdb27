"""The steps of a process that come in a fixed order, which a model can't tell from the baseline."""

from __future__ import annotations

import torch
from torch import Tensor

from memip_torch.events import Events

_NEARLY_ALL = 0.8  # of the sequences, or of a type's events: real logs hold some cases that were cut or reopened


def earlier_steps(events: Events) -> Tensor:
    """`[target, source]` bool: whether the source is a step of a process that has to come before the target.

    A process has many sequences, and a type that opens them and hardly occurs otherwise, such as "case created". That
    comes before all others. So does a type that comes once in a sequence, before another such type that follows it.
    Every event of the target then has both the baseline and that kernel behind it, and only their sum is known.
    """
    size = events.num_types
    counts = events.counts()
    openings = torch.bincount(events.types[events.times == events.start[events.sequences]], minlength=size)
    opens = (openings >= _NEARLY_ALL * counts.clamp_min(events.num_sequences)) & events.has_many_sequences
    after_opening = ~opens[:, None] & opens
    if not opens.any():
        return after_opening

    cells, cell = (events.sequences * size + events.types).unique(return_inverse=True)
    rows = torch.arange(len(events), device=events.device)
    firsts = torch.empty_like(cells).scatter_reduce_(0, cell, rows, "amin", include_self=False).sort().values
    occurrences = torch.bincount(events.types[firsts], minlength=size)
    comes_once = occurrences >= _NEARLY_ALL * counts.clamp_min(1)
    follows = _orders(events, firsts[comes_once[events.types[firsts]]])
    return after_opening | (follows >= _NEARLY_ALL * occurrences.clamp_min(1)[:, None])


def _orders(events: Events, rows: Tensor) -> Tensor:
    """`[later type, earlier type]`: how many pairs of these `rows` come in that order in one sequence."""
    times, types, sequences = events.times[rows], events.types[rows], events.sequences[rows]
    counts = types.new_zeros(events.num_types, events.num_types)
    earlier = torch.arange(len(rows), device=rows.device)
    apart = 1
    while len(earlier := earlier[earlier + apart < len(rows)]):  # over the rows that are 1, 2, ... apart
        earlier = earlier[sequences[earlier + apart] == sequences[earlier]]
        later = earlier + apart
        counts.index_put_((types[later], types[earlier]), (times[later] > times[earlier]).long(), accumulate=True)
        apart += 1
    return counts
