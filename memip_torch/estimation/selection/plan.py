"""A whole fit, in outline."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

from memip_torch.estimation.candidate import Candidate, Solution
from memip_torch.estimation.delays import find_delays
from memip_torch.estimation.export import with_centred_marks
from memip_torch.estimation.problem import Problem
from memip_torch.estimation.remarks import runaway_notes
from memip_torch.estimation.rivals.findings import find_rivals, found_notes
from memip_torch.estimation.sampling import sample
from memip_torch.estimation.selection.by_evidence import ByEvidence
from memip_torch.estimation.selection.by_held_out import (
    ByHeldOut,
    given_candidate,
    held_out_problem,
    solve_any,
    suits_gamma,
)
from memip_torch.estimation.selection.final import finish
from memip_torch.estimation.selection.rule import MARGIN, lead
from memip_torch.estimation.selection.scoring import scored, with_ceiling
from memip_torch.estimation.selection.screening import screened
from memip_torch.estimation.selection.wide import wide_candidate, widest_rates
from memip_torch.estimation.solving import Progress, Steps, solve, starts_from_an_update
from memip_torch.estimation.starts import poisson_start
from memip_torch.estimation.trials import Trials
from memip_torch.model.links.clip import Clip

MANY_WEIGHTS = 450  # of a target's kernels, above which whole Hessians take too long
_THIN, _FEWEST_TO_POOL = 40, 8  # events for each edge below which the Gamma prior competes, and the types that it needs
_SCREENED_ORDER = 7
_BESIDE_INTERACTIONS = 100  # weights of a target's kernels
_GUIDE_ORDER = 4  # the rates of a fit that only shows which way to go
_WARM_START, _WARM_START_PER_WEIGHT = 30_000, 30  # events in a sample whose optimum is a good start
_OPENINGS = 150  # windows that a sample needs for its baselines to be a better start than constants
_RHYTHM_LEFT_OUT = (
    "The rate follows a cycle, which this model leaves out and may take for influence. cycles=True puts it in."
)


@dataclass(frozen=True)
class Outcome:
    solution: Solution
    notes: list[str]


def plan(problem: Problem, trials: Trials) -> Steps[Outcome]:
    """`problem` holds all the training events, and the caller's validation events if any."""
    settings = problem.settings
    notes = find_rivals(problem)
    is_large = problem.train.num_types * len(widest_rates(problem)) > MANY_WEIGHTS
    if settings.is_plain and (settings.fixes_link or is_large):
        solution = yield from _as_given(problem, trials)
    else:
        solution = yield from _chosen(problem, trials, is_large)
    if problem.rhythm is not None and solution.candidate.description.rhythm is None:
        notes = [_RHYTHM_LEFT_OUT]
    notes += runaway_notes(problem, solution)
    problem.forget()
    return Outcome(with_centred_marks(problem, solution), notes + found_notes(problem, solution))


def _chosen(problem: Problem, trials: Trials, is_large: bool) -> Steps[Solution]:
    """By the evidence of a Gaussian prior, unless held-out events prefer another prior or there is no evidence."""
    settings, events = problem.settings, problem.train
    poisson = Candidate(problem.describe((), (0.0,), problem.link(Clip)), relaxed=True, orthonormal=False)
    pause = Progress(problem.solution(poisson, poisson_start(problem.design(poisson), problem.link(Clip))), math.nan)
    yield pause

    can_screen = not problem.is_sparse and settings.repeats and events.marks is None and not settings.interactions
    is_thin = events.num_types >= _FEWEST_TO_POOL and problem.size < _THIN * events.num_types**2
    on_path = settings.alpha is not None and not settings.fixes_rates and settings.penalty is not None
    has_evidence = not on_path and (can_screen or not is_large)
    gamma_competes = is_thin and not is_large and problem.rhythm is None and suits_gamma(problem)
    if (gamma_competes or not has_evidence) and (part := held_out_problem(problem)) is not None:
        signed = None
        if has_evidence:
            signed = yield from ByEvidence(part, trials).fit("signed prior", wide_candidate(part, _GUIDE_ORDER))
        chooser = ByHeldOut(part, trials)
        best = yield from (chooser.path_over_orders() if on_path else chooser.prior(alone=signed is None))
        if signed is None or lead(best, signed) > MARGIN:
            return (yield from _refit(problem, part, trials, best))

    if not is_large:
        wide = wide_candidate(problem, _most_wide_rates(problem), find_delays(problem))
    else:
        wide = wide_candidate(problem, _SCREENED_ORDER)
        if can_screen:
            trials.stage = "screening"
            wide = yield from screened(problem, wide, pause)
    best = yield from ByEvidence(problem, trials).select(wide)
    return (yield from finish(problem, trials, best))


def _most_wide_rates(problem: Problem) -> int | None:
    settings = problem.settings
    if settings.order:  # the wide model is only a guide
        return max(2 * settings.order, _GUIDE_ORDER + 1)
    if settings.interactions:  # they draw most of a kernel themselves
        return min(max(_BESIDE_INTERACTIONS // problem.train.num_types, _GUIDE_ORDER), settings.max_order)
    return None


def _refit(problem: Problem, part: Problem, trials: Trials, best: Solution) -> Steps[Solution]:
    """Solve what was chosen on a `part` of the events on them all."""
    if part is not problem:
        part.forget()

    def work(interrupted: Solution | None) -> Steps[Solution]:
        near = interrupted if interrupted is not None and best.candidate.pooling is None else best
        found = yield from solve_any(problem, best.candidate, near, rough=False)
        return with_ceiling(problem, replace(found, floor=best.floor))

    return (yield from trials.run(problem, "final", work))


def _as_given(problem: Problem, trials: Trials) -> Steps[Solution]:
    """The paper's estimator, with any penalty. No floor is chosen here: the model is the estimator's own."""
    settings, events, near = problem.settings, problem.train, None
    candidate = given_candidate(problem, widest_rates(problem))

    def work(
        problem: Problem, candidate: Candidate, near: Solution | None, rough: bool, interrupted: Solution | None
    ) -> Steps[Solution]:
        solution = yield from solve(problem, candidate, interrupted or near, rough, alone=True)
        if rough or problem.validation is None:
            return solution
        unfloored = replace(problem, settings=replace(settings, floor=0.0)) if settings.floor is None else problem
        return replace(solution, score=scored(unfloored, solution).score)

    size = max(_WARM_START_PER_WEIGHT * events.num_types * (events.num_types + 1) * candidate.order, _WARM_START)
    if settings.path:
        for depth in range(1, candidate.order):
            near = yield from trials.run(
                problem, "path", partial(work, problem, replace(candidate, depth=depth), near, True)
            )
    elif len(events) > 5 * size and settings.initial == "poisson" and not starts_from_an_update(problem, candidate):
        # The sample gets a ridge in any case, since it may have no maximum where the whole has.
        small = problem.part(sample(events, size, settings.seed), None)
        cautious = replace(candidate, penalty=max(candidate.penalty or 0, 1.0))
        description = candidate.description
        if small.train.num_sequences < _OPENINGS and (description.baseline.rates == 0).any():
            constant = replace(description.baseline, rates=problem.tensor([0.0]))
            cautious = replace(
                cautious, description=replace(description, features=(constant, *description.features[1:]))
            )
        near = yield from trials.run(small, "warm start", partial(work, small, cautious, None, True))
    return (yield from trials.run(problem, "final", partial(work, problem, candidate, near, False)))
