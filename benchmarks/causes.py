"""Simulated logs in which types share a cause, and one real edge is planted. All other types are independent.

`CAUSES[name](seed)` gives the events and the true integrals. The shapes, sizes and time scales vary with the seed.
`HAWKES` are their counterparts with no shared cause, whose influence must not be explained away.
Only NumPy draws them, by thinning and branching, so they don't depend on the library's own simulator.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from memip_torch import Events

MONDAY = 19_723  # 2024-01-01, in days since 1970
SECOND = 1 / 86_400  # in days

Shape = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of days since MONDAY, and of types


@dataclass(frozen=True)
class Planted:
    events: Events
    integrals: np.ndarray  # [target, source]
    time_scale: float  # the planted edge's mean lag, in the events' unit


@dataclass
class Log:
    """A recipe, to which each cause adds. Time is in days."""

    random: np.random.Generator
    num_types: int
    days: float
    dated: bool = False
    shapes: list[Shape] = field(default_factory=list)  # factors of the baseline
    recorded: list[Callable[[np.ndarray], np.ndarray]] = field(default_factory=list)  # false where no event can occur
    levels: np.ndarray = field(default_factory=lambda: np.ones(1))  # of each sequence
    rows_per_event: float = 1.0
    tick: float | None = None
    spread: float = 0.0  # the step between rows that were tied


def opening_hours(log: Log) -> None:
    opens = log.random.integers(12, 21) / 2
    closes, open_days = opens + log.random.integers(12, 23) / 2, log.random.choice([5, 5, 6, 7])
    log.dated = True
    log.recorded.append(lambda t: (t % 7 < open_days) & (t % 1 * 24 >= opens) & (t % 1 * 24 < closes))


def rush_hours(log: Log) -> None:
    """Two peaks, each a bell or a box, whose heights differ by type."""
    centres, widths = log.random.uniform([10.2, 14], [11, 15]), log.random.uniform(0.1, 0.6, 2)
    if not log.recorded:
        centres += [-2.5, 3]
    heights = log.random.uniform(3, 10, 2) * log.random.uniform(0.7, 1.3, (log.num_types, 2))
    boxes = log.random.random(2) < 0.5

    def shape(t: np.ndarray, types: np.ndarray) -> np.ndarray:
        away = (t[:, None] % 1 * 24 - centres) / widths
        return 1 + (heights[types] * np.where(boxes, np.abs(away) < 1, np.exp(-(away**2) / 2))).sum(1)

    log.dated = True
    log.shapes.append(shape)


def daily_cycle(log: Log) -> None:
    depths = log.random.uniform(0.5, 0.9, log.num_types)
    phases = log.random.random() + log.random.normal(0, 0.04, log.num_types)
    log.dated = True
    log.shapes.append(lambda t, types: 1 + depths[types] * np.cos(2 * np.pi * (t - phases[types])))


def weekends(log: Log) -> None:
    factors = log.random.choice([0.2, 0.4, 2.5]) * log.random.uniform(0.8, 1.2, log.num_types)
    log.dated = True
    log.shapes.append(lambda t, types: np.where(t % 7 >= 5, factors[types], 1.0))


def outages(log: Log) -> None:
    count = log.random.integers(1, 4)
    starts = (np.arange(count) + log.random.uniform(0.1, 0.6, count)) / count * log.days
    ends = starts + log.random.uniform(0.08, 0.3, count) / count * log.days
    log.recorded.append(lambda t: ~((t[:, None] > starts) & (t[:, None] < ends)).any(1))


def growth(log: Log) -> None:
    factor, is_linear = log.random.uniform(3, 10), log.random.random() < 0.5
    log.shapes.append(lambda t, _: 1 + (factor - 1) * t / log.days if is_linear else factor ** (t / log.days))


def level_shift(log: Log) -> None:
    moment, factor = log.random.uniform(0.25, 0.75) * log.days, log.random.uniform(2, 4) ** log.random.choice([-1, 1])
    log.shapes.append(lambda t, _: np.where(t > moment, factor, 1.0))


def drift(log: Log) -> None:
    """The log of the rate is a random walk with 10 to 40 turns."""
    walk = log.random.normal(size=log.random.integers(10, 41)).cumsum()
    walk *= log.random.uniform(0.4, 0.7) / walk.std()
    log.shapes.append(lambda t, _: np.exp(np.interp(t, np.linspace(0, log.days, len(walk)), walk)))


def unequal_users(log: Log, fewest: int = 200, most: int = 600) -> None:
    count, is_gamma = log.random.integers(fewest, most + 1), log.random.random() < 0.5
    gamma, normal = log.random.gamma(log.random.uniform(0.7, 3), size=count), log.random.normal(size=count)
    log.levels = gamma if is_gamma else np.exp(log.random.uniform(0.6, 1.1) * normal)


def repeated_rows(log: Log) -> None:
    log.rows_per_event, log.tick = log.random.uniform(1.5, 3), SECOND * log.random.choice([1, 1e-3])


def spread_ties(log: Log) -> None:
    """A clock so coarse that many events tie, and then a tiny step between the tied rows."""
    log.tick, log.spread = 60 * SECOND * log.random.choice([1, 2, 5]), SECOND * log.random.choice([1e-3, 1e-2, 1])


def draw(causes: tuple[Callable[[Log], None], ...], seed: int, size: int | None = None) -> Planted:
    """A log with these causes, and about `size` rows: by default 3,000 to 8,000."""
    random = np.random.default_rng(seed)
    log = Log(random, int(random.integers(3, 5)), float(random.integers(28, 71)))
    rows, integral = random.uniform(3200, 7500), random.uniform(0.27, 0.33)
    source, target = random.permutation(log.num_types)[:2]
    for cause in causes:
        cause(log)
    count = (size or rows) / log.rows_per_event
    times, types, sequences = _background(log, count / (1 + integral / log.num_types))

    # The edge is from 2 to 50 times quicker than the wait between a sequence's events, and no quicker than the clock.
    open_days = log.days * _is_recorded(log, np.linspace(0, log.days, 10_000)).mean()
    scale = max(
        open_days * len(log.levels) / count * np.exp(random.uniform(np.log(0.02), np.log(0.5))), 2 * (log.tick or 0)
    )
    parents = np.repeat(np.arange(len(times)), random.poisson(integral * (types == source)))
    later = times[parents] + random.exponential(scale, len(parents))
    kept = (later < log.days) & _is_recorded(log, later)
    times, types = np.r_[times, later[kept]], np.r_[types, np.full(kept.sum(), target)]
    times, types, sequences = _as_rows(log, times, types, np.r_[sequences, sequences[parents[kept]]])

    start, unit = (MONDAY, "d") if log.dated else (0, None)
    window = (start, start + log.days, log.num_types, len(log.levels))
    events = Events.from_arrays(start + times, types, sequences, *window, time_unit=unit)
    integrals = np.zeros((log.num_types, log.num_types))
    integrals[target, source] = integral
    return Planted(replace(events, dated=log.dated), integrals, float(scale))


def _is_recorded(log: Log, times: np.ndarray) -> np.ndarray:
    return np.all([np.ones(len(times), bool), *(rule(times) for rule in log.recorded)], 0)


def _background(log: Log, count: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """About `count` events of independent Poisson processes, by thinning."""
    random = log.random
    mix = random.uniform(0.6, 1.4, log.num_types)

    def propose(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        times, types = random.uniform(0, log.days, size), random.integers(0, log.num_types, size)
        return times, types, np.prod([mix[types] * _is_recorded(log, times), *(f(times, types) for f in log.shapes)], 0)

    rates = propose(50_000)[2]
    bound = 1.3 * rates.max()
    times, types, rates = propose(random.poisson(count * bound / rates.mean()))
    kept = random.uniform(0, bound, len(rates)) < rates
    return times[kept], types[kept], random.choice(len(log.levels), kept.sum(), p=log.levels / log.levels.sum())


def _as_rows(log: Log, times: np.ndarray, types: np.ndarray, sequences: np.ndarray) -> tuple[np.ndarray, ...]:
    """The events as they are written down: repeated, rounded and spread."""
    order = np.lexsort((times, sequences))
    order = np.repeat(order, log.random.geometric(1 / log.rows_per_event, len(order)))
    times, types, sequences = times[order], types[order], sequences[order]
    if log.tick is not None:
        times = np.floor(times / log.tick) * log.tick
    rows = np.arange(len(times))
    opens = np.r_[True, (np.diff(times) != 0) | (np.diff(sequences) != 0)]
    return times + log.spread * (rows - np.maximum.accumulate(rows * opens)), types, sequences


def true_hawkes(branching: float, memory: tuple[float, float], seed: int, sequences: int = 1) -> Planted:
    """No shared cause: each type excites itself and the first excites the second, by branching from an empty past.

    The kernels' mean lag is drawn from the range `memory`, in mean waits between a sequence's events.
    """
    random = np.random.default_rng(seed)
    num_types, count, end = int(random.integers(2, 4)), random.uniform(4000, 8000), 1000.0
    integrals = np.diag(branching * np.r_[1, random.uniform(0.6, 1, num_types - 1)])
    integrals[1, 0] = min(0.3, 2 * (1 - branching))
    scale = end * sequences / count * np.exp(random.uniform(*np.log(memory)))
    size = random.poisson(count / np.linalg.inv(np.eye(num_types) - integrals).sum(0).mean())
    born = [(random.uniform(0, end, size), random.integers(0, num_types, size), random.integers(0, sequences, size))]
    while len(born[-1][0]):
        times, types, windows = born[-1]
        cells = np.repeat(np.arange(len(times) * num_types), random.poisson(integrals.T[types]).ravel())
        later = times[cells // num_types] + random.exponential(scale, len(cells))
        born.append(tuple(x[later < end] for x in (later, cells % num_types, windows[cells // num_types])))
    columns = (np.concatenate(column) for column in zip(*born, strict=True))
    return Planted(Events.from_arrays(*columns, 0, end, num_types, sequences), integrals, float(scale))


_few_unequal_users = partial(unequal_users, fewest=5, most=12)
_RECIPES = {
    "opening_hours": (opening_hours,),
    "rush_hours": (rush_hours,),
    "daily_cycle": (daily_cycle,),
    "weekends": (weekends,),
    "outages": (outages,),
    "growth": (growth,),
    "level_shift": (level_shift,),
    "drift": (drift,),
    "unequal_users": (unequal_users,),
    "few_unequal_users": (_few_unequal_users,),
    "repeated_rows": (repeated_rows,),
    "spread_ties": (spread_ties,),
    "opening_rush_growth": (opening_hours, rush_hours, growth),
    "users_daily": (unequal_users, daily_cycle),
    "outages_repeated": (outages, repeated_rows),
    "weekends_daily_drift": (weekends, daily_cycle, drift),
    "opening_shift_repeated": (opening_hours, level_shift, repeated_rows),
}
CAUSES: dict[str, Callable[[int], Planted]] = {name: partial(draw, causes) for name, causes in _RECIPES.items()}
HAWKES: dict[str, Callable[[int], Planted]] = {
    "self_exciting": partial(true_hawkes, 0.5, (0.3, 3)),
    "slowly_self_exciting": partial(true_hawkes, 0.6, (5, 15)),
    "bursty": partial(true_hawkes, 0.85, (0.003, 0.05)),
    "near_critical": partial(true_hawkes, 0.95, (0.2, 2)),
    "short_sequences": partial(true_hawkes, 0.6, (0.2, 2), sequences=300),
}
