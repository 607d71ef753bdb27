"""What the work costs, roughly in seconds on one core, and which solver that makes the quicker.

A search counts these, not the clock, so that its result does not depend on the machine's speed.
"""

from __future__ import annotations

from dataclasses import dataclass

from memip_torch.estimation.candidate import Candidate
from memip_torch.estimation.problem import Problem


@dataclass(frozen=True)
class Method:
    newton: bool
    whole_hessians: bool  # whether they are formed: for Newton, or to precondition L-BFGS
    reason: str | None = None  # why Newton is not used, where a user should be told


def choose_method(problem: Problem, candidate: Candidate) -> Method:
    solver, types = problem.settings.solver, problem.train.num_types
    size, curved = _size(problem, candidate), _is_curved(candidate)
    memory = 8 * types * size**2
    small = size <= (150 if problem.layout == "sparse" else 600) and memory < min(5e8, problem.budget)
    if solver == "lbfgs":
        # A search has few steps for each trial, and would else choose what is easy to solve.
        return Method(False, small and (curved or not problem.settings.baseline_is_fixed))
    if solver == "newton":
        fits = memory < 1.5e9
        return Method(fits, fits, None if fits else f"the Hessians would take {memory / 1e9:,.1f} GB")
    # A curved integral's Hessian costs several evaluations, so it pays to keep it for several steps.
    return Method(not curved, True) if small else Method(False, False, "there are too many parameters for a Hessian")


def evaluation_cost(problem: Problem, candidate: Candidate) -> float:
    """Of one evaluation of the objective, with its share of the curvature."""
    events, size = problem.train, _size(problem, candidate)
    types, order, method = events.num_types, len(candidate.rates), choose_method(problem, candidate)
    entries = len(events) * (size / 2 if problem.layout == "dense" else 2 * problem.sources_per_event * order)
    cost = 2e-3 + 2e-9 * (entries + 20 * types * size)
    curves = (len(events) + events.num_sequences) * (types + 5) * _is_curved(candidate)
    cost += (6e-8 if candidate.kind == "exact" else 2.5e-8) * curves * (order + len(candidate.baseline_rates) + 2)
    if method.whole_hessians:
        points = len(events) + min(curves, max(3e5, 170 * types * size)) + types * size
        cost += (4e-11 * points * size**2 + 3e-4 * types) / (1 if method.newton else 4)
    return cost


def trial_cost(problem: Problem, candidate: Candidate) -> float:
    """Of a trial, besides the solver's evaluations: the statistics, the score, and the passes of a Gamma prior."""
    return (3 if candidate.pooling is None else 12) * evaluation_cost(problem, candidate)


def _size(problem: Problem, candidate: Candidate) -> int:
    return len(candidate.baseline_rates) + problem.train.num_types * len(candidate.rates)


def _is_curved(candidate: Candidate) -> bool:
    return candidate.kind != "relaxed" and candidate.pooling is None
