"""Two readings of one record: with a steady baseline, and with one that drifts.

Slow self-excitation and a drift give nearly the same events, and no test can tell them apart. The layer is the steady
reading, since that predicts. What is claimed has to hold in both.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from torch import Tensor

from memip_torch.analysis.inference import curvature_estimates
from memip_torch.analysis.inference.bases import fitted_rates
from memip_torch.analysis.inference.curvature_estimates import Estimates
from memip_torch.analysis.inference.unpenalised import Unpenalised, described, unpenalised
from memip_torch.estimation.candidate import Candidate, Solution
from memip_torch.estimation.problem import Problem
from memip_torch.estimation.scales import FINEST_RATIO, Rates
from memip_torch.estimation.selection.by_held_out import given_candidate
from memip_torch.estimation.selection.evidence import learn
from memip_torch.estimation.selection.plan import MANY_WEIGHTS
from memip_torch.estimation.selection.wide import RECURRING, drift_knots, may_drift
from memip_torch.estimation.solving import finished, solve
from memip_torch.estimation.trials import Trials
from memip_torch.model.features.drift import Drift, slowest_beside_drift


@dataclass(frozen=True, eq=False)
class Reading:
    """A fit, and the likelihood's own maximum near it."""

    solution: Solution
    problem: Problem
    model: Unpenalised
    found: Estimates

    @classmethod
    def of(cls, solution: Solution, problem: Problem, rates: Rates, max_work: float) -> Reading:
        """With kernels at these `rates`, and with every rival of influence that the fit has weighed."""
        is_wide = solution.learning is not None
        model = unpenalised(solution, problem, described(solution, problem, rates, all_rivals=is_wide, smooth=is_wide))
        return cls(solution, problem, model, curvature_estimates.estimate(model, max_work))

    @property
    def fitted_edges(self) -> Tensor:
        """`[d, m]` bool."""
        return self.model.objective.free[:, self.model.places[:, 0]]


def readings(solution: Solution, problem: Problem, rates: Rates, max_work: float) -> list[Reading]:
    """The layer's own reading, and then the one with a drift if the events leave that in doubt."""
    if not may_drift(problem) or problem.train.num_sequences >= RECURRING:
        return [Reading.of(solution, problem, rates, max_work)]
    settings = replace(problem.settings, drift=True, nonnegative=False, solver="auto")
    with_drift = replace(problem, settings=settings)
    drifting = _refitted(solution, with_drift, _quick(fitted_rates(solution, problem), problem))
    if drifting.learning is not None and Drift.name in drifting.support.unsupported:
        # Evidence that falls short of proving a drift does not rule out a slight one.
        return [Reading.of(solution, with_drift, rates, max_work)]
    with_drift.forget()
    steady = Reading.of(solution, problem, rates, max_work)
    return [steady, Reading.of(drifting, with_drift, _quick(rates, problem), max_work)]


def _quick(rates: Rates, problem: Problem) -> Rates:
    """The `rates` that are clearly quicker than any drift, so that none can stand in for one; at least one rate."""
    duration = problem.train.observed_time().sum()
    slowest = min(float(slowest_beside_drift(problem.tensor([drift_knots(problem)]), duration)), problem.scales.fastest)
    quick = tuple(rate for rate in rates if rate >= slowest * FINEST_RATIO)
    return (slowest, *quick) if len(quick) < len(rates) else quick


def _refitted(solution: Solution, problem: Problem, rates: Rates) -> Solution:
    """The fit with the `problem`'s drift and these `rates`: by evidence or, if too large for that, with a ridge."""
    like = solution.x
    if solution.learning is None and problem.train.num_types * len(rates) > MANY_WEIGHTS:
        return finished(solve(problem, given_candidate(problem, rates), solution), like)
    description = described(solution, problem, rates, all_rivals=True, smooth=True)
    candidate = Candidate(description, on_nodes=True, orthonormal=False, prior_name="learned", penalty=None)
    return finished(learn(problem, Trials([], None, like.device), candidate, solution, None), like)
