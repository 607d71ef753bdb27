"""The time scales that the events can tell about, and the bases built on them. None depends on the time unit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from memip_torch._arrays import sums_by
from memip_torch.estimation.clock import positive_gaps
from memip_torch.events import Events

Rates = tuple[float, ...]

FINEST_RATIO = 1.6  # between neighbouring rates: closer ones add nothing to a kernel without a bump
_CLOSEST_RATIO = 1.2  # under a bump: closer ones would take weights so large that little is left of their sum
_BEYOND = 3.0  # times the fastest rate: a bump rises by a rate that is faster than any gap between events shows
_WEAKEST, _GATHERING = 0.2, 3.0  # the density of rates is a power of the strength, counted from this share of its top
_POISSON_LOG_WAIT = 0.4228  # the mean log of the wait that a random moment falls in, at a rate of 1: digamma(2)
MEMORIES_PER_TYPE = 10  # how many times the slowest exponential has to die out in the time observed


@dataclass(frozen=True)
class Scales:
    """The range of rates worth trying: from one that dies out often enough to the shortest gaps that are common."""

    slowest: float
    fastest: float
    tick: float | None = None  # the clock's step, if it is coarse enough to show in the gaps

    @classmethod
    def of(cls, events: Events, tick: float | None = None) -> Scales:
        lengths = events.end - events.start
        gaps = positive_gaps(events)
        window = float(lengths[events.sequences].median()) or float(lengths.max())
        if not len(gaps):
            return cls(2 / window, 30 / window)
        # Much of a slower kernel's integral would lie beyond the window, where nothing is known of it. And one that
        # dies out only a few times in all is little more than a trend, which explains others by chance.
        memories = min(MEMORIES_PER_TYPE * events.num_types, 200, len(events) / 10)
        slowest = max(2 / window, memories / float(lengths.sum()))
        short = float(gaps.kthvalue(math.ceil(0.02 * len(gaps))).values)
        fastest = min(max(1 / short, 10 * slowest), 1e9 * slowest, 0.8 / tick if tick else math.inf)
        return cls(min(slowest, fastest / 10), fastest, tick)

    def room(self, rates: Sequence[float]) -> tuple[float, float]:
        """The least and the largest factor on rising `rates`. No event shows what a kernel does within one tick."""
        limit = min(100 * self.fastest, 1 / self.tick if self.tick else math.inf)
        return 0.6 * self.slowest / rates[0], limit / rates[-1]

    def admit(self, rates: Sequence[float]) -> bool:
        least, largest = self.room(rates)
        return least < 1 < 1.01 * largest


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


def centred_on(rates: Tensor, strengths: Tensor, order: int, spacing: str | None) -> Rates:
    """`order` rates with the centre and about the spread, on a log scale, of `rates` that have these `strengths`."""
    shares = (strengths + 1e-9) / (strengths + 1e-9).sum()
    centre = float((shares @ rates.log()).exp())
    if spacing == "paper":
        return arithmetic(2 * centre / (order + 1), order)
    deviation = float((shares @ (rates / centre).log().square()).sqrt())
    reach = max(math.exp(deviation * (order - 1) ** 0.5), FINEST_RATIO ** ((order - 1) / 2))
    return geometric(centre / reach, centre * reach, order)


def gathered(rates: Tensor, strengths: Tensor, used: Sequence[int], scales: Scales, most: int) -> Rates:
    """Up to `most` rates over the span of those `used`, closer together where their `strengths` are higher."""
    logs = rates.log()[list(used)]
    strengths = strengths[list(used)]
    density = (strengths / strengths.max()).clamp_min(_WEAKEST) ** _GATHERING
    if used[-1] == len(rates) - 1 and scales.admit([_BEYOND * float(rates[-1])]):
        logs = torch.cat([logs, logs[-1:] + math.log(_BEYOND)])
        density = torch.cat([density, density[-1:]])
    masses = (density[1:] + density[:-1]) / 2 * logs.diff()
    ends = pad(masses.cumsum(0), (1, 0))
    count = min(most, 1 + math.ceil(float(ends[-1]) / math.log(_CLOSEST_RATIO)))
    wanted = torch.linspace(0, float(ends[-1]), count, dtype=ends.dtype, device=ends.device)
    piece = (torch.searchsorted(ends, wanted) - 1).clamp(0, len(masses) - 1)
    return tuple((logs[piece] + logs.diff()[piece] * (wanted - ends[piece]) / masses[piece]).exp().tolist())


def typical_rates(events: Events) -> Tensor:
    """`[d]`: for each type, the geometric mean over time of one over the wait between its events in a sequence."""
    cells, order = (events.sequences * events.num_types + events.types).sort(stable=True)
    times, sequences, types = events.times[order], events.sequences[order], events.types[order]
    opens, closes = cells != cells.roll(1), cells != cells.roll(-1)
    opens[:1], closes[-1:] = True, True
    lengths = events.end - events.start
    waits = times - events.start[sequences].where(opens, times.roll(1))
    last_waits = (events.end[sequences] - times) * closes
    # A window counts as one wait for every type, which those that occur in it replace by their own.
    terms = waits.xlogy(waits) + last_waits.xlogy(last_waits) - lengths.xlogy(lengths)[sequences] * opens
    totals = lengths.xlogy(lengths).sum() + sums_by(types, terms, events.num_types)
    return (_POISSON_LOG_WAIT - totals / lengths.sum()).exp()
