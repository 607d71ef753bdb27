"""The penalised negative log-likelihood. It falls apart into one convex problem for each target."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softplus

from memip_torch.estimation.curvature import Blocks, Hessians
from memip_torch.estimation.curvature_sample import CurvatureSample
from memip_torch.estimation.design import Design
from memip_torch.estimation.integrals import ClippedIntegral, RelaxedIntegral, SoftplusIntegral
from memip_torch.estimation.prior import Prior
from memip_torch.model.coordinates import join
from memip_torch.model.links import SATURATED, log_softplus, log_softplus_slope
from memip_torch.model.statistics import Statistics
from memip_torch.optim.base import Evaluation
from memip_torch.optim.cholesky import rough_inverse

OBJECTIVES = ("relaxed", "exact", "softplus")
_EVENTS_PER_CALL = 1 << 17  # of torch.func.hessian, which takes milliseconds however little it is given
_FEW_TARGETS = 40
_FORWARD_MODE = threading.Lock()  # torch.func.hessian keeps state for the whole process, so threads take turns


@dataclass(frozen=True, eq=False)
class Objective:
    """`-sum of log intensities + integral + prior`, as a function of `x`, `[d, P]`."""

    design: Design
    kind: str  # one of OBJECTIVES
    level: Tensor  # [d]: the scale of the softplus, or the tilt of the clip
    prior: Prior | None
    free: Tensor  # [d, P] bool: the coordinates that may move
    whole_hessian: bool = False  # differentiate each target's whole sum twice, rather than its scalar terms
    knee: Tensor | None = None  # [d]: below this z, a parabola continues the logarithm, so that every point is feasible
    sample: CurvatureSample | None = None  # stands in for the events in the curvature, never in the gradient

    def __call__(self, x: Tensor, active: Tensor) -> Evaluation:
        targets = active.nonzero()[:, 0]
        value, gradient = self.event_terms(x, targets.tolist())
        # An infeasible target is rejected whatever its integral.
        targets = (active & value.isfinite()).nonzero()[:, 0] if self.kind == "exact" else targets
        integral, slopes = self.integral.evaluate(x, targets) if len(targets) else (value, gradient)
        # If all events have a positive z while its integral is not, scaling x up gains without end.
        unbounded = (integral <= 0) & self.free.any(1) & (self.prior is None and self.kind == "relaxed")
        if self.knee is not None and (unbounded & active).any():
            unbounded &= self.lowest(x) > 0
        value, gradient = value + integral, gradient.add_(slopes)
        if self.prior is not None:
            penalty, pull = self.prior.evaluate(x)
            value, gradient = value + penalty, gradient.add_(pull)
        return Evaluation(value, gradient.mul_(self.free), unbounded, self.hessian, self.preconditioner)

    @property
    def integral(self) -> RelaxedIntegral | SoftplusIntegral | ClippedIntegral:
        if self.kind == "relaxed":
            return RelaxedIntegral(self.design)
        return (SoftplusIntegral if self.kind == "softplus" else ClippedIntegral)(self.design, self.level)

    def is_feasible(self, x: Tensor, active: Tensor) -> Tensor:
        """`[d]` bool: whether the objective is finite at `x`; right for the active targets."""
        faults, listed = torch.zeros_like(x[:, 0]), active.nonzero()[:, 0].tolist()
        if self.kind != "softplus" and self.knee is None:
            faults = sum(self.design.over_statistics(lambda s: s.total((s.apply(x, listed) <= 0).to(x.dtype))), faults)
        feasible = (self.design.total(faults) == 0) & x.isfinite().all(1)
        return feasible if self.prior is None else feasible & self.prior.evaluate(x)[0].isfinite()

    def lowest(self, x: Tensor) -> Tensor:
        """`[d]`: the lowest `z` at each target's events."""
        lowest, everyone = torch.full_like(x[:, 0], torch.inf), list(range(len(x)))
        for targets, z in self.design.over_statistics(lambda part: (part.targets, part.apply(x, everyone))):
            lowest.scatter_reduce_(0, targets, z, "amin")
        return self.design.least(lowest)

    def event_terms(self, x: Tensor, active: list[int]) -> tuple[Tensor, Tensor]:
        """Minus the sum of log intensities, `[d]`, and its gradient, `[d, P]`."""

        def of_chunk(statistics: Statistics) -> tuple[Tensor, Tensor]:
            z, targets = statistics.apply(x, active), statistics.targets
            if 5 * len(active) > len(x) or len(active) > _FEW_TARGETS:
                terms, slopes = self._terms_and_slopes(z, targets)
                return statistics.total(terms), statistics.apply_transposed(slopes, active)
            # The last few targets may take hundreds of steps, which should not cost a pass over all the events each.
            totals = torch.zeros_like(x[:, 0])
            for target in active:
                span = statistics.spans[target]
                terms, z[span] = self._terms_and_slopes(z[span], targets[span])
                totals[target] = terms.sum()
            return totals, statistics.apply_transposed(z, active)

        value, gradient = torch.zeros_like(x[:, 0]), torch.zeros_like(x)
        for terms, slopes in self.design.over_statistics(of_chunk):
            value += terms
            gradient += slopes
        return self.design.total(value), self.design.total(gradient)

    def hessian(self, x: Tensor, active: Tensor) -> Tensor:
        """`[a, P, P]` for the `a` active targets. A fixed coordinate gets a row and a column of the identity."""
        total = Hessians(self.design.coordinates, active.nonzero()[:, 0].tolist())
        self._add_curvature(total, x, active)
        return self.with_prior(self.design.total(total.matrices), x, active)

    def with_prior(self, matrices: Tensor, x: Tensor, active: Tensor) -> Tensor:
        """The Hessians, from the likelihood's `matrices`, in place."""
        if self.prior is not None:
            baselines, kernels = self.prior.blocks(x, active)
            size, shape = baselines.shape[1], kernels.shape[1:3]
            matrices[:, :size, :size] += baselines
            edges = matrices[:, size:, size:].unflatten(2, shape).unflatten(1, shape)
            edges.diagonal(dim1=1, dim2=3).add_(kernels.permute(0, 2, 3, 1))
        return _restricted(matrices, self.free[active])

    def likelihood_blocks(self, x: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
        """The diagonal blocks of the likelihood's curvature: `[a, F, F]` and `[a, source, K, K]`."""
        total = Blocks(self.design.coordinates, active.nonzero()[:, 0].tolist())
        self._add_curvature(total, x, active)
        return self.design.total(total.baselines), self.design.total(total.kernels)

    def preconditioner(self, x: Tensor, active: Tensor) -> Callable[[Tensor], Tensor]:
        """Multiplies `[a, P]` by the inverses of the Hessian's diagonal blocks."""
        blocks, split = self.likelihood_blocks(x, active), self.design.coordinates.split
        if self.prior is not None:
            for block, extra in zip(blocks, self.prior.blocks(x, active), strict=True):
                block += extra
        for block in blocks:  # within one, all entries have the same unit
            diagonal = block.diagonal(dim1=-2, dim2=-1)
            diagonal += 1e-12 * diagonal.amax(-1, keepdim=True)
        inverses = [
            rough_inverse(_restricted(block, free))
            for block, free in zip(blocks, split(self.free[active]), strict=True)
        ]
        return lambda v: join(
            *((part[..., None, :] @ inverse)[..., 0, :] for inverse, part in zip(inverses, split(v), strict=True))
        )

    def _term(self, z: Tensor, level: Tensor) -> Tensor:
        """What an event adds. Outside the feasible set it is NaN or infinite."""
        return -log_softplus(z, level) if self.kind == "softplus" else -z.log()

    def _terms_and_slopes(self, z: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        if self.kind == "softplus":
            level = self.level[targets]
            return self._term(z, level), -log_softplus_slope(z, level)
        if self.knee is None:
            return z.log().neg_(), z.reciprocal_().neg_()
        above = z.maximum(self.knee.index_select(0, targets))
        short = 1 - z / above
        return short * (1 + short / 2) - above.log(), (-1 - short) / above

    def _add_curvature(self, total: Hessians | Blocks, x: Tensor, active: Tensor) -> None:
        sample = self.sample
        for group in _grouped(self.design.statistics() if sample is None else [sample.statistics]):
            if self.whole_hessian and self.knee is None and isinstance(total, Hessians):
                for place, target in enumerate(total.active):
                    total.matrices[place] += self._hessian_of_sum(group, x, target)
                continue
            # The Hessian of a sum of scalar terms of A x is A' diag(their second derivatives) A.
            z = [statistics.apply(x, total.active) for statistics in group]
            targets = torch.cat([statistics.targets for statistics in group])
            at = torch.cat(z) if self.knee is None else torch.cat(z).maximum(self.knee[targets])
            second = self._second_derivatives(at, targets)
            second = second if sample is None else second * sample.weights
            for statistics, curvatures in zip(group, second.split([len(part) for part in z]), strict=True):
                total.add_points(statistics, curvatures)
        self.integral.add_curvature(total, x, active.nonzero()[:, 0])

    def _second_derivatives(self, z: Tensor, targets: Tensor) -> Tensor:
        """Of `_term`. torch.func takes twice as long if the softplus's scale, or a branch, is inside the function."""
        with _FORWARD_MODE:
            if self.kind != "softplus":
                return torch.func.vmap(torch.func.hessian(lambda z: -z.log()))(z)
            level = self.level[targets]
            bend = torch.func.vmap(torch.func.hessian(lambda x: -softplus(x, threshold=SATURATED).log()))
            return bend((z / level).clamp_min(-SATURATED)).clamp_min_(0) / level**2

    def _hessian_of_sum(self, group: list[Statistics], x: Tensor, target: int) -> Tensor:
        columns = torch.cat([statistics.columns(target) for statistics in group], 1)
        with _FORWARD_MODE:
            return torch.func.hessian(lambda row: self._term(row @ columns, self.level[target]).sum())(x[target])


def _grouped(parts: Iterable[Statistics]) -> Iterator[list[Statistics]]:
    group: list[Statistics] = []
    for part in parts:
        group += [part] if len(part.targets) else []
        if sum(len(member.targets) for member in group) >= _EVENTS_PER_CALL or len(group) == 16:
            yield group
            group = []
    if group:
        yield group


def _restricted(matrices: Tensor, free: Tensor) -> Tensor:
    matrices.mul_(free[..., None]).mul_(free[..., None, :]).diagonal(dim1=-2, dim2=-1).add_(~free)
    return matrices
