"""Draw realizations of a layer or a `Process`."""

from __future__ import annotations

import math
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, Literal, overload

import torch
from torch import Generator, Tensor

from memip_torch._arrays import sorting_order
from memip_torch._checks import check_count
from memip_torch.errors import InputError
from memip_torch.events import Events, intervals
from memip_torch.model.features.covariates import Covariates
from memip_torch.model.features.marks import Marks
from memip_torch.model.inputs import numbered_names
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.simulation import lanes, ogata, stepping, thinning
from memip_torch.simulation.dynamics import Dynamics, FunctionDynamics, LayerDynamics, absolute_radius, radius
from memip_torch.simulation.marks import MarkSource, mark_source
from memip_torch.simulation.points import Drawn, LimitReached, Points
from memip_torch.simulation.process import Process
from memip_torch.simulation.scene import Scene, with_signals

EVENT_LIMIT = 50_000_000
_EXPLOSIVE_LIMIT = 1_000_000
_FERTILE = 3.0  # proposals from one event, above which sweeps take long to settle even in one sequence
_SIDE_BY_SIDE = 8  # sequences that share the cost of a step well enough for steps to beat sweeps
_FEW_TYPES = 30  # with more, its dense state costs more than the sweeps' sparse one


@overload
def simulate(
    model: HawkesExpBasis | Process,
    end: float,
    num_sequences: int = 1,
    seed: int = 0,
    *,
    start: float = 0.0,
    max_events: int | None = None,
    marks: Any = None,
    covariates: Any = None,
    gaps: Any = None,
    parents: Literal[False] = False,
) -> Events: ...


@overload
def simulate(
    model: HawkesExpBasis | Process,
    end: float,
    num_sequences: int = 1,
    seed: int = 0,
    *,
    start: float = 0.0,
    max_events: int | None = None,
    marks: Any = None,
    covariates: Any = None,
    gaps: Any = None,
    parents: Literal[True],
) -> tuple[Events, Tensor]: ...


@torch.no_grad()
def simulate(
    model: HawkesExpBasis | Process,
    end: float,
    num_sequences: int = 1,
    seed: int = 0,
    *,
    start: float = 0.0,
    max_events: int | None = None,
    marks: Any = None,
    covariates: Any = None,
    gaps: Any = None,
    parents: bool = False,
) -> Events | tuple[Events, Tensor]:
    """Independent realizations of `model` on `[start, end]`, each from an empty history, by thinning.

    Args:
        max_events: beyond so many in all it stops with an `InputError`. The default is 50 million, and about 1 million
            for a model that may explode: one with a spectral radius of 1 or more, or the exp link.
        marks: a sample to draw from, or a function of `(types, generator)` that gives one row for each type given.
            By default they are drawn from those that the model was fitted to.
        covariates: `Events` that carry them, or a dict by name of numbers, of one number for each sequence, or of
            tuples `(times, values)`.
        gaps: as for `Events.with_gaps`. No event comes in them, nor in the outages that the fit found.
        parents: also return `[N]`, the row in `events.times` of the event that caused each one, or -1 for the
            background. Only a linear model whose kernels excite has parents.
    """
    try:
        start, end = float(start), float(end)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"start and end must be single numbers, got start={start!r} and end={end!r}.") from None
    if not (math.isfinite(start) and math.isfinite(end) and start < end):
        raise InputError(f"start and end must be finite with start < end, got start={start} and end={end}.")
    if not isinstance(model, HawkesExpBasis | Process):
        raise InputError(f"Can't simulate a {type(model).__name__}. Pass a layer (result.model) or a Process.")
    check_draws(num_sequences, seed, max_events)
    device = torch.device("cpu") if isinstance(model, Process) else model.X.device
    names = model.type_names or numbered_names(model.num_types)
    frame = _empty(names, model.time_unit, start, end, num_sequences, device)
    frame = with_signals(frame, covariates).with_gaps(gaps)
    if isinstance(model, Process):
        dynamics = FunctionDynamics(model, end - start, None if frame.gaps is None else frame.gaps - start)
        generator, source = Generator(device).manual_seed(int(seed)), mark_source(marks, None, device)
        if parents:
            return _with_parents(dynamics, frame, source, seed, max_events)
        points = _fast(dynamics, None, num_sequences, generator, max_events)
        return _filled(frame, points._replace(times=points.times + start), None, source, generator)

    description, weights = model.parts()
    needed = description.find(Covariates)
    for name in set(needed.names if needed else ()) - set(frame.covariate_names):
        raise InputError(
            f"The model uses the covariate {name!r}. Give covariates=events, or covariates={{{name!r}: values}} with "
            "a number or a tuple (times, values)."
        )
    if (outages := description.recording.outages) is not None:
        frame = replace(frame, gaps=intervals.union(frame.gaps, outages.clamp(start, end)))
    history = _empty(names, model.time_unit, start, start, 1, device)
    source, signals = mark_source(marks, description.find(Marks), device), frame.covariates
    scene = Scene(description, [part.detach() for part in weights], history, end, frame.gaps, signals, source)
    if parents:
        return _with_parents(
            LayerDynamics(scene) if LayerDynamics.serves(scene) else None, frame, source, seed, max_events
        )
    return _drawn(scene, frame, seed, max_events)


@torch.no_grad()
def continuations(scene: Scene, count: int, seed: int, max_events: int | None) -> Events:
    """`count` futures of the scene's history. They don't include it."""
    check_draws(count, seed, max_events)
    past = scene.history
    if max_events is None and math.isfinite(scene.most_steps):
        max_events = EVENT_LIMIT
    frame = _empty(past.type_names, past.time_unit, scene.start, scene.end, count, past.device)
    return _drawn(scene, replace(frame, gaps=scene.gaps, covariates=scene.covariates), seed, max_events)


def _drawn(scene: Scene, frame: Events, seed: int, limit: int | None) -> Events:
    """`frame`, with events from the quickest sampler that serves the scene."""
    count, generator, marks = frame.num_sequences, Generator(frame.device).manual_seed(int(seed)), None
    if frame.gaps is not None and not frame.observed_time().any():
        return _filled(frame, Points(frame.times, frame.types, frame.sequences), None, scene.marks, generator)
    dynamics = LayerDynamics(scene) if LayerDynamics.serves(scene) else None
    if dynamics is not None and not (_steps_are_quicker(dynamics, count) or _needs_cutting(scene, dynamics)):
        points = _fast(dynamics, scene.history, count, generator, limit)
        points = points._replace(times=points.times + scene.start)
    else:
        points, marks = _in_steps(scene, dynamics, count, generator, limit)
    return _filled(frame, points, marks, scene.marks, generator)


def _with_parents(
    dynamics: Dynamics | None, frame: Events, source: MarkSource | None, seed: int, limit: int | None
) -> tuple[Events, Tensor]:
    """`frame` with events that are drawn as clusters, and the row of each one's parent, or -1."""
    if dynamics is None or not dynamics.linear:
        raise InputError(
            'parents=True needs a model that is a sum of positive parts: link="relu", repeats=True, no negative weight '
            "in a kernel, a baseline that never falls below the floor, and no marks, levels, interactions or "
            "covariates of single sequences. For any other model, attribution(model, events) gives likely parents."
        )
    count, generator = frame.num_sequences, Generator(frame.device).manual_seed(int(seed))
    limit = limit or _default_limit(dynamics.spectral_radius() >= 1, dynamics, count)
    try:
        points, parents = thinning.families(dynamics, count, generator, limit)
    except LimitReached as stop:
        raise _stopped(stop, limit, _verdict(dynamics.spectral_radius())) from None
    points = points._replace(times=(points.times + frame.start[0]).clamp_max(frame.end[0]))
    if (order := sorting_order(points.sequences, points.times, points.types)) is not None:
        points = points.take(order)
        parents = torch.where(parents < 0, -1, order.argsort()[parents])[order]
    return _filled(frame, points, None, source, generator), parents


def _steps_are_quicker(dynamics: LayerDynamics, count: int) -> bool:
    """Sweeps pay for each proposal that inhibition cancels, while a step costs the same whatever the weights."""
    if dynamics.linear or not dynamics.repeats or lanes.suit(dynamics, 1, EVENT_LIMIT):
        return False
    proposals = dynamics.fertility()
    reasons = count >= _SIDE_BY_SIDE, float(proposals.sum(0).max()) > _FERTILE
    return any(reasons) if len(proposals) <= _FEW_TYPES else all(reasons)


def _needs_cutting(scene: Scene, dynamics: LayerDynamics) -> bool:
    """Only steps can cut a sequence short, as the scene may ask for one that runs away within the window."""
    return math.isfinite(scene.most_steps) and dynamics.repeats and radius(dynamics.fertility()) >= 1


def _fast(dynamics: Dynamics, history: Events | None, count: int, generator: Generator, limit: int | None) -> Points:
    if limit is None:
        limit = _default_limit(dynamics.repeats and dynamics.spectral_radius() >= 1, dynamics, count)
    past = dynamics.remember_history(history) if history and isinstance(dynamics, LayerDynamics) else None
    try:
        return thinning.sample(dynamics, count, generator, limit, past)
    except LimitReached as stop:
        raise _stopped(stop, limit, _verdict(dynamics.spectral_radius())) from None


def _in_steps(scene: Scene, dynamics: Dynamics | None, count: int, generator: Generator, limit: int | None) -> Drawn:
    description = scene.description
    growth = absolute_radius(scene.weights[-1], description.rates) if description.link.is_additive else math.inf
    if limit is None:
        limit = _default_limit(description.repeats and growth >= 1, dynamics, count)
    try:
        return (stepping if stepping.serves(scene) else ogata).sample(scene, count, generator, limit)
    except LimitReached as stop:
        cause = "Under the exp link effects multiply, so a burst can feed itself without end."
        if description.link.is_additive:
            cause = _verdict(growth) if dynamics or growth >= 1 else "Its marks or other features may make it explode."
        raise _stopped(stop, limit, cause) from None


def _default_limit(may_explode: bool, dynamics: Dynamics | None, count: int) -> int:
    expected = count * float(dynamics.background.expected.sum()) if dynamics else 0
    return int(min(EVENT_LIMIT, _EXPLOSIVE_LIMIT + 10 * expected)) if may_explode else EVENT_LIMIT


def _verdict(growth: float) -> str:
    verdict = "1 or more, so the process may explode" if growth >= 1 else "below 1, so the process is stable"
    return f"The spectral radius of the kernels' absolute integrals is {growth:.3g}: {verdict}."


def _stopped(stop: LimitReached, limit: int, cause: str) -> InputError:
    how = "ran away: it was speeding up past" if stop.early else "stopped at"
    return InputError(
        f"The simulation {how} its limit of {limit:,} events. {cause} "
        "Shorten the window, draw fewer sequences or raise max_events."
    )


def check_draws(count: int, seed: int, limit: int | None) -> None:
    check_count(count, "num_sequences")
    if not isinstance(seed, Integral) or not -(2**63) <= int(seed) < 2**63:
        raise InputError(f"seed must be a whole number, got {seed!r}.")
    if limit is not None and not (isinstance(limit, Real) and float(limit) >= 1):
        raise InputError(f"max_events must be a number of at least 1, got {limit!r}.")


def _empty(names: list[str], unit: str | None, start: float, end: float, count: int, device: torch.device) -> Events:
    none = torch.zeros(0, dtype=torch.int64, device=device)
    starts = torch.full((int(count),), start, dtype=torch.float64, device=device)
    return Events(starts[:0], none, none, starts, torch.full_like(starts, end), list(names), unit)


def _filled(
    frame: Events, points: Points, marks: Tensor | None, source: MarkSource | None, generator: Generator
) -> Events:
    """The windows of `frame` with these points. Marks that had no part in drawing them are drawn now."""
    if source is not None and marks is None:
        marks = source.draw(points.types, generator) if len(points.times) else frame.times.view(0, len(source.names))
    times = points.times.clamp(frame.start[0], frame.end[0])
    events = replace(frame, times=times, types=points.types, sequences=points.sequences, marks=marks)
    return replace(events, mark_names=source.names if source else [])._sorted()
