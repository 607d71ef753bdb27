"""A whole fit: search on a sample, look again on a larger one, and solve the chosen problem on all the events."""

from __future__ import annotations

from dataclasses import dataclass, replace

from memip_torch.estimation.candidate import Candidate, Solution
from memip_torch.estimation.problem import Problem
from memip_torch.estimation.sampling import sample
from memip_torch.estimation.scales import Scales
from memip_torch.estimation.search import cautious_candidate, refine, search
from memip_torch.estimation.solving import Steps
from memip_torch.estimation.trials import Trials
from memip_torch.estimation.tuning import Tuner

_FEWEST_TO_SPLIT = 30
_EVENTS_PER_RATE = 15  # validation events that it takes to judge one more rate
_OPENINGS = 150  # windows that a sample needs for its baselines to be a better start than constants
_LARGEST_CURVED = 6e6  # events times types, on which a search can afford the softplus and the exact integral


@dataclass(frozen=True)
class Outcome:
    solution: Solution
    stop_reason: str


def plan(problem: Problem, trials: Trials) -> Steps[Outcome]:
    """`problem` holds all the training events, and the caller's validation events if any."""
    settings, events = problem.settings, problem.train
    size, kinds = max(50_000, 150 * events.num_types**2), settings.kinds
    if min(len(events), size) * events.num_types > _LARGEST_CURVED:
        kinds = kinds[:1]
    link_known = len(kinds) == 1 and (kinds[0] != "softplus" or settings.link_scale is not None)
    if settings.baseline_is_fixed and link_known:
        solution = yield from _as_given(problem, trials, cautious_candidate(settings, Scales(1, 1), kinds[0]))
        return Outcome(solution, "Nothing was left to choose.")
    if problem.validation is None and problem.counts.sum() < _FEWEST_TO_SPLIT:
        return (yield from _cautiously(problem, trials, kinds))

    tuner = _tuner(problem, trials, kinds, size)
    if not tuner.problem.validation_size or not tuner.problem.counts.any():
        return (yield from _cautiously(problem, trials, kinds))
    found = yield from search(tuner)
    cut_short = tuner.cut_short
    if len(events) > 3 * size:
        tuner.problem.forget()
        tuner = _tuner(problem, trials, kinds, 8 * size)
        found = yield from refine(tuner, found)
    # Where the search ran on all the events, its statistics serve again.
    final = tuner.problem if tuner.problem.train is events else problem
    if final is problem:
        tuner.problem.forget()
    solution = yield from trials.fit(final, found.best.candidate, found.best, "final")
    final.forget()
    if cut_short or tuner.cut_short:
        return Outcome(solution, "The search reached its limit of work; a higher effort lets it try more.")
    return Outcome(solution, "No further change improved the validation score.")


def _tuner(problem: Problem, trials: Trials, kinds: tuple[str, ...], size: int) -> Tuner:
    """A search on about `size` events."""
    settings, validation = problem.settings, problem.validation
    train = sample(problem.train, size, settings.seed)
    if validation is None:
        train, validation = train.split(0.2, settings.seed)
    else:
        validation = sample(validation, size // 2, settings.seed)
    most = min(max(int(validation.scored().sum()) // _EVENTS_PER_RATE, 1), settings.max_order)
    part = replace(problem, train=train, validation=validation, settings=replace(settings, max_order=most))
    return Tuner(part, trials, kinds, min(3 + len(train) * train.num_types / 1e4, 60.0) * settings.effort)


def _cautiously(problem: Problem, trials: Trials, kinds: tuple[str, ...]) -> Steps[Outcome]:
    candidate = cautious_candidate(problem.settings, problem.scales, "exact" if "exact" in kinds else kinds[0])
    solution = yield from trials.fit(problem, candidate, None, "final")
    return Outcome(
        replace(solution, floor=0.1), "There were too few events to choose settings on, so cautious ones were taken."
    )


def _as_given(problem: Problem, trials: Trials, candidate: Candidate) -> Steps[Solution]:
    """No floor is chosen here: the model is the estimator's own."""
    settings, events, near = problem.settings, problem.train, None
    problem = replace(problem, settings=replace(settings, floor=0.0) if settings.floor is None else settings)
    size = max(30 * events.num_types * (events.num_types + 1) * len(candidate.rates), 30_000)
    if settings.path:
        for depth in range(1, len(candidate.rates)):
            near = yield from trials.fit(problem, replace(candidate, depth=depth), near, "path", rough=True)
    elif len(events) > 5 * size and settings.initial == "poisson":
        # The sample gets a ridge in any case, since it may have no maximum where the whole has.
        small = replace(problem, train=sample(events, size, settings.seed), validation=None)
        cautious = replace(candidate, penalty=max(candidate.penalty, 1.0))
        if small.train.num_sequences < _OPENINGS and 0 in candidate.baseline_rates:
            cautious = replace(cautious, baseline_rates=(0.0,))
        near = yield from trials.fit(small, cautious, None, "warm start", rough=True)
    solution = yield from trials.fit(problem, candidate, near, "final", scored=problem.validation is not None)
    problem.forget()
    return solution
