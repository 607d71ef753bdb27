"""A whole fit, in outline."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import partial

from memip_torch.estimation.candidate import Candidate, Solution
from memip_torch.estimation.problem import Problem
from memip_torch.estimation.rivals.findings import found_notes, found_rhythm
from memip_torch.estimation.sampling import sample
from memip_torch.estimation.selection.by_evidence import SHARP, ByEvidence, wide_candidate
from memip_torch.estimation.selection.by_held_out import (
    ByHeldOut,
    given_candidate,
    held_out_problem,
    solve_any,
    suits_gamma,
)
from memip_torch.estimation.selection.final import finish
from memip_torch.estimation.selection.rule import MARGIN, lead
from memip_torch.estimation.selection.scoring import scored
from memip_torch.estimation.selection.screening import screened
from memip_torch.estimation.selection.wide import widest_rates
from memip_torch.estimation.solving import Progress, Steps, solve, starts_from_an_update
from memip_torch.estimation.starts import poisson_start
from memip_torch.estimation.trials import Trials
from memip_torch.model.links.clip import Clip

_MANY_WEIGHTS = 450  # of a target's kernels, above which whole Hessians take too long
_THIN, _FEWEST_TO_POOL = 40, 8  # events for each edge below which the Gamma prior competes, and the types that it needs
_SCREENED_ORDER = 7
_BESIDE_INTERACTIONS = 100  # weights of a target's kernels
_GUIDE_ORDER, _GUIDE = 4, 10.0  # the rates and the roughness of a fit that only shows which way to go
_WARM_START, _WARM_START_PER_WEIGHT = 30_000, 30  # events in a sample whose optimum is a good start
_OPENINGS = 150  # windows that a sample needs for its baselines to be a better start than constants


@dataclass(frozen=True)
class Outcome:
    solution: Solution
    stop_reason: str
    notes: list[str] = field(default_factory=list)


def plan(problem: Problem, trials: Trials) -> Steps[Outcome]:
    """`problem` holds all the training events, and the caller's validation events if any."""
    settings, events = problem.settings, problem.train
    if settings.is_plain and settings.fixes_link:
        return Outcome((yield from _as_given(problem, trials)), "Nothing was left to choose.")
    poisson = Candidate(problem.describe((), (0.0,), problem.link(Clip)), relaxed=True, orthonormal=False)
    start = problem.solution(poisson, poisson_start(problem.design(poisson), poisson.description.link))
    yield Progress(start, math.nan)

    many = events.num_types * len(widest_rates(problem)) > _MANY_WEIGHTS
    thin = events.num_types >= _FEWEST_TO_POOL and problem.size < _THIN * events.num_types**2 and suits_gamma(problem)
    screens = problem.layout == "dense" and settings.repeats and events.marks is None and not settings.interactions
    on_path = settings.alpha is not None and not settings.fixes_rates and settings.penalty is not None
    if (on_path or (many and not screens)) and (part := held_out_problem(problem)) is not None:
        chooser = ByHeldOut(part, trials)
        if on_path:
            best = yield from chooser.path_over_orders()
        elif suits_gamma(problem):
            best = yield from chooser.or_poisson((yield from chooser.common_shape((yield from chooser.gamma()))))
        else:
            best = yield from chooser.or_poisson((yield from chooser.ridge()))
        return (yield from _refit(problem, part, trials, best))

    rhythm, notes = found_rhythm(problem)
    if thin and not many and rhythm is None and (part := held_out_problem(problem)) is not None:
        signed = yield from ByEvidence(part, trials).fit(
            "signed prior", wide_candidate(part, None, _GUIDE_ORDER), None, _GUIDE
        )
        positive = yield from ByHeldOut(part, trials).gamma()
        if lead(positive, signed) > MARGIN:
            return (yield from _refit(problem, part, trials, positive))
    most = None
    if settings.order:  # the wide model is only a guide
        most = max(2 * settings.order, _GUIDE_ORDER + 1)
    elif settings.interactions:  # they draw most of a kernel themselves
        most = min(max(_BESIDE_INTERACTIONS // events.num_types, _GUIDE_ORDER), settings.max_order)
    wide = wide_candidate(problem, rhythm, _SCREENED_ORDER if many else most)
    if many and screens:
        trials.stage = "screening"
        wide = yield from screened(problem, wide, lambda: Progress(start, math.nan))
    best = yield from ByEvidence(problem, trials).select(wide)
    solution = yield from finish(problem, trials, best, best.candidate.softness == SHARP)
    problem.forget()
    reason = (
        "The evidence had settled."
        if best.converged.all()
        else "The evidence was still rising; a higher effort goes on."
    )
    return Outcome(solution, reason, notes + found_notes(problem, solution))


def _refit(problem: Problem, part: Problem, trials: Trials, best: Solution) -> Steps[Outcome]:
    """Solve what was chosen on a `part` of the events on them all."""
    if part is not problem:
        part.forget()

    def work(interrupted: Solution | None) -> Steps[Solution]:
        near = interrupted if interrupted is not None and best.candidate.pooling is None else best
        return replace((yield from solve_any(problem, best.candidate, near, rough=False)), floor=best.floor)

    solution = yield from trials.run(problem, "final", work)
    problem.forget()
    return Outcome(solution, "No further change improved the validation score.")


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
        cautious, description = replace(candidate, penalty=max(candidate.penalty or 0, 1.0)), candidate.description
        if small.train.num_sequences < _OPENINGS and (description.baseline.rates == 0).any():
            constant = replace(description.baseline, rates=problem.tensor([0.0]))
            cautious = replace(
                cautious, description=replace(description, features=(constant, *description.features[1:]))
            )
        near = yield from trials.run(small, "warm start", partial(work, small, cautious, None, True))
    solution = yield from trials.run(problem, "final", partial(work, problem, candidate, near, False))
    problem.forget()
    return solution
