"""A test for edges that see too few events for a normal approximation: do events bunch after the source's?

The null is the fitted intensity without the edge. The alternative moves a share of the target's events to a fixed
decaying shape after the source's events. That share's likelihood ratio is computed exactly, so a single coincidence
counts for what it is worth. The prior enters only through the other edges. Inhibition is not looked for.
"""

from __future__ import annotations

import torch
from torch import Tensor

from memip_torch.analysis.inference.unpenalised import Unpenalised
from memip_torch.model.statistics.base import Statistics
from memip_torch.model.statistics.layouts import sources_per_event
from memip_torch.model.statistics.sparse import SparseStatistics

_MOST_PAIRS = 3e7  # of an event and an earlier source
_NEWTON_STEPS = 8
_POOLED_TYPES = 6
_EVEN_WEIGHT = 0.3  # of a shape that is spread evenly over the rates, beside 1 for the fit's mean shape
_LOW_RATE = 0.1  # of the mean rate: the least that is left of an event's intensity without an edge


def excess_p_values(model: Unpenalised, wanted: Tensor) -> Tensor | None:
    """`[d, m]`, right for the `wanted` edges; None if there are too many pairs of events to hold."""
    design, x, link, (types, rows) = model.design, model.x, model.objective.link, wanted.shape
    if design.counts @ wanted.sum(1).clamp_max(sources_per_event(design.events)).double() > _MOST_PAIRS:
        return None
    targets = wanted.any(1).nonzero()[:, 0]
    weights = x[:, model.places]
    is_own = (model.sources == torch.arange(types, device=x.device)[:, None]).long()
    shapes = _common_shapes(model, is_own)
    integrals, slopes = model.objective.integral.evaluate(x, targets)
    without = (integrals[:, None] - (slopes[:, model.places] * weights).sum(-1)).flatten()
    exposures = torch.linalg.vecdot(design.exposure[:, model.places], shapes[is_own]).flatten()

    found = []
    for part in design.statistics():
        z = part.apply(x, targets.tolist())
        edges, events, values = _pairs(part, model.places, wanted)
        z = z[events]
        target = edges // rows
        effects = torch.linalg.vecdot(values, weights.flatten(0, 1)[edges])
        own_link = link[target]
        fitted = own_link(z)
        null = own_link(z - effects)
        if not link.is_linear:
            # What the link's bend adds to the integral without the edge, with the events as a sample of the time.
            bends = null - fitted + effects * own_link.slope(z)
            without.index_add_(0, edges, (bends / fitted).nan_to_num(0.0).clamp(0, 1))
        # The other edges were fitted beside this one, and may leave nothing without it. A refit would not.
        null = null.maximum(fitted.minimum(_LOW_RATE * design.mean_rates[target]))
        found.append((edges, (values @ shapes.T).gather(1, is_own.view(-1, 1)[edges])[:, 0] / null))
    if not found:
        return torch.ones_like(weights[..., 0])
    edges, ratios = (torch.cat(column) for column in zip(*found, strict=True))
    without = without.maximum(_LOW_RATE * design.counts.repeat_interleave(rows))
    ratios = (ratios * (without / exposures).where(exposures > 0, 0)[edges]).nan_to_num(0).clamp_(0, 1e100)
    statistics = _likelihood_ratios(edges, ratios, design.counts.repeat_interleave(rows))
    return (statistics.view(types, rows) / model.dispersion[:, None] / 2).sqrt().erfc()


def _common_shapes(model: Unpenalised, is_own: Tensor) -> Tensor:
    """`[2, W]`: kernels of positive weights, to test edges between types and from a type to itself.

    They lean to the fit's mean shapes if there are too many types for a single edge to sway those.
    """
    from scipy.optimize import nnls

    x, design, rates = model.x, model.design, model.design.description.rates
    functions = model.kernels.matrices(x)[1] * rates  # each exponential, with integral 1
    weights = functions.new_full((2, functions.shape[1]), _EVEN_WEIGHT / functions.shape[1])
    if len(x) >= _POOLED_TYPES:
        effects = design.coordinates.split(x)[-1] * design.counts[model.sources, None]
        for kind, row in enumerate(weights):
            total = effects[is_own == kind].sum(0)
            pooled = x.new_tensor(nnls(functions.cpu().numpy(), total.cpu().numpy(), maxiter=1000)[0])
            row += pooled / pooled.sum().clamp_min(1e-300)
    return torch.nn.functional.pad(weights @ functions.T, (0, len(model.rates) - len(functions)))


def _pairs(part: Statistics, places: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The `n` pairs of an event and a source on `wanted` edges: their edges, events and `[n, W]` statistics."""
    if isinstance(part, SparseStatistics):
        kept = wanted.flatten()[part.edges].nonzero()[:, 0]
        return part.edges[kept], part.events[kept], part.values[kept]
    edges, events, values = [], [], []
    for target in wanted.any(1).nonzero()[:, 0].tolist():
        rows = wanted[target].nonzero()[:, 0]
        statistics = part.columns(target)[places[rows]].permute(2, 0, 1)
        event, row = (statistics[..., 0] > 0).nonzero().unbind(1)
        edges.append(target * len(places) + rows[row])
        events.append(event + part.spans[target].start)
        values.append(statistics[event, row])
    return torch.cat(edges), torch.cat(events), torch.cat(values)


def _likelihood_ratios(edges: Tensor, ratios: Tensor, counts: Tensor) -> Tensor:
    """For each edge, twice the maximum over `t >= 0` of `sum(log(1 + t * ratios)) - counts * log(1 + t)`."""

    def total(terms: Tensor) -> Tensor:
        return torch.zeros_like(counts).index_add_(0, edges, terms)

    rising = total(ratios) > counts
    kept = (rising[edges] & (ratios > 1e-12)).nonzero()[:, 0]
    edges = edges[kept]
    ratios = ratios[kept]
    odds = torch.zeros_like(counts)
    for _ in range(_NEWTON_STEPS):
        # Newton's method on the reciprocal of the sum, which is concave and nearly linear, never overshoots.
        shares = ratios / (1 + odds[edges] * ratios)
        first = total(shares)
        second = total(shares.square())
        step = ((1 + odds) / counts - 1 / first) / (second / first**2 - 1 / counts).clamp_min(1e-300)
        odds = (odds + step.where(rising, 0)).clamp(0, 1e6)
    return 2 * (total((odds[edges] * ratios).log1p()) - counts * odds.log1p()).clamp_min(0)
