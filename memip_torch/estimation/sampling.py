"""A part of the events that is small enough to try many things on."""

from __future__ import annotations

import torch

from memip_torch.events import Events, sequence_sizes


def sample(events: Events, size: int, seed: int = 0) -> Events:
    """About `size` scored events: random sequences if there are enough, else the first part of each.

    If that would be most of them, it is `events` itself.
    """
    scored = sequence_sizes(events)
    after = scored.cumsum(0)
    if events.scored_from is not None:
        scored = torch.bincount(events.sequences[events.scored()], minlength=events.num_sequences)
    if (share := size / max(int(scored.sum()), 1)) > 0.6:
        return events
    if (count := round(share * events.num_sequences)) >= 25 and events.has_many_sequences:
        order = torch.randperm(events.num_sequences, generator=torch.Generator().manual_seed(seed), device="cpu")
        return events.select(order[:count])
    first_left = (after - scored + (share * scored.double()).long()).clamp(1, len(events) - 1)
    cut = (events.times[first_left - 1] + events.times[first_left]) / 2
    return events.until(torch.where(share * scored >= 1, cut, events.end))
