"""Simulated futures of one sequence, and what they have to assume."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from memip_torch._text import listed, number
from memip_torch.analysis.edges.effects import is_over
from memip_torch.analysis.forecasts.track_record import Factors, draw_factors
from memip_torch.errors import InputError
from memip_torch.events import Events, StepSignal, intervals, sequence_sizes
from memip_torch.model.features.covariates import Covariates
from memip_torch.model.features.marks import Marks
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.model.likelihood import Intensities, without_padding
from memip_torch.simulation.samplers import EVENT_LIMIT
from memip_torch.simulation.scene import Scene, mark_source, with_signals
from memip_torch.simulation.simulate import check_draws, continuations

_FEWEST_CASES = 10  # with fewer sequences, a rare type may close most of them by chance
# A future that may run away is cut short at so many times the events to be reckoned with, and at no fewer events.
_RUNAWAY_RATIO, _RUNAWAY_EVENTS = 10, 1000
_ROUGHLY = 0.01  # the tolerance of an integral that only sets that cut


class Futures(NamedTuple):
    counts: Tensor  # [futures, d]
    cut_short: Tensor  # [futures] bool
    factor: Tensor  # [d] or [1]: the median factor on the model's intensity
    wanders: bool


def scene_ahead(model: HawkesExpBasis, history: Events, horizon: float, marks: Any = None) -> Scene:
    """What a simulation needs to continue `history`, one sequence as the model sees it."""
    description, weights = without_padding(*model.parts())
    end = float(history.end[0]) + horizon
    history = replace(history, time_unit=history.time_unit or model.time_unit)
    signals = tuple(replace(signal, sequences=None) for signal in history.covariates)
    source = mark_source(marks, description.find(Marks), history.device)
    return Scene(
        description, [part.detach() for part in weights], history, end, history.gaps_until(end), signals, source
    )


def draw_futures(scene: Scene, count: int, seed: int, max_events: int | None) -> Futures:
    """`count` futures, each under a factor from the model's track record, and cut short if it runs away.

    A factor below 1 thins the intensity, so that the events it removes have no offspring. One above 1 adds events
    that have none either: it would otherwise turn a model near criticality into an explosive one.
    """
    check_draws(count, seed, max_events)
    # The factors must not share their random numbers with the events.
    generator = Generator(scene.history.device).manual_seed(~int(seed))
    factors = draw_factors(scene, count, generator)
    most = min(scene.most_events, _most_events(scene, factors, count, max_events))
    thinned = replace(scene, factors=None if factors is None else factors.values.clamp_max(1), most_events=most)
    counts = future_counts(thinned, count, seed, max_events)
    cut_short = counts.sum(1) == most
    if factors is None:
        return Futures(counts, cut_short, scene.history.end.new_ones(1), False)
    added = torch.poisson((factors.values - 1).clamp_min(0) * counts, generator).long()
    return Futures(counts + added, cut_short, factors.values.median(0).values, factors.wanders)


def future_counts(scene: Scene, count: int, seed: int, max_events: int | None) -> Tensor:
    """`[count, d]`: the events of each type in each future."""
    futures = continuations(scene, count, seed, max_events)
    d = scene.description.num_types
    return torch.bincount(futures.sequences * d + futures.types, minlength=count * d).view(count, d)


def _most_events(scene: Scene, factors: Factors | None, count: int, max_events: int | None) -> int:
    """Where a future counts as having run away: far above both the last such stretch and the first generation."""
    history = scene.history
    horizon = scene.end - scene.start
    ahead = scene.description.cut(scene.state.ahead(history.end, torch.full_like(history.end, horizon)), scene.gaps)
    intensities = Intensities(scene.description, scene.weights, scene.state)
    first_generation = float(intensities.exact_integrals(ahead.nonempty(), _ROUGHLY).sum())
    if factors is not None:
        first_generation *= float(factors.values.clamp_max(1).mean())
    if max_events is None and first_generation * count > EVENT_LIMIT:
        raise InputError(
            f"{count:,} futures of {first_generation:,.0f} events or more are too many to simulate. Shorten the "
            "horizon, lower num_samples or raise max_events."
        )
    previous = int((history.times > scene.start - horizon).sum())
    most = max(_RUNAWAY_RATIO * max(first_generation, previous), _RUNAWAY_EVENTS)
    return math.ceil(max(min(most, EVENT_LIMIT // count), min(max_events or 0, 2**62) // count))


def with_future_values(history: Events, covariates: Any) -> Events:
    """`history`, one sequence, whose covariates of these names take a number or `(times, values)` from its end."""
    if not isinstance(covariates, Mapping):
        raise InputError("covariates must be a dict of future values: {name: number or (times, values)}.")
    for name in covariates.keys() - set(history.covariate_names):
        raise InputError(f"There is no covariate {name!r} in the history. Use one of {history.covariate_names}.")
    now = history.end
    # A window that opens after any step lets the steps begin when they like.
    late = replace(history, start=torch.full_like(now, torch.finfo(now.dtype).max), covariates=())
    given = {signal.names[0]: signal for signal in with_signals(late, covariates).covariates}
    signals = []
    for signal in history.covariates:
        for column, name in enumerate(signal.names):
            times = signal.times
            values = signal.values[:, column, None]
            if (future := given.get(name)) is not None:
                steps = now if future.times[0] == late.start else future.times.maximum(now)
                kept = times <= now
                times, values = torch.cat([times[kept], steps]), torch.cat([values[kept], future.values])
            signals.append(StepSignal([name], times, values))
    return replace(history, covariates=tuple(signals))


def assumptions(scene: Scene, given: Any, marks_given: bool) -> list[str]:
    """What the futures take for granted, apart from the model and the covariates `given`."""
    notes = []
    used = scene.description.find(Covariates)
    for signal in scene.covariates:
        # A signal with one value is a constant, and one that steps to within a usual step of the end is known.
        if len(signal.times) > 1 and signal.times[-1] + signal.times.diff().median() < scene.end:
            notes += [
                f"The covariate {listed([name])} is assumed to keep its last value, {number(value)}. To give its "
                "future values, let the signal run past the window, or in Python pass covariates= to forecast."
                for name, value in zip(signal.names, signal.values[-1].tolist(), strict=True)
                if used is not None and name in used.names and name not in given
            ]
    if scene.description.find(Marks) is not None and not marks_given:
        notes.append("Future marks are drawn from those that the model was fitted to, so none is larger than those.")
    now = scene.history.end
    horizon = scene.end - scene.start
    if scene.gaps is not None and (lost := float(intervals.covered(scene.gaps, now, now + horizon))) > 0:
        notes.append(f"Gaps and closed hours take {lost / horizon:.0%} of the horizon, with no events.")
    return notes


def ending_note(events: Events) -> str | None:
    """A warning, if the sequences are like cases that a last step closes, and were observed no further."""
    over = is_over(events)
    if events.num_sequences < _FEWEST_CASES or over.mean() <= 0.5:
        return None
    closing = events.types[(sequence_sizes(events).cumsum(0) - 1)[over > 0]].bincount()
    return (
        f"Sequences end at a last step, most often {listed([events.type_names[int(closing.argmax())]])}. The model has "
        "seen no time after it, and would carry a finished sequence on. Give the end of observation: dataset.end "
        "on the command line, or end= in read_events."
    )
