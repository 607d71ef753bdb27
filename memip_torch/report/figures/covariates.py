"""How a target responds to a covariate over time."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from matplotlib.figure import Figure

from memip_torch._text import handy_unit, label
from memip_torch.errors import InputError
from memip_torch.events import Events
from memip_torch.model.basis import decayed
from memip_torch.model.features.covariates import CovariateDelays, Covariates
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.report.figures.canvas import BLUE, GREY, WIDE_RANGE, count_in, log_scale, panels, set_title

_STEPS_SEEN = 100_000  # of a covariate, to judge how smooth it is


class Response(NamedTuple):
    """Of a target's `z` to a lasting step of one unit in a covariate."""

    covariate: str
    target: str
    lags: torch.Tensor  # [n]
    step: torch.Tensor  # [n]
    slope: torch.Tensor  # [n]: the filter
    blur: float  # the lag over which both are averaged


def plot_covariates(model: HawkesExpBasis, events: Events | None = None) -> Figure:
    """The three strongest effects of a covariate: the response to a lasting step, and its slope, the filter.

    Args:
        model: a layer that was fitted with covariates that change.
        events: with those covariates. A smooth one says nothing of detail that is quicker than itself, and given the
            events that is averaged out.
    """
    responses = strongest_responses(model, events)
    unit = "rate before the link" if model.parts()[0].link.is_additive else "log-rate"
    size, name = handy_unit(float(responses[0].lags.median()), model.time_unit)
    figure, grid = panels(2 * len(responses), f"lag ({name})", f"{unit}, per unit of the covariate", 2)
    for left, right, (covariate, target, lags, step, slope, blur) in zip(grid[::2], grid[1::2], responses, strict=True):
        moved = (slope.abs() * lags).cumsum(0)  # the lags are evenly spaced in their logarithm
        early, late = lags[torch.searchsorted(moved, moved[-1] * moved.new_tensor([0.2, 0.95]))].tolist()
        shown = lags <= (2 * late if late > early else math.inf)
        for axes, curve, title in (left, slope, "the filter"), (right, step, "after a lasting step"):
            axes.axhline(0, color=GREY, linewidth=0.6)
            axes.plot(lags[shown], curve[shown], color=BLUE)
            count_in(axes.xaxis, size)
            if late > WIDE_RANGE * max(early, blur) / 4:
                log_scale(axes, "x", size)
            set_title(axes, f"{label(covariate, 14)} → {label(target, 14)}: {title}")
    return figure


@torch.no_grad()
def strongest_responses(model: HawkesExpBasis, events: Events | None) -> list[Response]:
    """Up to three, by falling size at their peaks, per standard deviation of the covariate."""
    description, weights = model.parts()
    if (covariates := description.find(Covariates)) is None or (delays := description.find(CovariateDelays)) is None:
        raise InputError("This model has no covariate with a delayed effect. Fit events whose covariates change.")
    lasting, unfelt = (weights[description.features.index(feature)].cpu() for feature in (covariates, delays))
    lasting = lasting[:, [covariates.names.index(name) for name in delays.names]]
    rates = delays.rates.cpu()
    lags = torch.logspace(math.log10(0.03 / rates.max()), math.log10(8 / rates.min()), 600, dtype=rates.dtype)
    functions = decayed(rates[:, None], lags)
    sizes = (lasting - unfelt @ functions[:, ::10]).abs().amax(2).flatten()
    pairs = [divmod(place, len(delays.names)) for place in sizes.topk(min(3, len(sizes))).indices.tolist()]
    responses = []
    for u, c in pairs:
        spread = float(delays.spreads[c])
        step = (lasting[u, c] - unfelt[u, c] @ functions) / spread
        slope = (unfelt[u, c] * rates) @ functions / spread
        blur = 0.0 if events is None else _smoothness(events, delays.names[c])
        if blur:
            offsets = blur * torch.linspace(-4, 4, 801, dtype=lags.dtype)
            window = (-((offsets / blur) ** 2) / 2).softmax(0)
            earlier = lags[:, None] - offsets
            steps = (lasting[u, c] - decayed(rates, earlier.clamp_min(0)[..., None]) @ unfelt[u, c]) * (earlier >= 0)
            step = steps @ window / spread
            slope = steps @ (window * -offsets / blur**2) / spread
        responses.append(Response(delays.names[c], model.type_names[u], lags, step, slope, blur))
    return responses


def _smoothness(events: Events, name: str) -> float:
    """The lag at which the covariate's changes have lost half their correlation; 0 if they have none."""
    signal = next(signal for signal in events.covariates if name in signal.names)
    changes = signal.values[:_STEPS_SEEN, signal.names.index(name)].diff().cpu()
    if len(changes) < 2:
        return 0.0
    power = torch.fft.rfft(changes - changes.mean(), 2 * len(changes)).abs().square()
    covariances = torch.fft.irfft(power)[: len(changes)]
    steps = int((covariances > covariances[0] / 2).cumprod(0).sum()) - 1
    return max(steps, 0) * max(float(signal.times[:_STEPS_SEEN].diff().median()), 0.0)
