"""The time scales that the events can tell about, and the bases built on them. None depends on the time unit."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise

from memip_torch.events import Events

Rates = tuple[float, ...]


@dataclass(frozen=True)
class Scales:
    """The range of rates worth trying: from the windows' length to the shortest gaps that are common."""

    slowest: float
    fastest: float
    tick: float | None = None  # the clock's step, if it is coarse enough to show in the gaps

    @classmethod
    def of(cls, events: Events) -> Scales:
        lengths = events.end - events.start
        window = float(lengths[events.sequences].median()) or float(lengths.max())
        gaps = events.times.diff()[events.sequences.diff() == 0]
        gaps = gaps[gaps > 0]
        if not len(gaps):
            return cls(2 / window, 30 / window)
        # Much of a slower kernel's integral would lie beyond the window, where nothing is known of it.
        slowest = 2 / min(window, 2000 * float(gaps.mean()) * events.num_types)
        short = float(gaps.kthvalue(math.ceil(0.02 * len(gaps))).values)
        if short < 1.01 * float(gaps.min()) and int((gaps < 1.01 * short).sum()) > 4:
            return cls(min(slowest, 0.05 / short), 0.5 / short, short)
        return cls(slowest, min(max(1 / short, 10 * slowest), 1e9 * slowest))

    def admit(self, rates: Rates) -> bool:
        """On a coarse clock no event follows another within a tick. Fast or close rates read that as inhibition."""
        if self.tick is None:
            return 0.6 * self.slowest < rates[0] <= rates[-1] < 100 * self.fastest
        apart = all(fast > 2.2 * slow for slow, fast in pairwise(rates))
        return apart and 0.6 * self.slowest < rates[0] <= rates[-1] < (1.1 if len(rates) > 1 else 3) * self.fastest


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


def is_arithmetic(rates: Rates) -> bool:
    return all(math.isclose(rate, k * rates[0], rel_tol=1e-6) for k, rate in enumerate(rates, 1))
