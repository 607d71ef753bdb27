"""Draw realizations of a layer or a `Process`."""

from __future__ import annotations

import math
from dataclasses import replace
from numbers import Integral, Real

import torch

from memip_torch.errors import InputError
from memip_torch.events import Events
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.simulation.dynamics import Dynamics, FunctionDynamics, LayerDynamics, LimitReached, Memory
from memip_torch.simulation.process import Process
from memip_torch.simulation.thinning import sample

_LIMIT = 50_000_000
_EXPLOSIVE_LIMIT = 1_000_000


@torch.no_grad()
def simulate(
    model: HawkesExpBasis | Process,
    end: float,
    num_sequences: int = 1,
    seed: int = 0,
    *,
    start: float = 0.0,
    max_events: int | None = None,
) -> Events:
    """Independent realizations of `model` on `[start, end]`, each from an empty history, by thinning.

    Beyond `max_events` in all it stops with an `InputError`. The default is 50 million; for a model that may explode
    (spectral radius 1 or more) it is 1 million plus 10 for each event expected from the baseline.
    """
    try:
        start, end = float(start), float(end)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"start and end must be single numbers, got start={start!r} and end={end!r}.") from None
    if not (math.isfinite(start) and math.isfinite(end) and start < end):
        raise InputError(f"start and end must be finite with start < end, got start={start} and end={end}.")
    if isinstance(model, Process):
        return _run(model, FunctionDynamics(model, end - start), start, end, num_sequences, seed, max_events, None)
    if not isinstance(model, HawkesExpBasis):
        raise InputError(f"Can't simulate a {type(model).__name__}. Pass a layer (result.model) or a Process.")
    return _run(
        model, LayerDynamics(model, start, end - start, start), start, end, num_sequences, seed, max_events, None
    )


@torch.no_grad()
def continuations(
    layer: HawkesExpBasis, history: Events, horizon: float, count: int, seed: int, max_events: int | None
) -> Events:
    """`count` futures of the single sequence `history`, over `horizon` from the end of its window."""
    now = float(history.end[0])
    dynamics = LayerDynamics(layer, now, horizon, float(history.start[0]))
    return _run(layer, dynamics, now, now + horizon, count, seed, max_events, dynamics.remember_history(history))


def _run(
    model: HawkesExpBasis | Process,
    dynamics: Dynamics,
    start: float,
    end: float,
    count: int,
    seed: int,
    limit: int | None,
    past: Memory | None,
) -> Events:
    if not isinstance(count, Integral) or count < 1:
        raise InputError(f"num_sequences must be a whole number of at least 1, got {count!r}.")
    if not isinstance(seed, Integral) or not -(2**63) <= int(seed) < 2**63:
        raise InputError(f"seed must be a whole number, got {seed!r}.")
    if limit is not None and not (isinstance(limit, Real) and float(limit) >= 1):
        raise InputError(f"max_events must be a number of at least 1, got {limit!r}.")
    if limit is None:
        limit = _LIMIT
        if dynamics.repeats and dynamics.spectral_radius() >= 1:
            limit = int(min(limit, _EXPLOSIVE_LIMIT + 10 * count * float(dynamics.baseline_steps.masses.sum())))
    try:
        points = sample(dynamics, count, torch.Generator(dynamics.device).manual_seed(int(seed)), limit, past)
    except LimitReached:
        radius = dynamics.spectral_radius()
        verdict = "1 or more, so the process may explode" if radius >= 1 else "below 1, so the process is stable"
        raise InputError(
            f"The simulation stopped at its limit of {limit:,} events. The spectral radius of the kernels' absolute "
            f"integrals is {radius:.3g}: {verdict}. Shorten the window, draw fewer sequences or raise max_events."
        ) from None
    times = (points.times + start).clamp(max=end)
    events = Events.from_arrays(
        times,
        points.types,
        points.sequences,
        start,
        end,
        model.num_types,
        count,
        type_names=model.type_names,
        time_unit=model.time_unit,
    )
    return replace(events, input_rows=None)
