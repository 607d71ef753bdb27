"""A test for edges that see too few events for a normal approximation: do events bunch after the source's?

The null is the fitted intensity without the edge. The alternative moves a share of the target's events to a fixed
decaying shape after the source's events. That share's likelihood ratio is computed exactly, so a single coincidence
counts for what it is worth. The prior enters only through the other edges. Inhibition is not looked for.
"""

from __future__ import annotations

import torch
from torch import Tensor

from memip_torch.analysis.inference.unpenalised import mean_rates
from memip_torch.estimation.objective.objective import Objective
from memip_torch.model.statistics.layouts import sources_per_event
from memip_torch.model.links import Link
from memip_torch.model.statistics.sparse import SparseStatistics
from memip_torch.model.statistics.base import Statistics

_MOST_PAIRS = 3e7  # of an event and an earlier source
_NEWTON_STEPS = 8
_POOLED_TYPES = 6


def excess_statistics(objective: Objective, x: Tensor, wanted: Tensor) -> Tensor | None:
    """`[d, source]`: twice the log-likelihood ratios of the `wanted` edges, given the fit `x`, `[d, P]`.

    None if there are too many pairs of events to hold.
    """
    design, coordinates, types = objective.design, objective.design.coordinates, len(x)
    per_event = wanted.sum(1).clamp_max(sources_per_event(design.events))
    if design.counts @ per_event.double() > _MOST_PAIRS:
        return None
    targets, kernels = wanted.any(1).nonzero()[:, 0], coordinates.split(x)[1]
    shapes = _common_shapes(objective, x)
    is_own = torch.eye(types, dtype=torch.long, device=x.device)
    integrals, slopes = objective.integral.evaluate(x, targets)
    without = (integrals[:, None] - (coordinates.split(slopes)[1] * kernels).sum(-1)).flatten()
    exposures = torch.linalg.vecdot(coordinates.split(design.exposure)[1], shapes[is_own]).flatten()
    low = 0.1 * mean_rates(design)
    link = Link("softplus" if objective.kind == "softplus" else "relu", objective.level, torch.zeros_like(low))

    found = []
    for part in design.statistics():
        z = part.apply(x, targets.tolist())
        edges, events, values = _pairs(part, wanted)
        z, target = z[events], edges // types
        effects = torch.linalg.vecdot(values, kernels.flatten(0, 1)[edges])
        fitted, null = link[target](z), link[target](z - effects)
        if objective.kind == "softplus":
            # What the link's bend adds to the integral without the edge, with the events as a sample of the time.
            bends = null - fitted + effects * (z / link.scale[target]).sigmoid()
            without.index_add_(0, edges, (bends / fitted).nan_to_num(0.0).clamp(0, 1))
        # The other edges were fitted beside this one, and may leave nothing without it. A refit would not.
        null = null.maximum(fitted.minimum(low[target]))
        found.append((edges, (values @ shapes.T).gather(1, is_own.view(-1, 1)[edges])[:, 0] / null))
    if not found:
        return torch.zeros_like(kernels[..., 0])
    edges, ratios = (torch.cat(column) for column in zip(*found, strict=True))
    ratios = (ratios * (without.clamp_min(0) / exposures).where(exposures > 0, 0)[edges]).clamp_(0, 1e100)
    return _likelihood_ratios(edges, ratios, design.counts.repeat_interleave(types)).view(types, types)


def _common_shapes(objective: Objective, x: Tensor) -> Tensor:
    """`[2, K]`: kernels of positive weights, to test edges between types and from a type to itself.

    They lean to the fit's mean shapes if there are too many types for a single edge to sway those.
    """
    from scipy.optimize import nnls

    coordinates = objective.design.coordinates
    functions = coordinates.from_kernel * coordinates.basis.rates  # each exponential, with integral 1
    weights = functions.new_full((2, functions.shape[1]), 0.3 / functions.shape[1])
    if len(x) >= _POOLED_TYPES:
        effects = coordinates.split(x)[1] * objective.design.counts[:, None]
        own = effects.diagonal().sum(-1)
        for row, total in zip(weights, (effects.sum((0, 1)) - own, own), strict=True):
            pooled = x.new_tensor(nnls(functions.cpu().numpy(), total.cpu().numpy(), maxiter=1000)[0])
            row += pooled / pooled.sum().clamp_min(1e-300)
    return weights @ functions.T


def _pairs(part: Statistics, wanted: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The `m` pairs of an event and a source on `wanted` edges: their edges, events and `[m, K]` statistics."""
    if isinstance(part, SparseStatistics):
        kept = wanted.flatten()[part.edges].nonzero()[:, 0]
        return part.edges[kept], part.events[kept], part.values[kept]
    edges, events, values = [], [], []
    for target in wanted.any(1).nonzero()[:, 0].tolist():
        statistics = part.coordinates.split(part.columns(target).T)[1]
        event, source = ((statistics[..., 0] > 0) & wanted[target]).nonzero().unbind(1)
        edges.append(target * len(wanted) + source)
        events.append(event + part.spans[target].start)
        values.append(statistics[event, source])
    return torch.cat(edges), torch.cat(events), torch.cat(values)


def _likelihood_ratios(edges: Tensor, ratios: Tensor, counts: Tensor) -> Tensor:
    """For each edge, twice the maximum over `t >= 0` of `sum(log(1 + t * ratios)) - counts * log(1 + t)`."""

    def total(terms: Tensor) -> Tensor:
        return torch.zeros_like(counts).index_add_(0, edges, terms)

    rising = total(ratios) > counts
    kept = (rising[edges] & (ratios > 1e-12)).nonzero()[:, 0]
    edges, ratios, odds = edges[kept], ratios[kept], torch.zeros_like(counts)
    for _ in range(_NEWTON_STEPS):
        # Newton's method on the reciprocal of the sum, which is concave and nearly linear, never overshoots.
        shares = ratios / (1 + odds[edges] * ratios)
        first, second = total(shares), total(shares.square())
        step = ((1 + odds) / counts - 1 / first) / (second / first**2 - 1 / counts).clamp_min(1e-300)
        odds = (odds + step.where(rising, 0)).clamp(0, 1e6)
    return 2 * (total((odds[edges] * ratios).log1p()) - counts * odds.log1p()).clamp_min(0)
