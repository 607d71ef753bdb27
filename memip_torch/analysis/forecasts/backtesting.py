"""Forecasts from earlier origins, against what then happened."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from memip_torch._checks import check_count
from memip_torch._progress import tally
from memip_torch._text import duration, short_duration
from memip_torch.analysis.forecasts.forecasting import check_request, interval
from memip_torch.analysis.forecasts.futures import draw_futures, scene_ahead
from memip_torch.analysis.forecasts.track_record import just_after, whole_ticks
from memip_torch.errors import InputError
from memip_torch.estimation.clock import clock_step
from memip_torch.events import Events, intervals
from memip_torch.model.layer import HawkesExpBasis

_CANDIDATES = 64  # origins looked at for each one wanted, of which many may lie in closed hours
_ROOM = 2  # times the outcome and the rival: where a future may be cut without changing the verdict on them


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """`n` forecasts of the `horizon` after an origin. The last of the `d + 1` columns is the total of all types."""

    type_names: list[str]
    horizon: float
    level: float
    sequences: Tensor  # [n]
    origins: Tensor  # [n]
    observed: Tensor  # [n, d + 1]: events
    expected: Tensor  # [n, d + 1]
    lower: Tensor  # [n, d + 1]
    upper: Tensor  # [n, d + 1]
    time_unit: str | None = None
    median: Tensor = field(kw_only=True)  # [n, d + 1]
    previous: Tensor = field(kw_only=True)  # [n, d + 1]: the simplest rival, the events in the stretch before
    cut_short: Tensor = field(kw_only=True)  # [n]: the share of the futures whose counts are only lower bounds

    @property
    def covered(self) -> Tensor:
        """`[n, d + 1]` bool: whether the interval held what was observed."""
        return (self.lower <= self.observed) & (self.observed <= self.upper)

    @property
    def coverage(self) -> float:
        """The share of the origins at which the interval held the total."""
        return float(self.covered[:, -1].double().mean())

    @property
    def fold_error(self) -> float:
        """The typical factor between the median and the observed total: 1 is exact."""
        return fold_error(self.median[:, -1], self.observed[:, -1])

    @property
    def rival_fold_error(self) -> float:
        """The same for the forecast of as many events as in the stretch before."""
        return fold_error(self.previous[:, -1], self.observed[:, -1])

    def __repr__(self) -> str:
        held = self.covered
        span = duration(self.horizon, self.time_unit)
        by_type = f", and {held[:, :-1].double().mean():.0%} of the counts by type" * (len(self.type_names) > 1)
        return (
            f"Backtest over {span}: the {100 * self.level:g}% intervals held the total in "
            f"{int(held[:, -1].sum()):,} of {len(held):,} forecasts{by_type}.\n{against_the_rival(self)}"
        )


def fold_error(predicted: Tensor, observed: Tensor) -> float:
    """The exponential of the mean absolute log ratio. One is added to each count, since either may be zero."""
    return float((predicted.double().log1p() - observed.double().log1p()).abs().mean().exp())


def against_the_rival(test: Backtest) -> str:
    at_least = "at least " if (test.cut_short > 0.5).any() else ""
    return (
        f"The median was typically off {at_least}{test.fold_error:.2f}-fold. Expecting as many events as in the "
        f"stretch before was off {test.rival_fold_error:.2f}-fold."
    )


@torch.no_grad()
def backtest(
    model: HawkesExpBasis,
    events: Events,
    horizon: float,
    *,
    num_origins: int = 20,
    num_samples: int = 400,
    level: float = 0.95,
    seed: int = 0,
    max_events: int | None = None,
    cut_at: float = math.inf,
) -> Backtest:
    """Forecast from up to `num_origins` origins, spread over the scored time of `events`, whose horizons don't overlap.

    Pass events that the model was not fitted to, such as the second part of `events.split()`. Each forecast knows the
    events before its origin, and the gaps and covariates throughout. The model is not fitted again.

    Args:
        model: a layer, such as `result.model`.
        events: one or more sequences; `Backtest` gives the shapes of the result.
        horizon: in the model's time unit. For counts or dates it is rounded to whole steps of their clock.
        num_origins: by default 20.
        num_samples: futures from each origin, by default 400.
        level: of the intervals, by default 0.95.
        seed: by default 0.
        max_events: as for `forecast`, at each origin.
        cut_at: to save time, cut a future short at so many events, once it is well past the outcome.
    """
    check_request(model, events, horizon, num_samples, level)
    check_count(num_origins, "num_origins")
    events = model.observed(events)
    tick = clock_step(events)
    horizon = whole_ticks(float(horizon), tick)
    sequences, origins = _origins(events, horizon, num_origins)
    rows = []
    for step, (sequence, origin) in enumerate(zip(sequences.tolist(), origins.tolist(), strict=True)):
        tally.note(step + 1, len(origins), "forecasts")
        whole = events.select([sequence])
        origin = just_after(origin, tick)
        observed = _counts_between(whole, origin, origin + horizon)
        previous = _counts_between(whole, origin - horizon, origin)
        most = max(cut_at, _ROOM * int(observed[-1].maximum(previous[-1])))
        scene = replace(scene_ahead(model, whole.until(origin), horizon), most_events=most)
        futures = draw_futures(scene, num_samples, seed ^ step, max_events)
        counts = _with_total(futures.counts)
        lower, upper = interval(counts, level)
        rows.append(
            {
                "observed": observed,
                "expected": counts.double().mean(0),
                "lower": lower,
                "upper": upper,
                "median": counts.median(0).values,
                "previous": previous,
                "cut_short": futures.cut_short.double().mean(),
            }
        )
    columns = {name: torch.stack([row[name] for row in rows]) for name in rows[0]}
    unit = events.time_unit or model.time_unit
    return Backtest(events.type_names, horizon, level, sequences, origins, time_unit=unit, **columns)


def _counts_between(events: Events, since: float, until: float) -> Tensor:
    """`[d + 1]`: the events after `since` and up to `until` outside the gaps, by type and in total."""
    counted = replace(events, scored_from=None).scored() & (events.times > since) & (events.times <= until)
    return _with_total(events.types[counted].bincount(minlength=events.num_types))


def _origins(events: Events, horizon: float, count: int) -> tuple[Tensor, Tensor]:
    """The sequences and times of up to `count` origins, evenly spread over the horizons that fit in the windows."""
    windows = events.end - events.since
    slots = (windows / horizon + 1e-9).floor()
    if not (total := float(slots.sum())):
        asked, longest = (short_duration(float(x), events.time_unit) for x in (horizon, windows.max()))
        raise InputError(f"No scored window holds a horizon of {asked}: the longest is {longest}. Shorten it.")
    places = _spread(total, _CANDIDATES * count, slots)
    ends = slots.cumsum(0)
    sequences = torch.searchsorted(ends, places, right=True)
    origins = (events.end[sequences] - (ends[sequences] - places) * horizon).maximum(events.since[sequences])
    if events.gaps is not None:
        observed = intervals.covered(events.gaps, origins, origins + horizon) < horizon * (1 - 1e-6)
        if not observed.any():
            raise InputError("The scored time of these events lies in gaps. Pass other events.")
        sequences, origins = sequences[observed], origins[observed]
    chosen = _spread(len(origins), count, slots).long()
    return sequences[chosen], origins[chosen]


def _spread(total: float, count: int, like: Tensor) -> Tensor:
    """Up to `count` distinct whole numbers below `total`, evenly spread."""
    count = min(count, math.floor(total))
    return ((torch.arange(count, dtype=like.dtype, device=like.device) + 0.5) * (total / count)).floor()


def _with_total(counts: Tensor) -> Tensor:
    return torch.cat([counts, counts.sum(-1, keepdim=True)], -1)
