"""The integrals of the paper's two likelihoods, each with its gradient and its curvature."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain

import torch
from torch import Tensor

from memip_torch.estimation.objective.curvature import Points
from memip_torch.estimation.objective.design import Design
from memip_torch.estimation.objective.timeline import Timeline
from memip_torch.model.history.stretches import Stretches
from memip_torch.model.links import Link
from memip_torch.model.memory import numbers_at_once
from memip_torch.model.statistics.dense import DenseStatistics
from memip_torch.model.threads import Result

_BENDS_PER_PARAMETER = 40  # nodes of each target that a Hessian is summed over; the gradient takes them all
_FEWEST_BENDS = 2000
_FLAT = 0.01  # of the events' own curvature: where an integral has less, fewer nodes are taken


@dataclass(frozen=True, eq=False)
class Integral(ABC):
    design: Design
    link: Link

    @abstractmethod
    def evaluate(self, x: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """The values `[d]` and gradients `[d, P]`; right for the `targets` listed."""

    def value(self, x: Tensor, targets: Tensor) -> Tensor:
        """The values alone."""
        return self.evaluate(x, targets)[0]

    @abstractmethod
    def curvature(self, x: Tensor, targets: Tensor) -> Iterator[Points]:
        """This process's share of the points whose squares add up to the Hessians of the `targets`."""

    def _bend_sample(self, nodes: float) -> tuple[float, Tensor]:
        """The `share` and the `least` of `sampled_bends`, if each target has so many `nodes`."""
        rates = self.design.mean_rates
        wanted = max(_BENDS_PER_PARAMETER * self.design.coordinates.size, _FEWEST_BENDS)
        return wanted / nodes, _FLAT * rates / self.link.unit(rates).square()


class RelaxedIntegral(Integral):
    """The integral of `z`, which is linear in `x`."""

    def evaluate(self, x: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        return torch.linalg.vecdot(self.design.exposure, x), self.design.exposure

    def curvature(self, x: Tensor, targets: Tensor) -> Iterator[Points]:
        return iter(())


class ExactIntegral(Integral):
    """The integral of the intensity over every stretch, as the link takes it."""

    def evaluate(self, x: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        coordinates = self.design.coordinates
        link = self.link[targets]
        weights = coordinates.weights(x[targets])
        value = torch.zeros_like(x[:, 0])
        gradient = torch.zeros_like(x)

        def of_chunk(timeline: Timeline) -> tuple[Tensor, Tensor] | None:
            total = x.new_zeros(len(targets))
            slopes = []
            for block, coefficients, risk in timeline.at(weights, targets, link.pools):
                integrals, part = link.integral_and_gradient(block, coefficients)
                total += (integrals if risk is None else integrals.mul_(risk)).sum(0)
                slopes.append(part if risk is None else part.mul_(risk[:, None]))
            return (total, coordinates.statistics(timeline.pull_back(slopes, link.pools))) if slopes else None

        for integrals, slopes in filter(None, self._over_timelines(of_chunk)):
            value.index_add_(0, targets, integrals)
            gradient.index_add_(0, targets, slopes)
        return self.design.total(value), self.design.total(gradient)

    def curvature(self, x: Tensor, targets: Tensor) -> Iterator[Points]:
        coordinates = self.design.coordinates
        link = self.link[targets]
        weights = coordinates.weights(x[targets])
        share, least = self._bend_sample(self.design.num_stretches)

        def of_chunk(timeline: Timeline) -> Iterable[Points]:
            found = []
            for block, coefficients, risk in timeline.at(weights, targets):
                bends = link.bends(block, coefficients, share / block.points, least[targets])
                where = block.stretches[bends.stretch]
                weight = bends.weight if risk is None else bends.weight * risk[bends.stretch, bends.target]
                found.append((targets[bends.target], weight, where.history, where.windows, where.begin + bends.offset))
            if not found:
                return []
            types, *columns = map(torch.cat, zip(*found, strict=True))
            types, order = types.sort(stable=True)
            weight, history, windows, times = (column[order] for column in columns)
            moments = Stretches(timeline.chunk, history, windows, times, torch.zeros_like(times))
            if x.device.type == "cpu":
                return [(DenseStatistics.at(moments, types, coordinates), weight)]
            # The statistics at all the bends of a GPU's chunk would not fit, so they are built as they are asked for.
            size = max(numbers_at_once(x.device) // coordinates.size, 1)
            pieces = (slice(low, low + size) for low in range(0, len(types), size))
            return ((DenseStatistics.at(moments[piece], types[piece], coordinates), weight[piece]) for piece in pieces)

        return chain.from_iterable(self._over_timelines(of_chunk))

    def _over_timelines(self, work: Callable[[Timeline], Result]) -> Iterator[Result]:
        design = self.design
        return design.over_kept("timeline", partial(Timeline, design.description), work, design.timeline_plans)
