"""Events of one type that come in tied groups say less than so many independent events would."""

from __future__ import annotations

import torch
from torch import Tensor

from memip_torch.estimation.clock import clock_step
from memip_torch.estimation.objective.design import Design
from memip_torch.events.ties import first_of_equals
from memip_torch.model.links import Link


def tie_dispersion(design: Design, link: Link, x: Tensor) -> Tensor:
    """`[d]`: the variance of the counts in a tick over that of the model at `x`, `[d, P]`; at least 1.

    Influence that acts within one tick of the clock makes more ties than the intensity explains.
    """
    events, pairs = design.events, torch.zeros_like(design.counts)
    if not events.num_ties:
        return pairs + 1
    first = first_of_equals(events.sequences, events.times, events.types).nonzero()[:, 0]
    sizes = first.diff(append=first.new_tensor([len(events)])).double()
    pairs.index_add_(0, events.types[first], sizes * (sizes - 1) * design.scored[first])
    if pairs.any() and (tick := design.protocols.tick or clock_step(events)):
        everyone = list(range(len(x)))
        rates = design.over_statistics(lambda part: part.total(link[part.targets](part.apply(x, everyone))))
        pairs -= tick * design.total(sum(rates, torch.zeros_like(pairs)))
    return 1 + pairs.clamp_min(0) / design.counts.clamp_min(1)
