"""From the fit to the likelihood's own maximum, learning the prior of the nuisance features on the way."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from memip_torch.analysis.inference.unpenalised import Unpenalised
from memip_torch.estimation.objective.curvature import restricted
from memip_torch.estimation.objective.curvature_sample import sample_curvature
from memip_torch.estimation.objective.objective import Objective
from memip_torch.estimation.priors.relevance import Quadratic
from memip_torch.estimation.starts import feasible_start
from memip_torch.optim.newton import Newton

_STEPS = 30
_TOLERANCE = 0.05  # nats: the parabola is exact enough for the rest of the way
_PASSES = 8  # of the prior's update
# The learned variances are raised by this factor. Too weak a prior costs a little power, too strong a one false edges.
_CAUTION = 2.0


def minimise(objective: Objective, x: Tensor, wanted: Tensor) -> Newton:
    """The optimiser after it has solved the `wanted` targets, `[d]` bool, from near `x`, or has run out of steps."""
    newton = Newton([x])
    newton.restart(feasible_start(objective, x, wanted).clone(), _TOLERANCE, wanted)
    if objective.information is not None:  # a Hessian from elsewhere is only a preconditioner
        newton.whole_hessians = True
        newton.hand_over()
    while not newton.done and newton.steps < _STEPS:
        newton.step(lambda: objective(newton.x, newton.active))
    return newton


def maximum(model: Unpenalised, wanted: Tensor) -> tuple[Unpenalised, Tensor]:
    """The model at its maximum, with the likelihood's Hessians there, and the `wanted` targets that reached it.

    The nuisance features learn their prior anew, since in the fit they competed with kernels that had a prior too.
    """
    model = model.changed(sample=sample_curvature(model.design))
    newton = minimise(model.objective, model.x, wanted)
    if model.prior.groups.any() and (reached := wanted & newton.converged).any():
        prior = replace(model.prior, variances=model.prior.variances * (model.objective.free & reached[:, None]))
        learned = prior.learned(parabola(model.objective, newton.x, reached), _PASSES).variances
        variances = torch.where((prior.groups[0] > 0) & (learned > 0), _CAUTION * learned, model.prior.variances)
        model = model.changed(prior=replace(prior, variances=variances))
        newton = minimise(model.objective, newton.x, reached)
        wanted = reached
    reached, objective = wanted & newton.converged, replace(model.objective, sample=None)
    return Unpenalised(replace(objective, information=_information(objective, newton.x, reached)), newton.x), reached


def parabola(objective: Objective, x: Tensor, targets: Tensor) -> Quadratic:
    """The likelihood near `x`. It is flat for all but the `targets`, `[d]` bool."""
    value, gradient = objective.without_penalty(x, objective(x, targets))
    known = value.where(targets, 0), gradient.where(targets[:, None], 0), _information(objective, x, targets)
    return Quadratic(x * objective.free, *known, reach=objective.design.counts)


def _information(objective: Objective, x: Tensor, targets: Tensor) -> Tensor:
    """`[d, P, P]`."""
    information = torch.diag_embed(torch.ones_like(x))
    if targets.any():
        information[targets] = restricted(objective.likelihood_hessian(x, targets), objective.free[targets])
    return information
