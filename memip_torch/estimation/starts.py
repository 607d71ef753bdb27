"""Where a solver starts: at a Poisson process, near an earlier solution, or at the paper's non-negative point."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from memip_torch.errors import InputError
from memip_torch.estimation.objective.design import Design
from memip_torch.estimation.objective.integrals import RelaxedIntegral
from memip_torch.estimation.objective.objective import Objective
from memip_torch.model.basis import DIED_OUT, decayed
from memip_torch.model.coordinates import Coordinates, join
from memip_torch.model.features.base import Feature
from memip_torch.model.features.baseline import Baseline
from memip_torch.model.features.excitation import Excitation
from memip_torch.model.links import Link
from memip_torch.model.links.clip import Clip
from memip_torch.model.quadrature import log_grid

_SHARES_OF_SAFE = 0, 0.1, 0.5, 1  # of the way from a wanted start to a safe one
_MULTIPLICATIVE_STEPS = 10
_MANY_EVENTS = 300_000  # from which a pass costs as much as a sampled Hessian, and a rougher start is the better buy
_DAMPING = 1e-6  # of a projection between close rates, whose weights would otherwise be huge and cancel


def poisson_start(design: Design, link: Link) -> Tensor:
    """`[d, P]`: no kernels, and each type's own mean rate. It is feasible if the baseline has a constant."""
    coordinates = design.coordinates
    z = replace(link, floor=0 * link.floor).inverse(design.mean_rates)
    weights = [z.new_zeros(len(z), *feature.shape) for feature in coordinates.features]
    weights[0][:, 0, design.description.baseline.rates.argmin()] = z
    return coordinates.point(weights)


def feasible_start(objective: Objective, wanted: Tensor, targets: Tensor | None = None) -> Tensor:
    """For each of the `targets`, `[d]` bool, the first feasible point on the way from `wanted` to a Poisson process."""
    poisson = poisson_start(objective.design, objective.link)
    x = wanted
    pending = torch.ones_like(objective.free[:, 0]) if targets is None else targets
    for share in _SHARES_OF_SAFE:
        x = torch.where(pending[:, None], torch.lerp(wanted, poisson, share), x)
        pending = pending & ~objective.is_feasible(x, pending)
        if not pending.any():
            return x
    raise InputError(
        "The baseline dies out before some events, so that nothing explains them. Add 0 to baseline_rates."
    )


def best_between(objective: Objective, wanted: Tensor, safe: Tensor) -> Tensor:
    """For each target, the best of a few points on the way from `wanted` to `safe`. The objective is convex."""
    x = wanted
    least = torch.full_like(wanted[:, 0], torch.inf)
    falling = torch.ones_like(objective.free[:, 0])
    for share in _SHARES_OF_SAFE:
        point = wanted.lerp(safe, share)
        value = objective(point, falling).value.nan_to_num(torch.inf, torch.inf)
        falling = falling & (value <= least)
        if not falling.any():
            break
        x = point.where(falling[:, None], x)
        least = value.where(falling, least)
    return x


def carried_over(x: Tensor, old: Coordinates, new: Coordinates, horizon: float) -> Tensor:
    """The point nearest to `x` in other coordinates. Features match by name, and a new one starts at zero."""
    if old is new:
        return x
    earlier = {feature.name: (feature, part) for feature, part in zip(old.features, old.weights(x), strict=True)}
    weights = []
    for feature in new.features:
        found = _projected(*earlier[feature.name], feature, horizon) if feature.name in earlier else None
        weights.append(x.new_zeros(len(x), *feature.shape) if found is None else found)
    return new.point(weights)


def _projected(old: Feature, weights: Tensor, new: Feature, horizon: float) -> Tensor | None:
    """`[d, rows, width]` for `new`, if its rows are those of `old`."""
    there, here = old.exponents(), new.exponents()
    if old.shape[0] != new.shape[0]:
        return None
    if there is None or here is None or old is new or there.equal(here):
        return weights if old.shape == new.shape else None
    copies = len(getattr(new, "growth", "1"))  # marks repeat the rates for each of their sizes
    there = there[: len(there) // copies]
    here = here[: len(here) // copies]
    weights = weights.unflatten(2, (copies, -1))
    both = torch.cat([there, here])
    fading = not isinstance(new, Baseline)
    fastest = both.max() + 1 / horizon
    times, widths = log_grid(fastest, DIED_OUT / both.min() if fading else both.new_tensor(horizon))
    roots = (widths * (times + 1 / fastest) if fading else widths).sqrt()[:, None]
    source, target = (decayed(rates, times[:, None]) * roots for rates in (there, here))
    gram = target.T @ target
    gram.diagonal().mul_(1 + _DAMPING)
    return (weights @ torch.linalg.solve(gram, target.T @ source).T).flatten(2)


def pull_of_events(design: Design, weights: Tensor) -> Tensor:
    """At `weights`, joined: the sum over each target's events of their statistics over their `z`."""
    coordinates = design.coordinates
    ones = torch.ones_like(design.counts)
    objective = Objective(RelaxedIntegral(design, Clip(ones, 0 * ones)), None, weights == weights)
    slopes = objective.event_terms(coordinates.point(coordinates.split_weights(weights)), list(range(len(ones))))[1]
    return -coordinates.of_weights(slopes.nan_to_num(0, 0, 0))


def multiplicative_start(design: Design, free: Tensor, steps: int | None = None) -> Tensor:
    """The start of the paper's remark: non-negative weights, each scaled by its share of events over exposure."""
    coordinates, usable = design.coordinates, []
    # A function takes part if it is non-negative, and all its coordinates are free.
    for frame, fixed in zip(coordinates.frames, coordinates.split((~free).double()), strict=True):
        back = frame.matrices(fixed)[1].abs()
        usable.append((fixed @ back < 1e-6 * back.amax(0)) & isinstance(frame.feature, Baseline | Excitation))
    exposure = coordinates.of_weights(design.exposure)
    exposure = torch.where(join(usable) & (exposure > 0), exposure, torch.inf)
    weights = 1 / exposure
    for part in coordinates.split_weights(weights):
        part /= part[0].numel()
    if steps is None:
        steps = _MULTIPLICATIVE_STEPS if design.counts.sum() < _MANY_EVENTS else _MULTIPLICATIVE_STEPS // 3
    for _ in range(steps):
        weights = weights * pull_of_events(design, weights).clamp_min(0) / exposure
    ones = torch.ones_like(design.counts)
    return torch.where(
        free, coordinates.point(coordinates.split_weights(weights)), poisson_start(design, Clip(ones, ones))
    )
