"""The time scales that the events can tell about, and the bases built on them. None depends on the time unit."""

from __future__ import annotations

import math
from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

from memip_torch.estimation.clock import positive_gaps
from memip_torch.events import Events

Rates = tuple[float, ...]

FINEST_RATIO = 1.6  # between neighbouring rates: closer ones add nothing that their neighbours can't draw
_BEYOND = 4.0  # times the fastest rate: how far `respaced` may go
MEMORIES_PER_TYPE = 10  # how many times the slowest exponential has to die out in the time observed


@dataclass(frozen=True)
class Scales:
    """The range of rates worth trying: from the windows' length to the shortest gaps that are common."""

    slowest: float
    fastest: float
    tick: float | None = None  # the clock's step, if it is coarse enough to show in the gaps

    @classmethod
    def of(cls, events: Events, tick: float | None = None) -> Scales:
        lengths, gaps = events.end - events.start, positive_gaps(events)
        window = float(lengths[events.sequences].median()) or float(lengths.max())
        if not len(gaps):
            return cls(2 / window, 30 / window)
        # Much of a slower kernel's integral would lie beyond the window, where nothing is known of it. And one that
        # dies out only a few times in all is little more than a trend, which explains others by chance.
        memories = min(MEMORIES_PER_TYPE * events.num_types, 200, len(events) / 10)
        slowest = 2 / min(window, 2000 * float(gaps.mean()) * events.num_types)
        slowest = max(slowest, memories / float(lengths.sum()))
        short = float(gaps.kthvalue(math.ceil(0.02 * len(gaps))).values)
        fastest = min(max(1 / short, 10 * slowest), 1e9 * slowest, 0.8 / tick if tick else math.inf)
        return cls(min(slowest, fastest / 10), fastest, tick)

    def admit(self, rates: Sequence[float]) -> bool:
        """No event shows what a kernel does within one tick."""
        limit = min(100 * self.fastest, 1.01 / self.tick if self.tick else math.inf)
        return 0.6 * self.slowest < rates[0] <= rates[-1] < limit


def geometric(slowest: float, fastest: float, order: int) -> Rates:
    """`order` rates in equal ratios; a single one lies in the middle."""
    if order == 1:
        return (math.sqrt(slowest * fastest),)
    return tuple(slowest * (fastest / slowest) ** (k / (order - 1)) for k in range(order))


def covering(slowest: float, fastest: float, ratio: float, max_order: int) -> Rates:
    """Geometric rates about this `ratio` apart."""
    return geometric(slowest, fastest, min(1 + round(math.log(fastest / slowest, ratio)), max_order))


def arithmetic(alpha: float, order: int) -> Rates:
    """The paper's spacing."""
    return tuple(alpha * k for k in range(1, order + 1))


def respaced(
    rates: Sequence[float], strengths: Sequence[float], scales: Scales, most: int, evenly: bool
) -> list[float]:
    """Up to `most` rates over the span of those geometric `rates` that have some strength, closer where it is higher.

    A kernel with a bump is drawn by large weights that cancel, and needs close rates there; a power law does not.
    """
    # If the fastest rate is among the strongest, as under a dead time, a faster one may be wanted.
    limit = scales.fastest
    if strengths[-1] > max(strengths) / 2 and scales.tick is None:
        limit = _BEYOND * rates[-1]
        further = round(math.log(_BEYOND, rates[1] / rates[0]))
        rates = [*rates, *(rates[-1] * (rates[1] / rates[0]) ** (k + 1) for k in range(further))]
        strengths = [*strengths, *[strengths[-1]] * further]
    used = [k for k, strength in enumerate(strengths) if strength > 0]
    # A kernel that starts flat is drawn with a faster, negative term, which a coarse basis is too far off to find.
    is_narrow = used[-1] - used[0] < 2
    ratio, cells = rates[1] / rates[0], range(used[0], min(used[-1] + 1 + is_narrow, len(rates)))
    masses = [1.0 if evenly else max(strengths[k] / max(strengths), 0.5) ** 2 for k in cells]
    ends = [0.0, *accumulate(masses)]
    count = min(most, max(round(len(masses) * math.log(ratio, FINEST_RATIO)), len(masses)))
    first, last = masses[0] / 4, ends[-1] - masses[-1] / 4
    found: list[float] = []
    for place in range(count):
        mass = first + (last - first) * (place / (count - 1) if count > 1 else 0.5)
        cell = bisect(ends, mass) - 1
        rate = rates[cells[cell]] * ratio ** ((mass - ends[cell]) / masses[cell] - 0.5)
        rate = min(max(rate, scales.slowest), limit)
        if not found or rate > found[-1] * FINEST_RATIO**0.5:
            found.append(rate)
    return found
