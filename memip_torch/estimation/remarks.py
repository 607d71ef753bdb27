"""What a user should know of a finished fit."""

from __future__ import annotations

from memip_torch.estimation.candidate import Solution
from memip_torch.estimation.problem import Problem
from memip_torch.estimation.settings import Settings
from memip_torch.model.layer import HawkesExpBasis

_MOSTLY_UNSEEN = 0.25


def remarks(problem: Problem, solution: Solution, model: HawkesExpBasis) -> list[str]:
    notes = []
    kernels = problem.coordinates(solution.candidate).frames[-1]
    if dropped := kernels.feature.shape[1] - kernels.shape[1]:
        notes.append(f"float64 can't tell {dropped} of the rates from a mix of the others; their weights stay at zero.")
    areas = model.X.detach()[:, 1:] / model.rates
    beyond = areas @ (-model.rates * problem.horizon).exp()
    unseen = float(beyond.abs().sum() / (beyond.abs().sum() + (areas.sum(2) - beyond).abs().sum()).clamp_min(1e-3))
    if unseen > _MOSTLY_UNSEEN:
        notes.append(
            f"{unseen:.0%} of the kernels' integrals is extrapolated, to lags longer than any window. "
            "Read the kernels rather than their integrals, or give faster rates."
        )
    return notes


def runaway_notes(problem: Problem, solution: Solution) -> list[str]:
    """At a sound optimum the integral of `z` is about the number of events. This reads the fit's statistics."""
    if not (solution.candidate.relaxed and solution.has_converged):
        return []
    integrals = (problem.design(solution.candidate).exposure * solution.x).sum(1)
    if not (count := int((integrals < 0).sum())):
        return []
    return [
        f"For {count} of {len(integrals)} types only the penalty keeps the relaxed likelihood finite. It rewards their "
        'negative intensity, so their kernels mean little. Use objective="exact", or leave out penalty.'
    ]


def stop_reason(solution: Solution, unbounded: list[str], settings: Settings) -> str:
    """Why the fit stopped and, if it did not converge, what to do."""
    if solution.has_converged:
        if solution.learning is not None:
            return "The evidence had settled."
        return (
            "Nothing was left to choose." if settings.is_plain else "No further change improved the validation score."
        )
    if solution.converged.all():
        return "The fit did not converge: its prior had not settled. Raise effort, and max_steps if you lowered it."
    types = len(solution.x)
    unpenalised = solution.candidate.described()["prior"] == "none"
    if unbounded:
        return (
            f"The relaxed likelihood is unbounded: it has no maximum for {len(unbounded)} of {types} types, such as "
            f'{unbounded[0]!r}. The model is where the solver stopped. Give a penalty above 0, or objective="exact".'
        )
    hint = (
        " Without a penalty the likelihood may be unbounded: give one above 0."
        if unpenalised
        else " Raise max_steps, or the penalty."
    )
    failed = int((~solution.converged).sum())
    return f"The fit did not converge for {failed} of {types} types within {settings.max_steps:,} steps.{hint}"
