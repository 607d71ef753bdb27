"""From the fit to the likelihood's own maximum, and to its maxima without single edges."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from memip_torch._progress import tally
from memip_torch.analysis.inference.unpenalised import Unpenalised
from memip_torch.estimation.candidate import Candidate
from memip_torch.estimation.objective.curvature import restricted, sample_curvature
from memip_torch.estimation.objective.information import fisher_information
from memip_torch.estimation.objective.integrals import ExactIntegral
from memip_torch.estimation.objective.objective import Objective
from memip_torch.estimation.objective.quadrature import NodeIntegral, node_count
from memip_torch.estimation.priors.relevance import OCCAM_WEIGHT, Posterior, Quadratic, Relevance
from memip_torch.estimation.settings import Settings
from memip_torch.estimation.solving import Method, Reached, Steps, Task, finished, solve_on_nodes
from memip_torch.estimation.starts import feasible_start

_STEPS = 60
_TOLERANCE = 0.05  # nats: the parabola is exact enough for the rest of the way
# The learned variances are raised by this factor. Too weak a prior costs a little power, too strong a one false edges.
_CAUTION = 2.0
_HESSIANS_PER_FIT = 6
_EXACT_CURVES = 4e5  # events times types times rounds of refits, for the exact integral


def _minimise(objective: Objective, x: Tensor, wanted: Tensor, information: Tensor | None = None) -> Reached:
    """Solve the `wanted` targets, `[d]` bool, from near `x`, as the fit would. Fisher's `information` may be known."""
    x = feasible_start(objective, x, wanted)
    candidate = Candidate(objective.design.description)

    def steps() -> Steps[Reached]:
        if isinstance(objective.integral, NodeIntegral):
            settings = Settings(max_steps=_STEPS)
            return (yield from solve_on_nodes(objective, candidate, x, _TOLERANCE, settings, information, wanted))
        return (yield Task(objective, x, _TOLERANCE, _STEPS, candidate, Method(True, True), wanted))

    return finished(steps(), x)


def _with_fisher(objective: Objective) -> Objective:
    if not isinstance(objective.integral, NodeIntegral):
        return objective
    return replace(objective, information=partial(fisher_information, objective.design, objective.link))


def maximum(model: Unpenalised, wanted: Tensor) -> tuple[Unpenalised, Tensor]:
    """The model at its maximum, with the likelihood's Hessians there, and the `wanted` targets that reached it."""
    objective = replace(model.objective, sample=sample_curvature(model.design))
    x = feasible_start(objective, model.x, wanted)
    information = None
    if model.prior.groups.any():
        information = _information(_with_fisher(objective), x, wanted)
        objective = replace(objective, prior=_nuisance_prior(replace(model, x=x), information, wanted))
    found = _minimise(objective, x, wanted, information)
    reached = wanted & found.converged
    objective = replace(objective, sample=None)
    information = _information(objective, found.x, reached)
    return Unpenalised(replace(objective, information=lambda _, active: information[active]), found.x), reached


def likelihood_ratios(model: Unpenalised, tested: Tensor, doubts: Tensor, max_work: float) -> Tensor:
    """`[d, m]`: twice the log-likelihood lost without the `tested` coordinates, `[d, m, W]`, of each edge.

    It is NaN for an edge whose `doubts` are not positive. A round refits one edge of every target, the most doubtful
    first, for as many rounds as `max_work` allows.

    Where a maximum leaves some event almost no intensity, the curvature there overstates the ratio many times. Where it
    rules out events altogether, as in a process with a fixed order of steps, the curvature understates it.
    """
    objective = replace(model.objective, information=None)
    x = model.x
    design = objective.design
    ratios = torch.full_like(doubts, torch.nan)
    points = len(design.events) + x.numel() + (0 if objective.is_relaxed else len(x) * node_count(design))
    rounds = max_work / (_HESSIANS_PER_FIT * points * x.shape[1] ** 2)
    if isinstance(objective.integral, ExactIntegral):
        rounds = min(rounds, _EXACT_CURVES / (len(design.events) * len(x)) - 1)
    if (rounds := min(int(rounds), int((doubts > 0).sum(1).max()))) < 1:
        return ratios
    best = objective(x, (doubts > 0).any(1)).value
    targets = torch.arange(len(x), device=x.device)
    ranked = doubts.topk(rounds)
    for sizes, rows in tally.over(list(zip(ranked.values.T, ranked.indices.T, strict=True)), "refits"):
        kept = torch.ones_like(objective.free).scatter_(1, model.places[rows], ~tested[targets, rows])
        found = _minimise(replace(objective, free=objective.free & kept), x * kept, sizes > 0)
        ratios[targets, rows] = 2 * (found.evaluation.value - best).where((sizes > 0) & found.converged, torch.nan)
    return ratios


def _nuisance_prior(model: Unpenalised, information: Tensor, wanted: Tensor) -> Relevance:
    """Learned anew, so that what the fit dropped can come back.

    The kernels are held as fitted. Left free, a slow negative one would cancel a drift, and both would grow. A
    nuisance need not earn its place as a part of the layer does, so Occam's factor counts only once.
    """
    prior, objective, x = model.prior, model.objective, model.x
    moving = (objective.free & wanted[:, None]).index_fill(1, model.places.flatten(), False)
    gradient = replace(objective, prior=None)(x, wanted).gradient
    information = information * (moving[:, None] & moving[..., None])
    near = Quadratic(x * moving, -gradient.where(moving, 0), information, model.dispersion / OCCAM_WEIGHT)
    learned = Posterior(prior, near).improved().prior.variances
    return replace(prior, variances=(_CAUTION * learned).where((prior.groups[0] > 0) & moving, prior.variances))


def _information(objective: Objective, x: Tensor, targets: Tensor) -> Tensor:
    """`[d, P, P]`."""
    information = torch.diag_embed(torch.ones_like(x))
    if targets.any():
        information[targets] = restricted(objective.likelihood_hessian(x, targets), objective.free[targets])
    return information
