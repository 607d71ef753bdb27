"""Solve for one candidate. A generator yields each convex problem to whoever drives the optimiser."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from memip_torch.estimation.candidate import Candidate, Solution
from memip_torch.estimation.costs import Method, choose_method, evaluation_cost
from memip_torch.estimation.curvature_sample import sample_curvature
from memip_torch.estimation.gamma_learning import learn_gamma
from memip_torch.estimation.objective import Objective
from memip_torch.estimation.problem import Problem
from memip_torch.estimation.starts import carried_over, feasible_start

_TILTS = (1e-2, 1e-4, 1e-6)  # of the clip, as shares of the mean rate: each solution starts the next
_SEARCH_STEPS = 15  # of Newton; L-BFGS gets three times as many
_SAMPLED_STEPS = 12  # that a sampled Hessian is given


@dataclass(frozen=True, eq=False)
class Task:
    objective: Objective
    x: Tensor  # [d, P], feasible
    tolerance: float
    max_steps: int
    candidate: Candidate
    method: Method
    cost: float  # of an evaluation
    unsolved: Tensor | None = None  # [d] bool: the targets that are not at their optimum already; by default all


Result = TypeVar("Result")
Steps = Generator[Task, Solution, Result]


def solve(problem: Problem, candidate: Candidate, near: Solution | None, rough: bool) -> Steps[Solution]:
    """Minimise the candidate's objective, starting `near` an earlier solution. A `rough` solution is for a search."""
    objective, settings = problem.objective(candidate), problem.settings
    coordinates, everyone = objective.design.coordinates, torch.ones_like(objective.free[:, 0])
    if candidate.pooling is not None:
        x = None if near is None or near.candidate.pooling is None else carried_over(near, coordinates)
        prior, x = learn_gamma(objective, x, candidate.pooling, 30 if x is None else 15)
        x = torch.where(objective.free, x, problem.poisson(candidate))
        near = Solution(replace(candidate, prior=prior), coordinates, x, everyone, ~everyone)
        if rough:
            return near
        candidate, objective = near.candidate, replace(objective, prior=prior)

    method = choose_method(problem, candidate)
    blocks_only = not method.whole_hessians
    tolerance = settings.tolerance or _default_tolerance(problem, candidate, blocks_only)
    if rough:  # a gap that is small beside the noise in a validation score
        tolerance = min(max(5e-5 * len(problem.train) / len(everyone), 0.02), 0.3)
    steps = min(_SEARCH_STEPS * (1 if method.newton else 3), settings.max_steps) if rough else settings.max_steps

    def task(objective: Objective, tolerance: float) -> Task:
        x = feasible_start(problem, candidate, objective, near)
        return Task(objective, x, tolerance, steps, candidate, method, evaluation_cost(problem, candidate))

    if candidate.kind == "exact" and candidate.pooling is None:
        # A tilt moves the optimum by less than the tilt times the events' number, so a rough solve needs no small one.
        tilts = _TILTS[: 2 if rough else 3]
        objective = replace(objective, level=tilts[-1] * problem.mean_rates)
        for tilt in tilts[:-1]:
            near = yield task(replace(objective, level=tilt * problem.mean_rates), max(tolerance, 1e-2))
    plain_newton = method.newton and candidate.kind == "relaxed" and not objective.whole_hessian
    if plain_newton and (sample := sample_curvature(objective.design)) is not None:
        # A sample of the curvature nearly always does as well as all of it. Where it does not, all of it takes over.
        sampled = task(replace(objective, sample=sample), tolerance)
        near = yield replace(sampled, max_steps=min(steps, _SAMPLED_STEPS))
        if near.converged.all() or near.unbounded.any():
            return near
    if not blocks_only or candidate.kind == "softplus" or candidate.pooling is not None:
        return (yield task(objective, tolerance))

    # L-BFGS jams against the logarithm's barrier, so that is replaced below a knee, which then moves out of the way.
    knee, tight, below = 0.3 * problem.mean_rates, rough, everyone
    for _ in range(20):
        stage = task(replace(objective, knee=knee), tolerance if tight else max(tolerance, 0.3))
        near = yield replace(stage, unsolved=below if below.any() else None)
        below = objective.lowest(near.x) < knee
        if rough or near.unbounded.any() or not near.converged.all() or (tight and not below.any()):
            break
        knee, tight = torch.where(below, knee / 10, knee), tight or not below.any()
    assert near is not None
    return near if rough else replace(near, converged=near.converged & ~below)


def _default_tolerance(problem: Problem, candidate: Candidate, blocks_only: bool) -> float:
    """Newton's last steps come cheap. With only blocks of the Hessian the gap is a guess, maybe 30 times short."""
    size, per_event = len(problem.train), 1e-9 if candidate.kind == "relaxed" else 3e-8
    relative = min(per_event * size / problem.train.num_types, 1e-3) if size > 30_000 else 0
    return max(relative, 1e-5 if blocks_only or candidate.kind == "exact" else 1e-8)
