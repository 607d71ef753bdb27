"""Estimates, covariances and edge tests from the likelihood alone, for the targets that have enough events.

A fit's prior pulls every edge towards its mean, absent ones too. So Newton steps lead from the fit to the
likelihood's own maximum, whose curvature gives the covariance.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from memip_torch.analysis.inference.refits import likelihood_ratios
from memip_torch.analysis.inference.unpenalised import affordable, feasible_near, mean_rates
from memip_torch.estimation.objective.design import Design
from memip_torch.estimation.objective.objective import Objective
from memip_torch.model.batches import product
from memip_torch.model.coordinates import Coordinates
from memip_torch.optim.cholesky import factorize

EVENTS_PER_PARAMETER = 15
EVENTS_IN_REACH = 10  # of the target after the source, for an exponential of that edge to be estimated

FEW_EVENTS = f"there are fewer than {EVENTS_PER_PARAMETER} events for each parameter"
TOO_LARGE = "the curvature is too large to invert (lower the order, keep fewer types, or raise max_work)"
NO_MAXIMUM = "without the prior the likelihood has no clear maximum"
CLIPPED = 'the intensity is often clipped at zero, which biases the relaxed objective (fit with objective="exact")'

_BATCH = 1 << 22  # numbers in the Hessians held at once
_STEPS = 12
_CLOSE, _CERTAIN = 0.5, 200.0  # a statistic is not checked by a refit if it is this close to Wald's, or this large
# The curvature at a maximum overstates what is known, by about this many times the parameters per event. The figure is
# from benchmarks/calibration.py.
_SMALL_SAMPLE = 3.0
# The integral of the negative part of z, per event, above which a relaxed fit is too far off to attach figures to.
_MENDABLE_CLIPPING, _THIN_CLIPPING = 0.2, 0.02
_EXACT_CURVES = 1e7  # events times types, up to which the exact objective takes seconds
_CLIPPING_SAMPLE = 3e5  # (stretch, type) pairs


@dataclass(frozen=True, eq=False)
class Estimates:
    """In the objective's coordinates."""

    x: Tensor  # [d, P]
    baselines: Tensor  # [d, F, F]: covariances
    kernels: Tensor  # [d, source, K, K]
    depths: Tensor  # [d, source]: how many of a kernel's coordinates were estimated
    statistics: Tensor  # [d, source]: chi-squared, with `depths` degrees of freedom, if the edge is absent
    corrections: Tensor  # [d, source]: how far the statistics are from Wald's
    skews: Tensor  # [d, source]: the skewness of the estimate of the integral
    refused: dict[str, Tensor]  # for each reason, the targets that got no estimates, as [d] bool


def estimate(objective: Objective, x: Tensor, max_work: float) -> Estimates:
    """From what `unpenalised` returns."""
    design, coordinates = objective.design, objective.design.coordinates
    types, size, order = coordinates.num_types, coordinates.baseline_size, coordinates.order
    free = objective.free.clone()
    baselines, edges = coordinates.split(free)
    fitted, possible = edges[..., 0].clone(), affordable(len(design.events), types, coordinates.size, max_work)
    if possible:
        edges &= _within_reach(design)
    parameters = baselines.sum(1) + edges.sum(-1).maximum(fitted).sum(1)
    few = design.counts < EVENTS_PER_PARAMETER * parameters.clamp_min(2)
    active, heavy = ~few & possible, torch.zeros_like(few)
    if objective.kind == "relaxed":
        # The relaxed score is off by about the root of the clipped mass, in standard errors. The exact one is not.
        clipped, cheap = _clipped_mass(design, x), len(design.events) * types <= _EXACT_CURVES
        tolerated = _MENDABLE_CLIPPING * design.counts if cheap else 1.0
        heavy = clipped > torch.where(active, tolerated, _THIN_CLIPPING * design.counts)
        active = active & ~heavy
        if cheap and (clipped[active] > 0.25).any():
            objective = replace(objective, kind="exact")
    refused = {CLIPPED: heavy, FEW_EVENTS: few & ~heavy, TOO_LARGE: ~few & ~heavy & ~active}

    # An edge that is too thin to estimate stays as it was fitted. One with enough events loses its unresolved part.
    depths, x = edges.sum(-1) * active[:, None], x.clone()
    coordinates.split(x)[1].mul_(edges | (depths == 0)[..., None])
    kernels = x.new_zeros((types, types, order, order) if active.any() else 1).expand(types, types, order, order)
    statistics, corrections, skews = x.new_zeros(3, types, types)
    found = Estimates(x, x.new_zeros(types, size, size), kernels, depths, statistics, corrections, skews, refused)
    refused[NO_MAXIMUM] = active.clone()
    if active.any():
        objective = replace(objective, free=free)
        for targets in active.nonzero()[:, 0].split(max(_BATCH // coordinates.size**2, 1)):
            _maximise(objective, torch.zeros_like(active).index_fill_(0, targets, True), found)
        depths *= ~refused[NO_MAXIMUM][:, None]
        borderline = (statistics > 1.5 * depths) & (statistics < _CERTAIN) & (depths > 0)
        ratios = likelihood_ratios(objective, x, (corrections - _CLOSE) * borderline, max_work)
        statistics.copy_(torch.where(ratios.isnan(), statistics, ratios).clamp_min(0) / _inflation(objective)[:, None])
    return found


def kernel_areas(coordinates: Coordinates) -> Tensor:
    """`[K]`: the integral of each of a kernel's coordinates."""
    return (1 / coordinates.basis.rates) @ coordinates.to_kernel


def _within_reach(design: Design) -> Tensor:
    """`[d, source, K]` bool: whether enough events fall, or would by chance, under each exponential."""
    coordinates, everyone = design.coordinates, list(range(design.coordinates.num_types))
    seen = torch.zeros_like(design.exposure)
    for part in design.statistics():
        seen += part.apply_transposed(torch.ones_like(part.targets, dtype=seen.dtype), everyone)
    by_chance = design.exposure * mean_rates(design)[:, None]
    # Coordinate k is the first to hold the k-th of the exponentials that float64 resolves.
    functions = coordinates.from_kernel[:, coordinates.to_kernel.any(1)]
    counts = torch.maximum(*(coordinates.split(sums)[1] @ functions for sums in (seen, by_chance)))
    return counts >= EVENTS_IN_REACH


def _clipped_mass(design: Design, x: Tensor) -> Tensor:
    """`[d]`: the integral of the negative part of `z`, from a sample of the time."""
    stride, factor = design.thinning(_CLIPPING_SAMPLE)
    types = torch.arange(len(x), device=x.device)

    def of_chunk(timeline: Timeline) -> Tensor:
        mass = torch.zeros_like(x[:, 0])
        for block, coefficients in timeline.coefficients(*design.coordinates.weights(x)):
            below = product(block.values, coefficients).clamp_max_(0)
            mass -= block.live(product(block.weights[:, None], below)[:, 0], types).sum(0)
        return mass

    return factor * sum(design.over_timelines(of_chunk, True, stride), torch.zeros_like(x[:, 0]))


def _maximise(objective: Objective, running: Tensor, found: Estimates) -> None:
    """Step until the curvature no longer changes, which with many events is at once, and record each target then."""
    design, x = objective.design, feasible_near(objective, found.x, running)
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
    areas = kernel_areas(coordinates) * edges
    errors = torch.einsum("avk,avkl,avl->av", areas, blocks, areas).sqrt().clamp_min(1e-150)
    pulls = torch.linalg.solve(blocks, kernels * edges)
    # The moves from x to the maximum; to the best point without each edge; and by a standard error of each integral.
    removals = step[targets][..., None] - torch.einsum("apvk,avk->apv", columns, pulls)
    nudges = torch.einsum("apvk,avk->apv", columns, areas / errors[..., None])
    moves, statistics = torch.cat([step[targets][..., None], removals, nudges], 2).mT, (pulls * kernels).sum(-1)
    for part in objective.design.statistics():
        slopes = _log_slopes(objective, part.apply(x, targets), part.targets)
        for place, target in enumerate(targets):
            changes = (moves[place] @ part.columns(target)).mul_(slopes[part.spans[target]])
            found.skews[target] += changes[1 + shape[0] :].pow(3).sum(1)
            corrections = _beyond_parabola(changes[: 1 + shape[0]])
            statistics[place] += 2 * (corrections[0] - corrections[1:])
    inflation = _inflation(objective)[targets, None]
    covariances, blocks = covariances * inflation[..., None], blocks * inflation[..., None, None]
    found.x[targets], found.statistics[targets] = best, statistics
    found.corrections[targets] = (statistics - (pulls * kernels).sum(-1)).abs()
    found.baselines[targets] = covariances[:, :size, :size] * baselines[..., None] * baselines[..., None, :]
    found.kernels[targets] = blocks * edges[..., None] * edges[..., None, :]
    found.refused[NO_MAXIMUM][targets] = False


def _inflation(objective: Objective) -> Tensor:
    """`[d]`: the factor on each target's variances."""
    return 1 + _SMALL_SAMPLE * objective.free.sum(1) / objective.design.counts.clamp_min(1)


def _log_slopes(objective: Objective, z: Tensor, targets: Tensor) -> Tensor:
    """`[n]`: the root of minus the second derivative of the log intensity, which without a softplus is `1 / z`."""
    if objective.kind != "softplus":
        return 1 / z
    level = objective.level[targets]
    slopes = log_softplus_slope(z, level)
    return (slopes * (slopes - (-z / level).sigmoid() / level)).clamp_min(0).sqrt()


def _beyond_parabola(changes: Tensor) -> Tensor:
    """`[m]`: the sums of `log(1 + q) - q + q^2 / 2` over the events' relative `changes` of intensity, `[m, n]`.

    This turns Wald's statistic, which takes a chance lack of events for strong inhibition, into a likelihood ratio.
    A fall is followed only to third order, so that it stays finite.
    """
    rises = changes.clamp_min(0)
    falls = changes.clamp_(-1, 0)
    return (rises.log1p() - rises + rises.square() / 2 + falls.square().mul_(falls) / 3).sum(1)
