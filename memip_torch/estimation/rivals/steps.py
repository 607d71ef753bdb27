"""Process logs: sequences that pass through steps, each about once, and so have no rate that could be high or low."""

from __future__ import annotations

from memip_torch.events import Events

# Unequal levels make a type recur within a sequence more often than by chance. Sequences that were all cut to one
# count fall a little below chance, and process logs, even with rework, to a fraction of it.
_SELDOM = 0.5


def are_steps(events: Events) -> bool:
    """Whether types recur within a sequence far less often than in a Poisson process on the same windows."""
    scored = events.scored()
    lengths = events.observed_time()
    if events.num_sequences < 2 or not lengths.sum() > 0:
        return False
    counts = (events.sequences * events.num_types + events.types)[scored].unique(return_counts=True)[1].double()
    totals = events.types[scored].bincount().double()
    by_chance = (totals @ (totals - 1)) * (lengths / lengths.sum()).square().sum()
    return bool(counts @ (counts - 1) < _SELDOM * by_chance)
