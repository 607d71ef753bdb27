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
from memip_torch.simulation.dynamics import Dynamics, FunctionDynamics, LayerDynamics
from memip_torch.simulation.points import Points
from memip_torch.simulation.process import Process
from memip_torch.simulation.samplers import draw_branching, draw_families, draw_scene
from memip_torch.simulation.scene import MarkSource, Scene, mark_source, with_signals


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
        model: a layer, such as `result.model`, or a `Process`.
        end: of every window, in the model's time unit; `start` is by default 0.
        num_sequences: by default 1.
        seed: by default 0. The same one gives the same events, and torch's global generator is left alone.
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
        generator = Generator(device).manual_seed(int(seed))
        source = mark_source(marks, None, device)
        if parents:
            return _with_parents(dynamics, frame, source, seed, max_events)
        points = draw_branching(dynamics, num_sequences, generator, max_events)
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
    source = mark_source(marks, description.find(Marks), device)
    weights = [part.detach() for part in weights]
    scene = Scene(description, weights, history, end, frame.gaps, frame.covariates, source)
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
    frame = _empty(past.type_names, past.time_unit, scene.start, scene.end, count, past.device)
    return _drawn(scene, replace(frame, gaps=scene.gaps, covariates=scene.covariates), seed, max_events)


def _drawn(scene: Scene, frame: Events, seed: int, limit: int | None) -> Events:
    """`frame` with the events of the scene."""
    generator = Generator(frame.device).manual_seed(int(seed))
    if frame.gaps is not None and not frame.observed_time().any():
        return _filled(frame, Points(frame.times, frame.types, frame.sequences), None, scene.marks, generator)
    return _filled(frame, *draw_scene(scene, frame.num_sequences, generator, limit), scene.marks, generator)


def _with_parents(
    dynamics: Dynamics | None, frame: Events, source: MarkSource | None, seed: int, limit: int | None
) -> tuple[Events, Tensor]:
    """`frame` with events that are drawn as clusters, and the row of each one's parent, or -1."""
    if dynamics is None or not dynamics.linear:
        raise InputError(
            'parents=True needs a model that is a sum of positive parts: link="relu", repeats=True, no negative weight '
            "in a kernel or a delay, a baseline that never falls below the floor, and no marks, levels, "
            "interactions or covariates of single sequences. For any other model, attribution(model, events) gives "
            "likely parents."
        )
    count = frame.num_sequences
    generator = Generator(frame.device).manual_seed(int(seed))
    points, parents = draw_families(dynamics, count, generator, limit)
    points = points._replace(times=(points.times + frame.start[0]).clamp_max(frame.end[0]))
    if (order := sorting_order(points.sequences, points.times, points.types)) is not None:
        points = points.take(order)
        parents = torch.where(parents < 0, -1, order.argsort()[parents])[order]
    return _filled(frame, points, None, source, generator), parents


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
