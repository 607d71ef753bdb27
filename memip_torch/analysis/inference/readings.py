"""Two readings of one record: with a steady baseline, and with one that drifts.

Slow self-excitation and a drift give nearly the same events, and no test can tell them apart. The layer is the steady
reading, since that predicts. What is claimed has to hold in both.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

from torch import Tensor

from memip_torch.analysis.inference import curvature_estimates
from memip_torch.analysis.inference.bases import fitted_rates
from memip_torch.analysis.inference.curvature_estimates import Estimates
from memip_torch.analysis.inference.unpenalised import Unpenalised, described, problem_of, unpenalised
from memip_torch.errors import FitWarning
from memip_torch.estimation.estimator import Estimator
from memip_torch.estimation.problem import Problem
from memip_torch.estimation.result import FitResult
from memip_torch.estimation.scales import FINEST_RATIO, Rates
from memip_torch.estimation.selection.softness import SHARPEST
from memip_torch.estimation.selection.wide import RECURRING, drift_knots, may_drift
from memip_torch.model.features.delays import Delays
from memip_torch.model.features.drift import Drift, slowest_beside_drift


@dataclass(frozen=True, eq=False)
class Reading:
    """A fit, and the likelihood's own maximum near it."""

    result: FitResult
    problem: Problem
    model: Unpenalised
    found: Estimates

    @classmethod
    def of(cls, result: FitResult, problem: Problem, rates: Rates, max_work: float) -> Reading:
        """With kernels at these `rates`, and with every rival of influence that the `problem` allows."""
        model = unpenalised(result, problem, described(result, problem, rates, all_rivals=True))
        return cls(result, problem, model, curvature_estimates.estimate(model, max_work))

    @property
    def fitted_edges(self) -> Tensor:
        """`[d, m]` bool."""
        return self.model.objective.free[:, self.model.places[:, 0]]


def readings(result: FitResult, problem: Problem, rates: Rates, max_work: float) -> list[Reading]:
    """The layer's own reading, and then the one with a drift if the events leave that in doubt."""
    if not may_drift(problem) or problem.train.num_sequences >= RECURRING:
        return [Reading.of(result, problem, rates, max_work)]
    drifting = _fit_with_drift(result, problem, _quick(fitted_rates(result, problem), problem))
    if drifting._solution.learning is not None and Drift.name in drifting._solution.support.unsupported:
        # Evidence that falls short of proving a drift does not rule out a slight one.
        return [Reading.of(result, replace(problem, settings=replace(problem.settings, drift=True)), rates, max_work)]
    steady = Reading.of(result, problem, rates, max_work)
    return [steady, Reading.of(drifting, problem_of(drifting), _quick(rates, problem), max_work)]


def _quick(rates: Rates, problem: Problem) -> Rates:
    """The `rates` that are clearly quicker than any drift, so that none can stand in for one; at least one rate."""
    duration = problem.train.observed_time().sum()
    slowest = min(float(slowest_beside_drift(problem.tensor([drift_knots(problem)]), duration)), problem.scales.fastest)
    quick = tuple(rate for rate in rates if rate >= slowest * FINEST_RATIO)
    return (slowest, *quick) if len(quick) < len(rates) else quick


def _fit_with_drift(result: FitResult, problem: Problem, quick: Rates) -> FitResult:
    link, delays = result._solution.candidate.description.link, result.model.delays
    settings = replace(
        problem.settings,
        drift=True,
        features=[*(f for f in problem.settings.features if not isinstance(f, Delays)), *filter(None, [delays])],
        rates=quick,
        order=None,
        alpha=None,
        penalty=None,
        prior="learned",
        objective=None,
        link="softplus" if link.is_additive else link.name,
        link_scale=(SHARPEST * problem.typical_rates if link.is_linear else link.scale) if link.is_additive else None,
        nonnegative=False,
        skip_first=result.skip_first,
        cycles=problem.rhythm is not None,
        outages=False,
        ties="keep",  # the result's events have their outages and their merged ties already
    )
    estimator = Estimator(result.events, None, settings)
    while not estimator.done:
        estimator.step()
    with warnings.catch_warnings(action="ignore", category=FitWarning):  # it is only where the tests start from
        return estimator.result()
