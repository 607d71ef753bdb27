"""The integral of a smooth link on a sample of moments: cheap enough to learn a prior with."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from memip_torch.estimation.objective.curvature import Points
from memip_torch.estimation.objective.design import Design
from memip_torch.estimation.objective.integrals import Integral
from memip_torch.estimation.objective.nodes import Nodes, shared_nodes
from memip_torch.estimation.objective.own_nodes import OwnSample
from memip_torch.model.features.screened import ScreenedExcitation
from memip_torch.model.threads import Result

# Nodes for each event of the type that is busiest just then: with fewer, the sample would be noisier than the data. A
# large problem gets the lower number, and a small one, whose nodes cost next to nothing, at least the fewest.
_PER_EVENT, _PER_EVENT_IF_LARGE, _PER_PARAMETER = 3.0, 1.5, 100
_FEWEST, _LARGE = 24_000, 80_000
# Noise where the link is flat does more harm than noise where it is straight, since no event contradicts it.
_HARM = 10.0


@dataclass(frozen=True, eq=False)
class SampledIntegral(Integral):
    """For a `centred` target only `intensity - z` is sampled, and `z` is integrated exactly.

    That has no error at all where the link is straight. A target that is often inhibited does better without it.
    """

    centred: Tensor  # [d] bool

    def evaluate(self, x: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        straight = self.centred.to(x.dtype)

        def of_chunk(nodes: Nodes) -> tuple[Tensor, Tensor]:
            z, own = nodes.apply(x), straight[nodes.targets].to(nodes.weights.dtype)
            linear = z * own
            heights, slopes = nodes.link_at(self.link).curve_and_slope(z)
            terms, slopes = heights.sub_(linear).mul_(nodes.weights), slopes.sub_(own).mul_(nodes.weights)
            return nodes.total(terms), nodes.apply_transposed(slopes)

        value, gradient = torch.zeros_like(straight), torch.zeros_like(x)
        for terms, slopes in over_nodes(self.design, of_chunk):
            value += terms
            gradient += slopes
        exact = self.design.exposure * straight[:, None]
        value = self.design.total(value) + torch.linalg.vecdot(exact, x) + self.link.floor * self.design.durations
        return value, self.design.total(gradient) + exact

    def curvature(self, x: Tensor, targets: Tensor) -> Iterator[Points]:
        share = self._bend_sample(node_count(self.design))[0]

        def of_chunk(nodes: Nodes) -> Points:
            return nodes.thinned(nodes.link_at(self.link).curvature(nodes.apply(x)) * nodes.weights, share)

        return over_nodes(self.design, of_chunk)

    def adapted(self, x: Tensor) -> SampledIntegral:
        """With only those targets still centred for which that is the less noisy at `x`."""
        if not self.centred.any():
            return self

        def advantage(nodes: Nodes, z: Tensor) -> Tensor:
            slopes = nodes.link_at(self.link).slope(z)
            return nodes.weights * (slopes.square() - _HARM * (1 - slopes).square())

        # A dip of `z` between the nodes is paid for like under the relaxed likelihood, so it may not be deep either.
        shallow = _HARM * negative_masses(self.design, x) <= self.design.counts
        centred = self.centred & shallow & (time_integral(self.design, x, advantage) >= 0)
        return self if centred.equal(self.centred) else replace(self, centred=centred)


def node_count(design: Design) -> float:
    busiest, events = float(design.counts.max().maximum(design.followers.sum())), float(design.counts.sum())
    usual = min(_PER_EVENT * busiest, max(_LARGE, _PER_EVENT_IF_LARGE * busiest))
    return design.node_density * max(usual, _PER_PARAMETER * design.coordinates.size, min(_FEWEST, 20 * events + 1000))


def over_nodes(design: Design, work: Callable[[Nodes], Result]) -> Iterator[Result]:
    """`work` on each chunk's nodes."""
    if design.node_sample is None:
        feature, count = design.description.find(ScreenedExcitation), node_count(design)
        if feature is None:
            # Fewer nodes than events leave room for longer chunks.
            size = design.dense_chunk * min(max(float(design.counts.sum()) / count, 0.1), 4)
            design.node_sample = partial(shared_nodes, count), design.plans(size, design.coordinates.size)
        else:
            own = OwnSample(design, feature)
            design.node_sample = own.nodes, own.plans
    build, plans = design.node_sample
    return design.over_kept("nodes", partial(build, design), work, plans)


def time_integral(design: Design, x: Tensor, integrand: Callable[[Nodes, Tensor], Tensor]) -> Tensor:
    """`[d]`: the integral of a function of the nodes and of `z` at them."""
    parts = over_nodes(design, lambda nodes: nodes.total(nodes.weights * integrand(nodes, nodes.apply(x))))
    return design.total(sum(parts, torch.zeros_like(x[:, 0])))


def negative_masses(design: Design, x: Tensor) -> Tensor:
    """`[d]`: the integral of the negative part of `z`, which is what the relaxed likelihood would be wrongly paid."""
    return time_integral(design, x, lambda _, z: z.clamp_max_(0).neg_())


def negative_mass(design: Design, x: Tensor) -> float:
    return float(negative_masses(design, x).sum())
