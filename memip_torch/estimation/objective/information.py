"""Two stand-ins for the likelihood's Hessian: Fisher's information, and a curvature that sees corners coming."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import chain

from torch import Tensor

from memip_torch.estimation.objective.curvature import Points, sample_curvature, whole_hessians
from memip_torch.estimation.objective.design import Design
from memip_torch.estimation.objective.nodes import Nodes
from memip_torch.estimation.objective.quadrature import Quadrature
from memip_torch.model.links import Link
from memip_torch.model.statistics.base import Statistics

_REACH = 0.2  # of a node's last move: the width to which the corner is spread for it
_FAR = 0.01  # a node whose curvature, times its distance from the corner, is below this is not worth its product


def fisher_information(design: Design, link: Link, x: Tensor, active: Tensor) -> Tensor:
    """`[a, P, P]`, for the `a` active targets: the mean of a sum over the events and an integral over the time.

    Either would do on plenty of events. But the sum is flat in any direction that no event shows, and the integral
    rests on few nodes.
    """

    def of_time(nodes: Nodes) -> Tensor:
        z, own = nodes.apply(x), link[nodes.targets]
        exact = own.slope(z).mul_(own.log_slope(z))
        # Below the corner it dies out so fast that a node's least move would shake the evidence. This tail is calm.
        return exact.maximum(own.scale / (z.abs_() + 2 * own.scale).square_()) if link.is_additive else exact

    return _summed(design, link, x, active, Quadrature.of(design, for_curvature=True), of_time).div_(2)


class CornerCurvature:
    """For Newton's method under a softplus, where `z` ranges over many times the link's scale.

    The link is then a corner between two straight lines. The Hessian shows only the nodes that are in the corner, and
    a step runs into the next one. Here the corner is as wide, for each node, as the last step would move it. It does
    for Newton what the dual variables do in an interior-point method, and becomes the Hessian as the moves die down.
    """

    def __init__(self, design: Design, link: Link, moves: Tensor) -> None:
        self._design, self._link, self._moves = design, link, moves

    def foresee(self, x: Tensor, step: Tensor, was_taken: bool) -> None:
        """The whole step counts, since one that a corner cut short would show no corner."""
        self._moves = step

    def __call__(self, x: Tensor, active: Tensor) -> Tensor:
        """`[a, P, P]`, for the `a` active targets."""

        def of_time(nodes: Nodes) -> Tensor:
            z, own, reach = nodes.apply(x), self._link[nodes.targets], nodes.apply(_REACH * self._moves).abs_()
            spread = reach + z.abs() + 2 * own.scale
            curvatures = own.curvature(z) + reach / (2 * spread.square())
            return curvatures * (curvatures * spread > _FAR)

        return _summed(self._design, self._link, x, active, Quadrature.of(self._design), of_time)


def _summed(
    design: Design, link: Link, x: Tensor, active: Tensor, quadrature: Quadrature, of_time: Callable[[Nodes], Tensor]
) -> Tensor:
    """The events' information, plus the integral of the statistics' squares with the weights `of_time`."""
    targets = active.nonzero()[:, 0].tolist()

    def of_events(statistics: Statistics) -> Points:
        return statistics, link[statistics.targets].event_information(statistics.apply(x, targets))

    def of_nodes(nodes: Nodes) -> Iterator[Points]:
        return nodes.points(of_time(nodes).mul_(nodes.weights))

    if (sample := sample_curvature(design)) is None:
        at_events: Iterable[Points] = design.over_statistics(of_events)
    else:
        at_events = [(sample.statistics, of_events(sample.statistics)[1] * sample.weights)]
    points = chain(at_events, chain.from_iterable(quadrature.over_nodes(of_nodes, active.nonzero()[:, 0])))
    return design.total(whole_hessians(design.coordinates, points, targets, x))
