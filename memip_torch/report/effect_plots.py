"""Plots of how an effect depends on the lag, on the source event's mark, and on a covariate's past."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure

from memip_torch.analysis._text import label, short_duration, unit_name
from memip_torch.analysis.edges.influence import Influence, notable_edges
from memip_torch.analysis.inference.uncertainty import Uncertainty
from memip_torch.errors import InputError
from memip_torch.events import Events
from memip_torch.model.basis import decay_integral, decayed
from memip_torch.model.features.covariates import CovariateDelays, Covariates
from memip_torch.model.features.marks import Marks
from memip_torch.model.layer import HawkesExpBasis
from memip_torch.report.canvas import BLUE, GREY, QuietFigure, edge_name, log_scale, panels, plain, set_title
from memip_torch.report.parts import ROWS
from memip_torch.report.plots import colour_limit

_STEPS_SEEN = 100_000  # of a covariate, to judge how smooth it is
_WIDE = 100.0  # a ratio too large for a linear axis


def plot_time_scales(table: Influence, uncertainty: Uncertainty | None = None) -> Figure:
    """The effect of the strongest edges within each band of lag. `table` is `influence(model, events)`."""
    if table.by_lag is None or table.lags is None:
        raise InputError("This table has no effects by lag. Make it with influence(layer, events).")
    edges = notable_edges(table, ROWS, uncertainty) or [(0, 0)]
    values = np.stack([table.by_lag[:, u, v].numpy() for u, v in edges])
    names = [edge_name(table.type_names, u, v, 17) for u, v in edges]
    size = 0.6 + 0.08 * max(map(len, names)) + max(0.8 * values.shape[1], 4), 1.1 + 0.3 * len(edges)
    figure, limit = QuietFigure(size, layout="constrained"), colour_limit(values)
    axes = figure.add_subplot()
    axes.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit, interpolation="none", aspect="auto")
    for (row, band), value in np.ndenumerate(values):
        colour = "w" if abs(value) > 0.6 * limit else "k"
        axes.text(
            band,
            row,
            f"{value:.2g}" if 1e-3 <= abs(value) < 100 else f"{value:z.0f}",
            ha="center",
            va="center",
            color=colour,
            **plain(8),
        )
    lags = ["0", *(short_duration(lag, table.time_unit) for lag in table.lags[1:].tolist())]
    bands = [f"{low} to\n{high}" for low, high in pairwise(lags)]
    axes.set_xticks(range(len(bands)), bands, **plain(8))
    axes.set_yticks(range(len(edges)), names, **plain(8))
    axes.set_xlabel("lag since the source event", **plain(10))
    return figure


@torch.no_grad()
def plot_marks(model: HawkesExpBasis, table: Influence, uncertainty: Uncertainty | None = None) -> Figure:
    """The integrals of the strongest kernels against each mark of the source event, the others at their medians."""
    description, weights = model.parts()
    if (marks := description.find(Marks)) is None:
        raise InputError("This model has no marks. Fit events that carry some.")
    columns = marks.columns.unique().tolist()[:6]
    edges = notable_edges(table, 6 // len(columns), uncertainty) or [(0, 0)]
    unit = "log-rate times time" if table.log_rates else "before the link"
    figure, grid = panels(len(columns) * len(edges), "mark of the source event", f"kernel integral ({unit})")
    longest = description.rates.new_tensor(math.inf if table.lags is None else float(table.lags[-1]))
    areas = decay_integral(description.rates, longest)
    for axes, (column, (u, v)) in zip(grid, ((column, edge) for column in columns for edge in edges), strict=True):
        low, high = (float(x) for x in marks.seen[:, column].aminmax())
        logarithmic = bool(marks.logarithmic[marks.columns == column].any())
        values = (np.geomspace if logarithmic else np.linspace)(low, high, 100)
        points = marks.seen.median(0).values.repeat(len(values), 1)
        points[:, column] = points.new_tensor(values)
        by_size = marks.sizes(points) * weights[description.features.index(marks)][u, v]
        integrals = ((weights[-1][u, v] + by_size.unflatten(1, (-1, marks.order)).sum(1)) @ areas).cpu()
        if (delays := model.delays) is not None:  # marks don't scale these
            integrals += float(model.feature_weights[delays.name][u, v] @ delays.areas_until(longest[None])[v, :, 0])
        axes.plot(values, integrals, color=BLUE)
        if logarithmic:
            log_scale(axes, "x")
        if integrals.max() > _WIDE * integrals.min() > 0:
            log_scale(axes, "y")
        else:
            axes.axhline(0, color=GREY, linewidth=0.6)
        set_title(axes, f"{edge_name(table.type_names, u, v, 12)}, by {label(marks.names[column], 14)}")
    return figure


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

    A smooth covariate says nothing of detail that is quicker than itself. Given the `events`, that is averaged out.
    """
    responses = strongest_responses(model, events)
    unit = "rate before the link" if model.parts()[0].link.is_additive else "log-rate"
    lag_label = f"lag ({unit_name(model.time_unit)})"
    figure, grid = panels(2 * len(responses), lag_label, f"{unit}, per unit of the covariate", 2)
    for left, right, (covariate, target, lags, step, slope, blur) in zip(grid[::2], grid[1::2], responses, strict=True):
        moved = (slope.abs() * lags).cumsum(0)  # the lags are evenly spaced in their logarithm
        early, late = lags[torch.searchsorted(moved, moved[-1] * moved.new_tensor([0.2, 0.95]))].tolist()
        shown = lags <= (2 * late if late > early else math.inf)
        for axes, curve, title in (left, slope, "the filter"), (right, step, "after a lasting step"):
            axes.axhline(0, color=GREY, linewidth=0.6)
            axes.plot(lags[shown], curve[shown], color=BLUE)
            if late > _WIDE * max(early, blur) / 4:
                log_scale(axes, "x")
            set_title(axes, f"{label(covariate, 14)} → {label(target, 14)}: {title}")
    return figure


@torch.no_grad()
def strongest_responses(model: HawkesExpBasis, events: Events | None) -> list[Response]:
    """Up to three, by falling size at their peaks, per standard deviation of the covariate."""
    description, weights = model.parts()
    if (covariates := description.find(Covariates)) is None or (delays := description.find(CovariateDelays)) is None:
        raise InputError("This model has no covariate with a delayed effect. Fit events whose covariates change.")
    lasting, unfelt = (weights[description.features.index(feature)].cpu() for feature in (covariates, delays))
    lasting, rates = lasting[:, [covariates.names.index(name) for name in delays.names]], delays.rates.cpu()
    lags = torch.logspace(math.log10(0.03 / rates.max()), math.log10(8 / rates.min()), 600, dtype=rates.dtype)
    functions = decayed(rates[:, None], lags)
    sizes = (lasting - unfelt @ functions[:, ::10]).abs().amax(2).flatten()
    pairs = [divmod(place, len(delays.names)) for place in sizes.topk(min(3, len(sizes))).indices.tolist()]
    responses = []
    for u, c in pairs:
        spread = float(delays.spreads[c])
        step, slope = (lasting[u, c] - unfelt[u, c] @ functions) / spread, (unfelt[u, c] * rates) @ functions / spread
        blur = 0.0 if events is None else _smoothness(events, delays.names[c])
        if blur:
            offsets = blur * torch.linspace(-4, 4, 801, dtype=lags.dtype)
            window, earlier = (-((offsets / blur) ** 2) / 2).softmax(0), lags[:, None] - offsets
            steps = (lasting[u, c] - decayed(rates, earlier.clamp_min(0)[..., None]) @ unfelt[u, c]) * (earlier >= 0)
            step, slope = steps @ window / spread, steps @ (window * -offsets / blur**2) / spread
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
