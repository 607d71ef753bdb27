"""Many types in long sequences: one pass over the events picks the few sources that each target may listen to."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from memip_torch.estimation.candidate import Candidate
from memip_torch.estimation.objective.design import Design
from memip_torch.estimation.problem import Problem
from memip_torch.estimation.scales import covering
from memip_torch.estimation.solving import Progress, Steps
from memip_torch.model.basis import decayed
from memip_torch.model.coordinates import Coordinates
from memip_torch.model.features.excitation import Excitation, ScreenedExcitation
from memip_torch.model.history.chunks import Chunk
from memip_torch.model.links.clip import Clip
from memip_torch.model.memory import numbers_at_once
from memip_torch.simulation.pairs import expand

_RATIO, _MOST_RATES = 8.0, 6  # an exponential still sees most of a kernel that is three times as fast or slow
MOST_SOURCES = 12  # of a target, itself included
_LANE = 32  # rows: longer lanes have more pairs within them, and shorter ones more states to look up
_FALSE_SOURCES = 0.2  # that chance may let through for each target


def screened(problem: Problem, candidate: Candidate, pause: Progress) -> Steps[Candidate]:
    """The candidate with its kernels cut down to the edges that pass a test against independence."""
    types, rates = problem.train.num_types, candidate.description.rates
    coarse = covering(float(rates.min()), float(rates.max()), _RATIO, _MOST_RATES)
    description = problem.describe(coarse, (0.0,), problem.link(Clip))
    coordinates = Coordinates.plain(description.features, types)
    design = Design(problem.train, description, coordinates, problem.protocols, problem.budget, keeps=False)
    plain = Excitation(description.rates, types)
    seen = design.exposure.new_zeros(types, types, len(coarse))
    numbers = len(coarse) * (_LANE / 2 + types / _LANE)  # for each event: its pairs, and its share of a state
    plans = design.plans(numbers_at_once(seen.device) / numbers, numbers)
    for part in design.over_chunks(lambda _, plan: summed_statistics(plan(), plain), plans):
        seen += part
        yield pause
    observed = design.total(seen) @ design.at_events.frames[-1].matrices(seen)[0]
    expected = (coordinates.split(design.exposure)[-1] * design.mean_rates[:, None, None]).clamp_min(1e-300)
    p_values = _p_values(_deviance(observed, expected)).amin(2)

    # A type always listens to itself.
    allowed = p_values < _FALSE_SOURCES / types
    allowed = (allowed if problem.settings.mask is None else allowed & problem.settings.mask).fill_diagonal_(True)
    ranks = (_priorities(observed, expected, allowed) * allowed).fill_diagonal_(math.inf)
    chosen = ranks.topk(min(int(allowed.sum(1).max()), MOST_SOURCES)).indices
    kernels = ScreenedExcitation(rates, types, chosen, allowed.gather(1, chosen), p_values)
    features = *candidate.description.features[:-1], kernels
    return replace(candidate, description=replace(candidate.description, features=features))


def summed_statistics(chunk: Chunk, kernels: Excitation) -> Tensor:
    """`[target, source, K]`: the sums of the statistics over each target's events, without forming them.

    A window's rows are cut into lanes. An event sees the state with which its lane opened, which takes one product for
    all targets and sources, and the few rows since then, pair by pair.
    """
    times, types, d, rates = chunk.times, chunk.types, chunk.num_types, kernels.rates[:, None]
    rows = chunk.scored.nonzero()[:, 0]
    history = chunk.first_tied_row[rows]
    since_opening = (history - chunk.first_row[rows]) % _LANE
    openings, lane = (history - since_opening).unique_consecutive(return_inverse=True)
    earlier = openings.where(~chunk.opens_window[openings], 0)
    states = chunk.sums_at(kernels, earlier, times[openings], kernels.sources(times)[:, None])  # [source, K, lane]
    left = decayed(rates, times[rows] - times[openings][lane])
    left = left.new_zeros(len(rates), d * len(openings)).index_add_(1, types[rows] * len(openings) + lane, left)
    sums = (left.view(len(rates), d, len(openings)) @ states.permute(1, 2, 0).contiguous()).flatten(1)

    event, source = expand(openings[lane], history)
    later = rows[event]
    terms = decayed(rates, times[later] - times[source])
    if (sizes := chunk.sizes(kernels)) is not None:
        terms *= sizes[source].T
    return sums.index_add_(1, types[later] * d + types[source], terms).T.unflatten(0, (d, d))


def _priorities(observed: Tensor, expected: Tensor, allowed: Tensor) -> Tensor:
    """`[target, source]`, above zero: each time scale in turn names the source that most exceeds the next slower scale.

    A drive that all types share makes a huge excess between any two busy ones. On one list with it, a synapse would
    never get a place.
    """
    slower = pad((observed / expected)[..., :-1], (1, 0), value=1.0).clamp_min(1e-300)
    deviances = _deviance(observed, (expected * slower).clamp_min(1e-300)) * allowed[..., None]
    deviances.diagonal().zero_()
    places = deviances.argsort(dim=1, descending=True, stable=True).argsort(1)
    is_clear = _p_values(deviances) < _FALSE_SOURCES / len(allowed)
    strength = 1 - 1 / (2 + _deviance(observed, expected).amax(2))  # below 1, so it only settles ties
    return ((len(allowed) - places) * is_clear).amax(2) + strength


def _p_values(deviances: Tensor) -> Tensor:
    """Of deviances `[..., K]`, allowing for the `K` looks."""
    return ((deviances / 2).sqrt().erfc() * deviances.shape[-1]).clamp_max(1)


def _deviance(observed: Tensor, expected: Tensor) -> Tensor:
    """An exponential's sum over independent events has half its mean as its variance: twice it is like a count."""
    return 4 * (torch.xlogy(observed, observed / expected) - (observed - expected)).clamp_min(0)
