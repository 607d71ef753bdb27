"""Fisher's information under any link: the curvature that a prior is learned with."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor

from memip_torch.estimation.objective.curvature import Points, whole_hessians
from memip_torch.estimation.objective.curvature_sample import CurvatureSample, sample_curvature
from memip_torch.estimation.objective.design import Design
from memip_torch.estimation.objective.nodes import Nodes
from memip_torch.estimation.objective.objective import Objective
from memip_torch.estimation.objective.sampled import node_count, over_nodes
from memip_torch.model.features.screened import ScreenedExcitation
from memip_torch.model.links import Link
from memip_torch.model.statistics.base import Statistics
from memip_torch.optim.cholesky import factorize

_LARGE = 300_000  # events
# Numbers in the Hessians, up to which each chunk has a sum of its own, so that cores share the work.
_OWN_SUMS = 1 << 21
_PROBES, _LIFT = 3, 1e-8  # a node is seldom blind to all three; the share of the diagonal that keeps them finite
_FEWEST_NODES, _MOST_NODES = 10, 40  # for each parameter of a target; between them, as many as it has events


class FisherScoring(Objective):
    """An objective whose Hessians are Fisher's information, which is cheaper than a curved integral's own."""

    def likelihood_hessian(self, x: Tensor, active: Tensor) -> Tensor:
        return fisher_information(self.design, self.link, x, self.sample, active)


def sample_if_large(design: Design) -> CurvatureSample | None:
    """A last resort: an even sample misses the few events of low intensity that carry much of the information."""
    if design.event_sample is None and design.counts.sum() > _LARGE:
        design.event_sample = sample_curvature(design)
    return design.event_sample


def fisher_information(
    design: Design, link: Link, x: Tensor, sample: CurvatureSample | None = None, active: Tensor | None = None
) -> Tensor:
    """`[a, P, P]`, for the `active` targets or all: the mean of a sum over the events and an integral over the time.

    The Hessian is flat in any direction that no event shows, though the likelihood soon meets the clip there. A
    parabola with it would promise gains without end, and the prior's variances would follow. With both estimates a
    promised gain is at most about the true one.
    """
    targets = list(range(len(x))) if active is None else active.nonzero()[:, 0].tolist()
    size = design.coordinates.size
    wanted = min(max(float(design.counts.mean()), _FEWEST_NODES * size), _MOST_NODES * size)
    share = wanted / node_count(design)

    def of_events(statistics: Statistics) -> Points:
        squares = link[statistics.targets].event_information(statistics.apply(x, targets))
        return statistics, squares if sample is None else squares * sample.weights

    def summed(parts: Iterable[Points]) -> Tensor:
        return whole_hessians(design.coordinates, parts, targets, x)

    is_large = len(x) * size**2 > _OWN_SUMS
    if is_large or sample is not None:
        seen = summed(map(of_events, design.statistics() if sample is None else [sample.statistics]))
    else:
        seen = sum(design.over_statistics(lambda part: summed([of_events(part)])), summed([]))
    seen = design.total(seen)
    probes = None
    if design.description.find(ScreenedExcitation) is None:
        probes = x.new_zeros(_PROBES, *x.shape)
        probes[:, slice(None) if active is None else active] = _probes(seen)

    def of_time(nodes: Nodes) -> Points:
        z, own = nodes.apply(x), nodes.link_at(link)
        return nodes.thinned(own.slope(z).mul_(own.log_slope(z)).mul_(nodes.weights), share, probes)

    if is_large:
        expected = summed(over_nodes(design, of_time))
    else:
        expected = sum(over_nodes(design, lambda nodes: summed([of_time(nodes)])), summed([]))
    return seen.add_(design.total(expected)).div_(2)


def _probes(information: Tensor) -> Tensor:
    """`[k, a, P]`: errors of the weights such as this information leaves, with signs in a fixed, irregular pattern.

    Two types that nearly always occur together are told apart by few nodes, which a sample would otherwise miss.
    """
    diagonal = information.diagonal(dim1=1, dim2=2)
    factors, failed = factorize(information + torch.diag_embed(_LIFT * diagonal + (diagonal <= 0)), (1e-4,))
    places = torch.arange(diagonal.shape[1] * _PROBES, dtype=diagonal.dtype, device=diagonal.device)
    signs = (places.square() + 1).sin().sign().view(-1, _PROBES)
    probes = torch.linalg.solve_triangular(factors.mT, signs, upper=True).permute(2, 0, 1)
    return probes.where((diagonal > 0) & ~failed[:, None], 0)
