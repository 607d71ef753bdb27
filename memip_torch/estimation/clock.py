"""Times that were rounded to a clock's step, or tick.

No event then follows another by less than a tick, while the integral runs over those lags too. Left alone, that reads
as strong inhibition. So the fit takes the likelihood of the counts in each tick instead.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from memip_torch.events import Events
from memip_torch.model.coordinates import Frame

CLOSING = 3.0  # per tick: the rate of the exponential that `closed` adds


def clock_step(events: Events) -> float | None:
    """The step that the times were rounded to, if a fair share of gaps is one step long and the rest whole steps."""
    if events.tick is not None:
        return events.tick
    gaps = positive_gaps(events)
    if not len(gaps) or len(shortest := gaps[gaps < 1.3 * gaps.min()]) < max(5, 0.003 * len(gaps)):
        return None
    step = float(shortest.median())
    steps = gaps[gaps < 10.5 * step] / step
    # Ties are a sign of rounding, and months or decimals make uneven steps. Without ties it may be a regular process.
    slack = 0.13 if events.num_ties >= 5 else 2e-3
    return step if ((steps - steps.round()).abs() < slack).double().mean() > 0.9 else None


def positive_gaps(events: Events) -> Tensor:
    gaps = events.times.diff()[events.sequences.diff() == 0]
    return gaps[gaps > 0]


def tick_means(rates: Tensor, tick: float) -> Tensor:
    """`[K]`: each exponential's mean over a tick, as a multiple of its height at the tick's end.

    Events count at these means. They add up to the kernel's integral, so the integral needs no change.
    """
    decays = (rates * tick).clamp_max(50)
    return decays.expm1() / decays


def as_events_see(frame: Frame, tick: float) -> Frame:
    """The frame whose statistics are means over a tick, if its feature is one of kernels."""
    if not frame.feature.is_influence or (rates := frame.feature.exponents()) is None:
        return frame
    return replace(frame, to_weights=frame.matrices(rates)[0] * tick_means(rates, tick)[:, None])


def closed(weights: Tensor, rates: Tensor, tick: float, like: Tensor) -> Tensor:
    """`[..., K + 1]`: fitted kernels, `[..., K]`, with a last exponential that closes them down towards lag 0.

    Each keeps its integral, and its heights at whole ticks now add up to that. So the layer's own likelihood, which
    knows of no tick, scores rounded events fairly. Only the edges that excite in `like` are closed: an inhibition would
    be closed by a spike, which the link lets through while it clips the rest.
    """
    both = torch.cat([rates, rates.new_tensor([CLOSING / tick])])
    unseen = (1 - 1 / tick_means(both, tick)) / both  # the integral, less the sum over whole ticks
    closing = unseen[:-1] / unseen[-1]
    scales = 1 / (1 - closing * rates / both[-1])
    lowered = torch.cat([weights * scales, -((weights * scales) @ closing)[..., None]], -1)
    return lowered.where((((like * scales) @ closing) > 0)[..., None], torch.nn.functional.pad(weights, (0, 1)))
