"""The time scales that the events can tell about, and the bases built on them. None depends on the time unit."""

from __future__ import annotations

import math

import torch

from memip_torch.events import Events

Rates = tuple[float, ...]


def rate_range(events: Events) -> tuple[float, float]:
    """The slowest and the fastest rate worth trying: from the windows' length to the shortest gaps that are common."""
    lengths = (events.end - events.start)[events.sequences]
    window = (
        float(lengths.median()) if len(lengths) and lengths.median() > 0 else float((events.end - events.start).max())
    )
    gaps = events.times.diff()[events.sequences.diff() == 0]
    gaps = gaps[gaps > 0]
    if not len(gaps):
        return 1 / window, 30 / window
    short = float(gaps.kthvalue(math.ceil(0.02 * len(gaps))).values)
    slowest = 1 / min(window, 1000 * float(gaps.mean()) * events.num_types)
    return slowest, min(max(1 / short, 10 * slowest), 1e9 * slowest)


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
    return torch.allclose(
        *(torch.tensor(x, dtype=torch.float64, device="cpu") for x in (rates, arithmetic(rates[0], len(rates)))), atol=0
    )
