"""Estimates, covariances and edge tests from the curvature at the likelihood's maximum, given enough events."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from memip_torch.analysis.inference.bases import affordable
from memip_torch.analysis.inference.maximum import likelihood_ratios, maximum
from memip_torch.analysis.inference.unpenalised import TILT, Unpenalised
from memip_torch.estimation.objective.curvature import restricted
from memip_torch.estimation.objective.integrals import ExactIntegral
from memip_torch.estimation.objective.quadrature import NodeIntegral, Quadrature, curvature_node_count
from memip_torch.model.features.drift import Drift, slowest_beside_drift
from memip_torch.model.features.excitation import Excitation
from memip_torch.model.links.clip import TiltedClip
from memip_torch.optim.cholesky import factorize

EVENTS_PER_PARAMETER = 15
EVENTS_IN_REACH = 10  # of the target after the source, for an exponential of that edge to be estimated

FEW_EVENTS = f"there are fewer than {EVENTS_PER_PARAMETER} events for each parameter"
TOO_LARGE = "the curvature is too large to invert (lower the order, keep fewer types, or raise max_work)"
NO_MAXIMUM = "without the prior the likelihood has no clear maximum"
CLIPPED = 'the intensity is often clipped at zero, which biases the relaxed objective (fit with objective="exact")'

_CLOSE = 0.5  # a statistic is not checked by a refit if it is this close to Wald's
_CERTAIN = 200.0  # nor if it is this large
_NOTABLE = 1.5  # nor if it can't exceed so many times its degrees of freedom
# The curvature at a maximum overstates what is known, by about this many times the parameters per event. The figure is
# from benchmarks/calibration.py.
_SMALL_SAMPLE = 3.0
# The integral of the negative part of z, per event, above which a relaxed fit is too far off to attach figures to.
_MENDABLE_CLIPPING, _THIN_CLIPPING = 0.2, 0.02
_HARMLESS_CLIPPING = 0.25  # events
_EXACT_CURVES = 1e7  # events times types, up to which the exact objective takes seconds


@dataclass(frozen=True, eq=False)
class Estimates:
    """In the model's coordinates. What was not estimated has no variance."""

    x: Tensor  # [d, P]
    others: Tensor  # [d, F, F]: the covariances of the coordinates that belong to no edge
    edges: Tensor  # [d, m, W, W]: those of each edge
    estimated: Tensor  # [d, m, W] bool
    tested: Tensor  # [d, m, W] bool: the estimated coordinates that are no nuisance
    statistics: Tensor  # [d, m]: chi-squared, with a degree of freedom for each tested coordinate, if those are zero
    skews: Tensor  # [d, m]: the skewness of the estimate of the integral
    slowest: Tensor  # [d]: the rate below which a kernel was a nuisance
    refused: dict[str, Tensor]  # for each reason, the targets that got no estimates, as [d] bool

    @property
    def p_values(self) -> Tensor:
        degrees = self.tested.sum(-1).to(self.x.dtype)
        return torch.special.gammaincc(degrees / 2, self.statistics / 2).where(degrees > 0, math.nan)


def estimate(model: Unpenalised, max_work: float) -> Estimates:
    """Exponentials that are too slow to tell from a drift are a nuisance in the tests."""
    dispersion = model.dispersion  # at the fit: the maximum would explain much of the excess away
    model, refused = _estimable(model, max_work)
    x, places = model.x, model.places
    active = ~torch.stack(list(refused.values())).any(0)
    if active.any():
        model, reached = maximum(model, active)
        refused[NO_MAXIMUM] = active & ~reached
        active = reached
    estimated = model.objective.free[:, places] & active[:, None, None]
    blank = x.new_zeros(len(x), len(places))
    if not active.any():
        nothing = x.new_zeros(()).expand(*estimated.shape, places.shape[1]), estimated, estimated
        return Estimates(x, x.new_zeros(len(x), 0, 0), *nothing, blank, blank, blank[:, 0], refused)

    objective, x = model.objective, model.x
    free = model.objective.free & active[:, None]
    covariances = torch.diag_embed(torch.ones_like(x))
    evaluation = objective(x, active)
    covariances[active] = torch.cholesky_inverse(factorize(objective.hessian(x, active), (1e-12, 1e-9, 1e-6))[0])
    covariances *= free[..., None] * free[:, None]
    step = -(covariances @ evaluation.gradient.where(free, 0)[..., None])[..., 0]
    shares = (1 - covariances.diagonal(dim1=1, dim2=2) / model.prior.variances).where(free, 0)
    limits = _slowest_tested(model, shares)
    tested = estimated & (model.rates >= limits[:, None, None])

    # The moves from x to the best point without each edge, and by a standard error of each integral.
    columns = covariances[..., places]
    blocks = covariances[:, places[..., None], places[:, None]]
    weights = (x + step)[:, places] * tested
    areas = model.areas_from(0 * limits)[:, None] * estimated
    pulls = torch.linalg.solve_ex(restricted(blocks.clone(), tested), weights)[0]
    errors = torch.einsum("avk,avkl,avl->av", areas, blocks, areas).sqrt().clamp_min(1e-150)
    removals = step[:, None] - torch.einsum("apvk,avk->avp", columns, pulls)
    nudges = torch.einsum("apvk,avk->avp", columns, areas / errors[..., None])
    wald = (pulls * weights).sum(-1)
    corrections, skews = _third_order(model, active, torch.cat([step[:, None], removals, nudges], 1))

    statistics = wald + corrections
    doubts = corrections.abs()
    most = wald + corrections
    if isinstance(objective.integral, NodeIntegral):
        # No ratio exceeds what is lost at some point without the edge, and nodes make that cheap to know.
        losses = objective.values(x[:, None] + removals, active)
        most = (2 * (losses - evaluation.value[:, None])).nan_to_num(math.inf)
        statistics = statistics.minimum(most)
        doubts = (most - wald).abs().clamp_max(_CERTAIN) / statistics.clamp_min(1).sqrt()
    borderline = (most > _NOTABLE * tested.sum(-1)) & (statistics < _CERTAIN) & tested.any(-1)
    ratios = likelihood_ratios(model, tested, (doubts - _CLOSE).where(borderline, 0), max_work)
    inflation = 1 + _SMALL_SAMPLE * shares.sum(1) / model.design.counts.clamp_min(1)
    inflation = (inflation * dispersion)[:, None, None]
    statistics = torch.where(ratios.isnan(), statistics, ratios).clamp_min(0) / inflation[..., 0]
    others = covariances[:, model.others[:, None], model.others] * inflation
    return Estimates(
        x + step, others, blocks * inflation[..., None], estimated, tested, statistics, skews, limits, refused
    )


def _estimable(model: Unpenalised, max_work: float) -> tuple[Unpenalised, dict[str, Tensor]]:
    """The model with only those coordinates free that enough events bear on, and the targets that are refused."""
    objective, design = model.objective, model.design
    x = model.x.clone()
    places = model.places
    free = objective.free.clone()
    possible = affordable(design.events, design.coordinates.size, max_work)
    fitted = free[:, places[:, 0]]
    if possible:
        free[:, places] &= _within_reach(model)
    edges = free[:, places]
    parameters = (free & (model.prior.groups[0] == 0))[:, model.others].sum(1) + edges.sum(-1).maximum(fitted).sum(1)
    few = design.counts < EVENTS_PER_PARAMETER * parameters.clamp_min(2)
    active = ~few & possible
    heavy = torch.zeros_like(few)
    # An edge that is too thin to estimate stays as it was fitted. One with enough events loses its unresolved part.
    x[:, places] *= edges | ~edges.any(-1, keepdim=True)
    if objective.is_relaxed and any((part < -1e-9).any() for part in design.coordinates.weights(model.x)):
        # The relaxed score is off by about the root of the clipped mass, in standard errors. The exact one is not.
        rough = Quadrature(design, curvature_node_count(design))
        clipped = rough.integral(model.x, lambda _, z: z.clamp_max_(0).neg_())
        cheap = len(design.events) * len(x) <= _EXACT_CURVES and type(model.kernels.feature) is Excitation
        tolerated = _MENDABLE_CLIPPING * design.counts if cheap else 1.0
        heavy = clipped > torch.where(active, tolerated, _THIN_CLIPPING * design.counts)
        active = active & ~heavy
        if cheap and (clipped[active] > _HARMLESS_CLIPPING).any():
            link = TiltedClip(objective.link.scale, objective.link.floor, TILT * design.mean_rates)
            objective = replace(objective, integral=ExactIntegral(design, link))
    refused = {CLIPPED: heavy, FEW_EVENTS: few & ~heavy, TOO_LARGE: ~few & ~heavy & ~active}
    return Unpenalised(replace(objective, free=free), x), refused


def _within_reach(model: Unpenalised) -> Tensor:
    """`[d, m, W]` bool: whether enough events fall, or would by chance, under each coordinate's exponential."""
    design = model.design
    everyone = list(range(len(model.x)))
    seen = torch.zeros_like(design.exposure)
    for part in design.statistics():
        seen += part.apply_transposed(torch.ones_like(part.targets, dtype=seen.dtype), everyone)
    by_chance = design.exposure * design.mean_rates[:, None]
    back = model.kernels.matrices(seen)[1]
    counts = torch.maximum(*(design.coordinates.split(sums)[-1] @ back for sums in (seen, by_chance)))
    rates = model.rates.nan_to_num(posinf=0)  # a delay is within reach if the slowest exponential is
    return counts[..., torch.searchsorted(design.description.rates, rates)] >= EVENTS_IN_REACH


def _slowest_tested(model: Unpenalised, shares: Tensor) -> Tensor:
    """`[d]`: the slowest rate that can be told from each target's drift, from each coordinate's effective `shares`."""
    coordinates = model.design.coordinates
    parameters = torch.zeros_like(shares[:, 0])
    for feature, part in zip(coordinates.features, coordinates.split(shares), strict=True):
        if isinstance(feature, Drift):
            parameters += part.sum((1, 2))
    return slowest_beside_drift(parameters, model.design.durations)


def _third_order(model: Unpenalised, active: Tensor, moves: Tensor) -> tuple[Tensor, Tensor]:
    """`[d, m]` each: what turns Wald's statistics into likelihood ratios, and the skewness of the integrals.

    The `moves`, `[d, 1 + 2 m, P]`, lead to the maximum, to the best point without each edge, and along each integral.
    """
    rows = len(model.places)
    link = model.objective.link
    targets = active.nonzero()[:, 0].tolist()
    corrections, skews = moves.new_zeros(2, len(moves), rows)
    for part in model.design.statistics() if link.is_additive else ():
        z = part.apply(model.x, targets)
        # The root of minus the second derivative of the log intensity, which under the clip is 1 / z.
        slopes = 1 / z if link.is_linear else model.objective.second_derivatives(z, part.targets).sqrt()
        for target in targets:
            changes = (moves[target] @ part.columns(target)).mul_(slopes[part.spans[target]])
            skews[target] += changes[1 + rows :].pow(3).sum(1)
            beyond = _beyond_parabola(changes[: 1 + rows])
            corrections[target] += 2 * (beyond[0] - beyond[1:])
    return corrections, skews


def _beyond_parabola(changes: Tensor) -> Tensor:
    """`[m]`: the sums of `log(1 + q) - q + q^2 / 2` over the events' relative `changes` of intensity, `[m, n]`.

    Wald's statistic lacks this, and so takes a chance lack of events for strong inhibition. A fall is followed only to
    third order, so that it stays finite.
    """
    rises = changes.clamp_min(0)
    falls = changes.clamp_(-1, 0)
    return (rises.log1p() - rises + rises.square() / 2 + falls.square().mul_(falls) / 3).sum(1)
