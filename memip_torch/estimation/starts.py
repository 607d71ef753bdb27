"""Where a solver starts: at a Poisson process, near an earlier solution, or at the paper's non-negative point."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from memip_torch.errors import InputError
from memip_torch.estimation.candidate import Candidate, Solution
from memip_torch.estimation.objective import Objective
from memip_torch.estimation.problem import Problem
from memip_torch.model.coordinates import Coordinates, join

_MULTIPLICATIVE_STEPS = 10


def feasible_start(problem: Problem, candidate: Candidate, objective: Objective, near: Solution | None) -> Tensor:
    """For each target, the first feasible point on the way from the wanted one to a Poisson process."""
    poisson = wanted = problem.poisson(candidate)
    if near is not None:
        usable = objective.free & ~near.unbounded[:, None]
        wanted = torch.where(usable, carried_over(near, objective.design.coordinates), poisson)
    elif problem.settings.initial == "multiplicative":
        wanted = multiplicative_start(objective, poisson)
    elif 0 in candidate.baseline_rates:
        return poisson
    x, pending = wanted, torch.ones_like(objective.free[:, 0])
    for share in 0, 0.1, 0.5, 1:
        x = torch.where(pending[:, None], torch.lerp(wanted, poisson, share), x)
        pending = pending & ~objective.is_feasible(x, pending)
        if not pending.any():
            return x
    raise InputError(
        "The baseline dies out before some events, so that nothing explains them. Add 0 to baseline_rates."
    )


def carried_over(near: Solution, coordinates: Coordinates) -> Tensor:
    """The solution's nearest point in other coordinates."""
    if near.coordinates.basis.same_as(coordinates.basis):
        return near.x
    baselines, kernels = near.coordinates.split(near.x)
    to_baselines, to_kernels = coordinates.projections_from(near.coordinates)
    return join(baselines @ to_baselines.T, kernels @ to_kernels.T)


def multiplicative_start(objective: Objective, poisson: Tensor) -> Tensor:
    """The start of the paper's remark: non-negative weights, each scaled by its share of events over exposure."""
    design, everyone = objective.design, list(range(len(poisson)))
    coordinates, relaxed = design.coordinates, replace(objective, kind="relaxed", knee=None)
    # A function takes part if all its coordinates are free. Harmonics don't: they are not non-negative.
    fixed = coordinates.split((~objective.free).double())
    maps = coordinates.from_baseline.abs(), coordinates.from_kernel.abs()
    usable = join(*(part @ to < 1e-6 * to.amax(0) for part, to in zip(fixed, maps, strict=True)))
    size = coordinates.basis.baseline_size
    usable[:, len(coordinates.basis.baseline_rates) : size] = False
    exposure = coordinates.of_functions(design.exposure)
    exposure = torch.where(usable & (exposure > 0), exposure, torch.inf)

    def point(weights: Tensor) -> Tensor:
        return coordinates.point(weights[:, :size], weights[:, size:].unflatten(1, (len(weights), -1)))

    weights = 1 / exposure
    weights[:, size:] /= len(weights)
    for _ in range(_MULTIPLICATIVE_STEPS):
        weights = (
            weights
            * coordinates.of_functions(-relaxed.event_terms(point(weights), everyone)[1]).clamp_min(0)
            / exposure
        )
    return torch.where(objective.free, point(weights), poisson)
