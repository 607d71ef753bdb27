"""The integral of a smooth link as a weighted sum over nodes, whose statistics are built once."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain

import torch
from torch import Tensor

from memip_torch.estimation.objective.curvature import Points, whole_hessians
from memip_torch.estimation.objective.design import Design
from memip_torch.estimation.objective.integrals import Integral
from memip_torch.estimation.objective.nodes import Nodes, OwnSample, SharedNodes, SharedSample
from memip_torch.model.features.excitation import ScreenedExcitation
from memip_torch.model.threads import Result
from memip_torch.optim.cholesky import factorize

_CHEAP_NUMBERS = 4e5  # of statistics at nodes, over which a pass costs no more than the calls around it
_NODES_PER_PARAMETER = 100  # at least, or the weights would fit the sample's noise
_NODES_PER_EVENT = 1.5  # at least, for each event that is followed as its type most often is
_CHEAP_CURVATURE = 5e7  # multiplications in the nodes' Hessians, which take a few milliseconds
_CURVATURE_NODES_PER_PARAMETER = 20  # at least; the events give the other half of the information
_STRAIGHT = 1e-6  # a curvature that counts as none, where the corner has a quarter
_LARGEST_TILT = 10.0  # times its weight: the most that one statistic's correction adds to a node
_SHRINKAGE = 1e-6  # of the calibration's diagonal, so that statistics which are nearly alike get no large correction


def node_count(design: Design) -> float:
    """About how many nodes an integral may take."""
    size = design.coordinates.size
    followers = design.of_events("followers", lambda: _followers(design))
    busiest = float(design.counts.max().maximum(followers.sum()))
    return design.protocols.effort * max(_CHEAP_NUMBERS / size, _NODES_PER_PARAMETER * size, _NODES_PER_EVENT * busiest)


def _followers(design: Design) -> Tensor:
    """`[d]`: how often each type is followed by the type that follows it most often."""
    events, count = design.events, design.events.num_types
    # Only lone events count, since the order of tied ones is that of the types' numbers.
    apart = torch.nn.functional.pad(events.times.diff() != 0, (1, 1), value=True)
    counted = apart[:-2] & apart[1:-1] & apart[2:] & design.scored[1:] & (events.sequences.diff() == 0)
    pairs, counts = (events.types[:-1] * count + events.types[1:])[counted].unique(return_counts=True)
    return torch.zeros_like(design.counts).scatter_reduce_(0, pairs // count, counts.double(), "amax")


def curvature_node_count(design: Design) -> float:
    """A curvature costs `P` times as much for each node, and needs fewer."""
    if design.description.find(ScreenedExcitation) is not None:
        return node_count(design)
    size = design.coordinates.size
    cheap = _CHEAP_CURVATURE / (design.events.num_types * size**2)
    return min(node_count(design), max(cheap, _CURVATURE_NODES_PER_PARAMETER * size))


class Quadrature:
    """The nodes of a design, calibrated: their weights are moved as little as makes them integrate `z` exactly.

    That is the survey statistician's regression estimator. It leaves no error at all where the link is straight.
    """

    def __init__(self, design: Design, count: float) -> None:
        self._design = design
        self._name = f"{count} nodes"  # under which the design keeps them
        screened = design.description.find(ScreenedExcitation)
        # An event gains all of its z under the log link, without end unless a node just before it pays for that.
        keeps_last = count == node_count(design) and not design.description.link.is_additive
        self._sample = SharedSample(design, count, keeps_last) if screened is None else OwnSample(design, screened)
        self._correction: Tensor | None = None

    @classmethod
    def of(cls, design: Design) -> Quadrature:
        quadrature = design.once("nodes", lambda: cls(design, node_count(design)))
        if quadrature._correction is None:
            quadrature.calibrate()
        return quadrature

    def over_nodes(self, work: Callable[[Nodes], Result], targets: Tensor | None = None) -> Iterator[Result]:
        """`work` on each chunk's nodes. It has to be right only for the `targets`, by default all."""

        def on_calibrated(nodes: Nodes) -> Result:
            if self._correction is not None and not nodes.is_calibrated:
                rows = torch.arange(len(self._correction), device=self._correction.device)
                tilts = nodes.of(rows).apply(self._correction)
                nodes.weights = nodes.weights * (1 + nodes.weights * tilts).clamp_min(0)
                nodes.is_calibrated = True
            return work(nodes if targets is None else nodes.of(targets))

        return self._design.over_kept(self._name, self._sample.nodes, on_calibrated, self._sample.plans)

    def over_fewer_nodes(self, work: Callable[[Nodes], Result], targets: Tensor) -> Iterator[Result]:
        """The same on as many of the nodes as a curvature needs, which are always the same ones."""
        design = self._design
        if (share := curvature_node_count(design) / node_count(design)) == 1:
            return self.over_nodes(work, targets)

        def fewer(nodes: Nodes) -> SharedNodes:
            assert isinstance(nodes, SharedNodes)
            return nodes.fewer(share)

        def joined() -> list[SharedNodes]:
            parts = list(self.over_nodes(fewer))
            return [SharedNodes.joined(parts)] if parts else []  # a process may have got no chunk

        return (work(nodes.of(targets)) for nodes in design.once("fewer nodes", joined))

    def integral(
        self, x: Tensor, integrand: Callable[[Nodes, Tensor], Tensor], targets: Tensor | None = None
    ) -> Tensor:
        """`[d]`: the integral of a function of the nodes and of `z` at them; right for the `targets`."""
        parts = self.over_nodes(lambda nodes: nodes.total(nodes.weights * integrand(nodes, nodes.apply(x))), targets)
        return self._design.total(sum(parts, torch.zeros_like(x[:, 0])))

    def calibrate(self) -> None:
        design = self._design
        are_alike = design.description.repeats and isinstance(self._sample, SharedSample)
        exact = design.exposure[:1] if are_alike else design.exposure
        rows = list(range(len(exact)))

        def of_chunk(nodes: Nodes) -> tuple[Tensor, Tensor]:
            points = nodes.points(nodes.weights.square())
            return nodes.apply_transposed(nodes.weights)[: len(rows)], whole_hessians(
                design.coordinates, points, rows, exact
            )

        sums = torch.zeros_like(exact)
        squares = whole_hessians(design.coordinates, [], rows, exact)
        for part, square in self.over_nodes(of_chunk, torch.tensor(rows, device=exact.device)):
            sums += part
            squares += square
        sums, squares = design.total(sums), design.total(squares)
        # A statistic that no node sees, or next to none, can't be mended.
        diagonal = squares.diagonal(dim1=1, dim2=2)
        diagonal += _SHRINKAGE * diagonal + ((exact - sums) / (2 * _LARGEST_TILT)).square() + (diagonal == 0)
        self._correction = torch.cholesky_solve((exact - sums)[..., None], factorize(squares)[0])[..., 0]


@dataclass(frozen=True, eq=False)
class NodeIntegral(Integral):
    def evaluate(self, x: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        def of_chunk(nodes: Nodes) -> tuple[Tensor, Tensor]:
            heights, slopes = self.link[nodes.targets].curve_and_slope(nodes.apply(x))
            return nodes.total(heights.mul_(nodes.weights)), nodes.apply_transposed(slopes.mul_(nodes.weights))

        value = torch.zeros_like(x[:, 0])
        gradient = torch.zeros_like(x)
        for terms, slopes in Quadrature.of(self.design).over_nodes(of_chunk, targets):
            value += terms
            gradient += slopes
        return self.design.total(value) + self.link.floor * self.design.durations, self.design.total(gradient)

    def value(self, x: Tensor, targets: Tensor) -> Tensor:
        quadrature = Quadrature.of(self.design)
        above_floor = quadrature.integral(x, lambda nodes, z: self.link[nodes.targets].curve_and_slope(z)[0], targets)
        return above_floor + self.link.floor * self.design.durations

    def curvature(self, x: Tensor, targets: Tensor) -> Iterator[Points]:
        def of_chunk(nodes: Nodes) -> Iterator[Points]:
            link = self.link[nodes.targets]
            curvatures = link.curvature(nodes.apply(x))
            if link.is_additive:  # far from the corner, where most nodes are, it is straight
                curvatures *= curvatures * link.scale > _STRAIGHT
            return nodes.points(curvatures * nodes.weights)

        return chain.from_iterable(Quadrature.of(self.design).over_nodes(of_chunk, targets))
