"""A whole fit: search on a sample, look again on a larger one, and solve the chosen problem on all the events."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch

from memip_torch.estimation.candidate import Candidate, Solution
from memip_torch.estimation.problem import Problem
from memip_torch.estimation.scales import arithmetic
from memip_torch.estimation.search import Search, first_candidate
from memip_torch.estimation.solving import Steps
from memip_torch.estimation.trials import Trials
from memip_torch.events import Events

_FEWEST_TO_SPLIT = 10
_LARGEST_CURVED = 6e6  # events times types, on which a search can afford the softplus and the exact integral


@dataclass(frozen=True)
class Outcome:
    solution: Solution
    stop_reason: str


def plan(problem: Problem, trials: Trials) -> Steps[Outcome]:
    """`problem` holds all the training events, and the caller's validation events if any."""
    settings, events = problem.settings, problem.train
    sample_size = max(50_000, 150 * events.num_types**2)
    kinds = settings.kinds
    if min(len(events), sample_size) * events.num_types > _LARGEST_CURVED:
        kinds = kinds[:1]
    link_known = len(kinds) == 1 and (kinds[0] != "softplus" or settings.link_scale is not None)
    if settings.baseline_is_fixed and link_known:
        rates = settings.rates or arithmetic(settings.alpha or 1.0, settings.order or 1)
        return Outcome(
            (yield from _as_given(problem, trials, first_candidate(problem, rates, kinds[0]))),
            "Nothing was left to choose.",
        )
    if problem.validation is None and int(events.scored(problem.protocols.skip_first).sum()) < _FEWEST_TO_SPLIT:
        problem = replace(problem, validation=events)
        search = Search(problem, trials, kinds, 0.0)
        solution = yield from trials.fit(problem, search.cautious(), None, "final")
        return Outcome(
            replace(solution, floor=0.1),
            "There were too few events to choose settings on, so cautious ones were taken.",
        )

    search = _search(problem, trials, kinds, sample_size)
    best = yield from search.run()
    cut_short = search.cut_short
    if len(events) > 3 * sample_size:
        search.problem.forget()
        rich, search = search.rich, _search(problem, trials, kinds, 8 * sample_size)
        best = yield from search.refine(best, rich)
    if search.problem.train is not events:
        search.problem.forget()
    final = search.problem if search.problem.train is events else problem
    solution = yield from trials.fit(final, best.candidate, best, "final")
    final.forget()
    reason = (
        "The search reached its limit of work."
        if cut_short or search.cut_short
        else "No change of one setting improved the validation score."
    )
    return Outcome(solution, reason)


def _search(problem: Problem, trials: Trials, kinds: tuple[str, ...], size: int) -> Search:
    seed, share = problem.settings.seed, size / max(len(problem.train), 1)
    train, validation = _sample(problem.train, share, seed), problem.validation
    if validation is None:
        train, validation = train.split(0.2, seed)
    else:
        validation = _sample(validation, size / 2 / max(int(validation.scored().sum()), 1), seed)
    allowance = min(4 + len(train) * train.num_types / 1e4, 80.0) * problem.settings.effort
    return Search(replace(problem, train=train, validation=validation), trials, kinds, allowance)


def _as_given(problem: Problem, trials: Trials, candidate: Candidate) -> Steps[Solution]:
    """No floor is chosen here: the model is the estimator's own."""
    settings, events, near = problem.settings, problem.train, None
    problem = replace(problem, settings=replace(settings, floor=0.0) if settings.floor is None else settings)
    size = 300 * (events.num_types + 1) * len(candidate.rates) * events.num_types**0.5
    if settings.path:
        for depth in range(1, len(candidate.rates)):
            near = yield from trials.fit(problem, replace(candidate, depth=depth), near, "path", rough=True)
    elif len(events) > max(8 * size, 100_000) and settings.initial == "poisson":
        small = replace(problem, train=_sample(events, size / len(events), settings.seed), validation=None)
        near = yield from trials.fit(
            small, replace(candidate, penalty=max(candidate.penalty, 0.01)), None, "warm start", rough=True
        )
    solution = yield from trials.fit(problem, candidate, near, "final", scored=problem.validation is not None)
    problem.forget()
    return solution


def _sample(events: Events, share: float, seed: int) -> Events:
    """About this share of the scored events: random sequences if there are enough, else the first part of each."""
    if share > 0.6:
        return events
    if (count := round(share * events.num_sequences)) >= 25:
        order = torch.randperm(events.num_sequences, generator=torch.Generator().manual_seed(seed), device="cpu")
        return events.select(order[:count])
    sizes = torch.bincount(events.sequences, minlength=events.num_sequences)
    scored = torch.bincount(events.sequences[events.scored()], minlength=events.num_sequences)
    dropped = (sizes.cumsum(0) - scored + (share * scored).long()).clamp(1, len(events) - 1)
    return events.until(torch.where(scored > 0, (events.times[dropped - 1] + events.times[dropped]) / 2, events.end))
