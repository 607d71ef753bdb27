"""The penalised negative log-likelihood. It falls apart into one convex problem for each target."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import torch
from torch import Tensor

from memip_torch.estimation.objective.curvature import (
    CurvatureSample,
    Duals,
    Points,
    diagonal_blocks,
    restricted,
    whole_hessians,
)
from memip_torch.estimation.objective.design import Design
from memip_torch.estimation.objective.integrals import Integral, RelaxedIntegral
from memip_torch.estimation.priors.base import Prior
from memip_torch.model.coordinates import join
from memip_torch.model.links import Link
from memip_torch.model.statistics.base import Statistics
from memip_torch.model.transforms import in_plain_mode
from memip_torch.optim.base import Evaluation, Foresee
from memip_torch.optim.cholesky import rough_inverse

_EVENTS_PER_CALL = 1 << 17  # of torch.func.hessian, which takes milliseconds however little it is given
_CHUNKS_PER_CALL = 16  # so that streamed statistics don't pile up
_FORWARD_MODE = threading.Lock()  # torch.func.hessian keeps state for the whole process, so threads take turns


@dataclass(frozen=True, eq=False)
class Objective:
    """`-sum of log intensities + integral + prior`, as a function of `x`, `[d, P]`."""

    integral: Integral  # which has the design and the link
    prior: Prior | None
    free: Tensor  # [d, P] bool: the coordinates that may move
    bounded: Tensor | None = None  # [P] bool: those that may not go below zero
    whole_hessian: bool = False  # differentiate each target's whole sum twice, rather than its scalar terms
    knee: Tensor | None = None  # [d]: below this z, a parabola continues the logarithm, so that every point is feasible
    sample: CurvatureSample | None = None  # stands in for the events in the curvature, never in the gradient
    information: Callable[[Tensor, Tensor], Tensor] | None = None  # stands in for `likelihood_hessian`
    foresee: Foresee | None = None  # tells that of each of Newton's steps
    duals: Duals | None = None  # for Newton under the clip; they change the curvature, but not the optimum

    @property
    def design(self) -> Design:
        return self.integral.design

    @property
    def link(self) -> Link:
        return self.integral.link

    @property
    def is_relaxed(self) -> bool:
        return isinstance(self.integral, RelaxedIntegral)

    def __call__(self, x: Tensor, active: Tensor) -> Evaluation:
        targets = active.nonzero()[:, 0]
        value, gradient = self.event_terms(x, targets.tolist())
        if not self.is_relaxed:  # an infeasible target is rejected whatever its integral
            targets = (active & value.isfinite()).nonzero()[:, 0]
        integral, slopes = self.integral.evaluate(x, targets) if len(targets) else (value, gradient)
        # If all events have a positive z while its integral is not, scaling x up gains without end.
        unbounded = torch.zeros_like(active)
        if self.prior is None and self.is_relaxed:
            unbounded = (integral <= 0) & self.free.any(1)
            if self.knee is not None and (unbounded & active).any():
                unbounded &= self.extreme_z(x) > 0
        value = value + integral
        gradient = gradient.add_(slopes)
        penalty = None
        if self.prior is not None:
            penalty, pull = self.prior.evaluate(self.design.coordinates, x)
            value, gradient = value + penalty, gradient + pull
        foresee = self.foresee or self._move_duals
        curvatures = self.hessian, self.preconditioner
        return Evaluation(value, gradient * self.free, unbounded, *curvatures, penalty, foresee, integral)

    def values(self, points: Tensor, active: Tensor) -> Tensor:
        """`[d, m]`: the values alone at `points`, `[d, m, P]`, in one pass over the events; right for the active."""
        targets = active.nonzero()[:, 0]

        def of_events(part: Statistics) -> Tensor:
            sums = torch.zeros_like(points[..., 0])
            for target, own in zip(targets.tolist(), targets[:, None], strict=True):
                sums[target] = self._log_terms(points[target] @ part.columns(target), own)[0].sum(1)
            return sums

        values = -self.design.total(sum(self.design.over_statistics(of_events), torch.zeros_like(points[..., 0])))
        for value, x in zip(values.T, points.unbind(1), strict=True):
            value += self.integral.value(x, targets)
            value += 0 if self.prior is None else self.prior.evaluate(self.design.coordinates, x)[0]
        return values

    def is_feasible(self, x: Tensor, active: Tensor) -> Tensor:
        """`[d]` bool: whether the objective is finite at `x`; right for the active targets."""
        faults = torch.zeros_like(x[:, 0])
        listed = active.nonzero()[:, 0].tolist()
        if self.link.is_linear and self.knee is None:
            faults = sum(self.design.over_statistics(lambda s: s.total((s.apply(x, listed) <= 0).to(x.dtype))), faults)
        feasible = (self.design.total(faults) == 0) & x.isfinite().all(1)
        return (
            feasible if self.prior is None else feasible & self.prior.evaluate(self.design.coordinates, x)[0].isfinite()
        )

    def extreme_z(self, x: Tensor, highest: bool = False) -> Tensor:
        """`[d]`: the lowest or the `highest` `z` at each target's events."""
        sign = -1 if highest else 1
        everyone = list(range(len(x)))
        least = torch.full_like(x[:, 0], torch.inf)
        for targets, z in self.design.over_statistics(lambda part: (part.targets, part.apply(x, everyone))):
            least.scatter_reduce_(0, targets, sign * z, "amin")
        return sign * self.design.least(least)

    def event_terms(self, x: Tensor, active: list[int]) -> tuple[Tensor, Tensor]:
        """Minus the sum of log intensities, `[d]`, and its gradient, `[d, P]`."""
        value = torch.zeros_like(x[:, 0])
        gradient = torch.zeros_like(x)
        for terms, slopes in self.design.over_statistics(lambda part: part.sum_terms(self._log_terms, x, active)):
            value -= terms
            gradient -= slopes
        if self.design.dtype != x.dtype:
            # x was rounded too. That error is the same at every event, so it is taken out, to first order.
            value += torch.linalg.vecdot(gradient, x - x.to(self.design.dtype))
        return self.design.total(value), self.design.total(gradient)

    def likelihood_hessian(self, x: Tensor, active: Tensor) -> Tensor:
        """`[a, P, P]` for the `a` active targets, without the prior."""
        if self.information is not None:
            return self.information(x, active).clone()
        design = self.design
        targets = active.nonzero()[:, 0]
        if self.whole_hessian and self.knee is None and not self._has_floor:
            matrices = whole_hessians(design.coordinates, self.integral.curvature(x, targets), targets.tolist(), x)
            for group in _grouped(design.statistics()):
                for place, target in enumerate(targets.tolist()):
                    matrices[place] += self._hessian_of_sum(group, x, target)
            return design.total(matrices)
        return design.total(whole_hessians(design.coordinates, self._curvature(x, targets), targets.tolist(), x))

    def hessian(self, x: Tensor, active: Tensor) -> Tensor:
        """`[a, P, P]` for the `a` active targets. A fixed coordinate gets a row and a column of the identity."""
        matrices = self.likelihood_hessian(x, active)
        coordinates = self.design.coordinates
        if self.prior is not None:
            pairs = zip(coordinates.diagonal_blocks(matrices), self.prior.blocks(coordinates, x, active), strict=True)
            for block, extra in pairs:
                block += extra
        return restricted(matrices, self.free[active])

    def likelihood_blocks(self, x: Tensor, active: Tensor) -> list[Tensor]:
        """The diagonal blocks of the likelihood's curvature: `[a, rows, W, W]` for each feature."""
        targets = active.nonzero()[:, 0]
        blocks = diagonal_blocks(self.design.coordinates, self._curvature(x, targets), targets.tolist(), x)
        return [self.design.total(block) for block in blocks]

    def preconditioner(self, x: Tensor, active: Tensor) -> Callable[[Tensor], Tensor]:
        """Multiplies `[a, P]` by the inverses of the Hessian's diagonal blocks."""
        blocks = self.likelihood_blocks(x, active)
        coordinates = self.design.coordinates
        if self.prior is not None:
            for block, extra in zip(blocks, self.prior.blocks(coordinates, x, active), strict=True):
                block += extra
        for block in blocks:  # within one, all entries have the same unit
            diagonal = block.diagonal(dim1=-2, dim2=-1)
            diagonal += 1e-12 * diagonal.amax(-1, keepdim=True)
        pairs = zip(blocks, coordinates.split(self.free[active]), strict=True)
        inverses = [rough_inverse(restricted(block, free)) for block, free in pairs]
        return lambda v: join(
            [
                (part[..., None, :] @ inverse)[..., 0, :]
                for inverse, part in zip(inverses, coordinates.split(v), strict=True)
            ]
        )

    def second_derivatives(self, z: Tensor, targets: Tensor) -> Tensor:
        """Of the events' terms. A floor makes those concave in places, so there Fisher's information stands in."""
        link = self._link_at(targets)
        if self._has_floor:
            return (link.slope(z) / link(z)).square()
        with _FORWARD_MODE:
            if link.is_linear:  # torch.func takes twice as long with a scale inside the function
                return in_plain_mode(torch.func.vmap(torch.func.hessian(link.log_curve)), z).neg()
            bend = torch.func.hessian(lambda z, scale: replace(link, scale=scale).log_curve(z))
            return in_plain_mode(torch.func.vmap(bend), z, link.scale).neg().clamp_min(0)

    @cached_property
    def _has_floor(self) -> bool:
        return bool(self.link.floor.any())

    def _link_at(self, targets: Tensor) -> Link:
        """A linear link without a floor is the same for all targets."""
        return self.link if self.link.is_linear and not self._has_floor else self.link[targets]

    def _log_terms(self, z: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """Each event's log intensity, and its derivative. Outside the feasible set it is NaN or infinite."""
        link = self._link_at(targets)
        if self._has_floor:
            return link.log(z), link.slope(z) / link(z)
        if self.knee is None:
            return link.log_curve_and_slope(z)
        above = z.maximum(self.knee.index_select(0, targets))
        short = 1 - z / above
        return above.log() - short * (1 + short / 2), (1 + short) / above

    def _curvature(self, x: Tensor, active: Tensor) -> Iterator[Points]:
        """The Hessian of a sum of scalar terms of `A x` is `A' diag(their second derivatives) A`."""
        sample = self.sample
        listed = active.tolist()
        places = count()
        for group in _grouped(self._curved_statistics()):
            z = [statistics.apply(x, listed) for statistics in group]
            targets = torch.cat([statistics.targets for statistics in group])
            at = torch.cat(z) if self.knee is None else torch.cat(z).maximum(self.knee[targets])
            second = self.second_derivatives(at, targets)
            second = second if sample is None else second * sample.weights
            for statistics, own, weights in zip(group, z, second.split([len(part) for part in z]), strict=True):
                yield statistics, weights if self.duals is None else weights * self.duals.factors(next(places), own)
        yield from self.integral.curvature(x, active)

    def _curved_statistics(self) -> Iterable[Statistics]:
        parts = self.design.statistics() if self.sample is None else [self.sample.statistics]
        return (part for part in parts if len(part.targets))

    def _move_duals(self, x: Tensor, step: Tensor, was_taken: bool) -> None:
        if self.duals is not None:
            self.duals.move(self._curved_statistics(), x, step, was_taken)

    def _hessian_of_sum(self, group: list[Statistics], x: Tensor, target: int) -> Tensor:
        columns = torch.cat([statistics.columns(target) for statistics in group], 1)
        link = self.link[x.new_tensor([target], dtype=torch.long)]

        def loss(row: Tensor, columns: Tensor, scale: Tensor) -> Tensor:
            return -replace(link, scale=scale).log_curve(row @ columns).sum()

        with _FORWARD_MODE:
            return in_plain_mode(torch.func.hessian(loss), x[target], columns, link.scale)


def _grouped(parts: Iterable[Statistics]) -> Iterator[list[Statistics]]:
    group: list[Statistics] = []
    for part in parts:
        group += [part] if len(part.targets) else []
        if sum(len(member.targets) for member in group) >= _EVENTS_PER_CALL or len(group) == _CHUNKS_PER_CALL:
            yield group
            group = []
    if group:
        yield group
