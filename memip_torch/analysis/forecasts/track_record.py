"""A factor on the intensity of each simulated future, from how the model has done lately.

Observed over expected events is smoothed exponentially, with several memories, with and without a trend. Each smoother
is tried from many origins in the recent past, at the forecast's own horizon, and with several sizes of error beyond
Poisson's. Every future draws a smoother and a size by the likelihood of that record, and then its factor.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from memip_torch.estimation.clock import clock_step
from memip_torch.model.description import Description
from memip_torch.model.features.drift import Drift
from memip_torch.model.likelihood import Intensities, observed_stretches
from memip_torch.model.memory import numbers_at_once
from memip_torch.simulation.scene import Scene

_FEWEST_EVENTS = 30  # that make a record, of a sequence or of a type
_FEWEST_HORIZONS = 3  # in the record. In a shorter history the past horizons are shortened.
_HORIZON_EVENTS = 10  # a past horizon is lengthened to hold so many on average, since fewer say little of a level
_HORIZON_BINS = 8  # or fewer, where they would be shorter than a tick of the events' clock
_MOST_BINS = 128  # in the record
_MEMORIES = 2, 4, 8, 16, 32, 64, 128  # of the smoothers, in bins
_SPREADS = 0.0, 0.03, 0.06, 0.1, 0.16, 0.25, 0.4, 0.6, 1.0  # standard deviations of the factor's log
_RECORD_MEMORY = 32.0  # bins, in which the weight of a past error falls e-fold
# Past horizons overlap, so the errors that start within one count as this many, not as one for each bin.
_ERRORS_PER_HORIZON = 3.0
_STEADY = 0.1  # the prior probability that the model needs no factor
_TRENDS = 0.0, -0.1, 0.1, -0.25, 0.25, -0.5, 0.5, -1.0, 1.0  # changes of the factor's log in a horizon
_TREND_ODDS = 0.1  # of some trend against none. They are low, as its slope is picked in hindsight.
_OWN_FACTORS = 16  # so many of the busiest types may also depart from the others
_SHORTEST_CHUNK = 2000  # events: shorter ones would skip little more of the history before the record
_HAIR = 1e-6  # of a tick
_TOLERANCE = 1e-3  # of the expected counts: far below the noise of the observed ones


class Factors(NamedTuple):
    values: Tensor  # [futures, d]
    wanders: bool  # whether the record speaks against the model's own level


def draw_factors(scene: Scene, count: int, generator: Generator) -> Factors | None:
    """For `count` futures; None if the history is too short to have a record."""
    history = scene.history
    span = scene.start - float(history.start[0])
    if not scene.description.repeats or len(history) < _FEWEST_EVENTS or span <= 0:
        return None
    tick = clock_step(history)
    horizon = min(max(scene.end - scene.start, _HORIZON_EVENTS * span / len(history)), span / _FEWEST_HORIZONS)
    width = whole_ticks(horizon / _HORIZON_BINS, tick)
    ahead = max(round(horizon / width), 1)
    bins = min(math.floor(span / width + 1e-9), _MOST_BINS)
    if bins <= ahead:
        return None
    edges = just_after(scene.start, tick) + width * torch.arange(-bins, 1, dtype=torch.float64, device=history.device)
    observed, expected = _binned(scene, edges)

    observed_total = observed.sum(1, keepdim=True)
    expected_total = expected.sum(1, keepdim=True)
    shared, wanders = _log_factors(observed_total, expected_total, ahead, count, generator)
    values = shared.exp().repeat(1, history.num_types)
    events_by_type, busiest = observed.sum(0).topk(min(_OWN_FACTORS, history.num_types))
    busiest = busiest[events_by_type >= _FEWEST_EVENTS]
    if history.num_types > 1 and len(busiest):
        shares = expected[:, busiest] / expected_total.clamp_min(1e-300)
        own = _log_factors(observed[:, busiest], shares * observed_total, ahead, count, generator)[0].exp()
        # The types' own factors only share out their total.
        recent = expected[-ahead:, busiest].sum(0) + 1e-300
        values[:, busiest] *= own * recent.sum() / (own @ recent)[:, None]
    return Factors(values, bool(wanders))


def whole_ticks(length: float, tick: float | None) -> float:
    """The nearest length in which a clock with this step, if any, ticks the same number of times wherever it lies."""
    return length if tick is None else max(round(length / tick), 1) * tick


def just_after(time: float, tick: float | None) -> float:
    """A time that is after the events of the tick at `time`, however either was rounded."""
    return time if tick is None else time + _HAIR * tick


def _log_factors(
    observed: Tensor, expected: Tensor, ahead: int, count: int, generator: Generator
) -> tuple[Tensor, Tensor]:
    """From `n` series of counts, `[bins, n]`: draws `[count, n]`, and `[n]`, whether the record favours a factor.

    The horizon is `ahead` bins.
    """
    centres, noises = _smoothers(observed, expected, ahead)
    came, awaited = (counts[1:].unfold(0, ahead, 1).sum(2) for counts in (observed, expected))  # [origins, n]
    predicted = centres[:, :-ahead].exp() * awaited
    errors = ((came + 0.5) / (predicted + 0.5)).log()
    poisson = 2 / (came + predicted + 1)
    spreads = observed.new_tensor(_SPREADS)[:, None, None, None]
    variances = poisson + noises[:, :-ahead] + spreads.square()  # [spread, smoother, origin, n]
    ages = torch.arange(len(came) - 1, -1, -1, dtype=observed.dtype, device=observed.device)
    weights = (-ages / _RECORD_MEMORY).exp()[:, None] * min(_ERRORS_PER_HORIZON / ahead, 1)
    scores = -((errors.square() / variances + variances.log()) * weights).sum(2).flatten(0, 1) / 2
    # [spread and smoother, n]; the first is the model as it is
    chances = (scores + _prior(scores).log()[:, None]).softmax(0)

    drawn = torch.multinomial(chances.T, count, True, generator=generator).T
    centre = centres[:, -1].repeat(len(_SPREADS), 1).gather(0, drawn)
    variance = (noises[:, -1] + spreads[..., 0].square()).flatten(0, 1).gather(0, drawn)
    shocks = torch.empty_like(centre).normal_(generator=generator)
    return centre - variance / 2 + variance.sqrt() * shocks, chances[0] < _STEADY


def _prior(like: Tensor) -> Tensor:
    """`[spread and smoother]`: the chances before the record is seen."""
    chances = like.new_ones(len(_SPREADS), 1 + len(_TRENDS) * len(_MEMORIES))
    chances[:, 1 + len(_MEMORIES) :] *= _TREND_ODDS / (len(_TRENDS) - 1)
    chances[0, 0] = 0
    chances *= (1 - _STEADY) / chances.sum()
    chances[0, 0] = _STEADY
    return chances.flatten()


def _smoothers(observed: Tensor, expected: Tensor, ahead: int) -> tuple[Tensor, Tensor]:
    """Both `[smoother, bins, n]`: the log factor forecast for the horizon after each bin, and its Poisson variance.

    The first smoother always says that there is no factor.
    """
    steps = torch.arange(len(observed), dtype=observed.dtype, device=observed.device)
    lags = (steps[:, None] - steps).clamp_min(0)
    weights = (-lags / observed.new_tensor(_MEMORIES)[:, None, None]).exp().tril()  # [memory, bins, bins]
    slopes = observed.new_tensor(_TRENDS)[:, None, None, None] / ahead
    # One event more on either side keeps the ratio near 1 where there is nothing to go by.
    events = weights @ observed + 1
    levels = (events / ((weights * (-slopes * lags).exp()) @ expected + 1)).log()  # [trend, memory, bins, n]
    centres = (levels + slopes * (ahead + 1) / 2).flatten(0, 1)
    noises = (1 / (2 * events)).repeat(len(_TRENDS), 1, 1)
    none = torch.zeros_like(centres[:1])
    return torch.cat([none, centres]), torch.cat([none, noises])


def _binned(scene: Scene, edges: Tensor) -> tuple[Tensor, Tensor]:
    """Both `[bins, d]`: the history's events between the `edges`, and the integrals of the model's intensity."""
    description = _with_drifts_held(scene)
    inner = edges[1:-1]
    events = replace(scene.history, scored_from=edges[:1].maximum(scene.history.start))
    observed, expected = edges.new_zeros(2, len(edges) - 1, events.num_types)
    scored = events.scored()
    places = torch.bucketize(events.times[scored], inner), events.types[scored]
    observed.index_put_(places, edges.new_ones(()), accumulate=True)
    width = (events.num_types + 4) * sum(feature.num_functions for feature in description.features)
    most = numbers_at_once(events.device) / width / description.stretches_per_event(events)
    size = min(max(int(scored.sum()), _SHORTEST_CHUNK), most)
    for plan in description.plan_chunks(events, size, scored, scored_only=True):
        chunk = plan()
        stretches = observed_stretches(description, chunk).cut_at(inner).nonempty()
        integrals = Intensities(description, scene.weights, chunk).exact_integrals(stretches, _TOLERANCE)
        expected.index_add_(0, torch.bucketize(stretches.middle, inner), integrals)
    return observed, expected


def _with_drifts_held(scene: Scene) -> Description:
    """The model with each drift that ends before the forecast does at its last value all along.

    Such a drift was fitted to the history, and would hide the moves of the level that the future has to allow for.
    """
    opening = scene.state.ahead(scene.history.start)
    length = scene.end - float(scene.history.start[0])
    features = list(scene.description.features)
    for place, feature in enumerate(features):
        if isinstance(feature, Drift) and (left := feature.knots[-1] - feature.clock(opening)[0]) < length:
            jumps = None if feature.jumps is None else feature.jumps - left
            features[place] = replace(feature, knots=feature.knots - left, jumps=jumps)
    return replace(scene.description, features=tuple(features))
