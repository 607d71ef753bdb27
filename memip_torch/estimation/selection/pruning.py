"""Drop the features and the rates that the evidence does not support, judging on the likelihood's parabola."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from memip_torch.estimation.candidate import Candidate, Learning
from memip_torch.estimation.objective.information import sample_if_large
from memip_torch.estimation.objective.objective import Objective
from memip_torch.estimation.priors.relevance import Posterior, Quadratic, Relevance
from memip_torch.estimation.problem import Problem
from memip_torch.estimation.rivals.dispersion import tie_dispersion
from memip_torch.estimation.selection.rule import MARGIN
from memip_torch.estimation.selection.wide import optional_features
from memip_torch.model.coordinates import Coordinates
from memip_torch.model.features.drift import Drift, SharedDrift, slowest_beside_drift
from memip_torch.model.features.excitation import Excitation

_FACTOR_PRICE = 1.0  # nats for each factor of the prior that was tuned, as in Akaike's criterion
_RELEARNING = 8  # passes in which the other features may take over the work of one that is left out
_CLEAR = 100 * MARGIN  # a feature whose loss is larger is not tried for that
_IN_USE = 0.3  # effective parameters, over all edges, from which a rate may be standing in for a drift
_TREND = 8.0  # effective parameters of a drift that still reads as a trend, which any slow kernel can follow
_SHARED = 0.7  # the mean correlation of the types' drifts, from which they count as one
_DISPERSED = 1.2  # times the model's variance, from which ties change what the evidence supports
_RUINOUS = 0.1  # nats of log intensity for each event, whose loss no pruning is allowed
_UNUSED = 0.05  # effective parameters, over all edges, below which a rate is dropped


def priced_evidence(prior: Relevance, posterior: Posterior) -> float:
    return float(posterior.evidence.sum() - _FACTOR_PRICE * prior.tuned_factors(posterior))


def pruned(
    problem: Problem, candidate: Candidate, learning: Learning, near: Quadratic, first: Relevance
) -> tuple[Candidate, Learning]:
    """The candidate, with no variance left to what is dropped. `first` is the prior that the learning began with."""
    coordinates = problem.design(candidate).coordinates
    candidate, near = _tempered(problem, candidate, near)
    prior, stood_in = _without_stand_ins(problem, candidate, near, first)

    def evidence(prior: Relevance) -> float:
        return priced_evidence(prior, prior.posterior(near))

    def without(part: Tensor) -> Relevance:
        return replace(prior, variances=prior.variances * ~part)

    objective = problem.objective(candidate, learning.centred)
    now = _log_intensities(objective, near.x)

    def is_ruinous(other: Relevance) -> bool:
        """Where the link is flat, the parabola can miss nearly all of what the kernels are worth."""
        return now - _log_intensities(objective, other.posterior(near).mean) > _RUINOUS * problem.size + _CLEAR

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
        elif stood_in and name in (Drift.name, SharedDrift.name) and name not in ambiguous:
            ambiguous.append(name)

    used, strengths = None, None
    if (order := len(candidate.description.rates)) and candidate.prior_name != "ridge":
        columns = _rate_numbers(coordinates, near.x)
        if best - evidence(without(columns >= 0)) < MARGIN and not is_ruinous(without(columns >= 0)):
            prior = without(columns >= 0)
        elif not (problem.settings.fixes_rates or problem.settings.order):
            # The slowest and the fastest rates have to earn their place: slow ones add noise to the integrals.
            ends = [range(order - 1, 0, -1)] + [range(order - 1)] * (problem.settings.leaves_rates_free)
            for end in ends:
                for rate in end:
                    other = without(columns == rate)
                    if (loss := best - evidence(other)) >= MARGIN / 2 or is_ruinous(other):
                        break
                    prior, best = other, best - loss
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


def _log_intensities(objective: Objective, x: Tensor) -> float:
    """Their sum over the events, from a sample if those are many."""
    everyone = list(range(len(x)))
    if (sample := sample_if_large(objective.design)) is None:
        return -float(objective.event_terms(x, everyone)[0].sum())
    logs = objective.link[sample.statistics.targets].log(sample.statistics.apply(x, everyone))
    return float(objective.design.total((logs @ sample.weights)[None]))


def _tempered(problem: Problem, candidate: Candidate, near: Quadratic) -> tuple[Candidate, Quadratic]:
    """Tied events count for less, as in a quasi-likelihood. Else their noise would pass for evidence of a drift."""
    factors = tie_dispersion(problem.design(candidate), candidate.description.link, near.x)
    if factors.max() < _DISPERSED:
        return candidate, near
    near = near.tempered(factors)
    assert candidate.prior is not None
    return replace(candidate, prior=candidate.prior.learned(near, _RELEARNING)), near


def _without_stand_ins(
    problem: Problem, candidate: Candidate, near: Quadratic, first: Relevance
) -> tuple[Relevance, bool]:
    """The prior without the slow kernels whose work a drift can do, and whether they did it about as well.

    Such kernels spare each target the drift's parameters, at about a nat each. Those that are too slow to tell from
    the drift have to gain more than that.
    """
    design, rates, prior = problem.design(candidate), candidate.description.rates, candidate.prior
    assert isinstance(prior, Relevance)
    drift = _weights_of(design.coordinates, near.x, Drift.name, SharedDrift.name) & (prior.variances > 0).any(0)
    if not (drift.any() and len(rates) and problem.settings.leaves_rates_free and candidate.prior_name != "ridge"):
        return prior, False
    columns, posterior, duration = (
        _rate_numbers(design.coordinates, near.x),
        prior.posterior(near),
        design.durations.max(),
    )
    best, held = priced_evidence(prior, posterior), posterior.parameters[:, drift].sum(1).max()
    revived = torch.where(drift, prior.variances.maximum(0.01 * first.variances), prior.variances)
    for rate in reversed(range(int((rates < slowest_beside_drift(drift.sum().double(), duration)).sum()))):
        if posterior.parameters[:, columns == rate].sum() < _IN_USE:
            continue
        other = replace(prior, variances=revived * ((columns < 0) | (columns > rate))).learned(near, _RELEARNING)
        found = other.posterior(near)
        loss, needed = best - priced_evidence(other, found), found.parameters[:, drift].sum(1)
        # A drift that only mimics slow influence has many parameters too, but is neither in use already nor shared.
        is_real = (held > 1) | (_mean_correlation(found.mean[:, drift]) > _SHARED)
        parameters = held.maximum(needed.max() * is_real).clamp_min(_TREND)
        if loss < MARGIN + needed.sum() * (rates[rate] < slowest_beside_drift(parameters, duration)):
            return other, bool(loss > -MARGIN and needed.max() > held + 1)
    return prior, False


def _mean_correlation(rows: Tensor) -> Tensor:
    """Over the pairs of `rows`, `[d, n]`; 0 for a single one."""
    units = torch.nn.functional.normalize(rows, eps=1e-300)
    return (units.sum(0).square().sum() - units.square().sum()) / max(len(rows) * (len(rows) - 1), 1)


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
