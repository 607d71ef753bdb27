"""From a solution to its layer, and back."""

from __future__ import annotations

from dataclasses import fields, replace

import torch
from torch import Tensor

from memip_torch.estimation.candidate import Candidate, Solution
from memip_torch.estimation.clock import CLOSING, closed
from memip_torch.estimation.problem import Problem
from memip_torch.model.coordinates import join
from memip_torch.model.features.base import Feature
from memip_torch.model.features.cycle import Cycle
from memip_torch.model.features.excitation import Excitation, ScreenedExcitation
from memip_torch.model.features.marks import Marks, UncentredMarks
from memip_torch.model.layer import HawkesExpBasis

_CLOSED_FLOOR = 0.01  # of the typical intensity: kernels that are closed for a coarse clock dip just after an event


def closes_kernels(problem: Problem, candidate: Candidate) -> bool:
    """Whether the layer gets the further exponential of `clock.closed`."""
    settings = problem.settings
    has_room = 0 < candidate.order < settings.max_order and settings.leaves_rates_free
    return problem.protocols.tick is not None and has_room and not settings.nonnegative  # it dips below zero


def floor_share(problem: Problem, solution: Solution) -> float:
    """The layer's floor, as a share of each type's typical intensity, unless the caller gave one."""
    return max(solution.floor, _CLOSED_FLOOR * closes_kernels(problem, solution.candidate))


def as_layer(problem: Problem, solution: Solution) -> HawkesExpBasis:
    """The model. If the baseline has more rates than the kernels, theirs are padded, with zero weights."""
    settings, events, candidate = problem.settings, problem.whole, solution.candidate
    description = candidate.description
    coordinates = problem.coordinates(candidate)
    parts = dict(zip(coordinates.features, coordinates.weights(solution.x), strict=True))
    baselines = parts.pop(description.baseline)[:, 0]
    baseline_rates = description.baseline.rates
    cycle = None if (feature := description.find(Cycle)) is None else parts.pop(feature)[:, 0]
    rates, kernels = _kernels(problem, candidate, parts)
    if candidate.depth is not None and settings.baseline_rates is None:
        baseline_rates = baseline_rates[: len(rates)]
    used, size = len(rates), len(baseline_rates)
    typical = problem.mean_rates if solution.learning is None else problem.typical_rates
    layer = HawkesExpBasis(
        events.num_types,
        rates=torch.cat(
            [rates, rates.max() * (1 + torch.arange(1, max(size - used, 0) + 1, device=rates.device).double() / used)]
        ),
        baseline_rates=baseline_rates,
        link=description.link.name,
        link_scale=description.link.scale,
        floor=problem.per_type("floor", floor_share(problem, solution) * typical),
        ceiling=solution.ceiling,
        repeats=settings.repeats,
        origin=settings.origin,
        period=settings.period,
        harmonics=settings.harmonics,
        type_names=events.type_names,
        time_unit=events.time_unit,
        features=[feature.trainable() for feature in parts],
        recording=description.recording.trainable(),
    )
    layer.X.data.zero_()
    layer.X.data[:, 0, :size] = baselines[:, :size]
    layer.X.data[:, 1:, :used] = kernels
    if cycle is not None:
        layer.cycle.data.copy_(cycle)
    for further, weights in parts.items():
        layer.feature_weights[further.name].data.copy_(weights)
    return layer


def _kernels(problem: Problem, candidate: Candidate, parts: dict[Feature, Tensor]) -> tuple[Tensor, Tensor]:
    """The layer's rates and kernels, which are taken out of `parts`. Any marks there get the same rates."""
    settings, description, types = problem.settings, candidate.description, problem.train.num_types
    if (excitation := description.find(Excitation)) is None:
        rates = problem.tensor([problem.scales.slowest])
        return rates, rates.new_zeros(types, types, 1)
    kept = torch.arange(len(excitation.rates), device=excitation.rates.device)
    if not (settings.rates or settings.order):  # else the layer lists the rates that were asked for, used or not
        kept = kept[: max(candidate.order, 1)]
    rates = excitation.rates[kept]
    tick = problem.protocols.tick if closes_kernels(problem, candidate) else None

    def trimmed(weights: Tensor, like: Tensor) -> Tensor:
        return weights[..., kept] if tick is None else closed(weights[..., kept], rates, tick, like[..., kept])

    fitted = parts.pop(excitation)
    kernels = trimmed(fitted, fitted)
    listed = rates if tick is None else torch.cat([rates, rates.new_tensor([CLOSING / tick])])
    if (marks := description.find(Marks)) is not None:
        by_size = parts.pop(marks).unflatten(2, (-1, marks.order))
        parts[marks.with_rates(listed)] = trimmed(by_size, fitted[:, :, None]).flatten(2)
    return listed, excitation.spread_out(kernels) if isinstance(excitation, ScreenedExcitation) else kernels


def with_centred_marks(problem: Problem, solution: Solution) -> Solution:
    """The same model, with kernels that are those of the average event, as a layer has them."""
    candidate = solution.candidate
    if (marks := candidate.description.find(UncentredMarks)) is None:
        return solution
    centred = Marks(*(getattr(marks, field.name) for field in fields(marks)))
    features = candidate.description.features
    coordinates = problem.coordinates(candidate)
    weights = coordinates.weights(solution.x)
    weights[-1] = weights[-1] + weights[features.index(marks)].unflatten(2, (-1, marks.order)).sum(2)
    description = replace(candidate.description, features=tuple(centred if f is marks else f for f in features))
    return replace(solution, candidate=replace(candidate, description=description), x=coordinates.point(weights))


def as_solution(problem: Problem, layer: HawkesExpBasis) -> Solution:
    """A layer as a point to start from."""
    description, weights = layer.parts()
    candidate = Candidate(replace(description, recording=problem.recording), orthonormal=False)
    return problem.solution(candidate, join(weights).detach()).to(problem.train.device)
