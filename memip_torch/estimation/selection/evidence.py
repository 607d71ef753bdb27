"""The one loop: fit a model's weights, and learn its prior and its link's scale, by maximising the evidence.

It is nested, as in mgcv. The inner problem finds the weights under a fixed prior. The outer one takes a capped step in
the prior's log variances, and keeps it only if the evidence, worked out again at the new optimum, has risen.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from memip_torch.errors import InputError
from memip_torch.estimation.candidate import Candidate, Learning, Solution
from memip_torch.estimation.objective.curvature import is_worth_sampling
from memip_torch.estimation.objective.float32 import may_round
from memip_torch.estimation.objective.information import fisher_information
from memip_torch.estimation.objective.objective import Objective
from memip_torch.estimation.priors.relevance import Posterior, Quadratic, Relevance
from memip_torch.estimation.problem import Problem
from memip_torch.estimation.rivals.ties import tie_dispersion
from memip_torch.estimation.selection.first_prior import prior_near
from memip_torch.estimation.selection.scoring import scored
from memip_torch.estimation.selection.softness import softness_price, softness_slope, softness_step, with_softness
from memip_torch.estimation.selection.support import find_support
from memip_torch.estimation.solving import Progress, Steps, point_near, solve_on_nodes
from memip_torch.estimation.starts import best_between, multiplicative_start, poisson_start
from memip_torch.estimation.trials import Trials
from memip_torch.optim.base import Evaluation

_STEP_RANGE = -8.0, 4.0  # e-folds of a variance in one round. Most have to shrink away, and that is the safer way.
_TRIES = (1.0, 1.0), (0.5, 0.25), (0.25, 0.0)  # the shares of the prior's step and of the link's, tried in turn
_LINK_WAITS = 5.0  # times its own promise: while the prior promises more, the link's slope is no guide
_SETTLED, _SETTLED_PER_EVENT = 0.2, 2e-4  # nats of evidence: a round that gains less is the last
_INNER_GAP = 0.1  # of the gain that has to be told: the solver's tolerance, so that its error can't pass for a gain
_FIRST_GAIN = 0.02  # nats for each event: what a first round gains at least, so that the first solve may be rough
_ALL_ROUNDS = 4.0  # times the next round's promise: more than all the rounds to come gain together
_ROUNDING_ROOM = 1000.0  # the solver's tolerance over the noise of float32: room for terms of z that cancel
_MOST_ROUNDS = 40  # for an effort of 1; three to ten are usual


@dataclass(frozen=True, eq=False)
class _Optimum:
    """The weights at their optimum under one prior, and Laplace's approximation there."""

    solution: Solution
    prior: Relevance
    learning: Learning
    near: Quadratic
    posterior: Posterior
    softness_slope: float


def learn(
    problem: Problem,
    trials: Trials,
    candidate: Candidate,
    near: Solution | None,
    interrupted: Solution | None,
    rough: bool = False,
    to_beat: float = -math.inf,
) -> Steps[Solution]:
    """The candidate's link must be smooth. It starts `near` an earlier fit, or goes on from an `interrupted` one.

    A `rough` fit only shows which way to go. One with an evidence `to_beat` gives up once that is out of its reach.
    """
    first_gain = _FIRST_GAIN * problem.size
    enough = max((_SETTLED + _SETTLED_PER_EVENT * problem.size) / problem.settings.effort, first_gain * rough)
    _choose_precision(problem, candidate, enough)
    if interrupted is not None and interrupted.learning is not None:
        objective = problem.objective(interrupted.candidate)
        best = _assessed(objective, interrupted, objective(interrupted.x, torch.ones_like(interrupted.converged)))
    else:
        start = _start(problem, candidate, near)
        yield Progress(start, math.nan)
        best = yield from _optimum(problem, start, max(enough, first_gain * (near is None)), None)
    if not math.isfinite(best.learning.evidence):
        raise InputError(
            "The evidence overflowed. Rescale the times, marks or covariates to sizes nearer 1, or give rates= and "
            "penalty= to fit without it."
        )
    settled = False
    while not settled and best.learning.rounds < _MOST_ROUNDS * problem.settings.effort:
        trials.keep(problem, scored(problem, best.solution))
        better = yield from _round(problem, best, max(enough, (to_beat - best.learning.evidence) / _ALL_ROUNDS))
        settled = better.learning.evidence - best.learning.evidence < enough
        best = better
    support = find_support(problem, best.solution.candidate, best.near)
    learning = replace(best.learning, settled=settled and bool(best.solution.converged.all()), support=support)
    return scored(problem, replace(best.solution, learning=learning))


def _inner_tolerance(problem: Problem, gain: float) -> float:
    """Nats for each target: how well the weights have to be solved to tell a `gain` of so many nats."""
    return problem.settings.tolerance or _INNER_GAP * gain / problem.train.num_types


def _choose_precision(problem: Problem, candidate: Candidate, gain: float) -> None:
    """Many events tell a `gain` of so many nats in float32 too. The final solve is in float64 in any case."""
    design = problem.design(candidate)
    noise = _inner_tolerance(problem, gain) / _ROUNDING_ROOM
    is_precise_enough = problem.settings.hessian != "whole" and is_worth_sampling(design) and may_round(design, noise)
    design.store_as(torch.float32 if is_precise_enough else torch.float64)


def _round(problem: Problem, best: _Optimum, enough: float) -> Steps[_Optimum]:
    """A step that is shortened until the evidence rises; `best` itself if none does, or none promises `enough`."""
    candidate, learning = best.solution.candidate, best.learning
    proposed = best.posterior.improved()
    step = (proposed.prior.variances / best.prior.variances).log().clamp(*_STEP_RANGE)
    promise = float((proposed.evidence - best.posterior.evidence).sum())

    slope = best.softness_slope
    link_step = softness_step(candidate, slope, learning.last_softness)
    link_promise = slope * link_step / 2
    moves_link = link_promise > 0 and promise < max(_LINK_WAITS * link_promise, enough)
    for share, link_share in _TRIES:
        if share * promise + link_share * link_promise < enough:
            break
        moved = replace(candidate, prior=best.prior.scaled((share * step).exp()))
        later = replace(learning, rounds=learning.rounds + 1)
        if moves_link and link_share and candidate.softness:
            moved = with_softness(problem, moved, link_share * link_step)
            later = replace(later, last_softness=(candidate.softness, slope))
        start = replace(best.solution, candidate=moved, learning=later)
        found = yield from _optimum(problem, start, max(enough, share * promise / 10), best.near.information)
        if found.learning.evidence > learning.evidence:
            return found
    return best


def _optimum(problem: Problem, start: Solution, gain: float, information: Tensor | None) -> Steps[_Optimum]:
    """Solve for the weights under the prior of `start`, well enough to tell a `gain` of so many nats.

    Fisher's `information` at the start, if it is known, serves the first steps.
    """
    candidate, settings = start.candidate, problem.settings
    objective = problem.objective(candidate)
    tolerance = _inner_tolerance(problem, gain)
    reached = yield from solve_on_nodes(objective, candidate, start.x, tolerance, settings, information)
    return _assessed(objective, replace(start, x=reached.x, converged=reached.converged), reached.evaluation)


def _assessed(objective: Objective, solution: Solution, evaluation: Evaluation) -> _Optimum:
    """The evidence of a `solution` at its optimum, by Laplace's approximation."""
    design, free, prior, learning = objective.design, objective.free, objective.prior, solution.learning
    assert isinstance(prior, Relevance)
    assert learning is not None
    penalty, pull = prior.evaluate(design.coordinates, solution.x)
    information = fisher_information(design, objective.link, solution.x, torch.ones_like(solution.converged))
    information *= free[:, None] & free[..., None]
    near = Quadratic(solution.x, pull, information, learning.dispersion)  # the data pull as hard as the prior does
    posterior = Posterior(prior, near)

    log_likelihoods = penalty - evaluation.value
    evidence = float((log_likelihoods / learning.dispersion + posterior.evidence).sum())
    predicted = float(design.log_exposure + log_likelihoods.sum() - posterior.parameters.sum())
    learning = replace(learning, evidence=evidence - softness_price(solution.candidate), predicted=predicted)
    slope = softness_slope(solution.candidate, design, near, evaluation)
    return _Optimum(replace(solution, learning=learning), prior, learning, near, posterior, slope)


def _start(problem: Problem, candidate: Candidate, near: Solution | None) -> Solution:
    """With the prior and the weights that are most like those `near`, or else with non-negative weights."""
    design = problem.design(candidate)
    link = candidate.description.link
    free = problem.free(candidate)
    candidate = replace(candidate, prior=prior_near(problem, candidate, near))
    x = multiplicative_start(design, free) if link.is_additive else poisson_start(design, link)
    if near is None or near.learning is None:
        return replace(problem.solution(candidate, x), learning=Learning(tie_dispersion(design, link, x)))
    # Other rates draw a kernel only nearly, which in a burst can leave an event far below zero.
    x = best_between(problem.objective(candidate), point_near(problem, candidate, near).where(free, x), x)
    return replace(problem.solution(candidate, x), learning=Learning(near.learning.dispersion))
