"""Fisher's information under any link: the curvature that a prior is learned with."""

from __future__ import annotations

from itertools import chain

from torch import Tensor

from memip_torch.estimation.objective.curvature import Points, whole_hessians
from memip_torch.estimation.objective.curvature_sample import CurvatureSample, sample_curvature
from memip_torch.estimation.objective.design import Design
from memip_torch.estimation.objective.nodes import Nodes
from memip_torch.estimation.objective.objective import Objective
from memip_torch.estimation.objective.sampled import node_count, over_nodes
from memip_torch.model.links import Link
from memip_torch.model.statistics.base import Statistics

_LARGE = 300_000  # events
_FEWEST_NODES, _MOST_NODES = 10, 40  # for each parameter of a target; between them, as many as it has events


class FisherScoring(Objective):
    """An objective whose Hessians are Fisher's information, which is cheaper than a curved integral's own."""

    def likelihood_hessian(self, x: Tensor, active: Tensor) -> Tensor:
        return fisher_information(self.design, self.link, x, self.sample)[active]


def sample_if_large(design: Design) -> CurvatureSample | None:
    """A last resort: an even sample misses the few events of low intensity that carry much of the information."""
    return sample_curvature(design) if design.counts.sum() > _LARGE else None


def fisher_information(design: Design, link: Link, x: Tensor, sample: CurvatureSample | None = None) -> Tensor:
    """`[d, P, P]`: the mean of two estimates, the sum over the events and the integral over the time.

    The Hessian is flat in any direction that no event shows, though the likelihood soon meets the clip there. A
    parabola with it would promise gains without end, and the prior's variances would follow. With both estimates a
    promised gain is at most about the true one.
    """
    everyone, size = list(range(len(x))), design.coordinates.size
    wanted = min(max(float(design.counts.mean()), _FEWEST_NODES * size), _MOST_NODES * size)
    share = wanted / node_count(design)

    def of_events(statistics: Statistics) -> Points:
        squares = link[statistics.targets].event_information(statistics.apply(x, everyone))
        return statistics, squares if sample is None else squares * sample.weights

    def of_time(nodes: Nodes) -> Points:
        z, own = nodes.apply(x), nodes.link_at(link)
        return nodes.thinned(own.slope(z).mul_(own.log_slope(z)).mul_(nodes.weights), share)

    def summed(points: Points) -> Tensor:
        return whole_hessians(design.coordinates, [points], everyone, x)

    total = x.new_zeros(len(x), size, size)
    if total.numel() > 1 << 21:  # too large for each chunk to have a sum of its own
        events = map(of_events, design.statistics() if sample is None else [sample.statistics])
        total = whole_hessians(design.coordinates, chain(events, over_nodes(design, of_time)), everyone, x)
    else:
        sums = (
            [summed(of_events(sample.statistics))] if sample else design.over_statistics(lambda s: summed(of_events(s)))
        )
        for part in chain(sums, over_nodes(design, lambda nodes: summed(of_time(nodes)))):
            total += part
    return design.total(total).div_(2)
