"""The last solve of a fit by evidence: the prior is fixed, and the integral is the true one if that is affordable."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from memip_torch.estimation.candidate import Candidate, Solution
from memip_torch.estimation.objective.information import FisherScoring, sample_if_large
from memip_torch.estimation.objective.sampled import negative_mass
from memip_torch.estimation.priors.relevance import Relevance
from memip_torch.estimation.problem import Problem
from memip_torch.estimation.selection.evidence import round_work
from memip_torch.estimation.selection.exactness import affords_exact, has_exact
from memip_torch.estimation.selection.scoring import scored
from memip_torch.estimation.selection.wide import with_rates
from memip_torch.estimation.solving import Method, Steps, Task, solve
from memip_torch.estimation.starts import feasible_start
from memip_torch.estimation.trials import Trials
from memip_torch.model.features.screened import ScreenedExcitation
from memip_torch.model.links.clip import Clip

_NEGLIGIBLE, _NEGLIGIBLE_PER_EVENT = 0.5, 2e-4  # events: so much negative mass moves a fit by less than its noise
# Nats for each target. A curved integral's steps are dear, and a gap of 0.02 is a fifth of a standard error.
_RELAXED_TOLERANCE, _TOLERANCE, _TOLERANCE_PER_EVENT = 1e-3, 0.02, 2e-5
_DEAR_ROUND = 5e7  # of `round_work`: above it the tolerance grows in step, though it stays far below a sample's noise
_NOISE = 3.0  # standard deviations of a count, by which a fit may expect more events than there are
_DENSER = 4.0  # times the nodes, in the last solve under the log link, which is the quickest to overfit a sample


def is_nearly_linear(problem: Problem, negative: float, leniency: float = 1.0) -> bool:
    """Whether `z` has so little `negative` mass that the clip, the sharp softplus and the relaxation all agree."""
    return negative < leniency * (_NEGLIGIBLE + _NEGLIGIBLE_PER_EVENT * problem.size)


def finish(problem: Problem, trials: Trials, best: Solution, is_sharp: bool) -> Steps[Solution]:
    """`is_sharp` says whether the softplus of `best` stands in for the clip."""
    settings, candidate, learning = problem.settings, best.candidate, best.learning
    assert learning is not None
    if candidate.prior_name == "ridge":
        candidate = replace(candidate, penalty=_ridge_strength(problem, candidate))
    elif settings.penalty is not None:
        rates = (
            candidate.description.rates if settings.fixes_rates or settings.order else problem.tensor(candidate.rates)
        )
        description = with_rates(candidate.description, rates, learning.dropped)
        candidate = Candidate(description, penalty=settings.penalty, softness=candidate.softness)
    clipped = replace(candidate.description, link=problem.link(Clip))
    clip = replace(candidate, description=clipped, sampled=False, softness=None)

    def work(candidate: Candidate, interrupted: Solution | None) -> Steps[Solution]:
        near = interrupted or best
        if candidate.prior is None or (candidate.description.link.is_linear and not candidate.relaxed):
            found = yield from solve(problem, candidate, near)
        else:
            found = yield from _polish(problem, candidate, near, best)
            if candidate.sampled and (missed := _missed_by_sample(problem, found)).any():
                mended = yield from _polish(problem, replace(candidate, sampled=False), found, best, missed)
                found = replace(mended, converged=torch.where(missed, mended.converged, found.converged))
        return scored(problem, replace(found, learning=learning))

    def stays_linear(found: Solution) -> bool:
        return is_nearly_linear(problem, negative_mass(problem.design(found.candidate), found.x), 2)

    if settings.objective == "relaxed":
        return (yield from trials.run(problem, "final", lambda x: work(replace(clip, relaxed=True), x)))
    if is_sharp and settings.link != "softplus" and is_nearly_linear(problem, learning.negative):
        relaxed = replace(clip, relaxed=settings.objective is None or not affords_exact(problem, clip))
        if found := (yield from trials.challenge(problem, "final", lambda x: work(relaxed, x), stays_linear)):
            return found
    if settings.link == "relu":
        candidate = replace(clip, relaxed=clip.description.find(ScreenedExcitation) is not None)
    else:
        candidate = replace(candidate, sampled=candidate.prior is not None and not affords_exact(problem, candidate))
        if candidate.sampled and not candidate.description.link.is_additive:
            problem.design(candidate).draw_nodes_again(_DENSER)
    return (yield from trials.run(problem, "final", lambda x: work(candidate, x)))


def _missed_by_sample(problem: Problem, found: Solution) -> Tensor:
    """`[d]` bool: under the log link, the targets whose intensity has spikes between the sampled moments."""
    candidate, counts = found.candidate, problem.counts
    if candidate.description.link.is_additive or not has_exact(problem, candidate):
        return counts < 0
    exact = problem.integral(replace(candidate, sampled=False), problem.design(candidate))
    expected = exact.evaluate(found.x, torch.arange(len(counts), device=counts.device))[0]
    return ~(expected < counts + _NOISE * (counts + 1).sqrt())


def _polish(
    problem: Problem, candidate: Candidate, near: Solution, best: Solution, unsolved: Tensor | None = None
) -> Steps[Solution]:
    """From near the optimum, with the true gradient and a sampled curvature."""
    assert best.learning is not None
    objective, settings = problem.objective(candidate, best.learning.centred), problem.settings
    x = feasible_start(objective, near.x if near.x.shape == best.x.shape else best.x)
    objective = replace(objective, sample=sample_if_large(objective.design))
    if not candidate.relaxed:
        objective = FisherScoring(objective.integral, objective.prior, objective.free, sample=objective.sample)
    curved = _TOLERANCE + _TOLERANCE_PER_EVENT * problem.size / len(x)
    curved *= max(round_work(x) / _DEAR_ROUND, 1) if candidate.sampled else 1
    tolerance = settings.tolerance or (_RELAXED_TOLERANCE if candidate.relaxed else curved)
    method = Method(candidate.relaxed and settings.solver != "lbfgs", True)
    reached = yield Task(objective, x, tolerance, settings.max_steps, candidate, method, unsolved)
    return Solution(candidate, reached.x, reached.converged, reached.evaluation.unbounded)


def _ridge_strength(problem: Problem, candidate: Candidate) -> float:
    """The `penalty` that the learned factor of the kernels amounts to."""
    assert isinstance(candidate.prior, Relevance)
    coordinates = problem.design(candidate).coordinates
    unit = problem.ridge(replace(candidate, penalty=1.0)).variances(coordinates, candidate.prior.variances)
    learned, unit = (coordinates.split(x)[-1] for x in (candidate.prior.variances, unit))
    return float((unit / learned)[learned > 0].median()) if candidate.order else 1.0
