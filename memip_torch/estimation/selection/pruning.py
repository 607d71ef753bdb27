"""Drop the features and the rates that the evidence does not support, judging on the likelihood's parabola."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from memip_torch.estimation.candidate import Candidate, Learning
from memip_torch.estimation.priors.relevance import Posterior, Quadratic, Relevance
from memip_torch.estimation.problem import Problem
from memip_torch.estimation.selection.rule import MARGIN
from memip_torch.estimation.selection.wide import optional_features
from memip_torch.model.coordinates import Coordinates
from memip_torch.model.features.drift import Drift, SharedDrift, slowest_beside_drift
from memip_torch.model.features.excitation import Excitation

_FACTOR_PRICE = 1.0  # nats for each factor of the prior that was tuned, as in Akaike's criterion
_RELEARNING = 8  # passes in which the other features may take over the work of one that is left out
_CLEAR = 100 * MARGIN  # a feature whose loss is larger is not tried for that
_UNUSED = 0.05  # effective parameters, over all edges, below which a rate is dropped


def priced_evidence(prior: Relevance, posterior: Posterior) -> float:
    return float(posterior.evidence.sum() - _FACTOR_PRICE * prior.tuned_factors(posterior))


def pruned(
    problem: Problem, candidate: Candidate, learning: Learning, near: Quadratic, first: Relevance
) -> tuple[Candidate, Learning]:
    """The candidate, with no variance left to what is dropped. `first` is the prior that the learning began with."""
    prior, coordinates = candidate.prior, problem.design(candidate).coordinates
    assert isinstance(prior, Relevance)

    def evidence(prior: Relevance) -> float:
        return priced_evidence(prior, prior.posterior(near))

    def without(part: Tensor) -> Relevance:
        return replace(prior, variances=prior.variances * ~part)  # type: ignore[union-attr,type-var]

    best, dropped, ambiguous = evidence(prior), [], []
    for name in optional_features(problem, candidate.description):
        other = without(_weights_of(coordinates, near.x, name))
        if MARGIN <= (loss := best - evidence(other)) < _CLEAR:
            revived = torch.where(other.variances > 0, other.variances.maximum(0.01 * first.variances), 0)
            relearned = replace(other, variances=revived).learned(near, _RELEARNING)
            # Of two explanations that do about as well, the one that claims no influence stays.
            if (gain := best - evidence(relearned)) < 0:
                other, loss = relearned, gain
            elif gain < MARGIN:
                ambiguous.append(name)
        if loss < MARGIN:
            prior, best = other, best - loss
            dropped.append(name)

    if problem.settings.leaves_rates_free and candidate.prior_name != "ridge" and not ambiguous:
        prior = _without_stand_ins(problem, candidate, prior, near)
        best = evidence(prior)

    used, strengths = None, None
    if (order := len(candidate.description.rates)) and candidate.prior_name != "ridge":
        columns = _rate_numbers(coordinates, near.x)
        if best - evidence(without(columns >= 0)) < MARGIN:
            prior = without(columns >= 0)
        elif not (problem.settings.fixes_rates or problem.settings.order):
            # The slowest and the fastest rates have to earn their place: slow ones add noise to the integrals.
            ends = [range(order - 1, 0, -1)] + [range(order - 1)] * (problem.settings.leaves_rates_free)
            for end in ends:
                for rate in end:
                    if (loss := best - evidence(without(columns == rate))) >= MARGIN / 2:
                        break
                    prior, best = without(columns == rate), best - loss
        shares = prior.posterior(near).parameters.sum(0) * (prior.variances > 0).any(0)
        parameters = shares.new_zeros(order + 1).index_add_(0, columns + 1, shares)[1:]
        used = parameters > _UNUSED
        logs = (prior.variances * near.information.diagonal(dim1=1, dim2=2)).log1p().sum(0)
        strengths = logs.new_zeros(order + 1).index_add_(0, columns + 1, logs)[1:]
        if not problem.settings.leaves_rates_free:  # the rates that were asked for stay together
            used = (
                used.flip(0).cumsum(0).flip(0) > 0
                if problem.settings.order is None and problem.settings.rates is None
                else used.any().expand(order)
            )
        prior = without((columns >= 0) & ~used[columns])
    elif order:
        prior = (
            prior
            if best - evidence(without(kernels := _weights_of(coordinates, near.x, Excitation.name))) >= MARGIN
            else without(kernels)
        )
        used = (prior.variances * kernels).any().expand(order)
    learning = replace(learning, rate_strengths=strengths, dropped=tuple(dropped), ambiguous=tuple(ambiguous))
    return replace(candidate, prior=prior, used=used, dropped=tuple(dropped)), learning


def _without_stand_ins(problem: Problem, candidate: Candidate, prior: Relevance, near: Quadratic) -> Relevance:
    """Where types share a drift, slow kernels can stand in for it, and spare each target about a nat a parameter.

    Kernels that are too slow to tell from the drift stay only if they gain more than that.
    """
    design, rates = problem.design(candidate), candidate.description.rates
    drift = _weights_of(design.coordinates, near.x, Drift.name, SharedDrift.name) & (prior.variances > 0).any(0)
    if not (drift.any() and len(rates)):
        return prior
    columns, other, parameters = _rate_numbers(design.coordinates, near.x), prior, drift.sum().double()
    for _ in range(2):  # the drift's effective parameters show only once those kernels are gone
        slow = (columns >= 0) & (rates[columns] < slowest_beside_drift(parameters, design.durations.max()))
        other = replace(prior, variances=prior.variances * ~slow).learned(near, _RELEARNING)
        parameters = other.posterior(near).parameters[:, drift].sum(1).max()
    posterior = other.posterior(near)
    loss = priced_evidence(prior, prior.posterior(near)) - priced_evidence(other, posterior)
    return other if slow.any() and loss < posterior.parameters[:, drift].sum() else prior


def _weights_of(coordinates: Coordinates, like: Tensor, *names: str) -> Tensor:
    """`[P]` bool."""
    chosen = torch.zeros_like(like[0], dtype=torch.bool)
    for feature, part in zip(coordinates.features, coordinates.split(chosen), strict=True):
        part.fill_(feature.name in names)
    return chosen


def _rate_numbers(coordinates: Coordinates, like: Tensor) -> Tensor:
    """`[P]`: for the weights of kernels, the number of their rate; -1 for the others."""
    numbers, order = torch.full_like(like[0], -1, dtype=torch.long), coordinates.shapes[-1][1]
    for feature, part in zip(coordinates.features, coordinates.split(numbers), strict=True):
        if feature.is_influence:
            part.copy_(torch.arange(part.shape[1], device=like.device) % order)
    return numbers
