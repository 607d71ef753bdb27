"""Fit one model and learn its prior with it, by maximising the evidence. Each round is one Hessian."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from memip_torch.errors import InputError
from memip_torch.estimation.candidate import Candidate, Learning, Solution
from memip_torch.estimation.objective.information import fisher_information, sample_if_large
from memip_torch.estimation.objective.objective import Objective
from memip_torch.estimation.objective.sampled import SampledIntegral, negative_mass, time_integral
from memip_torch.estimation.priors.relevance import Quadratic, Relevance, relevance_groups
from memip_torch.estimation.problem import Problem
from memip_torch.estimation.selection.exactness import sampling_error
from memip_torch.estimation.selection.pruning import priced_evidence, pruned
from memip_torch.estimation.selection.scoring import scored
from memip_torch.estimation.solving import Method, Progress, Steps, Task, point_near
from memip_torch.estimation.starts import multiplicative_start, poisson_start
from memip_torch.estimation.trials import Trials
from memip_torch.model.coordinates import join
from memip_torch.model.features.excitation import Excitation
from memip_torch.model.features.level import Level

WORK = 4e9  # that an effort of 1 allows, in the unit of `round_work`: about fifteen seconds on two cores
_FEWEST_ROUNDS, _ROUNDS = 6, 30  # between which the work limits the rounds of one model
_STEPS, _PARAMETERS_PER_STEP = 2, 24  # with each Hessian; more where it costs so much more than a step
_PASSES = 8  # of the prior's update with each Hessian, or fewer where they would cost more than the Hessian did
_SETTLED, _SETTLED_PER_EVENT = 0.3, 1e-4  # nats of evidence that a round has to gain for another to follow
_CHEAP = 130  # parameters of a target; with more, a round has to gain more, as the cost of its Hessian grows
_STALE = 0.002  # nats per event: the likelihood has to move so far for its Hessian to be worked out again
_FREE_CONSTANT = 1e3  # the spread of a baseline's constant, in what would double the intensity: no penalty to speak of
_WIDEST = 1e7  # times its first variance: the most that a weight gets
_SHRINKING = 20.0  # the most squared standard deviations that a weight may lie from zero when a step begins
_FAR_BELOW = 10  # scales of the softplus
# A level's weights add up to about 1. Far larger ones would count which steps a case has passed, which is influence.
_WIDEST_LEVEL = 100.0
_REACH = 50.0  # nats, and one for each event: the most that a round is believed to gain for a target
_LAST_REACH = 20.0  # the same, for a change of the prior after the last round
_FURTHER = 2.0  # times what a round has gained: the most that the solver is believed to have left for the next
_CATCHING_UP = 5  # rounds like its last in which a challenger has to be able to overtake the holder
_REVIVAL = 1e-3  # of its first variance: the least that a weight starts with under other rates or another link


class _Round(NamedTuple):
    prior: Relevance  # that the solver worked with
    believed: Tensor  # [d]: the most nats that it is believed to have left


def round_work(x: Tensor) -> float:
    """The cost of a round at `x`, `[d, P]`, is that of its factorisations, and of Hessians that grow alike."""
    return len(x) * x.shape[1] ** 3


def learn(
    problem: Problem,
    trials: Trials,
    candidate: Candidate,
    near: Solution | None,
    interrupted: Solution | None,
    *,
    roughness: float = 1.0,
    to_beat: float = -math.inf,
) -> Steps[Solution]:
    """The candidate's link must be smooth. Its scale is set here, from its `softness`.

    A higher `roughness` stops sooner, as does the prospect of never reaching the evidence `to_beat`.
    """
    if interrupted is not None and interrupted.learning is not None and interrupted.candidate.sampled:
        solution = interrupted
    else:
        solution = _start(problem, candidate, interrupted or near)
        yield Progress(solution, math.nan)
    candidate, x, learning = solution.candidate, solution.x, solution.learning
    assert learning is not None
    prior = candidate.prior
    assert isinstance(prior, Relevance)
    objective = replace(problem.objective(candidate, learning.centred), prior=None, whole_hessian=False)
    objective = replace(objective, sample=sample_if_large(objective.design))
    everyone, size = torch.ones_like(learning.centred), problem.size
    passes = int(min(max(size / x.numel() / 2, 4), _PASSES)) if x.shape[1] > 200 else _PASSES
    steps = _STEPS + x.shape[1] // _PARAMETERS_PER_STEP
    method = Method(x.shape[1] <= _CHEAP and problem.settings.solver != "lbfgs", True, fixed_hessians=True)
    known: tuple[Tensor, Tensor] | None = None
    reach, dearness = objective.design.counts + _REACH, max(1, x.shape[1] / _CHEAP)
    enough = roughness * (_SETTLED + _SETTLED_PER_EVENT * size * dearness**2) / problem.settings.effort
    most_rounds = min(max(WORK / round_work(x), _FEWEST_ROUNDS), _ROUNDS) * problem.settings.effort
    moved, gained, error, last_round = math.inf, math.inf, 0.0, None

    while True:
        if moved > _STALE * size:
            integral = objective.integral
            assert isinstance(integral, SampledIntegral)
            if (adapted := integral.adapted(x)) is not integral:
                objective, known = replace(objective, integral=adapted), None
                learning = replace(learning, centred=adapted.centred)
            information, moved = fisher_information(objective.design, objective.link, x, objective.sample), 0.0
        if known is None:
            known = objective.without_penalty(x, objective(x, everyone))
        near_x, before = Quadratic(x, *known, information, reach), learning.evidence
        if last_round is not None:
            near_x = replace(near_x, reach=reach.minimum(_REACH + 2 * last_round.believed))
            near_x = last_round.prior.restrained(near_x, last_round.believed)
        prior, posterior = prior.learned_with_posterior(near_x, passes)
        constant = float(objective.design.log_exposure)
        learning = replace(learning, rounds=learning.rounds + 1, evidence=priced_evidence(prior, posterior) + constant)
        if not math.isfinite(learning.evidence):
            raise InputError(
                "The evidence overflowed. Rescale the times, marks or covariates to sizes nearer 1, or give rates= "
                "and penalty= to fit without it."
            )
        step = posterior.mean - x
        distance = float((step[:, None] @ information @ step[..., None]).sum()) / 2
        settled = abs(learning.evidence - before) < enough and min(distance / 10, gained) < enough
        prospect = learning.evidence + _CATCHING_UP * (abs(learning.evidence - before) + distance)
        is_last = settled or learning.rounds >= most_rounds
        if is_last or prospect + error < to_beat:
            assert isinstance(objective.integral, SampledIntegral)
            error = sampling_error(problem, candidate, objective.integral, x)
            if is_last or prospect + error < to_beat:
                learning = replace(learning, evidence=learning.evidence + error)
                break
        candidate = replace(candidate, prior=prior)
        # The parabola can't see the clip, so a weight whose variance has collapsed is only led towards zero for now.
        gentle = replace(prior, variances=prior.variances.maximum(x.square() / _SHRINKING) * (prior.variances > 0))
        penalised = replace(objective, prior=gentle, information=information)
        start = penalised.with_penalty(x, *known, ~everyone)
        reached = yield Task(penalised, x, 0.01, steps, candidate, method, known=start)
        x, known, moved = reached.x, penalised.without_penalty(reached.x, reached.evaluation), moved + distance
        gains = start.value - reached.evaluation.value
        gained, last_round = float(gains.sum()), _Round(gentle, _FURTHER * gains + 1)
        learning = replace(learning, predicted=constant - float(known[0].sum() + posterior.parameters.sum()))
        trials.unfinished = replace(problem.solution(candidate, x), learning=learning)
        if trials.leader is None or trials.leader.candidate.description is candidate.description:
            trials.lead(problem, scored(problem, trials.unfinished) if learning.rounds % 3 == 1 else trials.unfinished)

    # The prior has settled, so another one that promises a target much more has found a flaw of the parabola.
    near_x = replace(near_x, reach=(posterior.log_likelihood + near_x.value).clamp_min(0) + _LAST_REACH)
    candidate, learning = pruned(
        problem, replace(candidate, prior=prior), learning, near_x, first_prior(problem, candidate)
    )
    assert isinstance(candidate.prior, Relevance)
    posterior = candidate.prior.posterior(near_x)
    predicted = constant + float((posterior.log_likelihood - posterior.parameters.sum(1)).sum())
    kept, fixed = candidate.prior.variances > 0, x * (prior.variances == 0)
    x, *others = (torch.where(kept, y, fixed) for y in (posterior.mean, x))
    if objective.sample is None or not learning.centred.all():  # else many events, far from the corner: a true parabola
        x = _best_of(replace(objective, prior=candidate.prior), [x, *others])
    learning = replace(learning, predicted=predicted, negative=negative_mass(objective.design, x))
    return scored(problem, Solution(candidate, x, everyone & settled, ~everyone, learning=learning))


def first_prior(problem: Problem, candidate: Candidate) -> Relevance:
    """Before any learning: each feature could about double the intensity."""
    design, free = problem.design(candidate), problem.free(replace(candidate, prior=None))
    coordinates, rates = design.coordinates, design.mean_rates
    changes = candidate.description.link.unit(rates)
    spreads = [
        (changes[:, None, None] / feature.typical_sizes(rates) / (rows * width) ** 0.5).expand(-1, rows, width)
        for feature, (rows, width) in zip(coordinates.features, coordinates.shapes, strict=True)
    ]
    variances, groups = join(spreads).square(), relevance_groups(coordinates, rates)
    if candidate.prior_name == "ridge" and candidate.description.find(Excitation):  # one factor for all the kernels
        ridge = problem.ridge(replace(candidate, penalty=1.0)).variances(coordinates, variances)
        coordinates.split(variances)[-1].copy_(coordinates.split(ridge)[-1])
        kernels = coordinates.split(groups)[-1]
        kernels[0], kernels[1] = kernels[0].min(), kernels[1].min()
    variances = torch.where(groups[0] == 0, (_FREE_CONSTANT * changes[:, None]).square(), variances)
    widest = _WIDEST * variances
    for feature, part in zip(coordinates.features, coordinates.split(widest), strict=True):
        if isinstance(feature, Level):
            part *= _WIDEST_LEVEL / _WIDEST
    return Relevance(variances * free, groups, widest)


def _best_of(objective: Objective, points: list[Tensor]) -> Tensor:
    """For each target, the point with the lowest objective."""
    everyone = torch.ones_like(objective.free[:, 0])
    best = torch.stack([objective(x, everyone).value for x in points]).nan_to_num(math.inf).argmin(0)
    return torch.stack(points)[best, torch.arange(len(best), device=best.device)]


def _start(problem: Problem, candidate: Candidate, near: Solution | None) -> Solution:
    x = None if near is None else point_near(problem, candidate, near)
    design, link, free = (
        problem.design(candidate),
        candidate.description.link,
        problem.free(replace(candidate, prior=None)),
    )
    centred = torch.full_like(free[:, 0], link.is_additive)
    if x is not None and near is not None and near.learning is not None:
        learning = Learning(near.learning.typical, near.learning.centred)
    else:
        positive, rates = multiplicative_start(design, free), design.mean_rates
        logs = time_integral(design, positive, lambda nodes, z: z.maximum(1e-3 * rates[nodes.targets]).log())
        time = time_integral(design, positive, lambda _, z: torch.ones_like(z))
        learning = Learning(torch.where(time > 0, (logs / time).exp(), rates).minimum(rates), centred)
        x = positive if x is None and link.is_additive else x
    if candidate.softness is not None:
        link = problem.link(type(link), candidate.softness * learning.typical)
    candidate = replace(
        candidate, description=replace(candidate.description, link=link), used=None, dropped=(), prior=None
    )
    poisson, prior = poisson_start(design, link), first_prior(problem, candidate)
    if x is not None and near is not None and isinstance(near.candidate.prior, Relevance):
        prior = replace(prior, variances=_carried_variances(problem, near.candidate, candidate, prior.variances))
    x = poisson if x is None else torch.where(free, x, poisson)
    if near is not None and near.candidate.description.features != candidate.description.features and link.is_additive:
        # Other rates draw a kernel only nearly, which in a burst can leave an event far below zero.
        objective = replace(problem.objective(candidate, learning.centred), prior=None)
        if (objective.lowest(x) < -_FAR_BELOW * link.scale).any():
            safe = multiplicative_start(design, free)
            x = _best_of(objective, [x.lerp(safe, share) for share in (0, 0.1, 0.4, 1)])
    return replace(problem.solution(replace(candidate, prior=prior), x), learning=learning)


def _carried_variances(problem: Problem, old: Candidate, new: Candidate, first: Tensor) -> Tensor:
    """What was learned of each feature; for other rates, only what was learned of each row."""
    assert isinstance(old.prior, Relevance)
    earlier, coordinates = problem.coordinates(old), problem.design(new).coordinates
    known = {f.name: (f, part) for f, part in zip(earlier.features, earlier.split(old.prior.variances), strict=True)}
    variances, rates = first.clone(), problem.design(new).mean_rates
    for feature, part in zip(coordinates.features, coordinates.split(variances), strict=True):
        there, learned = known.get(feature.name, (None, part))
        if there is None or old.orthonormal != new.orthonormal or there.shape[0] != feature.shape[0]:
            continue
        if there is not feature and feature.is_influence:
            if new.orthonormal:
                continue
            total = (learned * there.typical_sizes(rates).square()).mean(2, keepdim=True)
            learned = total / feature.typical_sizes(rates).square()
        if learned.shape == part.shape:
            part.copy_(learned.maximum(_REVIVAL * part) * (part > 0))
    return variances
