"""The three integrals that a fit can charge for, each with its gradient and its curvature."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from memip_torch.estimation.curvature import Blocks, Hessians
from memip_torch.estimation.design import Design
from memip_torch.estimation.timeline import Block, Timeline
from memip_torch.model.batches import product, reversed_axes
from memip_torch.model.clipping import Crossings, Threshold, find_crossings, integral_above
from memip_torch.model.dense import DenseStatistics
from memip_torch.model.links import SATURATED

_CURVATURE_CURVES = 2e5  # beyond this many (stretch, type) pairs the curvature, never the gradient, uses a sample


@dataclass(frozen=True, eq=False)
class RelaxedIntegral:
    """The integral of `z`, which is linear in `x`."""

    design: Design

    def evaluate(self, x: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """The values `[d]` and gradients `[d, P]`; right for the `targets` listed."""
        return torch.linalg.vecdot(self.design.exposure, x), self.design.exposure

    def add_curvature(self, total: Hessians | Blocks, x: Tensor, targets: Tensor) -> None:
        """There is none."""


@dataclass(frozen=True, eq=False)
class _CurvedIntegral(ABC):
    design: Design
    level: Tensor  # [d]
    uses_nodes = False

    def evaluate(self, x: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """The values `[d]` and gradients `[d, P]`; right for the `targets` listed."""
        weights = self.design.coordinates.weights(x[targets])
        value, gradient = torch.zeros_like(x[:, 0]), torch.zeros_like(x)

        def of_chunk(timeline: Timeline) -> tuple[Tensor, Tensor]:
            total = x.new_zeros(len(targets))

            def gradients() -> Iterator[Tensor]:
                for block, coefficients in timeline.coefficients(*weights):
                    integrals, slopes = self._integrate(block, coefficients, targets)
                    total.add_(block.live(integrals, targets).sum(0))
                    yield block.live(slopes, targets)

            return total, self.design.coordinates.statistics(*timeline.pull_back(gradients(), len(targets)))

        for integrals, slopes in self.design.over_timelines(of_chunk, self.uses_nodes):
            value[targets] += integrals
            gradient[targets] += slopes
        return self.design.total(value), self.design.total(gradient)

    @abstractmethod
    def _integrate(self, block: Block, coefficients: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """The integrals `[n, a]`, and their gradients `[n, M, a]` with respect to the `coefficients`."""


class SoftplusIntegral(_CurvedIntegral):
    """The integral of `level * softplus(z / level)`, by quadrature."""

    uses_nodes = True

    def _integrate(self, block: Block, coefficients: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        # With y = -z / level, the softplus is -log(sigmoid(y)) and its slope 1 - sigmoid(y): one exponential for both.
        y = product(block.values, coefficients / -self.level[targets])
        bounded = y.clamp(-SATURATED, SATURATED)
        shares = bounded.sigmoid()
        intensities = bounded.sub_(y).clamp_min_(0).sub_(shares.log())
        slopes = product(block.values.mT, shares.neg_().add_(1).mul_(block.weights[..., None]))
        return product(block.weights[:, None], intensities)[:, 0] * self.level[targets], slopes

    def add_curvature(self, total: Hessians | Blocks, x: Tensor, targets: Tensor) -> None:
        coordinates, level = self.design.coordinates, self.level[targets]
        stride, factor = self.design.thinning(max(_CURVATURE_CURVES, 120 * x.numel()))

        size = coordinates.basis.baseline_size + coordinates.basis.order
        first, second = torch.triu_indices(size, size, device=x.device)

        def of_chunk(timeline: Timeline) -> tuple[Tensor, Tensor] | None:
            moments = []
            for block, coefficients in timeline.coefficients(*coordinates.weights(x[targets])):
                share = product(block.values, coefficients / level).clamp_(-40, 40).sigmoid_()
                bends = block.live(share.mul_(1 - share).mul_(block.weights[..., None]).mul_(factor / level), targets)
                values = reversed_axes(block.values)
                products = (values.index_select(0, first) * values.index_select(0, second)).permute(2, 0, 1)
                moments.append(product(products, bends).permute(1, 2, 0))
            return (torch.cat(list(timeline.states()), 2), torch.cat(moments, 2)) if moments else None

        for states, moments in filter(None, self.design.over_timelines(of_chunk, True, stride)):
            total.add_stretches(states, moments.split(list(range(size, 0, -1))))


class ClippedIntegral(_CurvedIntegral):
    """The integral of `max(z, 0)`. `level` tilts the clip (see `Threshold`). Its curvature is all at the crossings."""

    def _crossings(self, block: Block, coefficients: Tensor, targets: Tensor) -> tuple[Threshold, Crossings]:
        clip = Threshold(torch.zeros_like(self.level[targets]), self.level[targets])
        return clip, find_crossings(self.design.coordinates.basis, block.stretches, coefficients, clip, block.points)

    def _integrate(self, block: Block, coefficients: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        basis, (clip, crossings) = self.design.coordinates.basis, self._crossings(block, coefficients, targets)
        slopes = crossings.ends_above[:, None] * block.values.mT
        parts = block.stretches[crossings.stretch].integrals(basis, crossings.offset) * -crossings.direction[:, None]
        slopes.mT.index_put_((crossings.stretch, crossings.target), parts, accumulate=True)
        return integral_above(basis, block.stretches, coefficients, clip, crossings), slopes

    def add_curvature(self, total: Hessians | Blocks, x: Tensor, targets: Tensor) -> None:
        coordinates = self.design.coordinates
        basis = coordinates.basis

        def of_chunk(timeline: Timeline) -> list[Tensor]:
            found, passed = [], 0
            for block, coefficients in timeline.coefficients(*coordinates.weights(x[targets])):
                crossings = self._crossings(block, coefficients, targets)[1]
                crossed, types = block.stretches[crossings.stretch], targets[crossings.target]
                bends = 1 / crossings.steepness.maximum(1e-3 * self.level[types] / crossed.length)
                if block.alive is not None:
                    bends *= block.alive[crossings.stretch, types]
                values = crossed.values(basis, crossings.offset[:, None])[:, 0]
                found.append((types, bends, passed + crossings.stretch, values))
                passed += len(block.stretches)
            states = [states.permute(2, 0, 1) for states in timeline.states()]
            return [torch.cat(states), *map(torch.cat, zip(*found, strict=True))] if found else []

        for states, types, bends, stretches, values in filter(None, self.design.over_timelines(of_chunk, False)):
            for rows in types.argsort().split(max((1 << 21) // coordinates.size, 1)):
                baselines, decays = values[rows].split([basis.baseline_size, basis.order], 1)
                kernels = (states[stretches[rows]] * decays[..., None]).permute(2, 1, 0)
                points = DenseStatistics.of_functions(coordinates, types[rows], baselines, [kernels])
                total.add_points(points, bends[rows])


def clipping_costs(design: Design, x: Tensor, floors: Tensor, curves: float) -> Tensor:
    """`[floors]`: the integral of `max(z, floor) - z` for each row of `floors`, estimated on a sample of `curves`."""
    stride, factor = design.thinning(curves)
    types = torch.arange(len(x), device=x.device)

    def of_chunk(timeline: Timeline) -> Tensor:
        costs = floors.new_zeros(len(floors))
        for block, coefficients in timeline.coefficients(*design.coordinates.weights(x)):
            z = product(block.values, coefficients)
            stretch, node, target = block.live(z < floors.amax(0), types).nonzero().unbind(1)
            low = z[stretch, node, target]
            costs += (floors[:, target] - low).clamp_min(0) @ block.weights[stretch, node]
        return costs

    return design.total(sum(design.over_timelines(of_chunk, True, stride), floors.new_zeros(len(floors)))) * factor
