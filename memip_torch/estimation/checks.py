"""Check the events against the settings, and say what a user should know of them."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace

import torch

from memip_torch._arrays import first_true
from memip_torch._text import duration
from memip_torch.errors import FitWarning, InputError
from memip_torch.estimation.clock import clock_step
from memip_torch.estimation.objective.design import Protocols
from memip_torch.estimation.problem import Problem
from memip_torch.estimation.rivals.ties import Ties, find_ties
from memip_torch.estimation.settings import Settings
from memip_torch.events import Events
from memip_torch.model.description import Recording
from memip_torch.model.inputs import check_events, matched, numbered_names, shaped
from memip_torch.model.memory import free_memory, require_memory

_COPIES = 40  # of the parameters that a solver holds at once


def checked_problem(
    events: Events, validation: Events | None, settings: Settings, distributed: bool
) -> tuple[Problem, list[str]]:
    """The problem to solve, and notes on it."""
    check_events(events)
    events = _detached(events)
    if validation is not None:
        events = _with_new_types(events, validation)
        validation = _detached(matched(validation, events.type_names, events.time_unit).to(events.device))
    order = len(settings.rates or ()) or settings.order or min(settings.max_order, 8)
    types, notes = events.num_types, []
    further = 2 * settings.harmonics * (settings.period is not None) + sum(
        math.prod(x.shape) for x in settings.features
    )
    size = 8 * _COPIES * types * ((types + 1) * order + further)
    require_memory(size, events.device, f"A fit of {types:,} types at order {order}")

    ties = find_ties(events) if settings.weighs("ties") else Ties()
    recording = Recording(ties.snap, ties.merge or settings.ties == "merge")
    events = recording.applied(events)
    validation = None if validation is None else recording.applied(validation)
    notes += ties.notes

    skip_first = starts_with_events(events) if settings.skip_first is None else settings.skip_first
    if skip_first and settings.skip_first is None:
        notes.append(
            "Every window opens with an event, so each sequence's first event was taken as history (skip_first)."
        )
    for part, name in (events, "events"), (validation, "validation events"):
        if part is not None:
            _check_part(part, name, skip_first, settings.repeats)
    if settings.mask is not None:
        mask = shaped(settings.mask, "mask", (types, types), "[target, source]", events.times)
        settings = replace(settings, mask=mask != 0)

    budget = settings.memory_budget or free_memory(events.device) / 4
    if distributed:
        # Chunk sizes follow the budget, and all processes have to cut alike.
        shared = events.times.new_tensor([budget])
        torch.distributed.all_reduce(shared, torch.distributed.ReduceOp.MIN)
        budget = float(shared)
    protocols = Protocols(
        skip_first, settings.layout, distributed, _tick(events, settings), settings.seed, settings.effort
    )
    problem = Problem(events, validation, events, settings, protocols, budget, recording)
    return problem, notes + _notes(problem)


def _tick(events: Events, settings: Settings) -> float | None:
    """With no penalty, or with it and the rates given, the likelihood is the layer's own, whatever the clock."""
    if settings.is_plain or settings.penalty == 0 or (tick := clock_step(events)) is None:
        return None
    given = max(settings.rates or [(settings.alpha or 0) * (settings.order or 1)])
    return tick if given * tick < 5 else None


def _notes(problem: Problem) -> list[str]:
    events, settings, notes = problem.train, problem.settings, []
    seen = events.counts() if problem.protocols.skip_first else problem.counts  # a type may only ever open a sequence
    absent = (seen == 0).nonzero()[:, 0].tolist()
    if absent:
        names = ", ".join(repr(events.type_names[u]) for u in absent[:10]) + ", ..." * (len(absent) > 10)
        notes.append(
            f"No training event to learn from for {names}: such a type gets a constant rate, of half an event in all."
        )
    if (tick := problem.protocols.tick) is not None:
        notes.append(
            f"Times come in steps of {duration(tick, events.time_unit)}, and {events.num_ties:,} events are "
            "tied. The fit allows for that, but can't see what acts within one step: the integrals leave it out, and "
            "a kernel's shape at shorter lags means nothing."
        )
    elif 100 * (ties := events.num_ties) > len(events) and (settings.fixes_rates or settings.penalty == 0):
        notes.append(
            f"{ties:,} events are tied. If times were rounded, a kernel as fast as the clock's step shows false "
            "inhibition. The default fit allows for the rounding."
        )
    first, last = events.times.aminmax()
    if first - events.start.min() > 100 * (last - first) > 0:
        notes.append(
            f"The windows open at {float(events.start.min()):g}, long before the first event at {float(first):g}, "
            "and that quiet time counts. If times are Unix times, give start= (or start=None for the first event)."
        )
        warnings.warn(notes[-1], FitWarning, stacklevel=5)
    return notes


def _detached(events: Events) -> Events:
    tensors = {name: x.detach() for name, x in vars(events).items() if isinstance(x, torch.Tensor)}
    signals = tuple(replace(x, times=x.times.detach(), values=x.values.detach()) for x in events.covariates)
    return replace(events, covariates=signals, **tensors)  # type: ignore[arg-type]


def _with_new_types(events: Events, validation: Events) -> Events:
    """`events`, with room for the types that occur only in `validation`. Unnamed types match by position."""
    if not isinstance(validation, Events):
        return events
    own, other = (part.type_names == numbered_names(part.num_types) for part in (events, validation))
    known = set(events.type_names)
    counts = validation.counts().tolist()
    new = [
        name
        for name, count in zip(validation.type_names, counts, strict=True)
        if name not in known and (count or other)
    ]
    # Names that have nothing in common are more likely a mistake, which `matched` reports.
    if own != other or not known & set(validation.type_names):
        return events
    return replace(events, type_names=[*events.type_names, *new])


def starts_with_events(events: Events) -> bool:
    """A window that an event opens makes that event certain: scored, it would send the baseline to infinity there."""
    if events.scored_from is not None or events.num_sequences < 2:
        return False
    first = (~events.scored(True)).nonzero()[:, 0]
    return len(first) > 1 and events.times[first].equal(events.start[events.sequences[first]])


def _check_part(events: Events, name: str, skip_first: bool, repeats: bool) -> None:
    if not events.scored(skip_first).count_nonzero():
        hint = " With skip_first each sequence's first event is history only." if skip_first and len(events) else ""
        raise InputError(f"There are no {name} to score.{hint} Pass some.")
    if not (events.observed_time() > 0).any():
        raise InputError(f"The windows of the {name} have no length. Give start and end, or check the time column.")
    if not repeats:
        cells = (events.sequences * events.num_types + events.types).sort().values
        if (row := first_true(cells.diff() == 0)) is not None:
            sequence, kind = divmod(int(cells[row]), events.num_types)
            label = events.sequence_names[sequence] if events.sequence_names else sequence
            raise InputError(
                f"repeats=False, but the type {events.type_names[kind]!r} occurs twice in sequence {label!r} "
                f"of the {name}. Keep only its first event there, or pass repeats=True."
            )
