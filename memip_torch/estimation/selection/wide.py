"""The wide model: all that might be needed, from which the evidence then takes away."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from memip_torch.estimation.candidate import Candidate, Solution
from memip_torch.estimation.problem import Problem
from memip_torch.estimation.rivals.shifts import find_shifts
from memip_torch.estimation.rivals.steps import are_steps
from memip_torch.estimation.scales import FINEST_RATIO, Rates, Scales, arithmetic, covering, geometric
from memip_torch.estimation.selection.softness import SHARPEST, USUAL, with_softness
from memip_torch.events import Events
from memip_torch.model.description import Description
from memip_torch.model.features.base import Feature
from memip_torch.model.features.covariates import CovariateDelays, Covariates
from memip_torch.model.features.delays import Delays
from memip_torch.model.features.drift import Drift, SharedDrift
from memip_torch.model.features.excitation import Excitation
from memip_torch.model.features.interactions import LastEvents, Saturations
from memip_torch.model.features.level import Level
from memip_torch.model.features.marks import Marks, UncentredMarks
from memip_torch.model.features.profile import Profile, Rhythm
from memip_torch.model.links import link_class
from memip_torch.model.links.exp import Exp
from memip_torch.model.links.softplus import Softplus

# Sequences from which a drift is one that recurs, and so may enter the layer. In fewer it happened once: frozen at its
# last value it would predict badly, while slow kernels follow the level as it moves.
RECURRING = 3
_MOST_KNOTS, _EVENTS_PER_KNOT = 32, 25  # of a drift; the events are those of an average type
_KNOT_SAMPLE = 20_000
_STAGGERED = 0.1  # of the longest window: where the starts differ by more, the calendar and the age are two clocks
_MOST_LEVELS = 30  # up to which a sequence's level is kept for each type
_EVENTS_PER_LEVEL = 40  # for each pair of types: with fewer, a level for each type can't be told from an edge
_SQUEEZE = 0.6  # of the rates' span on a log scale, in one move
_SHORTEST_MOVE = 0.03  # e-folds of the rates: a shorter one changes no kernel visibly
_LAG_RATES, _SUM_RATES = 5, 3  # of the interactions


def wide_candidate(problem: Problem, most: int | None = None, delays: Delays | None = None) -> Candidate:
    """With at `most` so many rates. The clip's corner can't be followed on nodes, so a sharp softplus stands in."""
    settings = problem.settings
    rates = widest_rates(problem, most)
    kind = link_class(settings.link or (Exp.name if settings.interactions else Softplus.name))
    for_clip = kind.is_linear or settings.objective == "relaxed"
    kind = Softplus if for_clip else kind
    further = [*rival_features(problem), *([] if delays is None else [delays]), *given_features(problem, rates)]
    description = problem.describe(rates, baseline_rates(problem, rates), problem.link(kind), further)
    candidate = Candidate(description, on_nodes=True, orthonormal=False, prior_name="learned", penalty=None)
    if kind is Softplus and settings.link_scale is None:
        candidate = replace(candidate, softness=SHARPEST if for_clip else USUAL, stands_for_clip=for_clip)
    return with_softness(problem, replace(candidate, nonnegative=settings.nonnegative))


def widest_rates(problem: Problem, most: int | None = None, ratio: float = FINEST_RATIO) -> Rates:
    """The rates that the caller gave, or else as many as are allowed, over all the time scales of the events."""
    settings = problem.settings
    if settings.rates is not None:
        return settings.rates
    if settings.alpha is not None:
        return arithmetic(settings.alpha, settings.order or min(settings.max_order, most or settings.max_order))
    return covering(problem.scales.slowest, problem.scales.fastest, ratio, most or max(most_rates(problem), 3))


def most_rates(problem: Problem) -> int:
    """On a coarse clock, one of `max_order` is kept for `clock.closed`."""
    return problem.settings.max_order - (problem.protocols.tick is not None)


def baseline_rates(problem: Problem, rates: Rates) -> Rates:
    """The caller's; with the rates and the penalty given, the paper's; else a constant."""
    settings = problem.settings
    return settings.baseline_rates or ((0.0, *rates[:-1]) if settings.is_plain else (0.0,))


def given_features(problem: Problem, rates: Sequence[float]) -> list[Feature]:
    """For the marks and covariates that the events carry, and for `interactions`."""
    events, types = problem.whole, problem.whole.num_types
    features: list[Feature] = _covariates(problem)
    if problem.settings.interactions:
        scales = problem.scales
        gap = float(events.observed_time().sum()) / len(events)
        lags = problem.tensor([0.0, *geometric(1 / gap, max(2 * scales.fastest, 4 / gap), _LAG_RATES)])
        sums = problem.tensor(geometric(min(scales.slowest, 0.1 / gap), 3 / gap, _SUM_RATES))
        features += [LastEvents(lags, lags[1::2], types), Saturations(sums, lags[:_SUM_RATES], types)]
    if events.marks is not None and len(rates):
        kind = UncentredMarks if problem.settings.nonnegative else Marks
        marks = kind.of(events.marks, events.mark_names, problem.tensor(rates), types)
        features += [] if marks is None else [marks]
    return features


def rival_features(problem: Problem, asked_only: bool = False) -> list[Feature]:
    """The explanations that compete with influence, as far as the settings and the events allow them.

    A prior that can't weigh them takes those that were `asked_only`.
    """
    settings, events, rhythm = problem.settings, problem.train, problem.rhythm
    if asked_only:
        rhythm = rhythm if settings.cycles else None
        settings = replace(settings, drift=bool(settings.drift), levels=bool(settings.levels))
        if not (rhythm or settings.drift or settings.levels):
            return []
    features: list[Feature] = [] if rhythm is None else [Profile(rhythm)]
    # Among a process's steps, a case's age and its counts so far are influence by another name.
    in_steps = settings.repeats and are_steps(events)
    knots = drift_knots(problem)
    if settings.drift or (not asked_only and may_drift(problem) and events.num_sequences >= RECURRING):
        ages = events.times - events.start[events.sequences]
        longest = (events.end - events.start).max()
        staggered = events.start.max() - events.start.min()
        shifts = find_shifts(events, rhythm)
        if settings.origin is None and (settings.drift or not in_steps):
            even = _knots(events, ages, events.since - events.start, events.end - events.start, knots)
            features.append(_drift(Drift, even, rhythm, shifts[:0] if staggered else shifts - events.start[0]))
        # A jump comes at one date, and so at different ages as soon as the starts differ at all.
        if settings.origin is not None or staggered > (0 if len(shifts) else _STAGGERED * longest):
            even = _knots(events, events.times, events.since, events.end, knots)
            features.append(_drift(SharedDrift, even, rhythm, shifts))
    if (
        settings.weighs("levels")
        and events.num_sequences > 1
        and settings.repeats
        and (settings.levels or not in_steps)
    ):
        features.append(level(problem, rhythm))
    return features


def may_drift(problem: Problem) -> bool:
    """Whether the settings leave a drift open, and the events are enough to show one."""
    settings = problem.settings
    is_open = settings.drift is None and settings.weighs("drift") and settings.baseline_rates is None
    return is_open and drift_knots(problem) > 2


def drift_knots(problem: Problem) -> int:
    return min(_MOST_KNOTS, problem.size // (_EVENTS_PER_KNOT * problem.train.num_types) + 2)


def level(problem: Problem, rhythm: Rhythm | None = None) -> Level:
    """A level shows after between one event of any type and a few of each, unless the windows end before that."""
    rates = problem.mean_rates
    quickest = min(float(1 / rates.sum()), problem.horizon)
    slowest = max(min(float(4 / rates.median()), 4 * problem.horizon), 4 * quickest)
    pooled = len(rates) > _MOST_LEVELS or problem.size < _EVENTS_PER_LEVEL * len(rates) ** 2
    return Level(rates, problem.tensor(geometric(quickest, slowest, 3)), rhythm, pooled)


def narrowed(problem: Problem, solution: Solution, rates: Sequence[float] | None = None) -> Candidate:
    """The solution's candidate without the parts that the evidence does not support, and perhaps with other `rates`."""
    settings, candidate, support = problem.settings, solution.candidate, solution.support
    asked_for = {Drift.name: settings.drift, SharedDrift.name: settings.drift, Level.name: settings.levels}
    dropped = [name for name in support.unsupported if not asked_for.get(name)]
    listed = problem.tensor([candidate.rates[place] for place in support.used] if rates is None else rates)
    candidate = replace(candidate, description=with_rates(candidate.description, listed, dropped))
    if settings.prior == "ridge" and settings.penalty is None:
        return replace(candidate, prior_name="ridge", orthonormal=True)
    return candidate


def with_rates(description: Description, rates: Tensor, dropped: Sequence[str] = ()) -> Description:
    """The description with other rates for its kernels, and without the `dropped` features."""
    features: list[Feature] = []
    for feature in description.features:
        if feature.name in dropped or (feature.is_influence and not len(rates)):
            continue
        if isinstance(feature, Excitation | Marks) and not rates.equal(description.rates):
            feature = feature.with_rates(rates) if isinstance(feature, Marks) else replace(feature, rates=rates)
        features.append(feature)
    return replace(description, features=tuple(features))


def _drift(kind: type[Drift], knots: Tensor, rhythm: Rhythm | None, jumps: Tensor) -> Drift:
    return kind(torch.cat([knots, jumps]).unique(), rhythm, jumps) if len(jumps) else kind(knots, rhythm)


def shifted(scales: Scales, factor: float, candidate: Candidate, direction: int) -> Candidate | None:
    """A `Move` of all the rates by a `factor`, or as far as there is room."""
    rates = candidate.description.rates
    least, largest = scales.room(rates.tolist())
    factor = min(max(factor**direction, least), largest)
    description = with_rates(candidate.description, rates * factor)
    return replace(candidate, description=description) if direction * math.log(factor) > _SHORTEST_MOVE else None


def spread(scales: Scales, candidate: Candidate, direction: int) -> Candidate | None:
    """A `Move` of the rates towards their middle, or away from it."""
    logs = candidate.description.rates.log()
    moved = logs.mean().lerp(logs, _SQUEEZE**direction).exp()
    fits = scales.admit(moved.tolist()) and moved[1] / moved[0] > FINEST_RATIO
    return replace(candidate, description=with_rates(candidate.description, moved)) if fits else None


def _knots(events: Events, clock: Tensor, opens: Tensor, closes: Tensor, count: int) -> Tensor:
    """About `count` knots between the windows' ends on this `clock`, `[N]`, closer together where the events are.

    The piece with the most events and time is halved, again and again. Knots at the events' own quantiles would give
    away how many events are still to come, which the fit would draw as a drift with a large negative kernel.
    """
    readings = clock[events.scored()]
    readings = readings[:: -(-len(readings) // _KNOT_SAMPLE)].sort().values
    knots = torch.stack([opens.min(), closes.max()])
    for _ in range(2 ** round(math.log2(max(count - 1, 2))) - 1):  # so many that an even rate gets even knots
        shares = torch.searchsorted(readings, knots).diff() / len(readings) + knots.diff() / (knots[-1] - knots[0])
        piece = int(shares.argmax())
        knots = torch.cat([knots[: piece + 1], knots[piece : piece + 2].mean()[None], knots[piece + 1 :]])
    return knots.unique()


def _covariates(problem: Problem) -> list[Feature]:
    """Each is standardised over the time observed. Those that vary within a window may act with a delay."""
    events = problem.whole
    if not events.covariates:
        return []
    shares = (torch.arange(_KNOT_SAMPLE, dtype=torch.float64, device=events.device) + 0.5) / _KNOT_SAMPLE
    ends = (events.end - events.since).cumsum(0)
    windows = torch.searchsorted(ends, shares * ends[-1])
    times = events.end[windows] - (ends[windows] - shares * ends[-1])
    values = torch.cat([signal.values[signal.rows_at(times, windows)] for signal in events.covariates], 1).detach()
    everywhere = torch.cat([signal.values.detach().std(0, correction=0) for signal in events.covariates])
    spreads = torch.where(values.std(0) > 0, values.std(0), torch.where(everywhere > 0, everywhere, 1))
    names = tuple(events.covariate_names)
    features: list[Feature] = [Covariates(names, values.mean(0), spreads)]
    stepping = [s for s in events.covariates if len(s.times) > (1 if s.sequences is None else events.num_sequences)]
    if stepping and not problem.settings.is_plain:
        step = min(
            float(ends[-1]) / events.num_sequences / len(s.times) * (1 if s.sequences is None else events.num_sequences)
            for s in stepping
        )
        scales = problem.scales
        # A delay shows between the events' own time scales, or down to a few of the signal's steps if quicker.
        fastest = max(min(0.2 / step, 20 * scales.fastest), scales.fastest)
        rates = covering(min(scales.slowest, fastest / 10), fastest, FINEST_RATIO, 2 * problem.settings.max_order)
        delayed = tuple(name for signal in stepping for name in signal.names)
        features.append(
            CovariateDelays(delayed, spreads[[names.index(name) for name in delayed]], problem.tensor(rates))
        )
    return features
