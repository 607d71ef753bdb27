"""What comes next after a history: the next event, and the counts over a horizon."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from memip_torch._checks import check_count, check_positive, check_share
from memip_torch._text import duration, label, moment, number, short_duration, shown_names
from memip_torch.analysis.forecasts.futures import (
    assumptions,
    draw_futures,
    ending_note,
    scene_ahead,
    with_future_values,
)
from memip_torch.errors import InputError
from memip_torch.events import Events
from memip_torch.model.inputs import check_events
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.model.likelihood import Intensities
from memip_torch.model.memory import numbers_at_once
from memip_torch.simulation.points import cumulative
from memip_torch.simulation.scene import Scene

_GRID = 2048
_ROWS_SHOWN = 20


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """The `horizon` that follows `start`. Intervals hold with probability `level` if the model is right."""

    type_names: list[str]
    start: float
    horizon: float
    level: float
    expected: Tensor  # [d]: mean counts
    lower: Tensor  # [d]
    upper: Tensor  # [d]
    counts: Tensor  # [samples, d]: the simulated futures, for any other summary
    next_type: Tensor  # [d]: the probabilities of the next event's type, given that one comes within the horizon
    no_event: float  # the probability that none does
    next_time: float  # the median time of the next event; infinity when that is beyond the horizon
    next_time_interval: tuple[float, float]
    time_unit: str | None = None
    dated: bool = False
    wanders: bool = False  # whether recent counts strayed from the model's, beyond what chance explains
    notes: list[str] = field(default_factory=list)  # what the forecast had to assume
    factor: float = 1.0  # on the model's intensity, from those counts: the median over the futures and the types
    cut_short: float = 0.0  # the share of the futures that ran away. Their counts, and so the mean, are lower bounds.
    sequence: str | None = None  # the name of the one that is continued, if there are several
    time_zone: str | None = None

    @property
    def median(self) -> Tensor:
        """`[d]`: the median counts. Unlike the mean they don't depend on the few futures that run away."""
        return self.counts.median(0).values

    def __repr__(self) -> str:
        shown = self.expected.argsort(descending=True, stable=True)[:_ROWS_SHOWN].tolist()
        names = [label(shown_names(self.type_names)[u]) for u in shown]
        width = max(4, *map(len, names))
        share = f"{100 * self.level:g}%"
        unit = self.time_unit
        median, early, late = (
            "over " * math.isinf(time) + short_duration(self.horizon if math.isinf(time) else time - self.start, unit)
            for time in (self.next_time, *self.next_time_interval)
        )
        start = moment(self.start, unit, self.dated, self.time_zone)
        lines = [
            f"Forecast for the {duration(self.horizon, unit)} after {start}, from {len(self.counts):,} simulations",
            f"Wait for the next event: median {median} ({share}: {early} to {late}); P(none) = {self.no_event:.3f}",
            f"{'type':<{width}}  {'expected':>10}  {'median':>8}  {share + ' interval':>16}  {'P(next)':>7}",
        ]
        medians = self.median.tolist()
        for u, name in zip(shown, names, strict=True):
            interval = f"{int(self.lower[u]):,} to {int(self.upper[u]):,}"
            counts = f"{self.expected[u]:>10,.2f}  {medians[u]:>8,}  {interval:>16}"
            lines.append(f"{name:<{width}}  {counts}  {self.next_type[u]:>7.3f}")
        if len(self.type_names) > _ROWS_SHOWN:
            lines.append(f"... and {len(self.type_names) - _ROWS_SHOWN:,} rarer types")
        return "\n".join([*lines, *self.notes])


@torch.no_grad()
def forecast(
    model: HawkesExpBasis,
    history: Events,
    horizon: float,
    *,
    sequence: int | str = -1,
    num_samples: int = 1000,
    level: float = 0.95,
    seed: int = 0,
    max_events: int | None = None,
    covariates: Any = None,
    marks: Any = None,
) -> Forecast:
    """Continue one `sequence` of `history` (by default the last) for `horizon` past the end of its window.

    The counts are simulated; the next event's distribution is integrated. The intensity is scaled by how observed over
    expected events has lately gone. The intervals cover the randomness of the process and the past errors of that
    scaling, which hold any variation beyond Poisson's. They don't cover the error in the kernels.

    Args:
        model: a layer, such as `result.model`.
        history: events of `d` types; `Forecast` gives the shapes of the result.
        horizon: in the model's time unit.
        sequence: a number or a name.
        num_samples: simulated futures, by default 1,000.
        level: of the intervals, by default 0.95.
        seed: by default 0.
        max_events: in all futures together, beyond which it stops with an `InputError`. A future that runs away is
            cut short at ten times the events to be reckoned with, or at its share of `max_events` if that is more.
        covariates: future values by name, each a number or a tuple `(times, values)`. Otherwise a covariate follows
            its signal in `history`, which may run past the window, and then keeps its last value.
        marks: as for `simulate`.
    """
    check_request(model, history, horizon, num_samples, level)
    ending = ending_note(history)
    index = sequence_index(history, sequence)
    name = _sequence_names(history)[index] if history.num_sequences > 1 else None
    history = model.observed(history.select([index]))
    if covariates is not None:
        history = with_future_values(history, covariates)
    scene = scene_ahead(model, history, float(horizon), marks)
    futures = draw_futures(scene, num_samples, seed, max_events)
    counts = futures.counts
    factor = float(futures.factor.median())
    now = scene.start
    tail = (1 - level) / 2
    notes = [] if ending is None else [ending]
    if futures.wanders:
        notes.append(
            f"Recent counts have strayed from the model's. The forecast takes about {number(factor)} times its rate, "
            "and the intervals allow for as much straying again."
        )
    if cut := int(futures.cut_short.sum()):
        notes.append(
            f"{cut:,} of {num_samples:,} simulated futures ran away, and were cut short at "
            f"{int(counts[futures.cut_short].sum(1).min()):,} events or more. Figures that high are lower bounds, and "
            "so is the mean: go by the median."
        )
    lower, upper = interval(counts, level)
    next_type, no_event, (early, median, late) = _next_event(scene, futures.factor, [tail, 0.5, 1 - tail])
    return Forecast(
        type_names=history.type_names,
        start=now,
        horizon=float(horizon),
        level=level,
        expected=counts.double().mean(0),
        lower=lower,
        upper=upper,
        counts=counts,
        next_type=next_type,
        no_event=no_event,
        next_time=now + median,
        next_time_interval=(now + early, now + late),
        time_unit=scene.history.time_unit,
        dated=history.dated,
        wanders=futures.wanders,
        notes=notes + assumptions(scene, covariates or {}, marks is not None),
        factor=factor,
        cut_short=cut / num_samples,
        sequence=name,
        time_zone=history.time_zone,
    )


def check_request(model: HawkesExpBasis, history: Events, horizon: float, num_samples: int, level: float) -> None:
    if not isinstance(model, HawkesExpBasis):
        raise InputError(f"Can't forecast with a {type(model).__name__}. Pass a layer, such as result.model.")
    check_positive(horizon, "horizon")
    check_count(num_samples, "num_samples")
    check_share(level, "level")
    check_events(history)


def interval(counts: Tensor, level: float) -> tuple[Tensor, Tensor]:
    """The ends of the central interval of `counts`, `[samples, ...]`, that holds one more with probability `level`."""
    ranked = counts.sort(0).values
    cut = max(int((1 - level) / 2 * (len(counts) + 1) + 1e-9) - 1, 0)
    return ranked[cut], ranked[-1 - cut]


def _sequence_names(events: Events) -> list[str]:
    """Sequences without names go by their numbers."""
    return events.sequence_names or [str(s) for s in range(events.num_sequences)]


def sequence_index(events: Events, sequence: int | str) -> int:
    count = events.num_sequences
    if isinstance(sequence, Integral) and -count <= int(sequence) < count:
        return int(sequence)
    names = _sequence_names(events)
    if isinstance(sequence, str) and sequence in names:
        return names.index(sequence)
    shown = ", ".join(names[:5]) + (", ..." if count > 5 else "")
    raise InputError(f"There is no sequence {sequence!r} to forecast. Choose among {shown}")


def _next_event(scene: Scene, factor: Tensor, levels: list[float]) -> tuple[Tensor, float, list[float]]:
    """The `[d]` probabilities of the next type, the probability of no event, and quantiles of the wait.

    The `factor` on the intensities is `[d]` or `[1]`.
    """
    description, state = scene.description, scene.state
    horizon = scene.end - scene.start
    intensities = Intensities(description, scene.weights, state)
    # Until the next event the intensities are known functions of time. Take them as constant on fine steps.
    steps = torch.linspace(0, 1, _GRID, dtype=torch.float64, device=state.start.device)
    whole = state.ahead(scene.history.end, steps.new_full((1,), horizon))
    pieces = description.cut(whole.cut_at(horizon * torch.cat([steps, 1e-9**steps]).unique(), steps[:1]), scene.gaps)
    if not len(pieces):
        return steps.new_zeros(description.num_types), 1.0, [math.inf] * len(levels)
    middles = pieces.moments(pieces.length / 2)
    width = description.num_types * sum(feature.num_functions for feature in description.features)
    size = numbers_at_once(steps.device) // width + 1
    rates = factor * torch.cat([intensities.at(middles[low : low + size]) for low in range(0, len(pieces), size)])
    total = rates.sum(1)
    hazard = cumulative(total * pieces.length)
    arrives = (-hazard[:-1]).exp() * -(-total * pieces.length).expm1()
    tiny = torch.finfo(torch.float64).tiny
    chances = arrives @ (rates / total.clamp(min=tiny)[:, None])
    targets = -(-hazard.new_tensor(levels)).log1p()
    step = (torch.searchsorted(hazard, targets) - 1).clamp(0, len(total) - 1)
    waits = pieces.begin[step] - scene.start + (targets - hazard[step]) / total[step]
    waits = torch.where(targets <= hazard[-1], waits, math.inf)
    return chances / chances.sum().clamp(min=tiny), math.exp(-float(hazard[-1])), waits.tolist()
