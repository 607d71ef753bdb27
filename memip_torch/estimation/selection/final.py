"""The last solve of a fit by evidence: without the parts that it does not support, and with the prior fixed."""

from __future__ import annotations

from dataclasses import replace

from memip_torch.estimation.candidate import Candidate, Solution
from memip_torch.estimation.objective.quadrature import Quadrature
from memip_torch.estimation.priors.relevance import Relevance
from memip_torch.estimation.problem import Problem
from memip_torch.estimation.selection.first_prior import prior_near
from memip_torch.estimation.selection.rule import SLIGHT
from memip_torch.estimation.selection.scoring import scored
from memip_torch.estimation.selection.softness import SHARPEST
from memip_torch.estimation.selection.wide import narrowed
from memip_torch.estimation.solving import Steps, solve
from memip_torch.estimation.trials import Trials
from memip_torch.model.features.excitation import ScreenedExcitation
from memip_torch.model.links.clip import Clip


def finish(problem: Problem, trials: Trials, best: Solution) -> Steps[Solution]:
    """The paper's clip takes the softplus's place if it was asked for, or if the two are as good as the same."""
    settings = problem.settings
    is_linear = settings.link != "softplus" and _is_linear(problem, best)  # while its nodes are still kept
    candidate = narrowed(problem, best)
    if settings.penalty is not None:
        candidate = replace(candidate, prior_name="ridge", prior=None, penalty=settings.penalty, orthonormal=True)
    else:
        prior = prior_near(problem, candidate, best)
        candidate = replace(candidate, prior=prior, penalty=_ridge_strength(candidate, prior))

    if is_linear or candidate.stands_for_clip:
        is_screened = candidate.description.find(ScreenedExcitation) is not None  # which has no exact integral
        relaxed = is_screened or (is_linear if settings.objective is None else settings.objective == "relaxed")
        description = replace(candidate.description, link=problem.link(Clip))
        candidate = replace(candidate, description=description, relaxed=relaxed, on_nodes=False, softness=None)

    def work(interrupted: Solution | None) -> Steps[Solution]:
        found = yield from solve(problem, candidate, interrupted or best)
        return scored(problem, replace(found, learning=best.learning))

    return (yield from trials.run(problem, "final", work))


def _is_linear(problem: Problem, best: Solution) -> bool:
    """Whether the softplus is sharp and `z` all but never negative, so that the relaxed likelihood is the true one."""
    if best.candidate.softness is None or best.candidate.softness > 2 * SHARPEST:
        return False
    quadrature = Quadrature.of(problem.design(best.candidate))
    return float(quadrature.integral(best.x, lambda _, z: z.clamp_max_(0).neg_()).sum()) < SLIGHT


def _ridge_strength(candidate: Candidate, prior: Relevance) -> float | None:
    """The `penalty` that the kernels' one factor amounts to, under `prior="ridge"`."""
    if candidate.prior_name != "ridge":
        return None
    return float(prior.split(prior.first / prior.variances)[-1].median()) if candidate.order else 1.0
