"""Fisher's information under any link: the curvature in Laplace's approximation."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain

from torch import Tensor

from memip_torch.estimation.objective.curvature import Points, whole_hessians
from memip_torch.estimation.objective.design import Design
from memip_torch.estimation.objective.nodes import Nodes
from memip_torch.estimation.objective.quadrature import Quadrature
from memip_torch.model.links import Link
from memip_torch.model.statistics.base import Statistics


def fisher_information(design: Design, link: Link, x: Tensor, active: Tensor) -> Tensor:
    """`[a, P, P]`, for the `a` active targets: the mean of a sum over the events and an integral over the time.

    Either would do on plenty of events. But the sum is flat in any direction that no event shows, and the integral
    rests on few nodes.
    """
    targets = active.nonzero()[:, 0].tolist()

    def of_events(statistics: Statistics) -> Points:
        return statistics, link[statistics.targets].event_information(statistics.apply(x, targets))

    def of_time(nodes: Nodes) -> Iterator[Points]:
        z, own = nodes.apply(x), link[nodes.targets]
        return nodes.points(own.slope(z).mul_(own.log_slope(z)).mul_(nodes.weights), targets)

    seen = design.over_statistics(of_events)
    expected = chain.from_iterable(Quadrature.of(design, for_curvature=True).over_nodes(of_time))
    return design.total(whole_hessians(design.coordinates, chain(seen, expected), targets, x)).div_(2)
