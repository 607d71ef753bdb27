"""Solve for one candidate. A generator yields each convex problem to whoever drives the optimiser."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from memip_torch.errors import InputError
from memip_torch.estimation.objective import Objective
from memip_torch.estimation.problem import Candidate, Problem
from memip_torch.model.coordinates import Coordinates

_TILTS = (1e-2, 1e-4, 1e-6)  # of the clip, as shares of the mean rate: each solution starts the next
_MULTIPLICATIVE_STEPS = 10


@dataclass(frozen=True, eq=False)
class Task:
    objective: Objective
    x: Tensor  # [d, P], feasible
    tolerance: float
    candidate: Candidate
    stage: str


@dataclass(frozen=True, eq=False)
class Solution:
    candidate: Candidate
    coordinates: Coordinates
    x: Tensor  # [d, P]
    converged: Tensor  # [d] bool
    unbounded: Tensor  # [d] bool


Result = TypeVar("Result")
Steps = Generator[Task, Solution, Result]


def solve(problem: Problem, candidate: Candidate, near: Solution | None, tolerance: float, stage: str) -> Steps[Solution]:
    """Minimise the candidate's objective, starting `near` an earlier solution."""
    if candidate.kind == "exact":
        # A tilt moves the optimum by less than the tilt times the number of events, so a loose solve needs no small one.
        for tilt in _TILTS[: 3 if tolerance < 1e-4 else 2][:-1]:
            objective = problem.objective(candidate, tilt)
            near = yield Task(objective, _start(problem, candidate, objective, near), max(tolerance, 1e-2), candidate, stage)
    objective = problem.objective(candidate, _TILTS[2 if tolerance < 1e-4 else 1])
    return (yield Task(objective, _start(problem, candidate, objective, near), tolerance, candidate, stage))


def path_over_orders(candidate: Candidate) -> list[Candidate]:
    """The paper's Algorithm 2: orders 1 to K. They share one set of statistics, and each starts from the one before."""
    return [replace(candidate, depth=depth) for depth in range(1, len(candidate.rates) + 1)]


def multiplicative_start(objective: Objective, poisson: Tensor) -> Tensor:
    """The start of the paper's remark: non-negative weights, each scaled by its share of the events over its exposure."""
    design, everyone = objective.design, list(range(len(poisson)))
    coordinates, relaxed = design.coordinates, replace(objective, kind="relaxed")

    def of_functions(statistics: Tensor) -> list[Tensor]:
        baselines, kernels = coordinates.split(statistics)
        return [baselines @ coordinates.from_baseline, kernels @ coordinates.from_kernel]

    # A function takes part if all its coordinates are free. Harmonics don't: they are not non-negative.
    free_baselines, free_kernels = (~free for free in coordinates.split(objective.free))
    usable = [
        free_baselines.double() @ coordinates.from_baseline.abs() < 1e-6 * coordinates.from_baseline.abs().amax(0),
        free_kernels.double() @ coordinates.from_kernel.abs() < 1e-6 * coordinates.from_kernel.abs().amax(0),
    ]
    usable[0][:, len(coordinates.basis.baseline_rates) :] = False
    exposures = [torch.where(ok & (b > 0), b, torch.inf) for ok, b in zip(usable, of_functions(design.exposure), strict=True)]
    weights = [1 / exposure / exposure[0].numel() for exposure in exposures]
    for _ in range(_MULTIPLICATIVE_STEPS):
        shares = of_functions(-relaxed.event_terms(coordinates.point(*weights), everyone)[1])
        weights = [w * share.clamp_min(0) / b for w, share, b in zip(weights, shares, exposures, strict=True)]
    return torch.where(objective.free, coordinates.point(*weights), poisson)


def _start(problem: Problem, candidate: Candidate, objective: Objective, near: Solution | None) -> Tensor:
    """For each target, the feasible point closest to the wanted one on the way to a point that is sure to be."""
    coordinates, poisson = objective.design.coordinates, problem.poisson(candidate)
    means = torch.zeros_like(poisson)
    if objective.prior is not None:
        coordinates.split(means)[1].copy_(objective.prior.kernel_means())
    if near is not None:
        wanted = torch.where(objective.free & ~near.unbounded[:, None], _carried_over(near, coordinates, poisson), poisson)
    elif problem.settings.initial == "multiplicative":
        wanted = multiplicative_start(objective, poisson)
    elif objective.prior is None or not objective.prior.cross.skew:
        wanted = poisson
    else:
        wanted = poisson + means
    x, pending = wanted, torch.ones_like(objective.free[:, 0])
    fallbacks = [torch.lerp(wanted, poisson + means, share) for share in (0, 0.1, 0.5, 1)]
    for point in [*fallbacks, poisson + 0.1 * means, poisson + 1e-3 * means, poisson + 1e-9 * means]:
        x = torch.where(pending[:, None], point, x)
        pending = pending & ~objective.is_feasible(x, pending)
        if not pending.any():
            return x
    raise InputError("The baseline dies out before some events, so that nothing explains them. Add 0 to baseline_rates.")


def _carried_over(near: Solution, coordinates: Coordinates, poisson: Tensor) -> Tensor:
    """The solution's nearest point in other coordinates."""
    if near.coordinates is coordinates:
        return near.x
    x, (old_baselines, old_kernels) = torch.zeros_like(poisson), near.coordinates.split(near.x)
    baselines, kernels = coordinates.split(x)
    to_baselines, to_kernels = coordinates.projections_from(near.coordinates)
    baselines.copy_(old_baselines @ to_baselines.T)
    kernels.copy_(old_kernels @ to_kernels.T)
    return x
