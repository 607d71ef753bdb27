"""Estimates, covariances and edge tests from the likelihood alone, for the targets that have enough events.

A fit's prior pulls every edge towards its mean, absent ones too. So it is taken off here, and Newton steps lead from
the fit to the likelihood's own maximum, whose curvature gives the covariance.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from memip_torch.estimation.design import Design
from memip_torch.estimation.objective import Objective
from memip_torch.estimation.prior import ridge
from memip_torch.model.links import Link
from memip_torch.optim.cholesky import factorize

EVENTS_PER_PARAMETER = 15
EVENTS_IN_REACH = 10  # of the target after the source, for an exponential of that edge to be estimated

FEW_EVENTS = f"there are fewer than {EVENTS_PER_PARAMETER} events for each parameter"
TOO_LARGE = "the curvature is too large to invert (lower the order, keep fewer types, or raise max_work)"
NO_MAXIMUM = "without the prior the likelihood has no clear maximum"
CLIPPED = 'the intensity is often clipped at zero, which biases the relaxed objective (fit with objective="exact")'

_LARGEST_SIZE = 2000  # coordinates of one target
_BATCH = 1 << 22  # numbers in the Hessians held at once
_STEPS = 12
_TILT = 1e-3  # of the clip, as a share of the mean rate
_CLIPPING_SAMPLE = 3e5  # (stretch, type) pairs


@dataclass(frozen=True, eq=False)
class Estimates:
    """In the objective's coordinates."""

    x: Tensor  # [d, P]
    baselines: Tensor  # [d, F, F]: covariances
    kernels: Tensor  # [d, source, K, K]
    order: int  # how many coordinates of a kernel the fit used
    depths: Tensor  # [d, source]: how many of them were estimated
    statistics: Tensor  # [d, source]: chi-squared, with `depths` degrees of freedom, if the edge is absent
    refused: dict[str, Tensor]  # for each reason, the targets that got no estimates, as [d] bool


def estimate(objective: Objective, x: Tensor, max_work: float) -> Estimates:
    """From a fit's `objective` and its optimum `x`, `[d, P]`. `max_work` bounds the sum over targets of `n P^2`."""
    design, coordinates = objective.design, objective.design.coordinates
    types, size, order = coordinates.num_types, coordinates.baseline_size, coordinates.order
    free, refused = objective.free.clone(), {}
    edges = coordinates.split(free)[1]
    used = int(edges.sum(-1).max())
    if _work(design).sum() > max_work or coordinates.size > _LARGEST_SIZE:
        few = design.counts < EVENTS_PER_PARAMETER * free.sum(1)
        refused = {FEW_EVENTS: few, TOO_LARGE: ~few}
        active = torch.zeros_like(few)
    else:
        edges &= _within_reach(design)
        active = design.counts >= EVENTS_PER_PARAMETER * free.sum(1).clamp_min(2)
        refused[FEW_EVENTS] = ~active
    if active.any() and objective.kind == "relaxed":
        # The relaxed score is off by about the root of the clipped mass, in standard errors.
        clipped = _clipped_mass(design, x) * active
        refused[CLIPPED] = clipped > 0.02 * design.counts
        active = active & ~refused[CLIPPED]
        if (clipped * active > 0.25).any():
            objective = replace(objective, kind="exact")
    depths = edges.sum(-1) * active[:, None]
    kernels = (
        x.new_zeros(types, types, order, order) if active.any() else x.new_zeros(1).expand(types, types, order, order)
    )
    baselines, statistics = x.new_zeros(types, size, size), x.new_zeros(types, types)
    found = Estimates(x * free, baselines, kernels, used, depths, statistics, refused)
    refused[NO_MAXIMUM] = active.clone()
    if active.any():
        objective = _without_prior(objective, free)
        for targets in active.nonzero()[:, 0].split(max(_BATCH // coordinates.size**2, 1)):
            _maximise(objective, torch.zeros_like(active).index_fill_(0, targets, True), found)
        depths *= ~refused[NO_MAXIMUM][:, None]
    return found


def mean_rates(design: Design) -> Tensor:
    """`[d]`: events per unit of time in which the type could occur."""
    coordinates = design.coordinates
    time = coordinates.split(design.exposure)[0] @ _level(design)
    return design.counts.clamp_min(0.5) / time.maximum(1e-6 * time.max())


def _level(design: Design) -> Tensor:
    """`[F]`: the coordinates of the slowest baseline function, as a rule a constant."""
    return design.coordinates.from_baseline[:, design.coordinates.basis.baseline_rates.argmin()]


def _work(design: Design) -> Tensor:
    size = design.coordinates.size
    return (design.counts + size) * size**2


def _within_reach(design: Design) -> Tensor:
    """`[d, source, K]` bool: whether enough events fall, or would by chance, under each exponential and those before."""
    coordinates, everyone = design.coordinates, list(range(design.coordinates.num_types))
    seen = torch.zeros_like(design.exposure)
    for part in design.statistics():
        seen += part.apply_transposed(torch.ones_like(part.targets, dtype=seen.dtype), everyone)
    by_chance = design.exposure * mean_rates(design)[:, None]
    # Coordinate k is the first to hold the k-th of the exponentials that float64 resolves.
    functions = coordinates.from_kernel[:, coordinates.to_kernel.any(1)]
    counts = torch.maximum(*(coordinates.split(sums)[1] @ functions for sums in (seen, by_chance)))
    return counts.cummin(-1).values >= EVENTS_IN_REACH


def _clipped_mass(design: Design, x: Tensor) -> Tensor:
    """`[d]`: the integral of the negative part of `z`, from a sample of the time."""
    stride, factor = design.thinning(_CLIPPING_SAMPLE)
    mass, types = torch.zeros_like(x[:, 0]), torch.arange(len(x), device=x.device)
    for timeline in design.timelines(True, stride):
        for block, coefficients in timeline.coefficients(*design.coordinates.weights(x)):
            below = (block.values @ coefficients).clamp_max_(0)
            mass -= block.live((block.weights[:, None] @ below)[:, 0], types).sum(0)
    return mass * factor


def _without_prior(objective: Objective, free: Tensor) -> Objective:
    """Only a very wide ridge is left, for what the events rule out altogether: its likelihood has no maximum."""
    rates = mean_rates(objective.design)
    wide = ridge(objective.design.coordinates, rates, 0.01)
    units = (rates / rates[:, None]).clamp_max(1).sqrt().fill_diagonal_(0)
    own, cross = replace(wide.own, precision=torch.full_like(rates, 0.1)), replace(wide.cross, precision=0.1 * units)
    level = _TILT * rates if objective.kind == "exact" else objective.level
    return replace(objective, prior=replace(wide, own=own, cross=cross), free=free, level=level, whole_hessian=False)


def _maximise(objective: Objective, running: Tensor, found: Estimates) -> None:
    """Step until the curvature no longer changes, which with many events is at once, and record each target then."""
    design, x = objective.design, found.x.clone()
    poisson = torch.zeros_like(x)
    design.coordinates.split(poisson)[0].copy_(mean_rates(design)[:, None] * _level(design))
    for share in 0.1, 0.5, 1:
        if (outside := running & ~objective.is_feasible(x, running)).any():
            x[outside] = x.lerp(poisson, share)[outside]
    for _ in range(_STEPS):
        current = objective(x, running)
        running = running & current.value.isfinite()
        if not running.any():
            return
        factors, failed = factorize(objective.hessian(x, running))
        step = torch.zeros_like(x)
        step[running] = -torch.cholesky_solve(current.gradient[running][..., None], factors)[..., 0]
        decrement = -(step * current.gradient).sum(1)
        settled = decrement[running] <= (1e-3 * design.counts[running]).clamp(0.2, 20)
        if (done := settled & ~failed).any():
            _record(objective, x, step, running.nonzero()[done, 0].tolist(), factors[done], found)
        running = running.masked_scatter(running, ~settled & ~failed)
        trying = running
        for length in (0.4**k for k in range(10)):
            if not trying.any():
                break
            moved = trying & (objective(x + length * step, trying).value <= current.value - 0.1 * length * decrement)
            x, trying = torch.where(moved[:, None], x + length * step, x), trying & ~moved
        running = running & ~trying
        if not running.any():
            return


def _record(
    objective: Objective, x: Tensor, step: Tensor, targets: list[int], factors: Tensor, found: Estimates
) -> None:
    """Fill in the `targets`, whose Hessians at `x` have the Cholesky `factors`, and whose maximum is at `x + step`."""
    coordinates, free = objective.design.coordinates, objective.free[targets]
    size, shape = coordinates.baseline_size, (coordinates.num_types, coordinates.order)
    covariances, best = torch.cholesky_inverse(factors), (x + step)[targets]
    columns = covariances[..., size:].unflatten(2, shape)  # [a, P, source, K]
    blocks = columns[:, size:].unflatten(1, shape).diagonal(dim1=1, dim2=3).movedim(-1, 1)
    (baselines, edges), kernels = coordinates.split(free), coordinates.split(best)[1]
    pulls = torch.linalg.solve(blocks, kernels)
    # From x to the best point without each edge, [a, P, source].
    removals = step[targets][..., None] - torch.einsum("apvk,avk->apv", columns, pulls)
    statistics = (pulls * kernels).sum(-1)
    for part in objective.design.statistics():
        z = part.apply(x, targets)
        slopes = _log_slopes(objective, z, part.targets)
        for place, target in enumerate(targets):
            moves = torch.cat([step[target, :, None], removals[place]], 1)
            skews = _beyond_parabola((moves.T @ part.columns(target)).mul_(slopes[part.spans[target]]))
            statistics[place] += 2 * (skews[0] - skews[1:])
    found.x[targets], found.statistics[targets] = best, statistics.clamp_min(0)
    found.baselines[targets] = covariances[:, :size, :size] * baselines[..., None] * baselines[..., None, :]
    found.kernels[targets] = blocks * edges[..., None] * edges[..., None, :]
    found.refused[NO_MAXIMUM][targets] = False


def _log_slopes(objective: Objective, z: Tensor, targets: Tensor) -> Tensor:
    """`[n]`: the root of minus the second derivative of the log intensity, which without a softplus is `1 / z`."""
    if objective.kind != "softplus":
        return 1 / z
    level = objective.level[targets]
    scaled = (z / level).clamp_min(-30)
    slopes = scaled.sigmoid() / Link("softplus", level)(scaled * level)
    return (slopes * (slopes - (-scaled).sigmoid() / level)).clamp_min(0).sqrt()


def _beyond_parabola(changes: Tensor) -> Tensor:
    """`[m]`: the sums of `log(1 + q) - q + q^2 / 2` over the events' relative `changes` of intensity, `[m, n]`.

    This turns Wald's statistic, which takes a chance lack of events for strong inhibition, into a likelihood ratio.
    A fall is followed only to third order, so that it stays finite.
    """
    rises = changes.clamp_min(0)
    falls = changes.clamp_(-1, 0)
    return (rises.log1p() - rises + rises.square() / 2 + falls.square().mul_(falls) / 3).sum(1)
