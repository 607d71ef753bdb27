"""Two stand-ins for the likelihood's Hessian: Fisher's information, and a curvature that sees corners coming."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain

import torch
from torch import Tensor

from memip_torch.estimation.objective.curvature import Points, sample_curvature, whole_hessians
from memip_torch.estimation.objective.design import Design
from memip_torch.estimation.objective.nodes import Nodes, SharedNodes
from memip_torch.estimation.objective.quadrature import Quadrature, curvature_node_count, node_count
from memip_torch.model.links import Link
from memip_torch.model.statistics.base import Statistics

_REACH = 0.2  # of a node's last move: the width to which the corner is spread for it
_FAR = 0.01  # a node whose curvature, times its distance from the corner, is below this is not worth its product


def fisher_information(design: Design, link: Link, x: Tensor, active: Tensor) -> Tensor:
    """`[a, P, P]`, for the `a` active targets: the mean of a sum over the events and an integral over the time.

    Either would do on plenty of events. But the sum is flat in any direction that no event shows, and the integral
    rests on few nodes.
    """

    def of_time(nodes: Nodes) -> Iterator[Points]:
        z = nodes.apply(x)
        own = link[nodes.targets]
        weights = own.slope(z).mul_(own.log_slope(z))
        if link.is_additive:
            # Below the corner it dies out so fast that a node's least move would shake the evidence. This tail is calm.
            weights = weights.maximum(own.scale / (z.abs_() + 2 * own.scale).square_())
        return nodes.points(weights.mul_(nodes.weights))

    at_nodes = Quadrature.of(design).over_fewer_nodes(of_time, active.nonzero()[:, 0])
    return _summed(design, x, active, _at_events(design, link, x, active), chain.from_iterable(at_nodes)).div_(2)


class NodeCurvature:
    """For Newton's method on nodes: the Hessian, from a sample of the nodes that is drawn by what each adds to it.

    Where `z` ranges over many times a softplus's scale, that link is a corner between two straight lines. The Hessian
    shows only the nodes that are in the corner, and a step runs into the next one. Here the corner is as wide, for each
    node, as the last step would move it. That does for Newton what the dual variables do in an interior-point method.
    """

    def __init__(self, design: Design, link: Link, moves: Tensor) -> None:
        self._design, self._link, self._moves = design, link, moves

    def foresee(self, x: Tensor, step: Tensor, was_taken: bool) -> None:
        """The whole step counts, since one that a corner cut short would show no corner."""
        self._moves = step

    def __call__(self, x: Tensor, active: Tensor) -> Tensor:
        """`[a, P, P]`, for the `a` active targets."""
        design, link = self._design, self._link
        over_nodes = partial(Quadrature.of(design).over_nodes, targets=active.nonzero()[:, 0])
        count = curvature_node_count(design)
        diagonals = None

        def diagonals_of(nodes: Nodes) -> Tensor:
            assert isinstance(nodes, SharedNodes)
            return nodes.diagonals(self._curvatures(nodes, x))

        def of_time(nodes: Nodes) -> Iterator[Points]:
            curvatures = self._curvatures(nodes, x)
            if diagonals is not None and isinstance(nodes, SharedNodes):
                curvatures = nodes.thinned(curvatures, diagonals, count)
            return nodes.points(curvatures)

        if count < node_count(design):
            diagonals = design.total(sum(over_nodes(diagonals_of), torch.zeros_like(x[active])))
        at_events = _at_events(design, link, x, active) if link.is_additive else ()  # the log of exp is straight
        return _summed(design, x, active, at_events, chain.from_iterable(over_nodes(of_time)))

    def _curvatures(self, nodes: Nodes, x: Tensor) -> Tensor:
        """With the nodes' weights."""
        z = nodes.apply(x)
        link = self._link[nodes.targets]
        curvatures = link.curvature(z)
        if link.is_additive:
            reach = nodes.apply(_REACH * self._moves).abs_()
            spread = reach + z.abs() + 2 * link.scale
            curvatures += reach / (2 * spread.square())
            curvatures *= curvatures * spread > _FAR
        return curvatures.mul_(nodes.weights)


def _at_events(design: Design, link: Link, x: Tensor, active: Tensor) -> Iterable[Points]:
    """The events, or a sample of very many, with their information."""
    targets = active.nonzero()[:, 0].tolist()

    def weighted(statistics: Statistics) -> Points:
        return statistics, link[statistics.targets].event_information(statistics.apply(x, targets))

    if (sample := sample_curvature(design)) is None:
        return design.over_statistics(weighted)
    return [(sample.statistics, weighted(sample.statistics)[1] * sample.weights)]


def _summed(design: Design, x: Tensor, active: Tensor, *points: Iterable[Points]) -> Tensor:
    return design.total(whole_hessians(design.coordinates, chain(*points), active.nonzero()[:, 0].tolist(), x))
